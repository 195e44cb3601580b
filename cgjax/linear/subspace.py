"""The small dense problems of a subspace, from matrices of inner products (`Geometry.inner`)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from cgjax.core import stacks
from cgjax.core import vectors as vec

# A smaller eigenvalue of a Gram matrix with unit diagonal marks a direction as dependent. Keeping
# it would magnify rounding errors over 30 times, and again each time that the basis is changed.
_DEPENDENT = 1e-3


def orthonormaliser(gram: Inexact[Array, "k k"], keep_all: bool = False) -> Inexact[Array, "k k"]:
    """Coefficients that make vectors with this Gram matrix orthonormal, or zero if dependent.

    With `keep_all`, dependent ones are magnified as far as rounding allows, and need another pass.
    """
    squares = jnp.diagonal(gram).real
    scales = vec.ratio(1, jnp.sqrt(jnp.abs(squares)), squares > 0)
    values, vectors = _eigenpairs(vec.scale(scales[:, None], vec.scale(scales[None], gram)))
    if keep_all:
        weights = jnp.maximum(values, len(values) * vec.epsilon(gram)) ** -0.5
    else:
        weights = vec.ratio(1, jnp.sqrt(jnp.abs(values)), values > _DEPENDENT)
    return vec.scale(weights[:, None], vec.scale(scales[None], vectors))


def rayleigh_ritz(
    gram: Inexact[Array, "k k"], projected: Inexact[Array, "k k"]
) -> tuple[Float[Array, " k"], Inexact[Array, "k k"], Int[Array, ""]]:
    """The Ritz values in rising order, and the coefficients of the Ritz vectors in rows.

    Last comes the number of dependent directions. So many of the first pairs stand for none.
    """
    C = orthonormaliser(gram)
    F = stacks.combined(C, stacks.combined(C.conj(), projected.T).T)
    absent, size = jnp.all(C == 0, axis=1), vec.norm(F)
    below_all = jnp.diag(jnp.where(absent, jnp.where(size > 0, 2 * size, 1), 0))
    values, vectors = _eigenpairs(F - below_all.astype(F.dtype))
    return values, stacks.combined(vectors, C), jnp.sum(absent, dtype=jnp.int32)


def _eigenpairs(inner: Inexact[Array, "k k"]) -> tuple[Float[Array, " k"], Inexact[Array, "k k"]]:
    """In rising order, with the vectors as rows."""
    values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(inner), inner, 0).T)
    return values, vectors.T
