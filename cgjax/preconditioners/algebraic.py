"""Algebraic multigrid: pyamg builds the hierarchy, and a symmetric V-cycle runs in JAX."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, ArrayLike
from scipy.sparse import csr_array

from cgjax._jax.cache import compiled
from cgjax._jax.placement import gathered
from cgjax._jax.transforms import depending_on
from cgjax.core import arguments
from cgjax.core.imports import import_extra
from cgjax.operators.base import Dense, Operator
from cgjax.operators.sparse_formats import packing
from cgjax.operators.sparse_formats.chain import chain
from cgjax.operators.sparse_formats.ordering import Ordering, Permuted, as_indices, inverted
from cgjax.preconditioners.entries import RELAXATION, on_host, without_derivative

_COARSEST = 300  # Inverting so few unknowns outright is quicker than further levels.
_SMOOTHED = 0.2  # The smoother damps the eigenvalues from this share of the largest up.
# Small levels are merged into one loop, which is slower to run but quick to compile.
_SMALL_SHARE = 1 / 4  # Small is this share of the finest level's entries,
_SMALL_ENTRIES = 20_000, 500_000  # within these: more take longer to merge than to compile.


class _Level(NamedTuple):
    """SciPy's matrices, or our operators."""

    A: Any
    smoother: Any
    restrict: Any
    prolong: Any


def _cycle(levels: Sequence[_Level], coarsest: Any, b: Any, keep: Callable = lambda u: u) -> Any:
    """`keep` marks the steps of a `chain`. Scaling by a diagonal needs no step of its own."""
    if not levels:
        return keep(coarsest @ b)
    A, smoother, restrict, prolong = levels[0]
    is_diagonal = getattr(smoother, "nnz", 0) == b.shape[0]
    apart = (lambda u: u) if is_diagonal else keep
    x = apart(smoother @ b)
    coarse = _cycle(levels[1:], coarsest, keep(restrict @ keep(b - A @ x)), keep)
    x = keep(x + prolong @ coarse)
    return keep(x + smoother @ apart(b - A @ x))


class VCycle(Operator):
    levels: tuple[_Level, ...]
    rest: Operator

    def __call__(self, v: Array) -> Array:
        return compiled(_apply, without_derivative(self), gathered(arguments.as_array("v", v)))


def _apply(M: VCycle, v: Array) -> Array:
    return jax.vmap(_apply, (None, 1), 1)(M, v) if v.ndim == 2 else _cycle(M.levels, M.rest, v)


def amg(A: Any, near_null_space: ArrayLike | None = None) -> Permuted:
    """A multigrid V-cycle, for a concrete matrix from an elliptic problem or a graph.

    It needs the `amg` extra. A matrix with no positive entry off its diagonal gets classical
    coarsening, and any other gets smoothed aggregation.

    Args:
        A: A sparse or dense matrix.
        near_null_space: Of shape (n,) or (n, k): vectors that `A` nearly annihilates, such as the
            rigid motions in elasticity. It selects smoothed aggregation. The default is a constant.
    """
    pyamg = import_extra("pyamg", "amg")
    matrix, dtype = on_host(A, "amg")
    n, B = matrix.shape[0], None
    if near_null_space is not None:
        B = np.asarray(near_null_space, matrix.dtype)
        if B.ndim not in (1, 2) or len(B) != n:
            raise ValueError(
                f"`near_null_space` must have shape ({n},) or ({n}, k), not {B.shape}."
            )
    order = packing.own_order(matrix)
    if as_indices(order) is not None:  # The coarse levels inherit its locality.
        matrix, B = matrix[order][:, order], None if B is None else B[order]
        matrix.sort_indices()
    matrix.indices, matrix.indptr = (
        u.astype(np.int32, copy=False) for u in (matrix.indices, matrix.indptr)
    )
    classical = B is None and np.isrealobj(matrix) and np.count_nonzero(matrix.data > 0) == n
    with warnings.catch_warnings(action="ignore", category=scipy.sparse.SparseEfficiencyWarning):
        options = {
            "max_coarse": _COARSEST,
            "max_levels": 20,
            "presmoother": None,
            "postsmoother": None,
        }
        if classical:
            # Direct interpolation is quicker to build than pyamg's default, for the same steps.
            hierarchy = pyamg.ruge_stuben_solver(matrix, interpolation="direct", **options)
        else:
            # Weights from the rows themselves: pyamg's spectral estimate is random.
            smooth = ("jacobi", {"weighting": "local", "omega": 4 / 3})
            hierarchy = pyamg.smoothed_aggregation_solver(matrix, B, smooth=smooth, **options)
    # Aggregation coarsens faster, and so leaves more to the smoother.
    smoother = _jacobi if classical else _chebyshev
    *fine, last = hierarchy.levels
    levels = [
        _Level(
            csr_array(u.A),
            smoother(csr_array(u.A)),
            csr_array(u.P.conj(copy=False).T),
            csr_array(u.P),
        )
        for u in fine
    ]
    small = last.A.shape[0] <= 8 * _COARSEST
    coarsest = _pseudo_inverse(last.A, dtype) if small else _chebyshev(csr_array(last.A))
    return depending_on(_on_device(levels, coarsest, order, dtype), A)


