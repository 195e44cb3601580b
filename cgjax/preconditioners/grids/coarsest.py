"""Cholesky's factorisation of a small stencil, which may be singular.

The planes across the longest axis are taken in pairs, from both ends inwards. In that order the
matrix is block tridiagonal, even if the axis is periodic.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cgjax._jax import loops, shards
from cgjax.core import vectors as vec
from cgjax.operators.base import matmul
from cgjax.preconditioners.grids.stencil import Stencil

_SHIFT = 8  # In ε of the diagonal: enough to factor a singular matrix in spite of rounding.
_GROWTH = 100  # Of the shift, each time that it is not.
_NULL = 1e-2  # Row sums under this share of the shift are rounding.


class Factor(NamedTuple):
    """With A = LLᵀ and Ly = b, the kth block of y is `steps[k]` times [yₖ₋₁, bₖ]."""

    steps: Float[Array, "blocks m 2m"]
    kept: Float[Array, "blocks m"]  # 0 for the pivot of a region that has no boundary value, or 1

    def solve(self, b: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        places, size = _places(b.shape), self.kept.shape[1]

        def forward(y: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            y = matmul(block[0], jnp.concatenate([y, block[1]]))
            return y, y

        def backward(later: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            both = matmul(block[1] + later, block[0])
            return both[:size], both[size:]

        order = np.argsort(places, axis=None).astype(np.int32)
        b = jnp.pad(_take(b, order), (0, self.kept.size - b.size)).reshape(-1, size)
        zero = shards.varying_like(jnp.zeros_like(b[0]), (b, self))
        _, y = lax.scan(forward, zero, (self.steps, b))
        _, x = lax.scan(backward, zero, (self.steps, self.kept * y), reverse=True)
        return _take(x, places)


def _take(x: Array, index: np.ndarray) -> Array:
    return x.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def block_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """How many blocks a field of this shape has, and their size."""
    longest = max(shape[1:])
    return (longest + 1) // 2, 2 * int(np.prod(shape)) // longest


def _places(shape: tuple[int, ...]) -> np.ndarray:
    """Of each unknown in the order of elimination."""
    axis = 1 + int(np.argmax(shape[1:]))
    order = np.moveaxis(np.empty(shape), axis, 0).shape
    i = np.arange(order[0])
    planes = np.arange(np.prod(shape), dtype=np.int32).reshape(order)
    return np.moveaxis(planes[np.minimum(2 * i, 2 * i[::-1] + 1)], 0, axis)


def _block_rows(A: Stencil) -> Float[Array, "blocks m 2m+1"]:
    """The block left of the diagonal, the one on it, and minus the row sums."""
    shape, axes = (A.num_components, *A.grid.shape), tuple(range(1, 1 + len(A.grid.shape)))
    (count, size), places = block_shape(shape), _places(shape)
    offsets = [(0,) * len(axes), *A.grid.offsets]
    ends = np.stack([np.roll(places, np.negative(offset), axes) for offset in offsets])
    # A link w from cell i to cell j adds [[w, −w], [−wᵀ, wᵀ]]. A row sum adds to i alone.
    i, i_, j, j_ = np.broadcast_arrays(places[:, None], places, ends[:, :, None], ends[:, None])
    rows, columns = np.stack([i, i, j_, j_]), np.stack([i_, j_, i, j])
    columns = columns - (rows // size - 1) * size
    columns[columns >= 2 * size] = -1  # Right of the diagonal block, which symmetry makes needless.
    columns[1, 0], columns[2:, 0] = 2 * size, -1
    signs = np.array([1, -1, -1, 1], A.entries.dtype).reshape(-1, *[1] * i.ndim)
    table = jnp.zeros(count * size * (2 * size + 1), A.entries.dtype)
    index = np.where(columns < 0, table.size, rows * (2 * size + 1) + columns)
    values = signs * A.grid.window(A.entries)[None]
    return (
        table.at[index]
        .add(values, mode="drop", wrap_negative_indices=False)
        .reshape(count, size, -1)
    )


def _eliminate(shift: Array, before: Array, rows: Array) -> tuple[Array, Factor]:
    """One block row. `before` holds the last one's inverse factor, and then two columns of L⁻¹.

    Those are its products with what the shift, and what the row sums, add to the product with ones.
    """
    size, eye = len(rows), jnp.eye(len(rows), dtype=rows.dtype)
    diagonal = (rows[:, size:-1] * eye).sum(1, keepdims=True)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.inf))  # To a unit diagonal.
    left = matmul(scale * rows[:, :size], before[:, :size].T)
    own = jnp.where(eye > 0, 1 + shift, scale * rows[:, size:-1] * scale.T)
    L = lax.linalg.cholesky(own - matmul(left, left.T), symmetrize_input=False)
    sources = scale * jnp.concatenate([shift * diagonal, rows[:, -1:]], axis=1)
    right = jnp.concatenate([-left, scale * eye, sources - matmul(left, before[:, size:])], axis=1)
    solved = lax.linalg.triangular_solve(L, right, left_side=True, lower=True)
    # To invert a pivot that is only the shift would blow up the rounding in a residual.
    shifted, sums = solved[:, -2], solved[:, -1]
    null = (2 * shifted * scale[:, 0] > (L * eye).sum(1)) & (jnp.abs(sums) < _NULL * shifted)
    return solved[:, size:], Factor(solved[:, :-2], 1 - null.astype(rows.dtype))


def factor(A: Stencil) -> Factor:
    """Its inverse is positive semidefinite whatever A is."""
    table = _block_rows(A)
    blank = jnp.zeros_like(table)

    def attempt(carry: tuple[Array, Factor]) -> tuple[Array, Factor]:
        first = shards.varying_like(blank[0, :, table.shape[1] - 1 :], table)
        return _GROWTH * carry[0], lax.scan(partial(_eliminate, carry[0]), first, table)[1]

    def failed(found: Factor) -> Array:
        return ~jnp.isfinite(found.steps[-1, -1, -1])  # A NaN spreads to all later blocks.

    shift = jnp.asarray(_SHIFT * vec.epsilon(table), table.dtype)
    start = shift, Factor(blank[..., 1:] + jnp.nan, blank[..., 0])
    _, found = loops.while_loop(lambda c: failed(c[1]) & (c[0] < 1), attempt, start)
    return found._replace(steps=jnp.where(failed(found), 0, found.steps))
