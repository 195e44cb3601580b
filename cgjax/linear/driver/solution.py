"""The result of a linear solve, and its words."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status
from cgjax.core.vectors import Vector
from cgjax.linear.driver.history import History

_CHECK = "run `cgjax.check_operator(A, b)`"
_GENERAL = 'If A is not symmetric, use `solve(method="bicgstab")`.'
_ADVICE = {
    Status.MAX_STEPS: (
        "reached its step limit",
        "Raise `max_steps`, add a preconditioner or loosen `rtol`. If the residual is not "
        f"falling, {_CHECK}.",
    ),
    Status.STAGNATED: (
        "stagnated",
        "The true residual has stopped falling, most often at the limit of the dtype's precision. "
        "Loosen `rtol`, leave it at None to accept the rounding floor, or use float64 "
        f"(`jax_enable_x64`). If the residual is large, {_CHECK}.",
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "found that the operator is not positive definite",
        "It is indefinite, not symmetric, or singular with b outside its range: "
        "`cgjax.check_operator(A, b)` says which. Adding a multiple of the identity may help, or "
        '`solve(null_space=)`. If A is symmetric and indefinite, use `solve(method="minres")`.',
    ),
    Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE: (
        "found that the preconditioner is not positive definite",
        "Run `cgjax.check_operator(preconditioner, b)`, or solve without it. "
        '`solve(method="bicgstab")` takes any preconditioner.',
    ),
    Status.NOT_A_NULL_SPACE: (
        "found that the operator does not annihilate `null_space`",
        "Check that A and its transpose map each of those vectors to zero. If they only nearly do, "
        "leave them out.",
    ),
    Status.NOT_SYMMETRIC: (
        "found that the operator is not symmetric (Hermitian)",
        "If identity rows impose boundary values, zero those columns too and move what they held "
        "into b. If A is symmetric but for small errors, use `operators.symmetrized(A)`. For any "
        'other matrix, use `solve(method="bicgstab")`. Its reverse mode needs an A that JAX can '
        "differentiate in reverse: one with no `while_loop` or callback.",
    ),
    Status.NON_FINITE: (
        "met a non-finite value (NaN or infinity)",
        "Look for one in b, x0, the operator and the preconditioner, or for an answer too large "
        "for the dtype. `cgjax.check_operator(A, b)` tests the operator.",
    ),
    Status.SINGULAR: (
        "found that the operator looks singular, with part of b outside its range,",
        "x has the least residual that it reached. If A maps some vectors to zero, as a Neumann "
        "problem does a constant, pass them to `solve` as `null_space=`. If not, it is not "
        f"symmetric, or is too ill-conditioned for the dtype: {_CHECK}.",
    ),
    Status.BREAKDOWN: (
        "broke down, and again on a restart,",
        "A may be singular in this precision, with b outside its range. If it is not, add a "
        "preconditioner, or use `cgjax.least_squares`, which is slower but suits any spectrum.",
    ),
}
# An A that is not symmetric makes the methods for Hermitian ones fail in any of these ways.
_SIGNS_OF_ASYMMETRY = (
    Status.MAX_STEPS,
    Status.STAGNATED,
    Status.NOT_POSITIVE_DEFINITE,
    Status.BREAKDOWN,
)
_HIDDEN = (
    "That norm is small only because some rows are huge, and the others are not solved. "
    "`preconditioners.jacobi(A)` evens them out."
)


class Solution(Result):
    """The result of a linear solve. Only `x` has derivatives.

    Attributes:
        x: The answer. After a failure, the best iterate; NaN if the input was not finite.
        status: A `cgjax.Status` value. See also `.converged` and `.message`.
        num_steps: The number of steps taken. One of BiCGStab's has two products.
        residual_norm: The true ‖b − Ax‖, computed from `x`.
        tolerance: What that had to meet, max(rtol·‖b‖, atol).
        history: A `History` if one was asked for, else None.
        recycle: The memory for the next solve if this one was given any, else None.
    """

    x: Vector = eqx.field(metadata=BULKY)
    num_steps: Int[Array, "..."]
    residual_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]
    history: History | None = eqx.field(metadata=BULKY)
    recycle: Any = eqx.field(default=None, metadata=BULKY)
    _state: Any = eqx.field(default=None, metadata=BULKY, repr=False)  # after a first stage
    _method: str = eqx.field(default="CG", static=True, repr=False)

    def _explain(self) -> str:
        numbers = (
            f"after {self.num_steps} steps: the true residual is {float(self.residual_norm):.3g} "
            f"against a tolerance of {float(self.tolerance):.3g}."
        )
        if self.converged:
            at_floor = self.residual_norm > self.tolerance
            return (
                f"{self._method} converged {'to the rounding floor ' if at_floor else ''}{numbers}"
            )
        event, advice = _ADVICE[Status(int(self.status))]
        if self.residual_norm <= self.tolerance and self.status != Status.NOT_SYMMETRIC:
            advice = f"{_HIDDEN} {advice}"
        if self._method != "BiCGStab" and int(self.status) in _SIGNS_OF_ASYMMETRY:
            advice = f"{advice} {_GENERAL}"
        return f"{self._method} {event} {numbers} {advice}"