def _on_device(levels: list[_Level], coarsest: Any, outer: np.ndarray, dtype: np.dtype) -> Permuted:
    """`outer` is the numbering that the finest level is already in."""
    limit = np.clip(_SMALL_SHARE * levels[0].A.nnz, *_SMALL_ENTRIES) if levels else 0
    own = next((k for k in range(1, len(levels) - 1) if levels[k].A.nnz <= limit), len(levels))

    def packed(matrix: csr_array) -> Permuted:
        inner, order = packing.pack(matrix, dtype)
        return Permuted(inner, Ordering(None, as_indices(inverted(order))))

    if merged := levels[own:]:
        n, room = merged[0].A.shape[0], 7 * sum(level.A.shape[0] for level in merged)
        rest: Operator = chain(
            functools.partial(_cycle, merged, csr_array(coarsest)), n, room, dtype
        )
    elif scipy.sparse.issparse(coarsest):
        rest = packed(coarsest)
    else:
        rest = Dense(arguments.as_array("A", coarsest.astype(dtype)))
    cycle = VCycle(tuple(_Level(*map(packed, level)) for level in levels[:own]), rest)
    return Permuted(cycle, Ordering(as_indices(outer), as_indices(inverted(outer))))


def _row_weights(A: csr_array) -> np.ndarray:
    """Scaled by these, no eigenvalue is above 1. That bound makes the cycle positive definite."""
    root = np.sqrt(_diagonal(A))
    magnitudes = csr_array((np.abs(A.data), A.indices, A.indptr), A.shape)
    return 1 / np.maximum(root * (magnitudes @ (1 / root)), root**2)


def _jacobi(A: csr_array) -> csr_array:
    weights = np.minimum(RELAXATION * _row_weights(A), 1 / _diagonal(A))
    return scipy.sparse.diags_array(weights, format="csr")


def _chebyshev(A: csr_array) -> csr_array:
    """Two steps of the iteration, as one matrix with the pattern of A."""
    W = scipy.sparse.diags_array(_row_weights(A), format="csr")
    centre, radius = (1 + _SMOOTHED) / 2, (1 - _SMOOTHED) / 2
    return (2 * centre * W - W @ A @ W) / (centre**2 - radius**2 / 2)


def _diagonal(A: Any) -> np.ndarray:
    """Coarsening can leave a row that is zero, to rounding."""
    diagonal = A.diagonal().real
    return np.where(diagonal > 0, diagonal, diagonal.max(initial=0) or 1)


def _pseudo_inverse(A: Any, dtype: np.dtype) -> np.ndarray:
    scale = np.outer(*[_diagonal(A) ** -0.5] * 2)
    values, V = scipy.linalg.eigh(A.toarray() * scale)
    # A direction that is null to rounding gets a small positive weight, not a huge one.
    inverses = 1 / np.where(
        values > 1e3 * np.finfo(dtype).eps * values[-1], values, max(values[-1], 1)
    )
    return (V * inverses) @ V.conj().T * scale
