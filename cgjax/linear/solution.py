"""The result of a linear solve."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from cgjax.core.result import BULKY, Result
from cgjax.core.vectors import Vector
from cgjax.linear.history import History
from cgjax.linear.messages import explain, in_python

OF_SOLVE = ("A", "method", "restart", "preconditioner", "null_space", "rtol", "max_steps")


class Solution(Result):
    """The result of a linear solve. Only `x` has derivatives.

    Attributes:
        x: The answer. After a failure, the best iterate; NaN if the input was not finite.
        status: A `cgjax.Status` value. See also `.converged` and `.message`.
        num_steps: The number of steps taken. One of BiCGStab's has two products.
        residual_norm: The true ‖b − Ax‖, computed from `x`.
        tolerance: What that had to meet, max(rtol·‖b‖, atol).
        error_estimate: About ‖x − x*‖/‖x‖, from the residual and the condition number that the
            steps showed. It is not a bound.
        history: A `History` if one was asked for, else None.
        recycle: The memory for the next solve if this one was given any, else None.
    """

    x: Vector = eqx.field(metadata=BULKY)
    num_steps: Int[Array, "..."]
    residual_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]
    error_estimate: Float[Array, "..."] = eqx.field(metadata=BULKY)
    history: History | None = eqx.field(default=None, metadata=BULKY)
    recycle: Any = eqx.field(default=None, metadata=BULKY)
    _method: str = eqx.field(default="CG", static=True, repr=False)
    _accepted: tuple[str, ...] = eqx.field(default=OF_SOLVE, static=True, repr=False)  # for advice

    def _explain(self) -> str:
        return explain(self, self._method, in_python(self._accepted))
