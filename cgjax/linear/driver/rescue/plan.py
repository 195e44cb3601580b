"""What the rescue remembers from one attempt to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver.attempt import Problem
from cgjax.linear.driver.rescue import rows
from cgjax.linear.driver.system import System

# A condition number this large is more often bad scaling than anything that CG could overcome.
_SUSPICIOUS = 1e9


class Scaling(enum.IntEnum):
    """Whether the runs of a solve even out its rows."""

    UNDECIDED = 0  # Not yet, but they stop at the first sign that uneven rows do harm.
    PLAIN = 1
    EQUILIBRATED = 2


class Plan(NamedTuple):
    full_run: Flag  # The run is more than a refinement.
    scaling: Int[Array, ""]  # a `Scaling`
    W: Vector  # its weights, or None if this solve can use none
    singular: Flag  # Some run has seen a condition number above 1/ε.
    excess: Scalar  # of the rows, when some were last hidden
    open_sum: Scalar  # and then the residual of the rows that were not done
    first_step: Int[Array, ""]  # of the run
    retracing: Flag  # It repeats the last, as far as its least residual.
    from_guess: Flag


def first_plan(problem: Problem, first_step: Int[Array, ""]) -> Plan:
    no, never = jnp.array(False), jnp.full_like(problem.b_norm, jnp.inf)
    return Plan(
        full_run=~no,
        scaling=_first_scaling(problem.settings),
        W=rows.unexamined(problem.system, problem.settings).W,
        singular=no,
        excess=never,
        open_sum=never,
        first_step=first_step,
        retracing=no,
        from_guess=jnp.array(problem.guessed),
    )


def _first_scaling(settings: Settings) -> Int[Array, ""]:
    return jnp.where(settings.by_default, jnp.int32(Scaling.UNDECIDED.value), Scaling.PLAIN.value)


def max_condition(system: System, settings: Settings, plan: Plan | None = None) -> Scalar | None:
    """At which a run is to stop, so that the rescue can even out the rows."""
    if not rows.may_equilibrate(system, settings):
        return None
    undecided = (_first_scaling(settings) if plan is None else plan.scaling) == Scaling.UNDECIDED
    limit = min(1 / vec.epsilon(system.b), _SUSPICIOUS)
    return jnp.where(undecided, limit, jnp.inf).astype(vec.scalar_dtype(system.b))
