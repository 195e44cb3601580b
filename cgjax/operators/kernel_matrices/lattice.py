"""Points on a regular lattice, found on the host."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from cgjax._jax.transforms import is_traced
from cgjax.core import arguments
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.frames import Columns, columns_of, in_days
from cgjax.operators.kernel_matrices.neighbors import Pattern, earlier_on_host
from cgjax.operators.kernel_matrices.points import Inputs, Marked, as_points

NEIGHBORS = 24  # More save a CG step at most, and set-up grows with their square.
_TOLERANCE = 1e-5  # In cells: how far a point may lie from its node, beyond rounding.
_MOST_ROUNDING = 0.05  # In cells. Past this, a dtype is too coarse to tell where a point lies.
_SAME_VALUE = 1e-9  # Of a cell, or of a range: no lattice that fits in memory has nodes so close.
_DIVISIONS = 16  # The closest two points may be up to so many cells apart.
_SAME_UNITS = 8  # Spacings that differ by more are taken to be in different units.
_EMPTIEST = 1000  # nodes for each point
_MOST_NODES = 2**26  # With its padding and 16 probes, a larger lattice would not fit in memory.
_FFT_COST = 16  # A node of the padded lattice takes as long as so many entries of a kernel.


class Lattice(NamedTuple):
    """The nodes origin + spacing·index, for indices under `shape`."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    scatter: tuple[float, ...]  # in cells, of the points that it was found from

    def locate(self, X: np.ndarray) -> np.ndarray | None:
        """The indices of these points, which may lie past the edges. None if one is off a node."""
        steps = (X.astype(float) - self.origin) / self.spacing
        cells = np.rint(steps)
        # No further off than those were, so that a finite difference is not rounded away.
        close = np.abs(steps - cells) <= 3 * np.array(self.scatter) + _rounding(X, self.spacing)
        close |= np.abs(steps - cells) <= _SAME_VALUE
        return cells.astype(np.int64) if close.all() and abs(cells).max() < _MOST_NODES else None


def pays(shape: tuple[int, ...], entries: int) -> bool:
    """Whether an FFT on this lattice is quicker than computing so many entries of a kernel."""
    nodes = math.prod(shape)
    return nodes <= _MOST_NODES and 2 ** len(shape) * nodes * _FFT_COST <= entries


class Grid(Marked):
    """Points on a regular lattice, from `gp.grid`. It goes wherever `X` goes."""

    cells: Int[Array, "n d"]
    pattern: Pattern
    lattice: Lattice = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)  # that `X` had
    columns: Columns = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        nodes, spacing = (
            " × ".join(f"{v:g}" for v in u) for u in (self.lattice.shape, self.lattice.spacing)
        )
        return f"Grid({len(self)} points on {nodes} nodes, spaced {spacing})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        points = np.asarray(self.cells) * np.array(self.lattice.spacing) + self.lattice.origin
        return points.astype(dtype or float)

    def example(self) -> Array:
        return arguments.as_array("X", np.zeros((), self.dtype))

    def points(self, dtype: Any, beside: Inputs | None = None) -> Inputs:
        """The nodes, rounded as `X` would be. That is done on the axes, which are never traced."""
        origin, spacing, shape, _ = map(np.array, self.lattice)
        axes = origin + spacing * np.minimum(np.arange(shape.max())[:, None], shape - 1)
        table = offsets.keep_offset(axes, as_points("X", axes).astype(dtype), beside)
        return jax.tree.map(lambda u: jnp.take_along_axis(u, self.cells, axis=0), table)


