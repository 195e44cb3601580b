"""What both solvers stop on."""

import jax
import jax.numpy as jnp

from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar, Vector


def size_of(x: Vector, start_norm: Scalar) -> Scalar:
    """‖x‖. An answer of zero has no size, so it borrows a minute part of the start's."""
    return jnp.maximum(vec.norm(x), _nothing(x, start_norm))


def _nothing(x: Vector, start_norm: Scalar) -> Scalar:
    return vec.epsilon(x) ** 1.5 * start_norm


def unsettled(change: Vector, x: Vector, start_norm: Scalar, rtol: Scalar) -> Scalar:
    """The norm of those entries of a change in `x` that are above √rtol times their own size.

    A test on norms alone would let a variable in large units hide the others.
    """
    least = jnp.maximum(vec.epsilon(x) * vec.norm(x), _nothing(x, start_norm))
    share = jnp.sqrt(rtol)

    def left(change: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(change <= share * jnp.maximum(x, least), 0, change)

    return vec.norm(jax.tree.map(left, vec.magnitudes(change), vec.magnitudes(x)))
