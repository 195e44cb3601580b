"""What shows that an operator is singular, and what then goes wrong with a guess."""

import jax.numpy as jnp

from cgjax.core import vectors as vec
from cgjax.core.status import Status
from cgjax.core.vectors import Flag, Scalar
from cgjax.linear.driver.attempt import Iterate, Problem, State, at_zero
from cgjax.linear.driver.rescue import rows
from cgjax.linear.driver.rescue.plan import first_plan
from cgjax.linear.driver.run import Run
from cgjax.linear.driver.watch import DIVERGED

# Rounding turns pᴴAp negative along a null vector once the condition number is so near to 1/ε.
_NEARLY = 100
_ROOM = 1.1  # above the least residual, so that a run that repeats the last is sure to stop there


def seen_in(run: Run, like: Iterate) -> Flag:
    """Whether the run met a condition number above 1/ε, or could not take a step at all."""
    refused = run.status == Status.NOT_POSITIVE_DEFINITE
    refused |= run.status == Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
    return refused | run.watch.exceeds(1 / vec.epsilon(like.x))


def diagnose(problem: Problem, state: State) -> tuple[Flag, Scalar]:
    """Whether the run failed as CG does on a singular system, and the least residual that it had.

    If b has a part in the null space, the residual falls to that part and then grows.
    """
    run, eps, settings = state.run, vec.epsilon(state.latest.x), problem.settings
    least = _ROOM * state.before.norm * jnp.sqrt(run.watch.least)
    # A run that is cut short on purpose is to keep its last iterate.
    if not (problem.definite and settings.diagnoses and settings.patience is None):
        return jnp.array(False), least
    refused = (run.status == Status.NOT_POSITIVE_DEFINITE) & run.watch.exceeds(1 / eps / _NEARLY)
    diverged = (state.latest.norm > DIVERGED * least) & run.watch.exceeds(1 / eps)
    unsolved = jnp.minimum(state.latest.norm, state.before.norm) > problem.accepted
    return (refused | diverged) & unsolved & (state.latest.norm < jnp.inf), least


def without_null_guess(problem: Problem, verdict: State) -> State:
    """A huge null vector in the guess raises the rounding floor for nothing. Start from zero."""
    (system, settings, unit, *_), (x, r, norm) = problem, verdict.before
    ending = (verdict.status != Status.RUNNING) & (verdict.status != Status.MAX_STEPS)
    unmet = (norm > problem.accepted) & (norm < jnp.inf)
    null = rows.is_null(vec.scale(unit, x), r, system.b, settings.space)
    zero = at_zero(problem)
    afresh = verdict._replace(
        latest=zero,
        before=zero,
        status=jnp.full_like(verdict.status, Status.RUNNING.value),
        aim=problem.tolerance,
        rescue=first_plan(problem, verdict.run.num_steps)._replace(from_guess=jnp.array(False)),
    )
    return vec.where(verdict.rescue.from_guess & ending & unmet & null, afresh, verdict)
