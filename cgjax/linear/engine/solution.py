"""The result of a linear solve, and its words."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from cgjax.core.result import BULKY, Result, Status
from cgjax.core.vectors import Vector
from cgjax.linear.engine.history import History

_ADVICE = {
    Status.MAX_STEPS: (
        "CG reached its step limit",
        "Raise `max_steps`, add a preconditioner or loosen `rtol`. If the residual is not "
        "falling, run `cgjax.check_operator(A, b)`.",
    ),
    Status.STAGNATED: (
        "CG stagnated",
        "The true residual has stopped falling, most often at the limit of the dtype's precision. "
        "Loosen `rtol`, leave it at None to accept the rounding floor, or use float64 "
        "(`jax_enable_x64`). If the residual is large, run `cgjax.check_operator(A, b)`.",
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "CG found that the operator is not positive definite",
        "It is indefinite, not symmetric, or singular with b outside its range: "
        "`cgjax.check_operator(A, b)` says which. Adding a multiple of the identity may help.",
    ),
    Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE: (
        "CG found that the preconditioner is not positive definite",
        "Run `cgjax.check_operator(preconditioner, b)`, or solve without it.",
    ),
    Status.NOT_A_NULL_SPACE: (
        "CG found that the operator does not annihilate `null_space`",
        "Check that A maps each of those vectors to zero. If it only nearly does, leave them out.",
    ),
    Status.NOT_SYMMETRIC: (
        "CG found that the operator is not symmetric (Hermitian)",
        "If identity rows impose boundary values, zero those columns too and move what they held "
        "into b. If A is symmetric but for small errors, use `operators.symmetrized(A)`. For any "
        "other matrix, use `implicit.root` with a solver such as GMRES.",
    ),
    Status.NON_FINITE: (
        "CG met a non-finite value (NaN or infinity)",
        "Look for one in b, x0, the operator and the preconditioner, or for an answer too large "
        "for the dtype. `cgjax.check_operator(A, b)` tests the operator.",
    ),
}
_HIDDEN = (
    "That norm is small only because some rows are huge, and the others are not solved. "
    "`preconditioners.jacobi(A)` evens them out."
)


class Solution(Result):
    """The result of a linear solve. Only `x` has derivatives.

    Attributes:
        x: The answer. After a failure, the best iterate; NaN if the input was not finite.
        status: A `cgjax.Status` value. See also `.converged` and `.message`.
        num_steps: The number of CG steps taken.
        residual_norm: The true ‖b − Ax‖, computed from `x`.
        tolerance: What that had to meet, max(rtol·‖b‖, atol).
        history: A `History` if one was asked for, else None.
    """

    x: Vector = eqx.field(metadata=BULKY)
    num_steps: Int[Array, "..."]
    residual_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]
    history: History | None = eqx.field(metadata=BULKY)

    def _explain(self) -> str:
        numbers = (
            f"after {self.num_steps} steps: the true residual is {float(self.residual_norm):.3g} "
            f"against a tolerance of {float(self.tolerance):.3g}."
        )
        if self.converged:
            at_floor = self.residual_norm > self.tolerance
            return f"CG converged {'to the rounding floor ' if at_floor else ''}{numbers}"
        event, advice = _ADVICE[Status(int(self.status))]
        if self.residual_norm <= self.tolerance and self.status != Status.NOT_SYMMETRIC:
            advice = f"{_HIDDEN} {advice}"
        return f"{event} {numbers} {advice}"
