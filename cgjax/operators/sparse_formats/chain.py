"""Many small sparse products as one loop, which compiles as quickly as a single product.

The loop appends to one long vector, a block at a time. Each new entry is a short weighted sum of
earlier ones.
"""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int, UInt32
from scipy.sparse import csr_array, eye_array

from cgjax._jax import fusion, shards
from cgjax.core.vectors import promoted
from cgjax.operators.base import Operator
from cgjax.operators.sparse_formats.layouts import LANES, MOST_UNROLLED, row_sums
from cgjax.operators.sparse_formats.ordering import take

_TURN_COST = 4000  # in terms: what one more turn of the loop costs


class Chain(Operator):
    """For one vector of shape (n,)."""

    values: Inexact[Array, "blocks tiles width lanes"]
    columns: UInt32[Array, "blocks tiles width lanes"]
    result: Int[Array, " m"]

    def __call__(self, v: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        (values, v), (blocks, tiles, width, _) = promoted(self.values, v), self.values.shape

        def append(k: Array, known: Array) -> Array:
            def block(known: Array) -> Array:
                entries, indices = (
                    lax.dynamic_index_in_dim(u, k, allow_negative_indices=False).reshape(-1, LANES)
                    for u in (values, self.columns)
                )
                return row_sums(entries, indices, known, slice(0, tiles * width, width)).ravel()

            new, end = fusion.materialised(known, block), len(v) + k * tiles * LANES
            return lax.dynamic_update_slice(known, new, [end], allow_negative_indices=False)

        known = shards.varying_like(jnp.pad(v, (0, blocks * tiles * LANES)), self)
        return take(lax.fori_loop(0, blocks, append, known), self.result)


def chain(
    fun: Callable[[csr_array, Callable], csr_array], n: int, room: int, dtype: np.dtype
) -> Chain:
    """The linear function `fun(v, keep)` of a vector of size n, recorded on the host.

    There a vector is the matrix that forms it from those kept so far, so sums and products with
    SciPy's matrices work on it. `keep(u)` makes `u` a step of the chain. The sizes of
    the steps add up to `room` at most.
    """
    steps: list[csr_array] = []

    def keep(u: csr_array) -> csr_array:
        start = n + sum(step.shape[0] for step in steps)
        steps.append(csr_array(u))
        return eye_array(u.shape[0], n + room, k=start, format="csr")

    result = fun(eye_array(n, n + room, format="csr"), keep).indices
    lengths = np.bincount(np.concatenate([np.diff(step.indptr) for step in steps]))

    def count(width: int) -> int:
        return int(lengths @ np.maximum(-(-(np.arange(len(lengths)) - 1) // (width - 1)), 1))

    width = min(range(2, MOST_UNROLLED + 1), key=lambda w: count(w) * (w + 2))
    # Each step pads half a block or so. This size makes that cost as much as the turns do.
    rows = math.isqrt(count(width) * _TURN_COST // (width * len(steps))) + 1
    rows = -(-min(rows, max(step.shape[0] for step in steps)) // LANES) * LANES
    tables, places, size = [], np.arange(n, dtype=np.int32), n
    for step in steps:
        for values, columns in _stages(step, places, width, rows, size):
            tables.append((values.astype(dtype, copy=False), columns))
            start, size = size, size + len(values)
        places = np.concatenate([places, np.arange(start, start + step.shape[0], dtype=np.int32)])
    values, columns = (
        np.concatenate([u.reshape(-1, rows // LANES, LANES, width).mT for u in parts])
        for parts in zip(*tables, strict=True)
    )
    with jax.ensure_compile_time_eval():
        return Chain(*jax.device_put((values, columns, places[result])))


def _stages(
    step: csr_array, places: np.ndarray, width: int, rows: int, start: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Tables of whole blocks. Where a row is too long, pieces of it are summed beforehand."""
    values, columns, lengths = step.data, places[step.indices], np.diff(step.indptr)
    while True:
        rank = np.arange(len(values)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        if lengths.max(initial=0) <= width:
            slots = np.repeat(np.arange(len(lengths)) * width, lengths) + rank
            yield _table(values, columns, slots, len(lengths), rows, width)
            return
        pieces = np.where(lengths > width, lengths // width, 0)
        early = rank < np.repeat(pieces * width, lengths)
        count = pieces.sum()
        yield (
            table := _table(values[early], columns[early], slice(count * width), count, rows, width)
        )
        # The first entry of each piece now stands for its sum.
        firsts = early & (rank % width == 0)
        values = np.where(firsts, 1, values)[firsts | ~early]
        columns[firsts] = start + np.arange(count)
        columns, lengths = columns[firsts | ~early], lengths - pieces * (width - 1)
        start += len(table[0])


def _table(
    values: np.ndarray,
    columns: np.ndarray,
    slots: np.ndarray | slice,
    count: int,
    rows: int,
    width: int,
) -> tuple[np.ndarray, np.ndarray]:
    size = -(-count // rows) * rows * width
    table = np.zeros(size, values.dtype), np.zeros(size, np.uint32)
    table[0][slots], table[1][slots] = values, columns
    return table[0].reshape(-1, width), table[1].reshape(-1, width)
