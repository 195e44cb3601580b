"""On the host: choosing a sparse pattern's layout and numbering, and each entry's slot."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cgjax.operators.sparse_formats.layouts import (
    LANES,
    MOST_UNROLLED,
    Diagonals,
    Groups,
    Layout,
    Packed,
)
from cgjax.operators.sparse_formats.ordering import inverted

_MOST_DIAGONALS = 64
_GROUP_COST = 4000  # in slots: what one more group of rows costs in every product,
_GROUP_SHARE = 1 / 25  # or at least this share of the entries, since it also has to be compiled
_TERM_COST = 2000  # Compiling one more gather takes as long as so many slots in 5,000 products.
_BLOCK_FILL = 1.2  # Rows share their columns if that stores at most so many times their entries.
_CACHED_ROWS = 4096  # So short a vector is in the first cache in any order.
_LONG_ROWS = 1000  # Cuthill-McKee sorts a row's neighbours in quadratic time.


class Plan(NamedTuple):
    layout: Layout
    order: np.ndarray  # of the rows
    slots: np.ndarray  # of the entries
    size: int


def _rows(pattern: scipy.sparse.csr_array) -> np.ndarray:
    dtype = np.int32 if max(sum(pattern.shape), 3 * pattern.nnz) < 2**31 else np.int64
    return np.repeat(np.arange(pattern.shape[0], dtype=dtype), np.diff(pattern.indptr))


def _bands(pattern: scipy.sparse.csr_array) -> np.ndarray | None:
    """The offsets of the diagonals that have entries, if it pays to store them whole."""
    height = pattern.shape[0]
    for part in (pattern[:_CACHED_ROWS], pattern):  # The first rows rule most matrices out.
        present = np.zeros(sum(pattern.shape), bool)
        present[part.indices - _rows(part)] = True
        # A slot on a diagonal costs under half of one that needs an index and a gather.
        count = np.count_nonzero(present)
        if count > _MOST_DIAGONALS or count * height > 2.5 * pattern.nnz:
            return None
    return np.flatnonzero(np.roll(present, height)) - height if count else None


def is_banded(pattern: scipy.sparse.csr_array) -> bool:
    return _bands(pattern) is not None


def _diagonals(pattern: scipy.sparse.csr_array, offsets: np.ndarray) -> Plan:
    height, rows = pattern.shape[0], _rows(pattern)
    starts = np.zeros(sum(pattern.shape), rows.dtype)
    starts[offsets] = height * np.arange(len(offsets))
    slots = starts[pattern.indices - rows] + rows
    return Plan(Diagonals(tuple(offsets.tolist())), np.arange(height), slots, len(offsets) * height)


def _local_order(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """For a square pattern, a numbering in which neighbours are near each other in memory."""
    n, lengths = pattern.shape[0], np.diff(pattern.indptr).astype(float)
    if n <= _CACHED_ROWS or lengths @ lengths > _LONG_ROWS * pattern.nnz:
        return np.arange(n)
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    rows, places = _rows(pattern), inverted(order)
    spread, reduced = (np.abs(u[pattern.indices] - u[rows]).sum() for u in (np.arange(n), places))
    return order if reduced < spread else np.arange(n)


def _by_node(pattern: scipy.sparse.csr_array, size: int) -> scipy.sparse.csr_array:
    """The union of every `size` consecutive rows."""
    parts = np.ones(pattern.nnz, bool), pattern.indices.copy(), pattern.indptr[::size].copy()
    union = scipy.sparse.csr_array(parts, (pattern.shape[0] // size, pattern.shape[1]))
    union.sum_duplicates()
    return union


def _nodes(pattern: scipy.sparse.csr_array) -> tuple[int, scipy.sparse.csr_array]:
    """How many consecutive rows have much the same columns, and those columns."""
    for size in (s for s in (4, 3, 2) if pattern.nnz and pattern.shape[0] % s == 0):
        for part in (pattern[-size * _CACHED_ROWS // 4 :], pattern):  # A few rule most out.
            if size * (union := _by_node(part, size)).nnz > _BLOCK_FILL * part.nnz:
                break
        else:
            return size, union
    return 1, pattern


def choose(pattern: scipy.sparse.csr_array, symmetric: bool = False) -> Plan:
    """For a CSR pattern without duplicates. If `symmetric`, the columns move as the rows do."""
    if (offsets := _bands(pattern)) is not None:
        return _diagonals(pattern, offsets)
    size, nodes = _nodes(pattern)
    lengths, abreast = np.diff(nodes.indptr), LANES if size == 1 else 1
    histogram = size * np.bincount(np.maximum(lengths, 1), minlength=2)
    options = (_grouping(histogram, width) for width in [*range(1, MOST_UNROLLED + 1), None])
    _, pieces, widths = min(options, key=lambda option: option[0])
    group_of = np.searchsorted(pieces * widths, lengths).astype(np.int16)
    counts = np.bincount(group_of, minlength=len(pieces))

    order = _local_order(pattern) if symmetric else np.arange(pattern.shape[0])
    order = order[order % size == 0] // size
    order = order[np.argsort(group_of[order], kind="stable")]
    slots, room = _slots(nodes, inverted(order), group_of, counts, pieces * widths, abreast)
    order = (size * order[:, None] + np.arange(size)).ravel()
    columns = np.zeros(room, np.uint32)
    columns[slots] = inverted(order)[nodes.indices] if symmetric else nodes.indices
    if size > 1:
        rows, width = _rows(pattern).astype(int), pattern.shape[1]
        codes = _rows(nodes).astype(int) * width + nodes.indices
        found = np.searchsorted(codes, rows // size * width + pattern.indices)
        slots = size * slots[found] + rows % size
    groups = zip((size * counts).tolist(), pieces.tolist(), widths.tolist(), strict=True)
    layout = Groups(jax.device_put(columns.reshape(-1, abreast)), size * abreast, tuple(groups))
    return Plan(layout, order, slots, size * room)


def _slots(
    pattern: scipy.sparse.csr_array,
    places: np.ndarray,
    group_of: np.ndarray,
    counts: np.ndarray,
    padded: np.ndarray,
    abreast: int,
) -> tuple[np.ndarray, int]:
    """Where each entry goes, with so many rows `abreast`, and the number of slots."""
    sizes = -(-counts // abreast) * abreast * padded
    tile, lane = np.divmod(places - (np.cumsum(counts) - counts)[group_of], abreast)
    starts = (np.cumsum(sizes) - sizes)[group_of] + tile * abreast * padded[group_of] + lane
    slots = np.repeat(starts - abreast * pattern.indptr[:-1].astype(int), np.diff(pattern.indptr))
    slots += np.arange(0, abreast * pattern.nnz, abreast)
    return slots, int(sizes.sum())


def own_order(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """The numbering that a square matrix with this pattern works in."""
    return np.arange(pattern.shape[0]) if is_banded(pattern) else choose(pattern, True).order


def pack(matrix: Any, dtype: np.dtype, symmetric: bool = False) -> tuple[Packed, np.ndarray]:
    """A SciPy matrix whose values will not change, and the order of its rows."""
    matrix = scipy.sparse.csr_array(matrix)
    with jax.ensure_compile_time_eval():
        plan = choose(matrix, symmetric)
        values = np.zeros(plan.size, dtype)
        values[plan.slots] = matrix.data
        return Packed(plan.layout, jax.device_put(values), matrix.shape[1]), plan.order


def _grouping(histogram: np.ndarray, width: int | None) -> tuple[float, np.ndarray, np.ndarray]:
    """The cheapest groups for rows of these lengths: their cost in slots, pieces and widths.

    They share a `width`, or else each has its own.
    """
    lengths = np.flatnonzero(histogram) if histogram.any() else np.array([1])
    pieces = -(-lengths // (width or MOST_UNROLLED))
    widths = np.full_like(pieces, width) if width else -(-lengths // pieces)
    last = np.r_[np.diff(pieces * widths) > 0, True]
    pieces, widths, below = (
        pieces[last],
        widths[last],
        np.r_[0, np.cumsum(histogram[lengths])[last]],
    )
    overhead = max(_GROUP_COST, _GROUP_SHARE * (lengths @ histogram[lengths]))
    costs, cuts = np.zeros(len(below)), np.zeros(len(below), int)
    for end, (count, size) in enumerate(zip(pieces, widths, strict=True), start=1):
        # Summing a piece costs about one slot more.
        options = costs[:end] + (below[end] - below[:end]) * count * (size + 1)
        costs[end] = options.min() + overhead + (0 if width else _TERM_COST * size)
        cuts[end] = options.argmin()
    chosen: list[int] = []
    end = len(pieces)
    while end:
        chosen.insert(0, end - 1)
        end = cuts[end]
    return costs[-1] + _TERM_COST * (width or 0), pieces[chosen], widths[chosen]
