"""What a step needs of the Jacobian J, and the choice between forming it and not."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Int

from cgjax._jax.closure import Closure
from cgjax._jax.transposition import linearize
from cgjax.core.vectors import Scalar
from cgjax.nonlinear.squares import dense, matrix_free
from cgjax.nonlinear.squares.problem import Parameters, Residuals, Squares

_FEW = 32  # So many columns cost no more products than one solve by CG.
_MOST_COLUMNS = 512  # Beyond this, forming JᵀJ costs more than the CG steps that it saves.
_MOST_ENTRIES = 2**25  # 256 MiB in float64.


class Jacobian(Protocol):
    @property
    def least_damping(self) -> float:
        """Any less makes no difference."""

    def times(self, v: Parameters) -> Residuals: ...

    def transposed(self, y: Residuals) -> Parameters: ...

    def column_norms(self) -> Parameters: ...

    def rounding(self, x: Parameters, r: Residuals) -> Parameters:
        """The error in Jᵀr, if each entry of `x` and of `r` is wrong by its own size."""

    def factor(self, weights: Parameters, damping: Scalar) -> Any:
        """What `solve` needs for the matrix WJᵀJW + damping·I, with W = diag(weights)."""

    def solve(self, factor: Any, b: Parameters, guess: Parameters | None) -> tuple[Parameters, Any]:
        """The solution, and the number of CG steps. With no `guess`, a rough one will do."""


class Linearisation(NamedTuple):
    x: Parameters
    r: Residuals
    J: Jacobian


def is_dense(squares: Squares, cg: matrix_free.Options) -> bool:
    m, n = squares.shape
    small = n <= _FEW or (n <= _MOST_COLUMNS and m * n <= _MOST_ENTRIES)
    return small and cg.M is None and cg.num_rows is None


def linearised(
    squares: Squares, x: Parameters, cg: matrix_free.Options, seed: Int[Array, ""]
) -> Linearisation:
    r, product = linearize(squares, x)
    J = Closure(product, x)
    if is_dense(squares, cg):
        return Linearisation(x, r, dense.Dense(dense.columns(J), squares.rank_tolerance()))
    return Linearisation(x, r, matrix_free.MatrixFree.of(J, cg, squares.eps, seed))
