"""Scattered points in small blocks, each with its nearest neighbours, found on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax.core import arguments
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.frames import Columns, columns_of
from cgjax.operators.kernel_matrices.lattice import as_inputs, on_host
from cgjax.operators.kernel_matrices.matrix import KernelMatrix, kernel_matrix
from cgjax.operators.kernel_matrices.points import Inputs, Marked, pairwise, rounded

# By the number of inputs: what keeps a Matérn likelihood well within 0.005 nats a point.
_NEIGHBORS = {1: 192, 2: 192, 3: 384}
_NEIGHBORS_PER_POINT = 3  # of a block. Larger blocks save little time, and smaller gain little.
_REFINEMENT = 4  # Each pass over the region has so many times the points of all before it.
_SAME_UNITS = 4  # Inputs whose spreads differ by more may be in different units.
_JITTER = 1e-10  # Of the spread. It breaks the ties between repeated points.
_CLOSEST = 16  # neighbours of every point of a block come first.
_WIDE_SEARCHES = 8  # Then those of so many points, since a block may span several clusters.
_CHUNK = 256  # blocks in one search
_TRIAL = 16  # cells on which a kernel chooses between two layouts


class Cells(NamedTuple):
    """The points in compact groups, to predict from."""

    members: Int[Array, "cells size"]  # A cell's own points, and then those round it. n means none.
    of_point: Int[Array, " n"]
    scale: Float[Array, " d"]  # the unit of distance along each input


class Layout(NamedTuple):
    blocks: Int[Array, "blocks size"]
    """Points of earlier blocks, nearest first, and then a block's own. n means none."""
    cells: Cells


class Scattered(Marked):
    """Points with their neighbours, from `gp.scattered`. It goes wherever `X` goes."""

    inputs: Inputs
    layouts: Layout  # One in the inputs' own units, and perhaps one with them standardised.
    neighbors: int = eqx.field(static=True)
    columns: Columns = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Scattered({len(self)} points, {self.neighbors} neighbours)"

    @property
    def shape(self) -> tuple[int, ...]:
        return rounded(self.inputs).shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return offsets.on_host(self.inputs).astype(dtype or float)

    def example(self) -> Array:
        return rounded(self.inputs)

    def points(self, dtype: Any, beside: Inputs | None = None) -> Inputs:
        if rounded(self.inputs) is self.inputs:
            return offsets.keep_offset(self.inputs, self.example().astype(dtype), beside)
        return jax.tree.map(lambda u: u.astype(dtype), self.inputs)


class ScatteredMatrix(KernelMatrix):
    """A kernel matrix that knows which of its points are close."""

    layout: Layout
    neighbors: int = eqx.field(static=True)


