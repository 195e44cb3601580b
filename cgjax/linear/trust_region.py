"""CG truncated at the edge of a trust region.

T. Steihaug, The conjugate gradient method and trust regions in large scale optimization (1983).
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cgjax._jax import loops
from cgjax._jax.transforms import no_derivative, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.krylov import recurrence
from cgjax.linear.messages import explain, in_python
from cgjax.linear.problem import System
from cgjax.linear.refinement import refine
from cgjax.linear.solve import as_system
from cgjax.operators.tracing import compiled_system


class Truncated(NamedTuple):
    """CG from zero, as far as the region allows. Lengths are in the norm of M⁻¹."""

    state: recurrence.State
    xx: Scalar  # ‖x‖², in units of the radius
    xp: Scalar  # the cosine of x and the last direction, times ‖x‖
    pp: Scalar  # the last direction's squared length, in the recurrence's own units
    decrease: Scalar  # of ½xᴴAx − bᴴx
    max_quotient: Scalar  # the largest Rayleigh quotient of A so far
    on_boundary: Flag
    num_products: Int[Array, ""]


def truncated_cg(
    A: LinearMap, M: LinearMap | None, b: Vector, radius: Scalar, rtol: Scalar, max_steps: Array
) -> Truncated:
    start = recurrence.init(M, vec.zeros_like(b), b)

    def unfinished(cg: Truncated) -> Flag:
        going = ~cg.on_boundary & (cg.state.status == Status.RUNNING)
        return going & (cg.state.rr > rtol**2 * start.rr) & (cg.num_products < max_steps)

    def advance(cg: Truncated) -> Truncated:
        old, new = cg.state, recurrence.step(A, M, cg.state)
        # The residual is orthogonal to every earlier direction, so scalars give all the lengths.
        pp = old.rz + old.beta**2 * cg.pp
        xp = old.beta * cg.xp * jnp.sqrt(cg.pp / pp)
        stride = jnp.sqrt(pp) * jnp.sqrt(new.gain) / radius
        full = new.alpha / new.unit * stride
        to_edge = jnp.sqrt(xp**2 + jnp.maximum(1 - cg.xx, 0)) - xp
        leaves = (new.curvature <= 0) | (full >= to_edge)
        length = jnp.where(leaves, to_edge, full)
        t = jnp.where(
            leaves, jnp.where(radius < jnp.inf, to_edge / stride, 0), new.alpha / new.unit
        )
        return Truncated(
            dataclasses.replace(new, x=vec.axpy(t, new.p, old.x)),
            cg.xx + length * (2 * xp + length),
            xp + length,
            pp,
            cg.decrease + t * (old.rz / new.unit - t * new.curvature / 2),
            jnp.maximum(cg.max_quotient, jnp.abs(new.curvature) / vec.dot(new.p, new.p)),
            leaves,
            cg.num_products + 1,
        )

    zero = jnp.zeros_like(start.rr)
    first = Truncated(start, zero, zero, zero, zero, zero, zero > 0, start.num_steps)
    return loops.while_loop(unfinished, advance, first)


class TrustRegionStep(Result):
    """The result of `steihaug`. Reaching the boundary counts as converged.

    Attributes:
        x: The step.
        decrease: By how much it lowers ½xᴴAx − bᴴx.
        on_boundary: Whether it ends on the edge of the region.
        negative_curvature: Whether it went there along a direction with pᴴAp ≤ 0.
        num_steps, residual_norm, tolerance: As in a `Solution`.
    """

    x: Vector = eqx.field(metadata=BULKY)
    decrease: Float[Array, "..."]
    on_boundary: Bool[Array, "..."]
    negative_curvature: Bool[Array, "..."]
    num_steps: Int[Array, "..."]
    residual_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]
    _ANSWER = ("x", "decrease")

    def _explain(self) -> str:
        if self.converged and self.on_boundary:
            way = " along negative curvature" if self.negative_curvature else ""
            return f"CG reached the edge of the trust region{way} after {self.num_steps} steps."
        return explain(self, "CG", in_python(("A", "preconditioner", "rtol", "max_steps")))


def steihaug(
    A: Any,
    b: Vector,
    radius: ArrayLike,
    *,
    preconditioner: Any = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    on_failure: OnFailure = "raise",
) -> TrustRegionStep:
    """Approximately minimise ½xᴴAx − bᴴx over ‖x‖ ≤ radius, for a Hermitian `A` of any sign.

    The result has no derivatives.

    Args:
        A, b, rtol, max_steps, on_failure: As for `cgjax.solve`.
        radius: That of the trust region.
        preconditioner: A positive definite M that approximates A⁻¹. The norm is then √(xᴴM⁻¹x).

    Example:
        >>> import cgjax
        >>> step = cgjax.steihaug([[-1, 0], [0, 1]], [1, 0], radius=2)
        >>> print(step.x.round(3), step.negative_curvature)
        [2. 0.] True
    """
    options = Settings.checked(rtol, 0.0, max_steps, on_failure)
    A, M, b, _ = as_system(A, preconditioner, b, None)
    radius = arguments.nonnegative("radius", radius)
    return enforce(compiled_system(_steihaug, A, M, b, radius, options), on_failure)


def _steihaug(
    A: LinearMap, M: LinearMap | None, b: Vector, radius: Scalar, options: Settings
) -> TrustRegionStep:
    A, b, radius = no_derivative(_NO_DERIVATIVE, (A, b, jnp.asarray(radius, vec.scalar_dtype(b))))
    settings = stop_gradient(options).resolve(b)
    cg = truncated_cg(A, M, b, radius, settings.rtol, settings.max_steps)
    # Inside the region this is a plain solve, whose verdict must rest on the true residual.
    left = jnp.where(cg.on_boundary, 0, settings.max_steps - cg.num_products)
    sol = refine(System(A, M, b), cg.state.x, dataclasses.replace(settings, max_steps=left))
    status = first_status(
        (cg.state.status == Status.NON_FINITE, Status.NON_FINITE),
        (cg.on_boundary & (radius < jnp.inf), Status.CONVERGED),
        (cg.on_boundary, Status.NOT_POSITIVE_DEFINITE),
        otherwise=sol.status,
    )
    x = vec.where(cg.on_boundary & (status != Status.NON_FINITE), cg.state.x, sol.x)
    shape = (cg.decrease, cg.on_boundary, cg.state.curvature <= 0)
    return TrustRegionStep(
        status, x, *shape, cg.num_products + sol.num_steps, sol.residual_norm, sol.tolerance
    )


_NO_DERIVATIVE = (
    "`steihaug` has no derivatives. Pass its inputs through `jax.lax.stop_gradient`, and "
    "differentiate the final answer with `cgjax.implicit.argmin`."
)
