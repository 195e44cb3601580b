"""Things that approximate an inverse. Each is a pytree, to pass as `preconditioner=`."""

from cgjax.preconditioners.algebraic import amg
from cgjax.preconditioners.cholesky import pivoted_cholesky
from cgjax.preconditioners.diagonal import block_jacobi, jacobi
from cgjax.preconditioners.grids.multigrid import multigrid
from cgjax.preconditioners.inverse import fsai
from cgjax.preconditioners.polynomial import chebyshev
from cgjax.preconditioners.sketch import nystrom

__all__ = [
    "amg",
    "block_jacobi",
    "chebyshev",
    "fsai",
    "jacobi",
    "multigrid",
    "nystrom",
    "pivoted_cholesky",
]
