"""One run of a recurrence: a `while_loop` with one product a step."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from cgjax.core import loops
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.result import Status, first_status
from cgjax.core.staging import lane_max
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear.engine.history import History
from cgjax.linear.engine.system import Lanczos, Recurrence, Settings, System

# A condition number this large is more often bad scaling than anything that CG could overcome.
_SUSPICIOUS = 1e9


class Scaling(enum.IntEnum):
    """Whether the runs of a solve even out its rows."""

    UNDECIDED = 0  # Not yet, but they stop at the first sign that uneven rows do harm.
    PLAIN = 1
    EQUILIBRATED = 2


class Restart(NamedTuple):
    """Where a run starts, and how far it is to go."""

    r: Vector
    norm: Scalar  # of the true residual, in the user's units
    reduction: Scalar  # of the recurrence's residual
    W: Vector = None  # weights that even out the rows, if this solve can use any
    scaling: Int[Array, ""] | None = None  # and then a `Scaling`


class Run(NamedTuple):
    """Where a run ended."""

    correction: Vector
    status: Int[Array, ""]  # RUNNING unless it broke down or ran out of steps
    singular: Flag  # some run on this operator has seen a condition number above 1/ε
    scaling: Int[Array, ""]
    num_steps: Int[Array, ""]  # over all runs
    history: History | None

    @property
    def interrupted(self) -> Flag:
        """Whether it ended with steps to spare, but short of its goal."""
        return self.status > Status.MAX_STEPS


class _RayleighRange(NamedTuple):
    """The range of the directions' Rayleigh quotients under MA, as reciprocals."""

    length: Scalar  # of the last direction, squared, relative to the residual's
    low: Scalar
    high: Scalar

    def extend(self, step: Lanczos) -> "_RayleighRange":
        length = 1 + step.beta * self.length
        new = step.alpha * length
        return _RayleighRange(length, jnp.minimum(self.low, new), jnp.maximum(self.high, new))

    def exceeds(self, condition: float) -> Flag:
        return ~(condition * self.low > self.high)


def run(
    method: Recurrence,
    system: System,
    settings: Settings,
    restart: Restart,
    last: Run,
    bar: Progress | None,
) -> Run:
    """Take steps until the recurrence's residual has fallen as far as `restart` asks, or cannot."""
    A, M, r, eps = system.A, system.M, restart.r, vec.epsilon(system.b)
    scaling = last.scaling if restart.scaling is None else restart.scaling
    equilibrated = None if restart.scaling is None else scaling == Scaling.EQUILIBRATED
    if equilibrated is not None:
        W = jax.tree.map(lambda w: jnp.where(equilibrated, w, 1), restart.W)
        A, r = _equilibrated(A, W, lane_max(equilibrated)), vec.multiply(W, r)
    start = method.init(M, vec.zeros_like(r), r, settings.space)
    start = dataclasses.replace(start, num_steps=last.num_steps)

    def reached(state: Any) -> Flag:
        return state.rr <= restart.reduction**2 * start.rr

    def exploded(state: Any) -> Flag:
        # A positive definite A lets the residual grow by √κ at most. Stop before it overflows.
        return eps**2 * state.rr > start.rr

    def harmed(quotients: _RayleighRange) -> Flag:
        if restart.scaling is None:
            return jnp.array(False)
        return (scaling == Scaling.UNDECIDED) & quotients.exceeds(min(1 / eps, _SUSPICIOUS))

    def unfinished(carry: tuple) -> Flag:
        state, quotients, _ = carry
        healthy = (state.status == Status.RUNNING) & ~exploded(state) & ~harmed(quotients)
        return healthy & ~reached(state) & (state.num_steps < settings.max_steps)

    def advance(carry: tuple) -> tuple:
        old, quotients, history = carry
        new: Any = method.step(A, M, old)
        coefficients, count = method.lanczos(old, new), new.num_steps
        norm = restart.norm * jnp.sqrt(new.rr / start.rr)
        if history is not None:
            history = history._with_step(count, norm, coefficients, equilibrated)
        if bar is not None:
            bar.update(count, norm, restart.norm * restart.reduction)
        return new, quotients if coefficients is None else quotients.extend(coefficients), history

    zero = jnp.zeros_like(start.rr)
    carry = (start, _RayleighRange(zero, zero + jnp.inf, zero), last.history)
    end, quotients, history = loops.while_loop(unfinished, advance, carry)
    status = first_status(
        (reached(end), Status.RUNNING),
        (end.status != Status.RUNNING, end.status),
        (exploded(end), Status.NOT_POSITIVE_DEFINITE),
        (end.num_steps >= settings.max_steps, Status.MAX_STEPS),
        otherwise=Status.STAGNATED,  # at a suspicious condition number
    )
    # Only the default tolerance needs this, and XLA drops the bookkeeping when nothing reads it.
    singular = last.singular & ((last.scaling == scaling) | (scaling == Scaling.PLAIN))
    singular |= settings.by_default is not False and quotients.exceeds(1 / eps)
    correction = end.x if equilibrated is None else vec.multiply(W, end.x)
    return Run(correction, status, singular, scaling, end.num_steps, history)


def _equilibrated(A: LinearMap, W: Vector, needed: Flag) -> LinearMap:
    """WAW. The branch spares the usual step two passes over memory, and the program a loop."""
    return lambda v: lax.cond(needed, lambda: vec.multiply(W, A(vec.multiply(W, v))), lambda: A(v))
