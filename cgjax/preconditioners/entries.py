"""Reading a matrix's entries, for the preconditioners that are built from them."""

from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from cgjax._jax.transforms import is_traced, no_derivative, stop_gradient
from cgjax.core.arguments import as_array
from cgjax.operators.coerce import as_matrix, check_square

T = TypeVar("T")
RELAXATION = 1.6
"""Of ℓ¹-Jacobi as a smoother. Under 2 a cycle is positive definite. This suits a Laplacian."""


def check_diagonal(diagonal: Array | np.ndarray) -> None:
    diagonal = stop_gradient(diagonal)
    if is_traced(diagonal):
        return
    values = np.asarray(diagonal).real.ravel()
    if len(bad := np.flatnonzero(~(values > 0))):
        raise ValueError(
            f"`A` has {values[bad[0]]:g} on its diagonal in row {bad[0]} (counting from 0), so it "
            "is not positive definite. Mend that row, or add a multiple of the identity."
        )


def on_host(A: Any, builder: str) -> tuple[scipy.sparse.csr_array, np.dtype]:
    """`A` in double precision with a positive diagonal, and the dtype that JAX gives it."""
    if scipy.sparse.issparse(A):
        check_square("A", A)
        matrix = scipy.sparse.csr_array(A.astype(np.promote_types(A.dtype, np.float64)))
        dtype = as_array("A", np.zeros(0, A.dtype)).dtype
    else:
        A = as_matrix("A", A, "For a function use `chebyshev`, `nystrom` or `jacobi`.")
        with jax.ensure_compile_time_eval():
            triplets = stop_gradient(A).triplets()
        if is_traced(triplets):
            raise TypeError(
                f"`{builder}` is built on the host, so `A` cannot be traced. Build it outside jit "
                "from typical values: it stays a valid preconditioner when they change."
            )
        rows, columns, values = map(np.asarray, triplets)
        inside, dtype = (rows < A.shape[0]) & (columns < A.shape[1]), values.dtype
        matrix = scipy.sparse.csr_array((values[inside], (rows[inside], columns[inside])), A.shape)
    matrix = matrix.astype(np.promote_types(dtype, np.float64), copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError("`A` has an entry that is NaN or infinite.")
    check_diagonal(matrix.diagonal())
    return matrix, dtype


def without_derivative(preconditioner: T) -> T:
    """For one whose set-up has none. A solve needs none, but its product alone must refuse."""
    return no_derivative(
        "The product of this preconditioner has no derivative in the operator that it was built "
        "from. Build it from `jax.lax.stop_gradient` of that, or pass it to `solve`.",
        preconditioner,
    )
