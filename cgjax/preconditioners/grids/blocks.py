"""A small matrix in every cell, which couples the components of a field there."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cgjax.core import vectors as vec
from cgjax.operators.base import total

_ROUNDING = 64  # In ε: what elimination may leave of an entry that should cancel.


def _columns(B: Array) -> list[Array]:
    return [lax.index_in_dim(B, k, 1, keepdims=False) for k in range(B.shape[1])]


def _one_of_each(fields: list[Array]) -> Array:
    """Component k of the kth. A selection fuses with its neighbours, where a stack would not."""
    if len(fields) == 1:
        return fields[0]
    return lax.select_n(lax.broadcasted_iota(jnp.int32, fields[0].shape, 0), *fields)


def diagonal(B: Float[Array, "c c ..."]) -> Float[Array, "c ..."]:
    return _one_of_each(_columns(B))


def transposed(B: Float[Array, "c #c ..."]) -> Float[Array, "c #c ..."]:
    """A single column stands for a diagonal matrix."""
    return B if B.shape[1] == 1 else lax.transpose(B, [1, 0, *range(2, B.ndim)])


def times(B: Float[Array, "c c ..."], v: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
    return total(lax.mul(u, lax.index_in_dim(v, k)) for k, u in enumerate(_columns(B)))


def product(B: Float[Array, "c c ..."], C: Float[Array, "c c ..."]) -> Float[Array, "c c ..."]:
    terms = (lax.mul(lax.index_in_dim(B, k, 1), lax.index_in_dim(C, k)) for k in range(len(C)))
    return total(terms)


def _noise(B: Array) -> Array:
    return _ROUNDING * vec.epsilon(B) * jnp.abs(diagonal(B))


def _multipliers(B: Array, k: int, noise: Array) -> Float[Array, "c 1 ..."]:
    """Of row k, to clear column k. A pivot that is only rounding clears nothing."""
    return B[:, k, None] / jnp.where(B[k, k] > noise[k], B[k, k], jnp.inf)[None, None]


def inverse_root(B: Float[Array, "c c ..."]) -> Float[Array, "c c ..."]:
    """A triangular U with UBUᵀ = I, or with zeros on that diagonal where B is singular."""
    c, noise = len(B), _noise(B)
    U = np.eye(c, dtype=B.dtype).reshape(c, c, *[1] * (B.ndim - 2))
    for k in range(c - 1):
        later = lax.broadcasted_iota(jnp.int32, (c, *[1] * (B.ndim - 1)), 0) > k
        factors = jnp.where(later, _multipliers(B, k, noise), 0)
        U, B = U - factors * U[k, None], B - factors * B[k, None]
    pivots = jnp.abs(diagonal(B))  # A wrong sign is for the solve to report.
    return lax.rsqrt(jnp.where(pivots > noise, pivots, jnp.inf))[:, None] * U


def schur_complements(B: Float[Array, "c c ..."]) -> Float[Array, "c ..."]:
    """For each component, the least of vᵀBv where that one is 1 and the others are free."""
    noise = _noise(B)

    def alone(kept: int, B: Array) -> Array:
        for k in range(len(B)):
            if k != kept:
                B = B - _multipliers(B, k, noise) * B[k, None]
        return B[:, kept]

    found = _one_of_each([alone(kept, B) for kept in range(len(B))])
    return jnp.where(found > noise, found, 0)
