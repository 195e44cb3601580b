"""Algebraic multigrid: pyamg builds the hierarchy, and a symmetric V-cycle runs in JAX."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, ArrayLike

from cgjax.core import arguments
from cgjax.core.placement import gathered
from cgjax.core.staging import depending_on
from cgjax.core.vectors import LinearMap
from cgjax.operators.base import Dense, Operator
from cgjax.operators.sparse_matrix import Sparse, from_host
from cgjax.preconditioners.diagonal import Jacobi
from cgjax.preconditioners.entries import on_host, without_derivative
from cgjax.preconditioners.polynomial import Chebyshev

_COARSEST = 300  # Inverting so few unknowns outright is quicker than further levels.


class _Level(NamedTuple):
    smoother: Chebyshev
    restrict: Sparse
    prolong: Sparse


class Multigrid(Operator):
    levels: tuple[_Level, ...]
    coarsest: LinearMap

    def __call__(self, v: Array) -> Array:
        return without_derivative(self)._cycle(0, gathered(arguments.as_array("v", v)))

    def _cycle(self, depth: int, b: Array) -> Array:
        if depth == len(self.levels):
            return self.coarsest(b)
        smooth, restrict, prolong = self.levels[depth]
        x = smooth(b)
        x += prolong(self._cycle(depth + 1, restrict(b - smooth.A(x))))
        return x + smooth(b - smooth.A(x))


def amg(A: Any, near_null_space: ArrayLike | None = None) -> Multigrid:
    """A multigrid V-cycle, for a concrete matrix from an elliptic problem or a graph.

    It needs the `amg` extra. A matrix with no positive entry off its diagonal gets classical
    coarsening, and any other gets smoothed aggregation.

    Args:
        A: A sparse or dense matrix.
        near_null_space: Of shape (n,) or (n, k): vectors that `A` nearly annihilates, such as the
            rigid motions in elasticity. It selects smoothed aggregation. The default is a constant.
    """
    pyamg = arguments.import_extra("pyamg", "amg")
    matrix, dtype = on_host(A, "amg")
    matrix.indices, matrix.indptr = (u.astype(np.int32) for u in (matrix.indices, matrix.indptr))
    n, B = matrix.shape[0], None
    if near_null_space is not None:
        B = np.asarray(near_null_space, matrix.dtype)
        if B.ndim not in (1, 2) or len(B) != n:
            raise ValueError(
                f"`near_null_space` must have shape ({n},) or ({n}, k), not {B.shape}."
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
            hierarchy = pyamg.ruge_stuben_solver(matrix, **options)
        else:
            # Weights from the rows themselves: pyamg's spectral estimate is random.
            smooth = ("jacobi", {"weighting": "local", "omega": 4 / 3})
            hierarchy = pyamg.smoothed_aggregation_solver(matrix, B, smooth=smooth, **options)
    *fine, last = hierarchy.levels
    levels = tuple(
        _Level(
            _smoother(level.A, dtype), from_host(level.P.conj().T, dtype), from_host(level.P, dtype)
        )
        for level in fine
    )
    small = last.A.shape[0] <= 8 * _COARSEST
    coarsest = _pseudo_inverse(last.A, dtype) if small else _smoother(last.A, dtype)
    return depending_on(Multigrid(levels, coarsest), A)


def _smoother(A: Any, dtype: np.dtype) -> Chebyshev:
    # Scaled by these sums, no eigenvalue is above 1. That bound makes the cycle positive definite.
    root = np.sqrt(_diagonal(A))
    sums = np.maximum(root * (abs(A) @ (1 / root)), root**2)
    real = np.finfo(dtype).dtype
    scaling, bounds = (arguments.as_array("A", np.asarray(u, real)) for u in (sums, [0.2, 1]))
    return Chebyshev(from_host(A, dtype), Jacobi(scaling), bounds, degree=1)


def _diagonal(A: Any) -> np.ndarray:
    """Coarsening can leave a row that is zero, to rounding."""
    diagonal = A.diagonal().real
    return np.where(diagonal > 0, diagonal, diagonal.max(initial=0) or 1)


def _pseudo_inverse(A: Any, dtype: np.dtype) -> Dense:
    scale = np.outer(*[_diagonal(A) ** -0.5] * 2)
    values, V = scipy.linalg.eigh(A.toarray() * scale)
    # A direction that is null to rounding gets a small positive weight, not a huge one.
    inverses = 1 / np.where(
        values > 1e3 * np.finfo(dtype).eps * values[-1], values, max(values[-1], 1)
    )
    return Dense(arguments.as_array("A", ((V * inverses) @ V.conj().T * scale).astype(dtype)))
