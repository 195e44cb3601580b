"""Mixed precision: steps in float32, from residuals in float64. It makes a guess for the driver.

G. L. G. Sleijpen and H. A. van der Vorst, Reliable updated residuals in hybrid Bi-CG methods
(1996). M. A. Clark et al., Solving lattice QCD systems of equations using mixed precision solvers
on GPUs (2010). CG keeps its direction when its residual is replaced. The other methods restart.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax._jax.narrowing import in_single_precision, narrowed
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.status import Severity, milder_than
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver import attempt
from cgjax.linear.driver.attempt import Iterate, Problem
from cgjax.linear.driver.run import Run, Start, reduction_to, run
from cgjax.linear.driver.system import System
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence

_REPLACE = 0.1  # The fall in CG's residual between two that are computed in float64.
_RESTART = 1e-4  # And in that of the other methods, which must start again each time.
_MOST_STEPS = 200  # of CG between two, since rounding in float32 grows with the correction
_DRIFT = 2  # If the true residual is so many times the recurrence's, float32 has lost its way.
_LEAST_PATIENCE = 100  # It is also given up after a quarter of the step limit without halving it.


def applies(system: System, settings: Settings) -> bool:
    return settings.mixed and vec.precision(system.b).bits == 64


@dataclasses.dataclass
class _Continued:
    """CG that goes on along βp of the run before, which is given without that run's scaling."""

    direction: Vector
    beta: Scalar
    NAME, HERMITIAN, DEFINITE = recurrence.NAME, True, True
    step, measure = staticmethod(recurrence.step), staticmethod(recurrence.measure)

    def init(self, M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Array) -> Any:
        new = recurrence.init(M, x, r, space, taken)
        p = vec.scale(new.unit * new.gain, self.direction)
        return dataclasses.replace(new, p=p, beta=self.beta)


class _State(NamedTuple):
    best: Iterate
    run: Run
    direction: Vector  # CG's, with its next β
    beta: Any
    halved: tuple[Scalar, Int[Array, ""]]  # the residual when it last did, and the step
    going: Flag


def guess(
    method: Recurrence,
    system: System,
    problem: Problem,
    x0: Vector | None,
    earlier: Run,
    bar: Progress | None,
) -> tuple[Vector, Run]:
    """As far towards the tolerance as float32 gets."""
    settings, back, is_cg = problem.settings, vec.reciprocal(problem.unit), method is recurrence
    A = in_single_precision(system.A, system.b)
    M = None if system.M is None else in_single_precision(system.M, system.b)
    patience = jnp.maximum(settings.max_steps // 4, _LEAST_PATIENCE)
    # Without rounding, n steps would do. So float64 keeps nine tenths of the default limit.
    n = arguments.step_limit("n", jax.core.max_dim(settings.space.size(system.b), _LEAST_PATIENCE))
    most = jnp.minimum(settings.max_steps, n)

    def unfinished(state: _State) -> Flag:
        steps = state.run.num_steps
        room = (steps < most) & (steps - state.halved[1] < patience)
        return state.going & room & (state.best.norm > problem.accepted)

    def advance(state: _State) -> _State:
        (x, r, norm), taken = state.best, state.run.num_steps
        # A little under the tolerance, since the true residual is a little above the recurrence's.
        reduction = reduction_to(0.9 * problem.accepted, r, norm)
        reduction = jnp.maximum(reduction, _REPLACE if is_cg else _RESTART)
        reduction = jnp.where(unfinished(state), reduction, 1)  # Not so in all of a batch.
        limit = taken + jnp.minimum(most - taken, _MOST_STEPS if is_cg else patience)
        bare = Settings(None, None, limit, False, space=settings.space)
        steps: Any = _Continued(state.direction, state.beta) if is_cg else method
        start = Start(narrowed(r), back * norm, reduction)
        end, ran = run(steps, A, M, start, bare, state.run, bar)

        new = attempt.with_residual(problem, vec.axpy(back, vec.cast_like(end.x, x), x))
        sound, direction, beta = new.norm < norm / _DRIFT, None, None
        if is_cg:
            sound = new.norm < _DRIFT * end.residual_norm.astype(norm.dtype)
            direction, beta = vec.scale(vec.reciprocal(end.unit * end.gain), end.p), end.beta
        going = sound & milder_than(Severity.STALLED, ran.status) & (ran.num_steps > taken)
        best = vec.where(going | (new.norm < norm), new, state.best)
        halved = vec.where(
            2 * best.norm < state.halved[0], (best.norm, ran.num_steps), state.halved
        )
        ran = state.run._replace(num_steps=ran.num_steps, history=ran.history)
        return _State(best, ran, direction, beta, halved, going)

    start = attempt.at_zero(problem) if x0 is None else attempt.with_residual(problem, x0)
    if earlier.history is not None:
        earlier = earlier._replace(history=earlier.history._with_residual(back * start.norm))
    direction, beta = None, None
    if is_cg:
        direction, beta = narrowed(vec.zeros_like(start.r)), jnp.zeros((), jnp.float32)
    # A guess in whose residual b is lost is for the driver to drop.
    usable = (vec.epsilon(start.r) * start.norm <= problem.b_norm) & (problem.b_norm > 0)
    first = _State(start, earlier, direction, beta, (start.norm, earlier.num_steps), usable)
    end = loops.while_loop(unfinished, advance, first)
    return end.best.x, end.run
