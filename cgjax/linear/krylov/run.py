"""One run of a recurrence: a `while_loop` of its steps, and what they show of the spectrum.

The error in x is at most ‖A⁻¹‖‖r‖. The steps show ‖A⁻¹‖ from below, and the size of x, at no cost.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import fusion, loops
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import WHOLE, Flag, LinearMap, Scalar, Space, Vector
from cgjax.linear.history import History
from cgjax.linear.krylov.interface import Lanczos, Recurrence

ACCURACY = 1e-3  # The relative error in x that the default tolerance aims to stay under.
# And the error in what a solve adds to its guess, or to a multiple of b. In a step of a simulation
# that may be less than the tolerance, and yet be all that happens.
ACCURACY_OF_CHANGE = 1e-2
_UNSEEN = 4  # ‖A⁻¹‖ is often so many times what the steps have shown.
DIVERGED = 100  # times the least residual. On a singular system, CG's falls and then grows.
_TRUSTED = 8  # Up to a condition number of 1/ε over this, the recurrence follows the true residual.
_CACHED = 2**17  # Entries. In a longer vector, reading weights of 1 would slow a step by a fifth.


class Run(NamedTuple):
    """How a run ended."""

    status: Int[Array, ""]  # RUNNING if it went as far as it was asked to
    num_steps: Int[Array, ""]  # over all runs
    history: History | None
    least: Scalar  # of its residuals that can be trusted, over its first
    condition: Scalar  # the condition number that it saw
    error: Scalar  # about the relative error in x that its first residual stood for


class Weights(NamedTuple):
    """For the two sides of an operator whose rows are uneven."""

    left: Vector
    right: Vector
    wanted: Flag  # If not, they are ones.


class Goal(NamedTuple):
    """The residual that a run starts from, and when it is to stop."""

    r: Vector
    reduction: Scalar  # of that residual
    max_steps: Int[Array, ""]  # over all runs
    num_steps: Int[Array, ""]  # so far
    space: Space = WHOLE
    history: History | None = None
    deepest: Scalar | None = None  # While x may be inaccurate, go on as far as this reduction.
    size: Scalar | float = 0.0  # ‖A‖‖x‖ is at least so many times that residual
    change: Scalar | float = 0.0  # And ‖A‖ times what the solve has already added to its guess.
    patience: Int[Array, ""] | None = None  # the most steps that may fail to halve the residual
    max_condition: Scalar | float = jnp.inf  # A run that sees a larger condition number stops.
    may_be_singular: bool = False  # If so, stop once CG plainly diverges.
    norm: Scalar | float = 1.0  # of the true residual, for the history and the progress bar
    weights: Weights | None = None  # `r` has the left ones already
    bar: Progress | None = None

    @property
    def untried(self) -> tuple[Vector, Run]:
        """The correction and the `Run` of no steps."""
        one, running = jnp.ones_like(self.reduction), jnp.int32(Status.RUNNING.value)
        return vec.zeros_like(self.r), Run(running, self.num_steps, self.history, one, one, one)

    def evened(self, A: LinearMap) -> LinearMap:
        """The operator that `r` belongs to."""
        if self.weights is None:
            return A
        left, right, wanted = self.weights

        def weighted(v: Vector) -> Vector:
            return vec.multiply(left, A(vec.multiply(right, v)))

        cached = vec.at_most(vec.size(left), _CACHED)
        return weighted if cached else fusion.only_if(wanted, weighted, A)


class Corrector(NamedTuple):
    """How refinement finds its corrections: in one way, or in several that it tries in turn.

    `correct(goal, way, carry)` gives the correction, the `Run` and the next carry.
    """

    correct: Callable[..., tuple[Vector, Run, Any]]
    num_ways: int = 1
    carry: Any = None


class _Watch(NamedTuple):
    # The range of the reciprocal Rayleigh quotients of the directions under MA, or the like.
    low: Scalar
    high: Scalar
    least: Scalar  # of the squared residuals
    longest: Scalar  # of the steps after the first, roughly. The first only scales the residual.
    length: Scalar  # of CG's last direction, squared, relative to the residual's

    def after(self, rr: Scalar, step: Lanczos | Scalar, eps: float) -> "_Watch":
        low, high, least, longest, length = self
        if isinstance(step, Lanczos):
            length = 1 + step.beta * length
            step = step.alpha * length  # Zero, if the step was refused.
        stride = step * jnp.sqrt(least)
        return _Watch(
            low=jnp.where((step > 0) & (step < low), step, low),
            high=jnp.where(step > high, step, high),
            least=jnp.where((_TRUSTED * eps * high <= low) & (rr < least), rr, least),
            longest=jnp.where((high > 0) & (stride > longest), stride, longest),
            length=length,
        )


def run(method: Recurrence, A: LinearMap, M: LinearMap | None, goal: Goal) -> tuple[Any, Run]:
    """The recurrence's last state, whose `x` solves for `goal.r`; and how it ended."""
    first = method.init(M, vec.zeros_like(goal.r), goal.r, goal.space, goal.num_steps)
    eps, start = vec.epsilon(goal.r), jnp.sqrt(first.rr)

    def fall(rr: Scalar) -> Scalar:
        return jnp.sqrt(rr / first.rr).astype(goal.reduction.dtype)

    def extent(watch: _Watch, share: Scalar | float) -> Scalar:
        """About ‖x‖/‖A⁻¹‖, over the first residual. ‖A‖‖x‖ is at least that residual's `share`."""
        known = [
            (u / watch.high).astype(goal.reduction.dtype)
            for u in (watch.longest / start, watch.low)
        ]
        return jnp.maximum(known[0], known[1] * share)

    @jax.jit  # It is traced once, for the loop and for its end.
    def outcome(state: Any, watch: _Watch, halved: Any) -> tuple[Flag, Int[Array, ""]]:
        """Whether the goal is reached, and else the status."""
        now = jnp.where(state.rr == 0, 0, fall(state.rr))
        reached = now <= goal.reduction
        if goal.deepest is not None:
            accurate = _UNSEEN * now <= ACCURACY * extent(watch, goal.size)
            accurate &= now <= ACCURACY_OF_CHANGE * extent(watch, goal.change)
            reached = (reached & accurate & (watch.high > 0)) | (now <= goal.deepest)
        spent = state.num_steps >= goal.max_steps
        if halved is not None:
            spent |= state.num_steps - halved[1] >= goal.patience
        limit = jnp.asarray(goal.max_condition).astype(watch.low.dtype)
        if goal.may_be_singular:
            limit = jnp.where(state.rr > (10 * DIVERGED) ** 2 * watch.least, 1 / eps, limit)
        # A positive definite A lets the residual grow by √κ at most. Stop before it overflows.
        broken = Status.NOT_POSITIVE_DEFINITE if method.DEFINITE else Status.BREAKDOWN
        return reached, first_status(
            (state.status != Status.RUNNING, state.status),
            (eps * now > 1, broken),
            (spent, Status.MAX_STEPS),
            (watch.high / limit > watch.low, Status.STAGNATED),
        )

    def unfinished(carry: tuple) -> Flag:
        reached, status = outcome(*carry[:3])
        return ~reached & (status == Status.RUNNING)

    def advance(carry: tuple) -> tuple:
        old, watch, halved, history = carry
        new = method.step(A, M, old)
        measured = method.measure(old, new)
        if history is not None:
            coefficients = measured if isinstance(measured, Lanczos) else None
            rescaled = None if goal.weights is None else goal.weights.wanted
            norm = goal.norm * fall(new.rr)
            history = history._with_step(new.num_steps, norm, coefficients, rescaled)
        if goal.bar is not None:
            goal.bar.update(new.num_steps, goal.norm * fall(new.rr), goal.norm * goal.reduction)
        if halved is not None:
            halved = vec.where(4 * new.rr < halved[0], (new.rr, new.num_steps), halved)
        return new, watch.after(new.rr, measured, eps), halved, history

    zero = jnp.zeros_like(first.rr)
    halved = None if goal.patience is None else (first.rr, first.num_steps)
    carry = (first, _Watch(zero + jnp.inf, zero, first.rr, zero, zero), halved, goal.history)
    end, watch, halved, history = loops.while_loop(unfinished, advance, carry)
    reached, status = outcome(end, watch, halved)
    condition = (watch.high / watch.low).astype(goal.reduction.dtype)
    found = (fall(watch.least), condition, 1 / extent(watch, goal.size))
    return end, Run(
        jnp.where(reached, Status.RUNNING.value, status), end.num_steps, history, *found
    )


def corrected(
    method: Recurrence, A: LinearMap, M: LinearMap | None, goal: Goal, carry: Any = None
) -> tuple[Vector, Run, Any]:
    """A corrector's outcome from one run on the evened A, with its carry left as it is."""
    end, ran = run(method, goal.evened(A), M, goal)
    return end.x, ran, carry


def either(first: Flag, one: Callable, other: Callable, goal: Goal, carry: Any) -> tuple:
    """A corrector's outcome: `one(goal)` if `first`, and else `other(goal)`."""
    outcome = (*goal.untried, carry)
    for wanted, correct in ((first, one), (~first, other)):
        # Under `vmap` both may run, and the systems that want the other then take no steps.
        own = goal._replace(max_steps=jnp.where(wanted, goal.max_steps, 0))
        found = loops.if_any(wanted, functools.partial(correct, own), outcome)
        outcome = vec.where(wanted, found, outcome)
    return outcome
