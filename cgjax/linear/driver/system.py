"""The system that the driver is given."""

from collections.abc import Callable
from typing import NamedTuple

from cgjax._jax.invariants import hoisted
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.vectors import LinearMap, Scalar, Vector

_TINY = 64  # unknowns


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

    @property
    def is_tiny(self) -> bool:
        """Then a solve takes less time than XLA needs to hand its set-up to another thread."""
        return vec.at_most(vec.size(self.b), _TINY)

    def prepared(self, buckets: Buckets) -> "System":
        """The same system on joined vectors, with the work that all products share already done."""
        b, b_error = map(buckets.join, (self.b, self.b_error))
        A = hoisted(buckets.of(self.A), b)
        M = None if self.M is None else hoisted(buckets.of(self.M), b)
        return self._replace(A=A, M=M, b=b, residual=buckets.of(self.residual), b_error=b_error)