def grid(X: ArrayLike) -> Grid:
    """Mark points that lie on a regular lattice, so that a stationary kernel's product is an FFT.

    Args:
        X: Of shape (n,) or (n, d) with d ≤ 3, in any order. Nodes may be missing or repeated. Each
            point is moved onto its node, by at most rounding and 1e-5 of a cell.

    Example:
        >>> import cgjax
        >>> points = cgjax.gp.grid([[0.0, 10], [0.5, 10], [2.0, 30]])
        >>> print(len(points), points)
        3 Grid(3 points on 5 × 2 nodes, spaced 0.5 × 20)
    """
    if isinstance(X, Grid):
        return X
    if is_traced(X):
        raise TypeError("`X` is traced. Call `gp.grid` outside `jit`, and pass its result in.")
    points = on_host("X", X)
    if points.shape[1] > 3:
        raise ValueError(
            f"`X` must have one row for each point and at most 3 columns, but has {points.shape}."
        )
    origin, spacing, columns = zip(
        *(_axis(points[:, k], k) for k in range(points.shape[1])), strict=True
    )
    cells = np.column_stack(columns)
    scatter = np.abs((points.astype(float) - origin) / spacing - cells).max(axis=0)
    lattice = Lattice(
        origin, spacing, *(tuple(u.tolist()) for u in (cells.max(axis=0) + 1, scatter))
    )
    if (size := math.prod(lattice.shape)) > min(max(_EMPTIEST * len(cells), 2**20), _MOST_NODES):
        raise ValueError(
            f"The {len(cells):,} points of `X` lie on a lattice of {size:,} nodes, which is too "
            "large or too empty for an FFT to pay. Pass `X` itself, without `gp.grid`."
        )
    same_units = max(spacing) <= _SAME_UNITS * min(spacing)
    pattern = earlier_on_host(cells * (np.array(spacing) if same_units else 1.0), NEIGHBORS)
    with jax.ensure_compile_time_eval():
        nodes, pattern = jax.tree.map(lambda u: jnp.asarray(u, jnp.int32), (cells, pattern))
    return Grid(nodes, pattern, lattice, points.dtype, columns_of(X))


def as_inputs(
    name: str, X: Any, dtype_for: Callable[[Array], Any], beside: Inputs | None = None
) -> Inputs:
    """The user's points, checked, in the dtype that `dtype_for` picks from their own."""
    if isinstance(X, Marked):
        return X.points(dtype_for(X.example()), beside)
    points = as_points(name, X := in_days(name, X))
    return offsets.keep_offset(X, points.astype(dtype_for(points)), beside)


def on_host(name: str, X: Any) -> np.ndarray:
    """The user's points, checked but not rounded."""
    X = np.asarray(X) if isinstance(X, Marked) else in_days(name, X)
    shape = as_points(name, X).shape
    points = arguments.on_host(X).reshape(shape)
    if points.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real.")
    return points


def _rounding(X: np.ndarray, spacing: Any) -> np.ndarray:
    """By how many cells its dtype may have moved a point."""
    eps = float(jnp.finfo(X.dtype if jnp.issubdtype(X.dtype, jnp.floating) else float).eps)
    return np.minimum(4 * eps * np.abs(X.astype(float)).max(axis=0) / spacing, _MOST_ROUNDING)


def _slack(X: np.ndarray, spacing: float) -> np.ndarray:
    return _TOLERANCE + _rounding(X, spacing)


def _axis(column: np.ndarray, k: int) -> tuple[float, float, np.ndarray]:
    """The origin, the spacing and the indices of the coarsest lattice that holds these values."""
    values, index = np.unique(column.astype(float), return_inverse=True)
    gaps = np.diff(values)
    if not len(gaps):
        return float(values[0]), 1.0, index
    # Values that differ by rounding are one node, unless the dtype has no room between nodes.
    typical = gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)]
    share = 2 * _rounding(column, typical) + min(_SAME_VALUE * gaps.sum() / typical, _TOLERANCE)
    apart = gaps > share * typical
    for least in (gaps[apart].min(), gaps.min()):
        # The mean of the shortest gaps is good enough to count the cells in the long ones.
        shortest = gaps[np.abs(gaps - least) <= 4 * _slack(column, least) * least].mean()
        for spacing in shortest / np.arange(1, _DIVISIONS + 1):
            cells = np.r_[0, np.cumsum(np.rint(gaps / spacing))]
            if cells[-1] >= 2**31:
                break
            spacing = (values[-1] - values[0]) / cells[-1]
            if np.abs((values - values[0]) / spacing - cells).max() <= _slack(column, spacing):
                return float(values[0]), float(spacing), cells[index].astype(np.int64)
    raise ValueError(
        f"Column {k} of `X` does not lie on a regular lattice: its values are not whole steps "
        f"apart, to within {_TOLERANCE:g} of a step. If they were rounded in a file, round them "
        "to their nodes. Otherwise pass `X` itself, without `gp.grid`."
    )
