"""Sparse matrices as operators."""

import collections
import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array, ArrayLike, Inexact, Int

from cgjax._jax.placement import gathered
from cgjax._jax.transforms import is_traced
from cgjax.core.arguments import as_array
from cgjax.core.vectors import promoted
from cgjax.operators.base import Matrix
from cgjax.operators.sparse_formats import layouts, packing
from cgjax.operators.sparse_formats.ordering import Ordering, Permuted, as_indices, inverted


class Pattern(eqx.Module):
    """Where the entries of a matrix are, and where its layout keeps them."""

    layout: layouts.Layout | None  # None if the pattern is traced: each entry is then its own slot
    ordering: Ordering  # that of the layout; a square matrix has one for its rows and columns
    slots: Int[Array, " entries"]  # of the entries as they were given; duplicates share one
    rows: Int[Array, " slots"]  # out of range in the padding
    columns: Int[Array, " slots"]
    shape: tuple[int, ...] = eqx.field(static=True)


class Sparse(Matrix):
    pattern: Pattern
    packed: Inexact[Array, " slots"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape

    def __call__(self, v: Inexact[Array, "n ..."]) -> Inexact[Array, "m ..."]:
        v, (height, width) = gathered(as_array("v", v)), self.shape
        if v.ndim not in (1, 2) or len(v) != width:
            raise ValueError(f"`v` must have shape ({width},) or ({width}, k), not {v.shape}.")
        if v.ndim == 2:
            return jax.vmap(self, 1, 1)(v)
        if self.pattern.layout is not None:
            return self.permuted()(v)
        values, v = promoted(self.packed, v)
        rows, columns, _ = self.triplets()
        return jax.ops.segment_sum(
            values * v.at[columns].get(mode="fill", fill_value=0), rows, height
        )

    def permuted(self) -> Permuted:
        """The product in the layout's own numbering, and the ways into that and out of it."""
        assert self.pattern.layout is not None
        inner = layouts.Packed(self.pattern.layout, self.packed, self.shape[1])
        return Permuted(inner, self.pattern.ordering)

    def _renumbered(self, new: Ordering) -> Permuted:
        known = self.pattern.layout is not None
        return (self.permuted() if known else Permuted(self, Ordering()))._renumbered(new)

    def triplets(self) -> tuple[Array, Array, Array]:
        return self.pattern.rows, self.pattern.columns, self.packed

    def with_values(self, values: ArrayLike) -> "Sparse":
        """The same pattern with new values, which may be traced and are differentiable.

        They are in the order of the first matrix's `.data` (for a SciPy format other than COO,
        CSR or CSC, of its `.tocoo().data`), duplicates and explicit zeros included.
        """
        values = gathered(as_array("values", values))
        return _fill(self.pattern if is_traced(values) else _own(self.pattern), values)


def _own(pattern: Pattern) -> Pattern:
    """A copy, as the operator that holds it may be donated to `jit`."""
    if is_traced(pattern):
        return pattern
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda u: jax.device_put(np.array(u)), pattern)


def _fill(pattern: Pattern, values: Array) -> Sparse:
    if values.shape != pattern.slots.shape:
        raise ValueError(f"`values` must have shape {pattern.slots.shape}, not {values.shape}.")
    size = len(pattern.rows)
    if is_traced((values, pattern.slots)):
        return Sparse(pattern, jax.ops.segment_sum(values, pattern.slots, size))
    packed = np.zeros(size + 1, values.dtype)  # On the host, to compile nothing.
    np.add.at(packed, np.asarray(pattern.slots), np.asarray(values))
    return Sparse(pattern, as_array("values", packed[:size]))


def is_sparse(matrix: Any) -> bool:
    return scipy.sparse.issparse(matrix) or isinstance(matrix, BCOO | BCSR)


