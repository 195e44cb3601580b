"""The geometry of a box of bounds on the variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cgjax._jax.transforms import stop_gradient
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Vector

INFEASIBLE = "`bounds` hold no point: somewhere lower is above upper, or one of them is NaN."


class Box(NamedTuple):
    """Each side has the structure and the dtypes of x. A leaf is a scalar, or has x's shape."""

    lower: Vector
    upper: Vector

    @property
    def valid(self) -> Flag:
        return vec.WHOLE.all(jax.tree.map(ordered, *self))

    def project(self, x: Vector) -> Vector:
        # Not `clip`, whose derivative on a bound is ½.
        return jax.tree.map(
            lambda u, low, high: jnp.where(u < low, low, jnp.where(u > high, high, u)), x, *self
        )

    def touching(self, x: Vector) -> Any:
        return jax.tree.map(lambda u, low, high: (u <= low) | (u >= high), x, *self)

    def stops(self, x: Vector, d: Vector) -> Any:
        """For each variable, whether a bound keeps it from moving along `d`."""
        return jax.tree.map(
            lambda u, d, low, high: ((u <= low) & (d <= 0)) | ((u >= high) & (d >= 0)), x, d, *self
        )

    def binding(self, x: Vector, g: Vector) -> Any:
        """For each variable, whether it is on a bound that the gradient `g` does not lead off."""
        return self.stops(x, jax.tree.map(jnp.negative, g))

    def ahead(self, x: Vector, d: Vector) -> Vector:
        """The move to the bounds that lie in the direction `d`."""
        return jax.tree.map(lambda u, d, low, high: jnp.where(d > 0, high, low) - u, x, d, *self)

    def step_to(self, target: Vector, x: Vector) -> Vector:
        """target − x, rounded so that adding it to x lands in the box."""

        def step(target: Array, u: Array, low: Array, high: Array) -> Array:
            change = target - u
            inward = jnp.where(
                u + change < low, jnp.inf, jnp.where(u + change > high, -jnp.inf, change)
            )
            fixed = stop_gradient(change)
            return change + (jnp.nextafter(fixed, stop_gradient(inward)) - fixed)

        return jax.tree.map(step, target, x, *self)

    def active(self, x: Vector, g: Vector) -> Any:
        """−1 where the lower bound binds, 1 where the upper does, and else 0."""

        def side(u: Array, g: Array, low: Array, high: Array) -> Array:
            upper = jnp.where((u >= high) & (g <= 0), np.int8(1), np.int8(0))
            return jnp.where((u <= low) & (g >= 0), np.int8(-1), upper)

        return jax.tree.map(side, x, g, *self)

    def pin(self, x: Vector, active: Any) -> Vector:
        """`x` in the box, with the `active` variables replaced by their bounds."""
        return jax.tree.map(
            lambda u, a, low, high: jnp.where(a < 0, low, jnp.where(a > 0, high, u)),
            stop_gradient(self).project(x),
            active,
            *self,
        )


def ordered(low: Any, high: Any) -> Any:
    return (low <= high) & (low < np.inf) & (high > -np.inf)