def matrix_of(k: Callable, X: Inputs, noise: Array, points: Scattered) -> ScatteredMatrix:
    """With the layout whose cells are the more compact, in the distance that `k` induces."""
    K, (count, size, _) = kernel_matrix(k, X, noise), points.layouts.cells.members.shape
    fixed = stop_gradient(K)

    def width(members: Array) -> Array:
        block = pairwise(fixed.k, *[fixed.X.at[members].get(mode="clip")] * 2)
        return jnp.diag(block).mean() - block.mean()

    best: Any = 0
    if count > 1:
        tried = points.layouts.cells.members[:, :: -(-size // _TRIAL), : _block(points.neighbors)]
        best = jnp.argmin(jax.vmap(jax.vmap(width))(tried).sum(axis=1))
    layout = jax.tree.map(lambda u: u[best], points.layouts)
    return ScatteredMatrix(K.k, K.X, K.noise, None, layout, points.neighbors)


def scattered(X: ArrayLike, neighbors: int | None = None) -> Scattered:
    """Mark points for Vecchia's approximation, whose time and memory are linear in their number.

    Args:
        X: Of shape (n,) or (n, d) with d ≤ 3, in any units. Points may be repeated.
        neighbors: How many near points each small block is conditioned on. More tighten the
            approximation, and n make it exact. The default is 192, or 384 for three inputs.

    Example:
        >>> import cgjax
        >>> print(cgjax.gp.scattered([[0.0, 10], [0.5, 10], [2.0, 12]]))
        Scattered(3 points, 3 neighbours)
    """
    if isinstance(X, Scattered) and neighbors is None:
        return X
    if is_traced(X):
        raise TypeError("`X` is traced. Call `gp.scattered` outside `jit`, and pass its result in.")
    points = on_host("X", X).astype(float)
    if points.shape[1] not in _NEIGHBORS:
        raise ValueError(
            f"`X` must have one row for each point and at most 3 columns, but has {points.shape}. "
            "Pass `X` itself, without `gp.scattered`, or put covariates in a `gp.LinearMean`."
        )
    count = _NEIGHBORS[points.shape[1]] if neighbors is None else neighbors
    count = min(arguments.static_count("neighbors", count, 1), len(points))
    points = points - points[0]
    widest = points.std(axis=0).max() or 1.0
    spread = np.where(points.any(axis=0), points.std(axis=0), widest)
    scales = [np.full_like(spread, widest), spread][: 1 + (widest > _SAME_UNITS * spread.min())]
    layouts = jax.tree.map(lambda *us: np.stack(us), *(_layout(points, s, count) for s in scales))
    with jax.ensure_compile_time_eval():
        inputs = as_inputs("X", X, lambda points: points.dtype)
        return Scattered(inputs, jax.tree.map(jnp.asarray, layouts), count, columns_of(X))


def _block(neighbors: int) -> int:
    return -(-neighbors // _NEIGHBORS_PER_POINT)


def _layout(points: np.ndarray, scale: np.ndarray, count: int) -> Layout:
    """Blocks come in passes, from a sparse sample to all, so early ones tie far parts together."""
    rng, n, size = np.random.default_rng(0), len(points), _block(count)
    points = points / scale + _JITTER * rng.normal(size=points.shape)
    shuffled, ends = rng.permutation(n), [n]
    while ends[-1] > 0:
        ends.append(ends[-1] // _REFINEMENT // size * size)
    blocks, place = [], np.full(n + 1, n)
    for start, stop in zip(ends[:0:-1], ends[-2::-1], strict=True):
        own = _groups(points, shuffled[start:stop], size)
        place[own] = np.arange(start, start + own.size).reshape(own.shape)
        blocks.append(np.hstack([_nearest(points, shuffled[:stop], own, count, place), own]))
    own, of_point = _groups(points, shuffled, size), np.empty(n + 1, np.int32)
    of_point[own] = np.arange(len(own))[:, None]
    cells = _nearest(points, shuffled, own, count + size).astype(np.int32), of_point[:n], scale
    return Layout(np.vstack(blocks).astype(np.int32), Cells(*cells))  # type: ignore[arg-type]


def _groups(points: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """The leaves of a k-d tree. Only the last may be short."""
    if len(rows) <= size:
        return np.pad(rows, (0, size - len(rows)), constant_values=len(points))[None]
    part, half = points[rows], -(-len(rows) // size) // 2 * size
    rows = rows[np.argpartition(part[:, np.ptp(part, axis=0).argmax()], half)]
    return np.vstack([_groups(points, rows[:half], size), _groups(points, rows[half:], size)])


def _nearest(
    points: np.ndarray, among: np.ndarray, groups: np.ndarray, count: int, place: Any = None
) -> np.ndarray:
    """For each group, a few that are nearest to each of its points, and then more for some.

    If each point's `place` in an order is given, only points before the group count.
    """
    from scipy.spatial import KDTree  # Slow to import.

    tree, none = KDTree(points[among]), len(points)
    # In a pass, as few as a quarter of the candidates come earlier.
    wide = count if place is None else 2 * count + 4 * _CLOSEST

    def search(queries: np.ndarray, k: int) -> np.ndarray:
        found = tree.query(queries, min(k, len(among)), workers=-1)[1]
        by_rank = among[found].reshape(*queries.shape[:2], -1).swapaxes(1, 2)
        return by_rank.reshape(len(queries), -1)

    def for_chunk(groups: np.ndarray) -> np.ndarray:
        own = points[np.where(groups < none, groups, groups[:, :1])]
        some = own[:, :: -(-own.shape[1] // _WIDE_SEARCHES)]
        found = np.hstack([search(own, _CLOSEST), search(some, wide)])
        if place is not None:
            found[place[found] >= place[groups[:, :1]]] = none
        order = np.argsort(found, axis=1, kind="stable")
        ranked = np.take_along_axis(found, order, axis=1)
        np.put_along_axis(found, order[:, 1:], np.where(np.diff(ranked), ranked[:, 1:], none), 1)
        found = np.pad(found, ((0, 0), (0, count)), constant_values=none)
        return np.take_along_axis(found, np.argsort(found == none, kind="stable")[:, :count], 1)

    return np.vstack([for_chunk(groups[k : k + _CHUNK]) for k in range(0, len(groups), _CHUNK)])
