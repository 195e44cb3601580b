"""The Jacobian of a few parameters, as a matrix. Its factor makes the solve exact in one step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from cgjax._jax import loops, rows, shards
from cgjax._jax.closure import Closure
from cgjax.core.vectors import Scalar
from cgjax.nonlinear.squares.problem import Parameters, Residuals
from cgjax.operators.base import matmul

_BATCH_WORK = 2**27  # Operations in one batch of columns or rows, which bounds its memory too.
_WELL_CONDITIONED = 0.01  # Cholesky's solution is kept if its relative error is at most about this.


def columns(J: Closure) -> Float[Array, "n m"]:
    """Jᵀ, by a product for each column; or by rows where those are cheaper, as in a network."""
    (like,), (m,), work = J.zeros(), J.output.shape, rows.work(J.trace)
    n, units = like.size, shards.varying_like(jnp.eye(like.size, dtype=like.dtype), like)
    if n * work <= _BATCH_WORK:
        return jax.vmap(J)(units)
    if m * (each := rows.work_of_one(J)) < n * work:
        batch = max(int(_BATCH_WORK // each), 1)
        return loops.in_batches(lambda index: rows.take(J, index), jnp.arange(m), batch).T
    return loops.in_batches(jax.vmap(J), units, max(_BATCH_WORK // work, 1))


def norms(columns: Float[Array, "n m"]) -> Parameters:
    """Right even where their squares are out of range."""
    size = jnp.abs(columns).sum(1)
    return size * jnp.linalg.norm(columns / positive(size)[:, None], axis=1)


def positive(sizes: Array) -> Array:
    """To divide by. A parameter that does nothing may have any scale."""
    return jnp.where(sizes > jnp.finfo(sizes.dtype).tiny, sizes, 1)


def inverse_root(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹, where A = LLᵀ. It is NaN if A is not positive definite."""
    L = lax.linalg.cholesky(A, symmetrize_input=False)
    identity = jnp.eye(len(A), dtype=A.dtype)
    return lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)


def pseudo_inverse_root(A: Float[Array, "k n"], tolerance: float) -> tuple[Array, Array]:
    """F with FᵀF = (AᵀA)⁺, and rows that span the null space. A has unit columns, and k ≥ n."""
    _, values, vectors = jnp.linalg.svd(jnp.linalg.qr(A, mode="r"))
    null = (values <= tolerance)[:, None]
    return jnp.where(null, 0, vectors / positive(values)[:, None]), jnp.where(null, vectors, 0)


class Dense(NamedTuple):
    columns: Float[Array, "n m"]
    rank_tolerance: float

    @property
    def least_damping(self) -> float:
        return self.rank_tolerance**2

    def times(self, v: Parameters) -> Residuals:
        return matmul(v, self.columns)

    def transposed(self, y: Residuals) -> Parameters:
        return matmul(self.columns, y)

    def column_norms(self) -> Parameters:
        return norms(self.columns)

    def rounding(self, x: Parameters, r: Residuals) -> Parameters:
        sizes = self._replace(columns=jnp.abs(self.columns))
        return sizes.transposed(sizes.times(jnp.abs(x)) + jnp.abs(r))

    def factor(self, weights: Parameters, damping: Scalar) -> Float[Array, "n n"]:
        """F, with FᵀF the inverse. Cholesky squares the condition number, so the SVD stands by."""
        A = self.columns * weights[:, None]
        ridge = jnp.where(weights == 0, 1, damping)
        gram = matmul(A, A.T) + jnp.diag(ridge)
        unit = lax.rsqrt(positive(jnp.diagonal(gram)))
        with jax.debug_nans(False):
            F = inverse_root(gram * unit[:, None] * unit[None])
        eps = max(float(jnp.finfo(F.dtype).eps), self.least_damping)  # J may be the coarser.
        accurate = jnp.sum(F * F) * eps < _WELL_CONDITIONED

        def by_svd() -> Array:
            stacked = jnp.concatenate([A.T, jnp.diag(jnp.sqrt(ridge))]) * unit[None]
            finite = jnp.where(jnp.isfinite(stacked), stacked, 0)  # An SVD of NaN may not return.
            return jnp.where(accurate, F, pseudo_inverse_root(finite, self.rank_tolerance)[0])

        return loops.if_any(~accurate, by_svd, F) * unit[None]

    def solve(
        self, factor: Float[Array, "n n"], b: Parameters, guess: Parameters | None
    ) -> tuple[Parameters, Int[Array, ""]]:
        return matmul(matmul(factor, b), factor), jnp.int32(0)
