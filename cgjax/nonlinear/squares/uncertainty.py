"""The covariance of fitted parameters, from the Jacobian at the solution.

P. J. Huber, Robust Statistics (1981), section 7.6, for the noise under a robust loss.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cgjax._jax.closure import Closure
from cgjax._jax.transposition import linearize
from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar
from cgjax.nonlinear.squares import dense
from cgjax.nonlinear.squares.problem import Parameters, Squares
from cgjax.operators.base import matmul


class Design(eqx.Module):
    """What a covariance needs of a fit, in n² numbers."""

    R: Float[Array, "n n"]  # of the QR factorisation of J with unit columns
    norms: Parameters  # of J's columns
    spread: Scalar  # the residual's norm, or its like for a robust loss
    uneven: Scalar  # the variance of the loss's curvature over its squared mean
    num_residuals: int = eqx.field(static=True)
    rank_tolerance: float = eqx.field(static=True)


def design(squares: Squares, x: Parameters, fixed: Bool[Array, " n"]) -> Design:
    r, J = linearize(squares.raw, x)
    columns, (m, n) = jnp.where(fixed[:, None], 0, dense.columns(Closure(J, x))), squares.shape
    norms = dense.positive(dense.norms(columns))
    R = jnp.linalg.qr(jnp.pad((columns / norms[:, None]).T, ((0, max(n - m, 0)), (0, 0))), mode="r")
    score = jax.grad(lambda r: jnp.sum(squares.shrunk(r) ** 2) / 2)  # Huber's ψ
    psi, slopes = jax.jvp(score, (r,), (jnp.ones_like(r),))
    mean = jnp.maximum(slopes.mean(), 0)  # Zero, for no bound at all, if most points are outliers.
    uneven = vec.ratio(slopes.var(), mean**2, mean > 0)
    return Design(R, norms, vec.norm(psi) / mean, uneven, m, squares.rank_tolerance())


def covariance(fit: Design, fixed: Bool[Array, " n"], variance: Scalar | None) -> Array:
    finite = jnp.isfinite(fit.R)
    F, null = dense.pseudo_inverse_root(jnp.where(finite, fit.R, 0), fit.rank_tolerance)
    rank = jnp.any(F != 0, axis=1).sum().astype(F.dtype)
    if variance is None:
        spare, bias = fit.num_residuals - rank, 1 + fit.uneven * rank / fit.num_residuals
        deviation = jnp.where(
            spare > 0, bias * fit.spread / jnp.sqrt(dense.positive(spare)), jnp.inf
        )
    else:
        deviation = jnp.sqrt(jnp.asarray(variance, F.dtype))
    # Rounding turns the null space by its own size over the least singular value that is kept.
    blur = jnp.minimum(fit.rank_tolerance * jnp.linalg.norm(F), fit.rank_tolerance**0.5)
    unknown = (jnp.linalg.norm(null, axis=0) > blur) | (deviation == jnp.inf)
    F = F * (jnp.where(deviation == jnp.inf, 0, deviation) / fit.norms)[None]
    matrix = jnp.where(unknown[:, None] | unknown[None], jnp.inf, matmul(F.T, F))
    return jnp.where(fixed[:, None] | fixed[None], 0, jnp.where(finite.all(), matrix, jnp.nan))
