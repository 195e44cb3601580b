"""What `run.py` needs of a recurrence."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array

from cgjax.core.vectors import LinearMap, Scalar, Space, Vector


class Lanczos(NamedTuple):
    """The coefficients of one step, from which follow the spectrum of MA and the error."""

    alpha: Scalar  # zero if the step was not taken
    beta: Scalar
    length: Scalar  # of the step, in the A-norm
    gain: Scalar  # α is that for M times this, which keeps it in range


class Recurrence(Protocol):
    """A Krylov method: a module such as `recurrence.py`, or an object that holds its options.

    Its state has `x`, `num_steps`, `status`, and `rr`, which is ‖residual‖² times a constant.
    """

    @property
    def NAME(self) -> str: ...

    HERMITIAN: bool  # A must be
    DEFINITE: bool  # A must be, and each step lowers the error in its norm

    def init(
        self, M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Array
    ) -> Any: ...

    def step(self, A: LinearMap, M: LinearMap | None, state: Any) -> Any: ...

    def measure(self, old: Any, new: Any) -> Lanczos | Scalar:
        """The step's coefficients, or else ‖p‖/‖MAp‖ for its direction p, times a constant."""
