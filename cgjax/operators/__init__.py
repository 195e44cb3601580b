"""Things that multiply a vector."""

from cgjax.operators.curvature import gauss_newton, hessian
from cgjax.operators.kernel_matrices.covariance import kernel
from cgjax.operators.sparse_formats.matrix import sparse
from cgjax.operators.symmetric import symmetrized

__all__ = ["gauss_newton", "hessian", "kernel", "sparse", "symmetrized"]
