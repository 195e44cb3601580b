"""BiCGStab, for any A, with the preconditioner on the right. A step takes two products.

H. A. van der Vorst, Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG for the solution of
nonsymmetric linear systems (1992). The limit on ω: G. L. G. Sleijpen and H. A. van der Vorst,
Maintaining convergence properties of BiCGstab methods in finite precision arithmetic (1995).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.result import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector, ratio
from cgjax.linear.probes import gauge, is_complex_linear

NAME, HERMITIAN, DEFINITE = "BiCGStab", False, False

# Between s and As, so that ω is never zero. The paper's 0.7 doubled the steps on definite systems.
_LEAST_COSINE = 0.01
_CANCELLATION = 16  # In ε: the error in ‖s − ωt‖², worked out from inner products, over ‖s‖².
_MEASURE_EVERY = 8  # It takes two more inner products, and a null vector rules p for longer.


class State(eqx.Module):
    iterate: Vector
    saved: Vector  # the iterate with the least residual, once a later one has more
    r: Vector  # unit·(b − A·iterate), by recurrence
    shadow: Vector
    p: Vector  # the last direction
    v: Vector  # AMp, with M scaled
    rho: Inexact[Array, ""]
    beta: Inexact[Array, ""]  # for the next step; zero after a breakdown
    omega: Inexact[Array, ""]
    rr: Scalar
    least: Scalar  # of all `rr` so far
    is_best: Flag  # not `rr == least`, as XLA may round two copies of `rr` differently
    stretch: Scalar  # ‖p‖/‖v‖ for a recent p
    unit: Scalar
    gains: tuple[Scalar, Scalar]  # for M, and for the squares of A's outputs
    complex_linear: Flag
    fresh: Flag
    num_steps: Int[Array, ""]
    space: Space = eqx.field(static=True)

    @property
    def x(self) -> Vector:
        """The best iterate, as the residual rises and falls."""
        return vec.where(self.is_best, self.iterate, self.saved)

    @property
    def status(self) -> Int[Array, ""]:
        return first_status(
            (~jnp.isfinite(self.rr) | ~jnp.isfinite(self.beta), Status.NON_FINITE),
            (self.rr < vec.epsilon(self.r) ** 4, Status.STAGNATED),
            (~self.fresh & (self.beta == 0), Status.BREAKDOWN),
        )


def init(M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Int[Array, ""]) -> State:
    unit = space.unit_scale(r)
    r = vec.scale(unit, r)
    # A restart must not meet the same breakdown again.
    shadow = vec.where(taken == 0, r, vec.scramble(vec.ones_like(r), taken))
    rr, rho, zeros = space.dot(r, r), space.scalar(shadow, r), vec.zeros_like(r)
    zero, one, yes = jnp.zeros_like(rho), jnp.ones_like(rr), jnp.array(True)
    scalars = (rho, zero, zero, rr, rr, yes, one, unit, (one, one), yes, yes)
    return State(x, x, r, shadow, zeros, zeros, *scalars, taken, space)


def step(A: LinearMap, M: LinearMap | None, state: State) -> State:
    space, fresh, (M_gain, gain) = state.space, state.fresh, state.gains
    y = p = vec.axpy(state.beta, vec.axpy(-state.omega, state.v, state.p), state.r)
    if M is not None:
        M_gain = gauge(fresh, M_gain, y := M(p), space)
        y = vec.scale(M_gain, y)
    precondition = (lambda u: u) if M is None else lambda u: vec.scale(M_gain, M(u))
    v = A(y)
    gain = gauge(fresh, gain, v, space)
    linear = is_complex_linear(
        fresh, state.complex_linear, lambda u: A(precondition(u)), p, v, space
    )

    def length(image: Vector) -> Scalar:
        return jnp.sqrt(space.dot(u := vec.scale(gain, image), u)) * vec.reciprocal(gain)

    sigma = space.scalar(state.shadow, v, linear)
    alpha = ratio(vec.real_unless(linear, state.rho), sigma, sigma != 0)
    s = vec.axpy(-alpha, v, state.r)
    t = A(z := precondition(s))
    omega, rr = _stabiliser(space.dot(s, s), space.scalar(t, s, linear), length(t), vec.epsilon(s))
    r = vec.axpy(-omega, t, s)
    rho = space.scalar(state.shadow, r, linear)
    beta = ratio(rho, sigma * omega, (alpha != 0) & (omega != 0))

    is_best, least = rr <= state.least, jnp.fmin(rr, state.least)
    leaving = state.is_best & ~is_best
    # `back` goes along so that the update below comes later, or XLA would copy in every step.
    carry = (state.saved, vec.reciprocal(state.unit))
    saved, back = loops.in_place_if(leaving, lambda c: (state.iterate, jnp.abs(c[1])), carry)
    move = vec.axpy(omega, z, vec.scale(alpha, y))
    iterate = vec.axpy(back, move, state.iterate)
    due, stretch = fresh | (state.num_steps % _MEASURE_EVERY == 0), state.stretch
    stretch = loops.if_any(
        due, lambda: jnp.where(due, jnp.sqrt(space.dot(p, p)) / length(v), stretch), stretch
    )
    scalars = (rho, beta, omega, rr, least, is_best, stretch, state.unit, (M_gain, gain))
    rest = (linear, jnp.array(False), state.num_steps + 1, space)
    return State(iterate, saved, r, state.shadow, p, v, *scalars, *rest)


def _stabiliser(ss: Scalar, ts: Array, t_norm: Scalar, eps: float) -> tuple[Array, Scalar]:
    """ω, which minimises ‖s − ωt‖ unless that makes it too small, and that norm squared."""
    size, s_norm = jnp.abs(ts), jnp.sqrt(ss)
    cosine = ratio(size, s_norm * t_norm, size > 0)
    used = jnp.where(t_norm > 0, jnp.maximum(cosine, _LEAST_COSINE), 0)
    omega = vec.scale(
        ratio(used * s_norm, t_norm, t_norm > 0), jnp.where(size > 0, jnp.sign(ts), 1)
    )
    return omega, ss * jnp.maximum(1 - used * (2 * cosine - used), _CANCELLATION * eps)


def measure(old: State, new: State) -> Scalar:
    return new.stretch
