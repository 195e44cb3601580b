"""One run of a recurrence: a `while_loop` with one product a step."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from cgjax._jax import fusion, loops
from cgjax._jax.transforms import any_in_batch
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.status import Severity, Status, first_status, milder_than
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver.history import History
from cgjax.linear.driver.system import System
from cgjax.linear.krylov.interface import Lanczos, Recurrence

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
    W: Vector = None  # weights for the rows, if this solve can use any: ones, until they are evened
    scaling: Int[Array, ""] | None = None  # and then a `Scaling`


def reduction_to(aim: Scalar, r: Vector, norm: Scalar) -> Scalar:
    """The factor that takes `r` from its `norm` to `aim`, or as far as one run can."""
    return jnp.clip(vec.ratio(aim, norm, norm > 0), vec.epsilon(r), 1)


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
        return ~milder_than(Severity.STALLED, self.status)


class _RayleighRange(NamedTuple):
    """The range of the directions' Rayleigh quotients under MA, or the like, as reciprocals."""

    length: Scalar  # of the last direction, squared, relative to the residual's
    low: Scalar
    high: Scalar

    def extend(self, step: Lanczos | Scalar) -> "_RayleighRange":
        length = 1 + step.beta * self.length if isinstance(step, Lanczos) else self.length
        new = step.alpha * length if isinstance(step, Lanczos) else step
        return _RayleighRange(length, jnp.minimum(self.low, new), jnp.maximum(self.high, new))

    def exceeds(self, condition: float) -> Flag:
        return ~(condition * self.low > self.high)


class _Mark(NamedTuple):
    """Where the residual last halved."""

    rr: Scalar
    num_steps: Int[Array, ""]

    def after(self, state: Any) -> "_Mark":
        return vec.where(4 * state.rr < self.rr, _Mark(state.rr, state.num_steps), self)


def run(
    method: Recurrence,
    system: System,
    settings: Settings,
    restart: Restart,
    last: Run,
    bar: Progress | None,
) -> tuple[Run, Any]:
    """Take steps until the recurrence's residual has fallen as far as `restart` asks, or cannot.

    The recurrence's last state comes second.
    """
    A, M, r, W, eps = system.A, system.M, restart.r, restart.W, vec.epsilon(system.b)
    scaling = last.scaling if restart.scaling is None else restart.scaling
    equilibrated = None if W is None else scaling == Scaling.EQUILIBRATED
    if equilibrated is not None:
        A, r = _equilibrated(A, W, any_in_batch(equilibrated)), vec.multiply(W, r)
    start = method.init(M, vec.zeros_like(r), r, settings.space, last.num_steps)

    def reached(state: Any) -> Flag:
        return state.rr <= restart.reduction**2 * start.rr

    def exploded(state: Any) -> Flag:
        # A positive definite A lets the residual grow by √κ at most. Stop before it overflows.
        return eps**2 * state.rr > start.rr

    def harmed(quotients: _RayleighRange) -> Flag:
        if restart.scaling is None:
            return jnp.array(False)
        return (scaling == Scaling.UNDECIDED) & quotients.exceeds(min(1 / eps, _SUSPICIOUS))

    def out_of_steps(state: Any, mark: _Mark | None) -> Flag:
        spent = state.num_steps >= settings.max_steps
        if mark is None:
            return spent
        return spent | (state.num_steps - mark.num_steps >= settings.patience)

    def unfinished(carry: tuple) -> Flag:
        state, quotients, mark, _ = carry
        healthy = (state.status == Status.RUNNING) & ~exploded(state) & ~harmed(quotients)
        return healthy & ~reached(state) & ~out_of_steps(state, mark)

    def advance(carry: tuple) -> tuple:
        old, quotients, mark, history = carry
        new: Any = method.step(A, M, old)
        measured, count = method.measure(old, new), new.num_steps
        norm = restart.norm * jnp.sqrt(new.rr / start.rr)
        if history is not None:
            coefficients = measured if isinstance(measured, Lanczos) else None
            history = history._with_step(count, norm, coefficients, equilibrated)
        if bar is not None:
            bar.update(count, norm, restart.norm * restart.reduction)
        return new, quotients.extend(measured), None if mark is None else mark.after(new), history

    zero = jnp.zeros_like(start.rr)
    mark = None if settings.patience is None else _Mark(start.rr, start.num_steps)
    carry = (start, _RayleighRange(zero, zero + jnp.inf, zero), mark, last.history)
    end, quotients, mark, history = loops.while_loop(unfinished, advance, carry)
    status = first_status(
        (reached(end), Status.RUNNING),
        (end.status != Status.RUNNING, end.status),
        (exploded(end), Status.NOT_POSITIVE_DEFINITE if method.DEFINITE else Status.BREAKDOWN),
        (out_of_steps(end, mark), Status.MAX_STEPS),
        otherwise=Status.STAGNATED,  # at a suspicious condition number
    )
    # Only the default tolerance needs this, and XLA drops the bookkeeping when nothing reads it.
    singular = last.singular & ((last.scaling == scaling) | (scaling == Scaling.PLAIN))
    singular |= settings.by_default is not False and quotients.exceeds(1 / eps)
    correction = end.x if equilibrated is None else vec.multiply(W, end.x)
    return Run(correction, status, singular, scaling, end.num_steps, history), end


def _equilibrated(A: LinearMap, W: Vector, needed: Flag) -> LinearMap:
    """WAW. The branch spares the usual step two passes over memory, and the program a loop."""
    shared = fusion.outlined(A)
    return lambda v: lax.cond(
        needed, lambda: vec.multiply(W, shared(vec.multiply(W, v))), lambda: A(v)
    )
