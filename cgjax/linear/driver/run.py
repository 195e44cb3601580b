"""One run of a recurrence: a `while_loop` of its steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver.history import History
from cgjax.linear.driver.watch import Watch
from cgjax.linear.krylov.interface import Lanczos, Recurrence


class Start(NamedTuple):
    """The residual that a run starts from, and how far it is to go."""

    r: Vector
    norm: Scalar  # of the true residual, in the user's units, for the history and the progress bar
    reduction: Scalar  # of the recurrence's residual
    max_condition: Scalar | None = None  # A run that sees a larger condition number stops.
    rescaled: Flag | None = None  # The operator is not the user's, so its spectrum is not recorded.


def reduction_to(aim: Scalar, r: Vector, norm: Scalar) -> Scalar:
    """The factor that takes `r` from its `norm` to `aim`, or as far as one run can."""
    return jnp.clip(vec.ratio(aim, norm, norm > 0), vec.epsilon(r), 1)


class Run(NamedTuple):
    """How a run ended."""

    status: Int[Array, ""]  # RUNNING if it went as far as it was asked to
    watch: Watch
    num_steps: Int[Array, ""]  # over all runs
    history: History | None

    @classmethod
    def none(cls, like: Vector, history_steps: int | None) -> "Run":
        """What comes before the first."""
        dtype = vec.scalar_dtype(like)
        history = None if history_steps is None else History._empty(history_steps, dtype)
        return cls(jnp.int32(Status.RUNNING.value), Watch.new(dtype), jnp.int32(0), history)


def run(
    method: Recurrence,
    A: LinearMap,
    M: LinearMap | None,
    start: Start,
    settings: Settings,
    last: Run,
    bar: Progress | None,
) -> tuple[Any, Run]:
    """The recurrence's last state, whose `x` solves for `start.r`; and how it ended."""
    first = method.init(M, vec.zeros_like(start.r), start.r, settings.space, last.num_steps)
    eps = vec.epsilon(start.r)

    def reached(state: Any) -> Flag:
        return state.rr <= start.reduction.astype(state.rr.dtype) ** 2 * first.rr

    def status(state: Any, watch: Watch) -> Int[Array, ""]:
        return first_status(
            (state.status != Status.RUNNING, state.status),
            otherwise=watch.status(state, first, method, settings, start.max_condition, eps),
        )

    def unfinished(carry: tuple) -> Flag:
        return ~reached(carry[0]) & (status(*carry[:2]) == Status.RUNNING)

    def advance(carry: tuple) -> tuple:
        old, watch, history = carry
        new = method.step(A, M, old)
        measured = method.measure(old, new)
        norm = start.norm * jnp.sqrt(new.rr / first.rr).astype(start.norm.dtype)
        if history is not None:
            coefficients = measured if isinstance(measured, Lanczos) else None
            history = history._with_step(new.num_steps, norm, coefficients, start.rescaled)
        if bar is not None:
            bar.update(new.num_steps, norm, start.norm * start.reduction)
        return new, watch.after(new, measured, eps), history

    carry = (first, Watch.at(first, settings), last.history)
    end, watch, history = loops.while_loop(unfinished, advance, carry)
    ended = jnp.where(reached(end), Status.RUNNING.value, status(end, watch))
    return end, Run(ended, watch.relative_to(first), end.num_steps, history)
