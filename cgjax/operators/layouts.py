"""Ways to lay out a sparse matrix so that a product is slices or gathers, and never a scatter.

Each layout keeps the values in one flat array of slots, with zeros in the padding.
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Inexact, UInt32
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cgjax.core import loops
from cgjax.core.arguments import as_array
from cgjax.core.placement import gathered
from cgjax.core.vectors import promoted
from cgjax.operators.base import Operator, total
from cgjax.operators.ordering import inverted, take

LANES = 4  # rows summed together: one waits for each addition, and more than eight run slower
_MOST_DIAGONALS = 64
MOST_UNROLLED = 20  # gathers in one expression: more take longer to compile and run no faster
_GROUP_COST = 4000  # in slots: what one more group of rows costs in every product,
_GROUP_SHARE = 1 / 25  # or at least this share of the entries, since it also has to be compiled
_TERM_COST = 2000  # Compiling one more gather takes as long as so many slots in 5,000 products.
_CACHED_ROWS = 4096  # So short a vector is in the first cache in any order.
_LONG_ROWS = 1000  # Cuthill-McKee sorts a row's neighbours in quadratic time.


class Diagonals(eqx.Module):
    """Slot (k, i) holds the entry (i, i + offsets[k])."""

    offsets: tuple[int, ...] = eqx.field(static=True)

    def multiply(self, values: Array, v: Array) -> Array:
        bands = values.reshape(len(self.offsets), -1)
        height = bands.shape[1]
        before, after = max(-self.offsets[0], 0), max(height + self.offsets[-1] - len(v), 0)
        if before or after:
            v = loops.stored(v, lambda v: jnp.pad(v, (before, after)))
        starts = (before + offset for offset in self.offsets)
        return total(bands[k] * v[start : start + height] for k, start in enumerate(starts))


class Groups(eqx.Module):
    """Rows of about one length are next to each other, and are padded to it.

    A long row is cut into pieces, so a short unrolled sum serves rows of every length. The slots
    take `LANES` rows at a time, and hold their first entries, then their second, and so on.
    """

    columns: UInt32[Array, "terms lanes"]
    groups: tuple[tuple[int, int, int], ...] = eqx.field(static=True)  # rows, pieces, width

    def multiply(self, values: Array, v: Array) -> Array:
        heights = [-(-rows // LANES) * pieces for rows, pieces, _ in self.groups]
        widths = {width for *_, width in self.groups}

        def by_piece(v: Array) -> list[Array]:
            table, sums, end = values.reshape(self.columns.shape), [], 0
            if len(widths) == 1:  # Then one sum serves all groups.
                return [row_sums(table, self.columns, v, slice(0, len(table), *widths))]
            for height, (*_, width) in zip(heights, self.groups, strict=True):
                start, end = end, end + height * width
                sums.append(row_sums(table, self.columns, v, slice(start, end, width)))
            return sums

        sums, parts, start = loops.stored(v, by_piece), [], 0
        for height, (rows, pieces, _) in zip(heights, self.groups, strict=True):
            part = slice(start, start + height, pieces)
            parts.append(_joined(sums[0], part).ravel()[:rows])
            sums, start = (sums, start + height) if len(widths) == 1 else (sums[1:], 0)
        return jnp.concatenate(parts)


def _terms(table: Array, part: slice) -> list[Array]:
    # Each straight from the table: XLA would copy a part that was cut out first.
    starts = (min(part.start + k, part.stop) for k in range(part.step))
    return [lax.slice_in_dim(table, start, part.stop, part.step) for start in starts]


def row_sums(values: Array, columns: Array, v: Array, part: slice) -> Array:
    """The products with `v` of the rows in this part of the tables. Its step is their width."""
    last = np.uint32(max(len(v) - 1, 0))  # One bound here spares the two that XLA would check.
    pairs = zip(_terms(values, part), _terms(columns, part), strict=True)
    return total(lax.mul(entries, take(v, lax.min(indices, last))) for entries, indices in pairs)


def _joined(sums: Array, part: slice) -> Array:
    """The sums of so many pieces as the part's step."""
    if part.step > MOST_UNROLLED:
        return sums[part.start : part.stop].reshape(-1, part.step, LANES).sum(axis=1)
    return total(_terms(sums, part))


Layout: TypeAlias = Diagonals | Groups


class Packed(Operator):
    """A matrix in a layout. Its product has the rows in the layout's order."""

    layout: Layout
    values: Inexact[Array, " slots"]
    width: int = eqx.field(static=True)

    def __call__(self, v: Inexact[Array, "n ..."]) -> Inexact[Array, "m ..."]:
        v, n = gathered(as_array("v", v)), self.width
        if v.ndim not in (1, 2) or len(v) != n:
            raise ValueError(f"`v` must have shape ({n},) or ({n}, k), not {v.shape}.")
        if v.ndim == 2:
            return jax.vmap(self, 1, 1)(v)
        return self.layout.multiply(*promoted(self.values, v))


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


def choose(pattern: scipy.sparse.csr_array, symmetric: bool = False) -> Plan:
    """For a CSR pattern without duplicates. If `symmetric`, the columns move as the rows do."""
    if (offsets := _bands(pattern)) is not None:
        return _diagonals(pattern, offsets)
    lengths = np.diff(pattern.indptr)
    histogram = np.bincount(np.maximum(lengths, 1), minlength=2)
    options = (_grouping(histogram, width) for width in [*range(1, MOST_UNROLLED + 1), None])
    _, pieces, widths = min(options, key=lambda option: option[0])
    padded = pieces * widths
    group_of = np.searchsorted(padded, lengths).astype(np.int16)
    order = _local_order(pattern) if symmetric else np.arange(len(lengths))
    order = order[np.argsort(group_of[order], kind="stable")]
    places, counts = inverted(order), np.bincount(group_of, minlength=len(padded))
    sizes = -(-counts // LANES) * LANES * padded
    tile, lane = np.divmod(places - (np.cumsum(counts) - counts)[group_of], LANES)
    starts = (np.cumsum(sizes) - sizes)[group_of] + tile * LANES * padded[group_of] + lane
    slots = np.repeat(starts - LANES * pattern.indptr[:-1].astype(int), lengths)
    slots += np.arange(0, LANES * pattern.nnz, LANES)
    columns = np.zeros(sizes.sum(), np.uint32)
    columns[slots] = places[pattern.indices] if symmetric else pattern.indices
    groups = zip(counts.tolist(), pieces.tolist(), widths.tolist(), strict=True)
    return Plan(
        Groups(jax.device_put(columns.reshape(-1, LANES)), tuple(groups)),
        order,
        slots,
        len(columns),
    )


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
    chosen, end = [], len(pieces)
    while end:
        chosen.insert(0, end - 1)
        end = cuts[end]
    return costs[-1] + _TERM_COST * (width or 0), pieces[chosen], widths[chosen]
