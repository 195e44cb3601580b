"""The factorised sparse approximate inverse, with a pattern that adapts to the values.

L. Yu. Kolotilina and A. Yu. Yeremin, Factorized sparse approximate inverse preconditionings (1993).
C. Janna and M. Ferronato, Adaptive pattern research for block FSAI preconditioning (2011).
"""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Array

from cgjax._jax.transforms import depending_on
from cgjax.core import arguments
from cgjax.operators.base import Operator
from cgjax.operators.sparse_formats import packing
from cgjax.operators.sparse_formats.layouts import Packed
from cgjax.operators.sparse_formats.ordering import Ordering, Permuted, as_indices, inverted
from cgjax.preconditioners.entries import on_host, without_derivative

_ROUNDS = 8
_NEGLIGIBLE = 0.08  # Such an entry of G, with A scaled, costs more time than it saves.


class FSAI(Operator):
    G: Packed
    GH: Packed

    def __call__(self, v: Array) -> Array:
        G, GH = without_derivative((self.G, self.GH))
        return GH(G(v))


def fsai(A: Any, width: int = 16) -> Permuted:
    """GᴴG ≈ A⁻¹ for a lower triangular G with at most `width` entries a row: two sparse products.

    Args:
        A: A concrete matrix, dense or sparse, since G is built on the host.
        width: A wider G takes fewer and dearer steps.
    """
    width = arguments.static_count("width", width, least=1)
    matrix, dtype = on_host(A, "fsai")
    n = matrix.shape[0]
    scaling = scipy.sparse.diags_array(matrix.diagonal().real ** -0.5)
    matrix = scipy.sparse.csr_array(scaling @ matrix @ scaling)
    matrix.sort_indices()
    G, chosen = scipy.sparse.eye_array(n, format="csr"), np.zeros((n, 0), int)
    banded = packing.is_banded(matrix)
    pick = _most_useful_diagonals if banded else _most_useful
    for count in map(len, np.array_split(range(width - 1), min(_ROUNDS, max(width - 1, 1)))):
        chosen = np.hstack([chosen, pick(G @ matrix, count)])
        G = _best_factor(matrix, chosen)
    if not banded and chosen.size:
        rows = np.repeat(np.arange(n), chosen.shape[1])
        sizes = np.abs(G[rows, np.maximum(chosen, 0).ravel()]).reshape(chosen.shape)
        G = _best_factor(matrix, np.where(sizes > _NEGLIGIBLE, chosen, -1))
    # In A's own numbering, each product reads the rows of the last as they come.
    order = packing.own_order(matrix)
    G = (G @ scaling)[order][:, order]
    first, middle = packing.pack(G, dtype)
    second, last = packing.pack(G[middle].conj().T, dtype)
    ordering = Ordering(as_indices(order), as_indices(inverted(order[last])))
    return depending_on(Permuted(FSAI(first, second), ordering), A)


def _most_useful(GA: scipy.sparse.csr_array, count: int) -> np.ndarray:
    """For each row, the columns left of the diagonal where GA is furthest from zero, or −1."""
    lower = scipy.sparse.tril(GA, -1, format="coo")
    size = np.abs(lower.data)
    order = np.flatnonzero(size > 1e-7)  # In G's own pattern GA is zero, to rounding.
    order = order[np.lexsort((-size[order], lower.row[order]))]
    rows = lower.row[order]
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    columns = np.full((GA.shape[0], count), -1)
    columns[rows[rank < count], rank[rank < count]] = lower.col[order][rank < count]
    return columns


def _most_useful_diagonals(GA: scipy.sparse.csr_array, count: int) -> np.ndarray:
    """The same, with one choice of offsets for all rows: such a G multiplies without gathers."""
    lower, n = scipy.sparse.tril(GA, -1, format="coo"), GA.shape[0]
    gains = np.bincount(lower.row - lower.col, np.abs(lower.data) ** 2, n + count)
    offsets = np.argsort(-gains, kind="stable")[:count]
    return np.where(gains[offsets] > 1e-14, np.maximum(np.arange(n)[:, None] - offsets, -1), -1)


def _best_factor(A: scipy.sparse.csr_array, chosen: np.ndarray) -> scipy.sparse.csr_array:
    """Each row solves a small dense system, which makes GA vanish on its pattern."""
    n = A.shape[0]
    columns = np.hstack([np.sort(chosen, axis=1), np.arange(n)[:, None]])
    used = (columns >= 0) & (np.diff(columns, prepend=-1) != 0)
    columns, size = np.maximum(columns, 0), columns.shape[1]
    values = np.empty(columns.shape, A.dtype)
    for part in np.array_split(np.arange(n), 1 + n * size**2 // 2**22):
        i, j = np.broadcast_arrays(columns[part, :, None], columns[part, None, :])
        local = A[i.ravel(), j.ravel()].reshape(i.shape)
        local = np.where(used[part, :, None] & used[part, None, :], local, np.eye(size))
        # The shift lets a singular matrix through, such as a Laplacian with a small component.
        values[part] = np.linalg.solve(local + 1e-10 * np.eye(size), np.eye(size)[-1]).conj()
    pivots = values[:, -1].real
    if len(bad := np.flatnonzero(~(pivots > 0))):
        raise ValueError(
            f"`A` is not positive definite, as row {bad[0]} (counting from 0) and its neighbours "
            "show. `cgjax.check_operator(A)` says more."
        )
    values /= np.sqrt(pivots)[:, None]
    return scipy.sparse.csr_array((values[used], (np.nonzero(used)[0], columns[used])), A.shape)
