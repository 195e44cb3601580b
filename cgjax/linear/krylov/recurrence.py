"""The preconditioned conjugate gradient recurrence, written once.

M. R. Hestenes and E. Stiefel, Methods of conjugate gradients for solving linear systems (1952).

The residual and the preconditioner are scaled by powers of two at the start. That changes no
rounding, and keeps every inner product in range whatever the units of the problem.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import WHOLE, LinearMap, Scalar, Space, Vector, ratio
from cgjax.linear.krylov.interface import Lanczos

NAME, HERMITIAN, DEFINITE = "CG", True, True


class State(eqx.Module):
    """CG between two steps. Public: `x`, `num_steps`, `residual_norm` and `status`."""

    x: Vector
    r: Vector  # unit·(b − Ax), by recurrence
    z: Vector  # gain·Mr, or None without a preconditioner
    p: Vector  # the last direction
    rr: Scalar
    rz: Scalar
    curvature: Scalar  # pᴴAp
    alpha: Scalar  # of the last step
    beta: Scalar  # for the next step
    unit: Scalar
    gain: Scalar
    num_steps: Int[Array, ""]
    space: Space = eqx.field(static=True)

    @property
    def residual_norm(self) -> Scalar:
        """‖b − Ax‖ by the recurrence, which drifts below the true value near rounding level."""
        return jnp.sqrt(self.rr) * vec.reciprocal(self.unit)

    @property
    def status(self) -> Int[Array, ""]:
        """`RUNNING` until CG breaks down, or is `STAGNATED` with no residual left to work on."""
        return first_status(
            (~jnp.isfinite(self.rr) | ~jnp.isfinite(self.rz), Status.NON_FINITE),
            (~jnp.isfinite(self.curvature), Status.NON_FINITE),
            (self.rr < vec.epsilon(self.r) ** 4, Status.STAGNATED),
            (self.rz <= 0, Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE),
            (self.curvature <= 0, Status.NOT_POSITIVE_DEFINITE),
        )


def init(
    M: LinearMap | None, x: Vector, r: Vector, space: Space = WHOLE, taken: Array | None = None
) -> State:
    """Start at `x`, whose residual is `r`, with so many steps `taken` already."""
    unit = space.unit_scale(r)
    r = vec.scale(unit, r)
    rr = space.dot(r, r)
    zero, one = jnp.zeros_like(rr), jnp.ones_like(rr)
    steps = jnp.zeros_like(rr, jnp.int32) if taken is None else taken
    z, rz, gain = None, rr, one
    if M is not None:
        gain = space.unit_scale(z := M(r))
        z = vec.scale(gain, z)
        rz = space.dot(r, z)
    return State(x, r, z, vec.zeros_like(r), rr, rz, one, zero, zero, unit, gain, steps, space)


def step(A: LinearMap, M: LinearMap | None, state: State) -> State:
    """One step. If A or M is not positive along it, `x` stays where it is."""
    unit, gain, space = state.unit, state.gain, state.space
    # The direction comes first: updated last, XLA copies it in every step.
    p = vec.axpy(state.beta, state.p, state.r if M is None else state.z)
    Ap = A(p)
    curvature = space.dot(p, Ap)
    alpha = ratio(state.rz, curvature, (curvature > 0) & (state.rz > 0))
    x = vec.axpy(alpha * vec.reciprocal(unit), p, state.x)
    r = vec.axpy(-alpha, Ap, state.r)
    z = None if M is None else vec.scale(gain, M(r))
    rr = space.dot(r, r)
    rz = rr if M is None else space.dot(r, z)
    beta = ratio(rz, state.rz, alpha > 0)
    steps = state.num_steps + (alpha > 0).astype(jnp.int32)
    return State(x, r, z, p, rr, rz, curvature, alpha, beta, unit, gain, steps, space)


def measure(old: State, new: State) -> Lanczos:
    """The coefficients of the step from `old` to `new`."""
    length = jnp.sqrt(new.alpha) * jnp.sqrt(old.rz) / new.unit
    return Lanczos(new.alpha, old.beta, length, new.gain)