def sparse(matrix: Any) -> Sparse:
    """A SciPy sparse matrix, a BCOO or a BCSR as a fast operator that passes through `jit`.

    The pattern is analysed once, on the host. `with_values` gives it new values at no further
    cost in analysis or compiling. A traced pattern works, at the speed of BCOO.

    Args:
        matrix: Of any shape, in any of SciPy's formats, or a BCOO or BCSR with two sparse axes.

    Example:
        >>> import scipy.sparse, cgjax
        >>> op = cgjax.operators.sparse(scipy.sparse.csr_array([[2, 0], [1, 3]]))
        >>> print(op @ [1, 1], op.with_values([1, 1, 1]) @ [1, 1])
        [2. 4.] [1. 2.]
    """
    if not is_sparse(matrix) or matrix.ndim != 2:
        raise TypeError(
            "`matrix` must be a two-dimensional SciPy sparse matrix, BCOO or BCSR, not "
            f"{type(matrix).__name__}. Convert it with `scipy.sparse.csr_array`."
        )
    shape = tuple(map(int, matrix.shape))
    with jax.ensure_compile_time_eval():
        if scipy.sparse.issparse(matrix):
            matrix = matrix.tocoo(copy=False)
            rows, columns = matrix.row, matrix.col
        else:
            matrix = matrix.to_bcoo() if isinstance(matrix, BCSR) else matrix
            if matrix.n_batch or matrix.n_dense:
                matrix = matrix.update_layout(n_batch=0, n_dense=0)
            rows, columns = (
                matrix.indices if is_traced(matrix.indices) else np.asarray(matrix.indices)
            ).T
        if is_traced(rows):
            pattern = Pattern(
                None,
                Ordering(),
                jnp.arange(len(rows)),
                jnp.asarray(rows),
                jnp.asarray(columns),
                shape,
            )
        else:
            pattern = _own(_recall(rows, columns, shape))
    values = as_array("matrix", matrix.data)
    return _fill(pattern, values)


_RECENT: collections.OrderedDict[tuple, Pattern] = collections.OrderedDict()


def _recall(rows: Any, columns: Any, shape: tuple[int, ...]) -> Pattern:
    """The last few patterns are kept, so a loop that passes a new matrix each time is cheap."""
    key = (
        shape,
        rows.dtype,
        *(hashlib.sha256(np.ascontiguousarray(u).data).digest() for u in (rows, columns)),
    )
    pattern = _RECENT[key] = _RECENT.pop(key) if key in _RECENT else _analyse(rows, columns, shape)
    while len(_RECENT) > 4:
        _RECENT.popitem(last=False)
    return pattern


def _analyse(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> Pattern:
    height, width = shape
    if rows.dtype not in (np.int32, np.int64):  # BCOO allows any, and a narrow one would overflow.
        rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    inside: Any = (rows < height) & (columns < width)  # BCOO pads with indices out of range.
    inside = slice(None) if inside.all() else inside
    i, j = rows[inside], columns[inside]
    entry_of: Any = slice(None)
    if min(i.min(initial=0), j.min(initial=0)) < 0:
        i, j = i % height, j % width
    codes = i.astype(np.int64) * width + j
    if np.any(codes[1:] <= codes[:-1]):  # Sorting is most of the work, and CSR seldom needs it.
        codes, entry_of = np.unique(codes, return_inverse=True)
        i, j = np.divmod(codes, width)
    starts = np.searchsorted(i, np.arange(height + 1, dtype=i.dtype))
    pattern = scipy.sparse.csr_array((np.ones(len(j), bool), j, starts), shape)
    layout, order, slot_of, size = packing.choose(pattern, symmetric=height == width)
    slots = np.full(len(rows), size, np.int32)
    slots[inside] = slot_of[entry_of]
    where = np.full((2, size), max(shape), np.int32)
    where[0, slot_of], where[1, slot_of] = i, j
    ordering = Ordering(as_indices(order) if height == width else None, as_indices(inverted(order)))
    return Pattern(layout, ordering, *jax.device_put((slots, *where)), shape)  # type: ignore[call-arg]
