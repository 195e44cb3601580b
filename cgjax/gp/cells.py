"""Predictions on scattered points: each is the exact one, given the data in and round one cell.

A new point belongs to the cell of its nearest training point, and a cell's new points share one
Cholesky factor. A variance is that of the mean's true error, so it errs upward.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cgjax._jax import loops
from cgjax._jax.cache import is_eager
from cgjax._jax.transforms import is_traced, stop_gradient, zeros_of
from cgjax.core.vectors import Flag
from cgjax.gp import blocks
from cgjax.gp.dense import Cholesky, cholesky
from cgjax.gp.variance import Direct, Query, direct, in_batches, left_out
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.neighbors import nearest_on_host
from cgjax.operators.kernel_matrices.points import Inputs, Points, pairwise, pointwise
from cgjax.operators.kernel_matrices.scattered import Cells

_GROUP = 64  # new points that share a factor, at most
_PAIRS = 2**22  # Among fewer pairs of points, to try them all is quicker than to build a tree.


def nearest_by_tree(cells: Cells, X: Inputs, X_new: Inputs) -> np.ndarray | None:
    """Each new point's nearest training point, if all is concrete and there are many."""
    pairs = len(cells.of_point) * len(jax.tree.leaves(X_new)[0])
    if pairs <= _PAIRS or is_traced((cells, X, X_new)) or not is_eager():
        return None
    old, new = (offsets.on_host(u) / np.asarray(cells.scale)[None] for u in (X, X_new))
    return nearest_on_host(old, new, 1)[:, 0]


