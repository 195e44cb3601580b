"""The inverse of a small stencil, which may be singular.

W. K. Grassmann, M. I. Taksar and D. P. Heyman, Regenerative analysis and steady state
distributions for Markov chains (1985).

Each pivot comes from the row sum and the links that remain, not from the diagonal. So that of a
region without a boundary value is exactly zero, and a tiny one is still accurate.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.operators.base import matmul
from cgjax.preconditioners.grids.stencil import Stencil


def inverse(A: Stencil) -> Float[Array, "n n"]:
    """LᵀD⁺L, where LALᵀ = D. It is positive semidefinite whatever A is."""
    n, (sums, _) = A.grid.num_cells, A.window()
    units = jnp.eye(n, dtype=sums.dtype).reshape(n, *A.grid.shape)
    matrix = jax.vmap(A.times)(A.grid.with_halo(units)).reshape(n, n)
    sizes = jnp.abs(jnp.diagonal(matrix))
    index = jnp.arange(n + 1, dtype=jnp.int32)
    rows, columns = index[:n, None], index[None]

    def eliminate(k: Array, table: Array) -> Array:
        """Left of column k the table holds L. Right of it is what remains of A, and then −s."""
        row = jax.lax.dynamic_slice_in_dim(table, k, 1)
        later = jnp.where(columns > k, row, 0)
        pivot = -later.sum()
        pivot = jnp.where(pivot > vec.epsilon(row) * sizes[k], pivot, jnp.inf)
        row = jnp.where(columns == k, 1, row)
        factors = jnp.where(rows == k, -jax.lax.rsqrt(pivot), later[0, :n, None] / pivot)
        return jnp.where((rows == k) | ((columns == k) & (rows > k)), 0, table) - factors * row

    table = loops.repeat(n, eliminate, jnp.concatenate([matrix, -sums.reshape(n, 1)], axis=1))
    root = jnp.tril(table[:, :n])
    return matmul(root.T, root)
