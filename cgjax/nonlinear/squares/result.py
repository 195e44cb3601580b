"""The result of `nonlinear_least_squares`: its words, and the uncertainty of its parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cgjax._jax.cache import compiled
from cgjax._jax.transforms import depending_on, no_derivative, stop_gradient
from cgjax.core import arguments, parameters
from cgjax.core.advice import WIDER
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector
from cgjax.implicit.box import INFEASIBLE
from cgjax.nonlinear.squares import uncertainty
from cgjax.nonlinear.squares.problem import Loss, Squares, flatten, trace_residual, unflatten

_EVENTS = {
    Status.CONVERGED: ("converged", ""),
    Status.MAX_STEPS: (
        "reached its step limit",
        "Raise `max_steps`, loosen `rtol`, or start nearer. If a parameter runs away, give it "
        "`bounds`.",
    ),
    Status.STAGNATED: (
        "stalled",
        "Check that the residual is smooth, and that any custom derivative in it is right. If it "
        "is only inexact, loosen `rtol`, or pass its error as `atol`. " + WIDER,
    ),
    Status.SINGULAR: (
        "stopped where no parameter changes the residual",
        "Choose an `x0` at which the model responds to its parameters: not all zeros, and with any "
        "peak among the data.",
    ),
    Status.NON_FINITE: (
        "met a non-finite value (NaN or infinity)",
        "Look for NaN in the data, and choose an `x0` at which the residual and its derivative are "
        "finite. If the derivative is infinite on one of the `bounds`, move that slightly inward.",
    ),
}
_TOO_LARGE = (
    "This fit never formed its Jacobian, since it has many parameters or a preconditioner. To form "
    "it now, pass the function again: `sol.covariance(residual=residual, args=args)`."
)
_NO_DERIVATIVE = (
    "A fit's covariance has no derivatives. Pass the fit through `stop_gradient` first."
)


class Fit(Result):
    """The result of `nonlinear_least_squares`. `x`, `fun` and `residual` have derivatives.

    Attributes:
        x: The parameters, in the structure of `x0`. After a failure, the best that were found.
        fun: Half the sum of the squared residuals, or of their losses.
        residual: The function's output at `x`.
        status: A `cgjax.Status` value. See also `.converged` and `.message`.
        num_steps: The number of steps taken.
        num_evals: Calls of the function. One in each step also gives the Jacobian.
        num_cg_steps: CG steps in all, each a product with the Jacobian and with its transpose.
        cosine: The largest cosine between the residual and a free column of the Jacobian, where
            that was last taken. It is near zero at a minimum, unless the residual is only rounding.
        active: With bounds, like `x`: −1 where the lower one binds, 1 where the upper does, else 0.
    """

    x: Vector = eqx.field(metadata=BULKY)
    fun: Float[Array, "..."]
    residual: Vector = eqx.field(metadata=BULKY, repr=False)
    num_steps: Int[Array, "..."]
    num_evals: Int[Array, "..."]
    num_cg_steps: Int[Array, "..."]
    cosine: Float[Array, "..."]
    active: Any = eqx.field(metadata=BULKY)
    _design: uncertainty.Design | None = eqx.field(metadata=BULKY, repr=False)
    _fixed: Bool[Array, "... n"] = eqx.field(metadata=BULKY, repr=False)
    _loss_scale: Scalar | None = eqx.field(repr=False)
    _loss: Loss = eqx.field(static=True, repr=False)
    _ANSWER = ("x", "fun", "residual")

    def _explain(self) -> str:
        if self.status == Status.INFEASIBLE:
            return INFEASIBLE
        event, advice = _EVENTS[Status(int(self.status))]
        return (
            f"The fit {event} after {self.num_steps} steps: half the sum of squares is "
            f"{float(self.fun):.6g}, and the residual's largest cosine with a column of the "
            f"Jacobian is {float(self.cosine):.2g}. {advice}"
        ).rstrip()

    def covariance(
        self, *, variance: ArrayLike | None = None, residual: Callable | None = None, args: Any = ()
    ) -> Float[Array, "... n n"]:
        """The covariance of the parameters, variance·(JᵀJ)⁻¹, in the order of the leaves of `x`.

        A parameter that the data do not fix has infinity in its row and its column. One whose two
        bounds are equal has zeros. Other bounds are ignored.

        Args:
            variance: That of each residual's noise, if you know it: 1 for residuals that are
                divided by their standard deviations. By default it is estimated from the fit.
            residual, args: The fit's own, again. Only a fit that never formed J needs them.
        """
        variance = None if variance is None else arguments.nonnegative("variance", variance)
        design = self._design
        if design is None:
            if residual is None:
                raise ValueError(_TOO_LARGE)
            if self.status.ndim:
                raise ValueError("This is a batch of fits. Call `covariance` inside the `vmap`.")
            x, rest = parameters.split("x", stop_gradient(self.x))
            traced = trace_residual("residual", residual, x, rest, args)
            squares = stop_gradient(Squares(traced, self._loss_scale, self._loss))
            design = compiled(uncertainty.design, squares, flatten(x, squares.dtype), self._fixed)
        design = no_derivative(_NO_DERIVATIVE, depending_on(design, self.x))
        return compiled(_covariances, design, self._fixed, variance, jnp.isnan(self.fun))

    def standard_errors(
        self, *, variance: ArrayLike | None = None, residual: Callable | None = None, args: Any = ()
    ) -> Vector:
        """The square roots of the covariance's diagonal, in the structure of `x`.

        Args:
            variance, residual, args: As for `cgjax.Fit.covariance`.
        """
        matrix = self.covariance(variance=variance, residual=residual, args=args)

        def one(matrix: Array, like: Vector) -> Vector:
            return unflatten(jnp.sqrt(jnp.diagonal(matrix)), like)

        return _batched(one, self.status.ndim)(matrix, eqx.filter(self.x, eqx.is_inexact_array))


def _batched(fun: Callable, depth: int) -> Callable:
    return _batched(jax.vmap(fun), depth - 1) if depth else fun


def _covariances(
    design: uncertainty.Design, fixed: Array, variance: Scalar | None, spoiled: Array
) -> Array:
    def one(design: uncertainty.Design, fixed: Array, spoiled: Array) -> Array:
        return jnp.where(spoiled, jnp.nan, uncertainty.covariance(design, fixed, variance))

    return _batched(one, spoiled.ndim)(design, fixed, spoiled)
