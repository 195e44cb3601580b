"""A few scalars that follow a run, so that it stops early on a system that it cannot solve.

Without them, a singular or badly scaled system would spend every step that the rescue needs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar
from cgjax.linear.controls import Settings
from cgjax.linear.krylov.interface import Lanczos, Recurrence

DIVERGED = 100  # times the least residual. On a singular system, CG's falls and then grows.
_TRUSTED = 8  # Up to a condition number of 1/ε over this.


class Watch(NamedTuple):
    # The range of the reciprocal Rayleigh quotients of the directions under MA, or the like.
    low: Scalar
    high: Scalar
    least: Scalar  # of the squared residuals that can be trusted
    length: Any = None  # of the last direction, squared, relative to the residual's
    halved: tuple[Scalar, Int[Array, ""]] | None = None  # `rr` and the step, for a `patience`

    @classmethod
    def new(cls, dtype: np.dtype) -> "Watch":
        return cls(jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype), jnp.ones((), dtype))

    @classmethod
    def at(cls, first: Any, settings: Settings) -> "Watch":
        zero = jnp.zeros_like(first.rr)
        halved = None if settings.patience is None else (first.rr, first.num_steps)
        return cls(zero + jnp.inf, zero, first.rr, zero, halved)

    def after(self, state: Any, step: Lanczos | Scalar, eps: float) -> "Watch":
        length, halved = self.length, self.halved
        if isinstance(step, Lanczos):
            length = 1 + step.beta * length
            step = step.alpha * length  # Zero, if the step was refused.
        if halved is not None:
            halved = vec.where(4 * state.rr < halved[0], (state.rr, state.num_steps), halved)
        low = jnp.where(step == 0, self.low, jnp.minimum(self.low, step))
        high = jnp.maximum(self.high, step)
        # Along a null vector, the recurrence's residual no longer follows the true one.
        true = _TRUSTED * eps * self.high <= self.low
        least = jnp.where(true, jnp.minimum(self.least, state.rr), self.least)
        return Watch(low, high, least, length, halved)

    def relative_to(self, first: Any) -> "Watch":
        return Watch(self.low, self.high, vec.ratio(self.least, first.rr, first.rr > 0))

    def exceeds(self, condition: Scalar | float) -> Flag:
        """Whether the condition number is known to be so large."""
        return ~(condition * self.low > self.high)

    def status(
        self,
        state: Any,
        first: Any,
        method: Recurrence,
        settings: Settings,
        max_condition: Scalar | None,
        eps: float,
    ) -> Int[Array, ""]:
        spent = state.num_steps >= settings.max_steps
        if self.halved is not None:
            spent |= state.num_steps - self.halved[1] >= settings.patience
        futile = max_condition is not None and (max_condition < jnp.inf) & self.exceeds(
            max_condition
        )
        if method.DEFINITE and settings.by_default is not False:
            diverged = self.exceeds(1 / eps) & (state.rr > (10 * DIVERGED) ** 2 * self.least)
            futile |= settings.by_default & diverged
        # A positive definite A lets the residual grow by √κ at most. Stop before it overflows.
        broken = Status.NOT_POSITIVE_DEFINITE if method.DEFINITE else Status.BREAKDOWN
        return first_status(
            (eps**2 * state.rr > first.rr, broken),
            (spent, Status.MAX_STEPS),
            (futile, Status.STAGNATED),
        )
