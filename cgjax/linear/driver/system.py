"""What the driver is given: a system, a method and the settings."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Array, Int

from cgjax._jax.invariants import hoisted
from cgjax.core.buckets import Buckets
from cgjax.core.failure import OnFailure
from cgjax.core.vectors import WHOLE, Flag, LinearMap, Scalar, Space, Vector


class System(NamedTuple):
    """Ax = b, with the preconditioner M. None of it has derivatives."""

    A: LinearMap
    M: LinearMap | None
    b: Vector
    residual: Callable[[Vector, Scalar], Vector] | None = None
    """`residual(x, c)` is c·b − Ax, where there is a truer way to it than that formula."""
    b_error: Vector | None = None
    """The rounding error in each entry of b, where that is more than ε times the entry."""
    least_norm: bool = False
    """A is singular, and scaling its rows would lead away from the solution of least norm."""
    deflated: bool | Flag = False
    """The guess rests on eigenvectors that no run has seen, and one may be a null vector."""

    def prepared(self, buckets: Buckets) -> "System":
        """The same system on joined vectors, with the work that all products share already done."""
        b, b_error = map(buckets.join, (self.b, self.b_error))
        A = hoisted(buckets.of(self.A), b)
        M = None if self.M is None else hoisted(buckets.of(self.M), b)
        return self._replace(A=A, M=M, b=b, residual=buckets.of(self.residual), b_error=b_error)


class Settings(eqx.Module):
    rtol: Scalar
    atol: Scalar
    max_steps: Int[Array, ""]
    by_default: bool | Flag
    """`rtol` is the default, so the rounding floor passes and hidden rows do not."""
    on_failure: OnFailure = eqx.field(static=True, default="ignore")
    truncate: bool = eqx.field(static=True, default=False)
    space: Space = eqx.field(static=True, default=WHOLE)
    patience: Int[Array, ""] | None = None
    """Give up, as at the step limit, after so many steps that do not halve the residual."""


class Lanczos(NamedTuple):
    """The coefficients of one step, from which follow the spectrum of MA and the error."""

    alpha: Scalar  # zero if the step was not taken
    beta: Scalar
    length: Scalar  # of the step, in the A-norm


class Recurrence(Protocol):
    """A Krylov method: a module such as `recurrence.py`.

    Its state has `x`, `num_steps`, `status`, and `rr`, which is ‖residual‖² times a constant.
    """

    NAME: str
    HERMITIAN: bool  # A must be
    DEFINITE: bool  # A must be, and each step lowers the error in its norm

    def init(
        self, M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Array
    ) -> Any: ...

    def step(self, A: LinearMap, M: LinearMap | None, state: Any) -> Any: ...

    def measure(self, old: Any, new: Any) -> Lanczos | Scalar:
        """The step's coefficients, or else ‖p‖/‖MAp‖ for its direction p, times a constant."""
