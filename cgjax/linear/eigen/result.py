"""The result of `eigenpairs`, and its words."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from cgjax.core.advice import WIDER
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status
from cgjax.core.vectors import Vector

_ADVICE = {
    Status.CONVERGED: ("converged", ""),
    Status.MAX_STEPS: (
        "reached its step limit",
        "Raise `max_steps`, or loosen `rtol`. For the smallest eigenvalues, a `preconditioner` "
        "saves steps.",
    ),
    Status.STAGNATED: (
        "stagnated",
        "Most often, rounding hides how far the values are from zero. If they are zero, pass "
        f"`atol`. If not, use a `preconditioner`, or a looser `rtol`. {WIDER}",
    ),
    Status.NOT_SYMMETRIC: (
        "found that the operator is not symmetric (Hermitian)",
        "If it is but for small errors, use `operators.symmetrized(A)`.",
    ),
    Status.NON_FINITE: (
        "met a non-finite value (NaN or infinity)",
        "Look for one in the operator and in the preconditioner.",
    ),
}


class Eigenpairs(Result):
    """The result of `eigenpairs`. `values` and `vectors` have derivatives.

    Attributes:
        values: The k eigenvalues, the most extreme first. After a failure, the best estimates.
        vectors: Orthonormal eigenvectors, on a new first axis of each leaf.
        status: A `cgjax.Status` value. See also `.converged` and `.message`.
        num_steps: The number of steps taken. Each multiplies k + 1 vectors.
        residual_norms: The true ‖Av − λv‖ of each pair.
        tolerances: What each had to meet, max(rtol·|λ|, atol), unless rounding did not allow it.
    """

    values: Float[Array, "... k"] = eqx.field(metadata=BULKY)
    vectors: Vector = eqx.field(metadata=BULKY)
    num_steps: Int[Array, "..."]
    residual_norms: Float[Array, "... k"]
    tolerances: Float[Array, "... k"]
    _ANSWER = ("values", "vectors")

    def _explain(self) -> str:
        event, advice = _ADVICE[Status(int(self.status))]
        worst = int(np.argmax(self.residual_norms - self.tolerances))
        norm, tolerance = float(self.residual_norms[worst]), float(self.tolerances[worst])
        if self.converged and norm > tolerance:
            event += " to the rounding floor"
        return (
            f"LOBPCG {event} after {self.num_steps} steps: the residual of pair {worst} is "
            f"{norm:.3g} against a tolerance of {tolerance:.3g}. {advice}"
        ).rstrip()
