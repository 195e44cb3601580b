"""The result of `root` and of `fixed_point`, and its words."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from cgjax.core.advice import WIDER
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status
from cgjax.core.vectors import Vector

_PRECISION = f"If the residual is small, this is the dtype's limit: pass `atol`. {WIDER}"
_EVENTS = {
    Status.CONVERGED: "converged",
    Status.MAX_STEPS: "reached its step limit",
    Status.STAGNATED: "stalled",
    Status.SINGULAR: "met a singular Jacobian",
    Status.NON_FINITE: "met a non-finite value (NaN or infinity)",
}
_FOR_A_ROOT = {
    Status.MAX_STEPS: "Raise `max_steps`, start nearer to a root, or pass a `preconditioner`.",
    Status.STAGNATED: (
        f"{_PRECISION} If not, there may be no root, or none downhill from here: try another `x0`. "
        "A large system may need a `preconditioner`."
    ),
    Status.SINGULAR: "There may be no root. Try another `x0`.",
    Status.NON_FINITE: (
        "Choose an `x0` at which the residual and its derivative are finite, and look for NaN in "
        "the data."
    ),
}
_FOR_A_FIXED_POINT = {
    Status.MAX_STEPS: (
        "Raise `max_steps` or `memory`, or loosen `rtol`. If the iteration does not contract, or "
        "may have no fixed point, try `cgjax.root` on x − step(x)."
    ),
    Status.STAGNATED: _PRECISION,
    Status.NON_FINITE: (
        "Plain iteration from `x0` does too. Look for NaN in the data; or if it diverges, try "
        "`cgjax.root` on x − step(x)."
    ),
}


class Root(Result):
    """The result of `root` or of `fixed_point`. Only `x` has derivatives.

    Attributes:
        x: The solution, in the structure of `x0`. After a failure, the best iterate.
        status: A `cgjax.Status` value. See also `.converged` and `.message`.
        num_steps: The number of steps taken.
        num_evals: Calls of the function. A product with its Jacobian counts as one.
        residual_norm: ‖residual(x)‖, or ‖step(x) − x‖.
        tolerance: What that had to meet.
    """

    x: Vector = eqx.field(metadata=BULKY)
    num_steps: Int[Array, "..."]
    num_evals: Int[Array, "..."]
    residual_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]
    _by_newton: bool = eqx.field(static=True, repr=False)

    def _explain(self) -> str:
        status = Status(int(self.status))
        event, advice = _EVENTS[status], _FOR_A_ROOT if self._by_newton else _FOR_A_FIXED_POINT
        met = self.residual_norm <= self.tolerance
        if self.converged and not met:
            event += " to the rounding floor"
        return (
            f"{'Newton-Krylov' if self._by_newton else 'The fixed-point iteration'} {event} after "
            f"{self.num_steps} steps and {self.num_evals} calls: the residual is "
            f"{float(self.residual_norm):.3g} against a tolerance of {float(self.tolerance):.3g}"
            f"{', but x has not settled' if met and not self.converged else ''}. "
            f"{advice.get(status, '')}"
        ).rstrip()