def _nearest(cells: Cells, X: Inputs, X_new: Inputs) -> Int[Array, " m"]:
    old, new = stop_gradient((offsets.centred(X, X), offsets.centred(X_new, X)))
    scale = cells.scale.astype(old.dtype)

    def among_all(Z: Points) -> Array:
        gaps = (((Z[:, k, None] - old[None, :, k]) / scale[k]) ** 2 for k in range(len(scale)))
        return jnp.argmin(sum(gaps), axis=1)  # type: ignore[arg-type]

    return loops.in_batches(among_all, new, max(_PAIRS // len(old), 1))


def _grouped(cells: Cells, cell: Int[Array, " m"]) -> tuple[Array, Array, Array]:
    """For each group its cell's points and its new points, where m means none; and their slots."""
    m, size = len(cell), min(_GROUP, len(cell))
    index, order = jnp.arange(m, dtype=jnp.int32), jnp.argsort(cell).astype(jnp.int32)
    slot = (index - jnp.searchsorted(cell[order], cell[order]).astype(jnp.int32)) % size
    slot += size * (jnp.cumsum(slot == 0, dtype=jnp.int32) - 1)
    count = min(m, len(cells.members) + m // size)
    new = jnp.full(count * size, m, jnp.int32).at[slot].set(order).reshape(count, size)
    members = cells.members[cell.at[new[:, 0]].get(mode="clip")]
    return members, new, jnp.zeros_like(slot).at[order].set(slot)


def _local(K: KernelMatrix, members: Array, Z: Points) -> tuple[Cholesky, Array]:
    """The factor of these points' matrix, and their covariances with Z."""
    real = members < len(K.X)
    cross = jnp.where(real[:, None], pairwise(K.k, K.X.at[members].get(mode="clip"), Z), 0)
    # The filling must not outweigh a tiny kernel in the trace, by which a shift is measured.
    C = blocks.covariance(K, members)
    return cholesky(jnp.where(real[:, None], C, C * stop_gradient(C[0, 0]))), cross


def _for_each(fun: Callable, members: Array, new: Array, m: int, progress: bool = False) -> Any:
    """`fun(members, new)` for each group that is not empty, and zeros for the rest."""
    fun = jax.checkpoint(fun)
    nothing = zeros_of(fun, members[0], new[0])

    def one(batch: tuple) -> Any:
        members, new = (u[0] for u in batch)
        found = loops.cond(new[0] < m, lambda: fun(members, new), nothing)
        return jax.tree.map(lambda u: u[None], found)

    return in_batches(one, (members, new), 1, progress, "groups")


def moments(query: Query, cells: Cells, y: Array, nearest: Array | None, progress: bool) -> Direct:
    """The means, given `y` less its prior mean, above the variances."""
    K, Z = query.unpacked()
    nearest = _nearest(cells, query.X, query.X_new) if nearest is None else nearest
    members, new, slots = _grouped(cells, cells.of_point[nearest])

    def group(members: Array, new: Array) -> tuple[Array, Flag]:
        factor, cross = _local(K, members, points := Z.at[new].get(mode="clip"))
        whitened = factor.whiten(jnp.column_stack([cross, blocks.entries(y, members)]))
        cross, errors = whitened[:, :-1], whitened[:, -1]
        variance = jnp.maximum(pointwise(K.k, points) - jnp.sum(cross**2, axis=0), 0)
        return jnp.column_stack([matmul(errors, cross), variance]), ~factor.definite

    found, indefinite = _for_each(group, members, new, len(Z), progress)
    return direct(found.reshape(-1, 2)[slots].T, ~indefinite)


def leave_one_out(query: Query, cells: Cells, y: Array, progress: bool) -> Direct:
    """As `moments` at the training points, each without its own datum."""
    K, n = query.unpacked()[0], len(y)
    members, new, slots = _grouped(cells, cells.of_point)

    def group(members: Array, new: Array) -> tuple[Array, Flag]:
        new = jnp.where(new < n, new, new[0])
        factor, cross = _local(K, members, K.X[new])
        units, weights = (members[:, None] == new[None]).astype(y.dtype), blocks.entries(y, members)
        variance, weights = left_out(cross.T, units.T, factor(units).T), factor(weights)
        mean = matmul(weights, cross) - variance * matmul(weights, units)
        return jnp.column_stack([mean, variance]), ~factor.definite

    found, indefinite = _for_each(group, members, new, n, progress)
    return direct(found.reshape(-1, 2)[slots].T, ~indefinite)


def covariance(query: Query, cells: Cells, nearest: Array | None) -> Direct:
    """Of the means' errors. Each error is a sum over a few points, so the matrix is definite."""
    (K, Z), n = query.unpacked(), len(cells.of_point)
    nearest = _nearest(cells, query.X, query.X_new) if nearest is None else nearest
    (members, new, _), m = _grouped(cells, cells.of_point[nearest]), len(Z)

    def error(members: Array, new: Array) -> tuple[Points, Float[Array, "size new"], Flag]:
        factor, cross = _local(K, members, points := Z.at[new].get(mode="clip"))
        weights = jnp.vstack([-factor(cross), jnp.eye(len(new), dtype=Z.dtype)])
        return jnp.vstack([K.X.at[members].get(mode="clip"), points]), weights, ~factor.definite

    points, weights, indefinite = _for_each(error, members, new, m)

    @jax.checkpoint
    def between(g: Array, h: Array) -> Array:
        shared = (members[g][:, None] == members[h][None]) & (members[g][:, None] < n)
        noise = jnp.where(shared, blocks.entries(K.noise, members[g])[:, None], 0)
        joint = pairwise(K.k, points[g], points[h]) + jnp.pad(noise, (0, new.shape[1]))
        return matmul(weights[g].T, matmul(joint, weights[h])) / jnp.where(g == h, 2.0, 1.0)

    def place(total: Array, pair: tuple) -> tuple[Array, None]:
        (g, h), blank = pair, jnp.zeros((new.shape[1],) * 2, Z.dtype)
        block = loops.cond(new[g, 0] < m, lambda: between(g, h), blank)
        return total.at[new[g][:, None], new[h][None]].add(block, mode="drop"), None

    pairs = tuple(index.astype(np.int32) for index in np.tril_indices(len(new)))
    half = lax.scan(place, jnp.zeros((m, m), Z.dtype), pairs)[0]
    return direct(half + half.T, ~indefinite)
