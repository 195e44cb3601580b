"""Randomly pivoted Cholesky, in blocks.

Y. Chen, E. N. Epperly, J. A. Tropp and R. J. Webber, Randomly pivoted Cholesky: practical
approximation of a kernel matrix with few entry evaluations (2022).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cgjax._jax import loops, shards
from cgjax._jax.cache import compiled
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import first_order_only, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.operators.base import Matrix, matmul, on_diagonal
from cgjax.operators.coerce import as_matrix
from cgjax.preconditioners.low_rank import LowRank, default_rank, known_noise, least_diagonal

_BLOCK = 64


def pivoted_cholesky(
    A: Any, rank: int | None = None, *, key: PRNGKeyArray, noise_variance: ArrayLike | None = None
) -> LowRank:
    """A preconditioner from `rank` rows of `A`, drawn where the error is largest.

    It suits a kernel matrix, or any other whose eigenvalues fall quickly to a level.

    Args:
        A: A matrix, or an `operators.kernel`.
        rank: The default is 500 to 1,000, by size. More than the matrix's own rank does no harm.
        key: For the pivots.
        noise_variance: The part of the diagonal of `A` that is noise. A kernel operator knows it.

    Returns:
        An operator that applies P⁻¹ for a P close to `A`, with `logdet()` and `sample(key)` of P.
    """
    A = as_matrix("A", A, "For a function use `nystrom`.")
    n = A.shape[0]
    rank = default_rank(n) if rank is None else min(arguments.static_count("rank", rank, 1), n)
    return compiled(factorise, A, known_noise(A, noise_variance, n), rank, arguments.as_key(key))


def factorise(A: Matrix, noise: Array | None, rank: int, key: PRNGKeyArray) -> LowRank:
    diagonal = A.diagonal().real
    noise = jnp.zeros_like(diagonal) if noise is None else noise.astype(diagonal.dtype)
    factor = partial_cholesky(A, noise, rank, key)
    return LowRank(factor, levelled(A, noise, factor))


def levelled(A: Matrix, noise: Array, factor: Array) -> Array:
    """The noise plus the mean of what the factor leaves out, which centres the spectrum on 1."""
    energy = vec.dot(factor, factor).astype(noise.dtype)
    left_out = jnp.mean(A.diagonal().real - noise) - energy / len(noise)
    return jnp.maximum(noise + jnp.maximum(left_out, 0), least_diagonal(energy))


def partial_cholesky(A: Matrix, noise: Array, rank: int, key: PRNGKeyArray) -> Array:
    """An L of shape (rank, n) whose LᴴL is close to A − diag(noise), and never exceeds it."""

    def rows(indices: Array) -> Array:
        return vec.axpy(-1, on_diagonal(indices, noise), A.rows(indices))

    indices = jnp.zeros(min(_BLOCK, rank), jnp.int32)
    diagonal, indices = shards.varying_like((A.diagonal().real, indices), A, noise, key)
    block = stop_gradient(Closure(rows, indices))
    factor, pivots, count = _select(block, stop_gradient(diagonal), stop_gradient(noise), rank, key)
    return _with_derivative(factor, Closure(rows, pivots), pivots, count)


def _select(
    rows: Closure, diagonal: Array, noise: Array, rank: int, key: PRNGKeyArray
) -> tuple[Array, Array, Array]:
    """The factor, its pivots, and how many of its rows are in use. The rest are zero."""
    block, n = rows.output.shape
    negligible = 64 * jnp.finfo(diagonal.dtype).eps * diagonal

    def unfinished(carry: tuple) -> Array:
        _, _, count, residual, rounds = carry
        return (count < rank) & jnp.any(residual > negligible) & (rounds < 16 + 4 * rank // block)

    def add_block(carry: tuple) -> tuple:
        factor, pivots, count, residual, rounds = carry
        # An exponential race draws without replacement, in proportion to the residual.
        times = jax.random.exponential(jax.random.fold_in(key, rounds), (n,), jnp.float32).astype(
            residual.dtype
        )
        drawn = lax.top_k(jnp.where(residual > negligible, residual / times, 0), block)[1]
        schur = rows(drawn) - matmul(factor[:, drawn].conj().T, factor)
        least = jnp.maximum(1e-3 * residual[drawn], negligible[drawn])
        lower, kept = _cholesky_skipping(schur[:, drawn], least)
        kept &= count + jnp.cumsum(kept, dtype=jnp.int32) <= rank
        inverse = solve_triangular(lower, jnp.eye(block, dtype=lower.dtype), lower=True)
        order = jnp.argsort(~kept)
        new = matmul(jnp.where(kept[:, None], inverse, 0)[order], schur)
        slots = count + jnp.arange(block, dtype=jnp.int32)
        factor = factor.at[slots].set(new, mode="drop")
        pivots = pivots.at[slots].set(drawn[order], mode="drop")
        residual -= jnp.sum(jnp.abs(new) ** 2, axis=0)
        return factor, pivots, count + kept.sum(dtype=jnp.int32), residual, rounds + 1

    zero = jnp.int32(0)
    empty = jnp.zeros((rank, n), rows.output.dtype)
    start = (empty, jnp.zeros(rank, jnp.int32), zero, diagonal - noise, zero)
    return loops.while_loop(unfinished, add_block, start)[:3]


def _cholesky_skipping(H: Array, least: Array) -> tuple[Array, Array]:
    """Cholesky that passes over a pivot which the ones before it have all but explained."""
    index = jnp.arange(len(H))

    def eliminate(H: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        kept = H[j, j].real > least[j]
        column = jnp.where(kept & (index >= j), H[:, j] / jnp.sqrt(H[j, j].real).astype(H.dtype), 0)
        return H - jnp.outer(column, column.conj()), (
            jnp.where(kept, column, (index == j).astype(H.dtype)),
            kept,
        )

    columns, kept = lax.scan(eliminate, H, index)[1]
    return columns.T, kept


@eqx.filter_custom_jvp
def _with_derivative(factor: Array, rows: Closure, pivots: Array, count: Array) -> Array:
    """For fixed pivots S, LᴴL = K[:, S]·K[S, S]⁻¹·K[S, :]. Differentiate that, not the loop."""
    return factor


@_with_derivative.def_jvp
def _with_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    factor, rows, pivots, count = primals
    factor, rows = first_order_only((factor, rows))
    change = eqx.filter_jvp(lambda f: f(pivots), (rows,), (tangents[1],))[1]
    if change is None:
        return factor, jnp.zeros_like(factor)
    used = jnp.arange(len(pivots), dtype=jnp.int32) < count
    identity = jnp.eye(len(pivots), dtype=factor.dtype)
    lower = jnp.where(used[:, None], factor[:, pivots].conj().T, identity)
    inverse = jnp.where(used[:, None], solve_triangular(lower, identity, lower=True), 0)
    core = matmul(matmul(inverse, change[:, pivots]), inverse.conj().T)
    return factor, matmul(inverse, change) - matmul(core, factor) / 2
