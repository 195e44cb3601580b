"""BiCGStab, for any A, with the preconditioner on the right. A step takes two products.

H. A. van der Vorst, Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG for the solution of
nonsymmetric linear systems (1992). The limit on ω: G. L. G. Sleijpen and H. A. van der Vorst,
Maintaining convergence properties of BiCGstab methods in finite precision arithmetic (1995).

    p = r + β(p − ωv)    y = Mp    v = Ay    α = ρ / ⟨r̂, v⟩
    s = r − αv           z = Ms    t = Az    ω = ⟨t, s⟩ / ⟨t, t⟩
    x = x + αy + ωz      r = s − ωt          ρ′ = ⟨r̂, r⟩    β = (ρ′/ρ)(α/ω)
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector, ratio
from cgjax.linear.probes import is_complex_linear, scale_once

NAME, HERMITIAN, DEFINITE = "BiCGStab", False, False

# Between s and As, so that ω is never zero. The paper's 0.7 doubled the steps on definite systems.
_LEAST_COSINE = 0.01
_CANCELLATION = 16  # In ε: the error in ‖s − ωt‖², worked out from inner products, over ‖s‖².
_MEASURE_EVERY = 8  # It takes two more inner products, and a null vector rules p for longer.


class _Operator(NamedTuple):
    """What the steps find out about A and M."""

    M_gain: Scalar  # a power of two, which keeps M's outputs in range
    A_gain: Scalar  # and the squares of A's
    complex_linear: Flag
    p_over_v: Scalar  # in length, for a recent p: it shows how near A is to singular


class _Best(NamedTuple):
    """The iterate with the least residual so far. The residual rises and falls."""

    x: Vector  # written only once a later iterate is worse
    rr: Scalar
    is_latest: Flag  # not a comparison of `rr`s, as XLA may round two copies of one differently


class State(eqx.Module):
    latest: Vector  # the paper's x
    r: Vector  # unit·(b − Ax), by recurrence
    shadow: Vector  # r̂
    p: Vector
    v: Vector
    rho: Inexact[Array, ""]
    beta: Inexact[Array, ""]  # for the next step; zero after a breakdown
    omega: Inexact[Array, ""]
    rr: Scalar
    unit: Scalar
    best: _Best
    operator: _Operator
    first: Flag
    num_steps: Int[Array, ""]
    space: Space = eqx.field(static=True)

    @property
    def x(self) -> Vector:
        return vec.where(self.best.is_latest, self.latest, self.best.x)

    @property
    def status(self) -> Int[Array, ""]:
        return first_status(
            (~jnp.isfinite(self.rr) | ~jnp.isfinite(self.beta), Status.NON_FINITE),
            (self.rr < vec.epsilon(self.r) ** 4, Status.STAGNATED),
            (~self.first & (self.beta == 0), Status.BREAKDOWN),
        )


def init(M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Int[Array, ""]) -> State:
    unit = space.unit_scale(r)
    r = vec.scale(unit, r)
    # A restart must not meet the same breakdown again.
    shadow = vec.where(taken == 0, r, vec.scramble(vec.ones_like(r), taken))
    rr, rho = space.dot(r, r), space.scalar(shadow, r)
    one, yes = jnp.ones_like(rr), jnp.array(True)
    return State(
        latest=x,
        r=r,
        shadow=shadow,
        p=vec.zeros_like(r),
        v=vec.zeros_like(r),
        rho=rho,
        beta=jnp.zeros_like(rho),
        omega=jnp.zeros_like(rho),
        rr=rr,
        unit=unit,
        best=_Best(x, rr, is_latest=yes),
        operator=_Operator(one, one, complex_linear=yes, p_over_v=one),
        first=yes,
        num_steps=taken,
        space=space,
    )


def step(A: LinearMap, M: LinearMap | None, state: State) -> State:
    space, shadow = state.space, state.shadow

    # A step of BiCG.
    p = vec.axpy(state.beta, vec.axpy(-state.omega, state.v, state.p), state.r)
    y, v, operator = _first_product(A, M, p, state)
    sigma = space.scalar(shadow, v, operator.complex_linear)
    alpha = ratio(vec.real_unless(operator.complex_linear, state.rho), sigma, sigma != 0)
    s = vec.axpy(-alpha, v, state.r)

    # A step of least residual.
    z = s if M is None else vec.scale(operator.M_gain, M(s))
    t = A(z)
    omega, rr = _least_residual(s, t, operator, space)
    r = vec.axpy(-omega, t, s)

    best, back = _keep_best(state, rr)
    x = vec.axpy(back, vec.axpy(omega, z, vec.scale(alpha, y)), state.latest)
    rho = space.scalar(shadow, r, operator.complex_linear)
    beta = ratio(rho, sigma * omega, (alpha != 0) & (omega != 0))  # As α/ρ = 1/σ.
    return dataclasses.replace(
        state,
        latest=x,
        r=r,
        p=p,
        v=v,
        rho=rho,
        beta=beta,
        omega=omega,
        rr=rr,
        best=best,
        operator=operator,
        first=jnp.array(False),
        num_steps=state.num_steps + 1,
    )


def measure(old: State, new: State) -> Scalar:
    return new.operator.p_over_v


def _least_residual(
    s: Vector, t: Vector, operator: _Operator, space: Space
) -> tuple[Array, Scalar]:
    """ω, which minimises ‖s − ωt‖ unless that makes it too small, and that norm squared."""
    ss, ts = space.dot(s, s), space.scalar(t, s, operator.complex_linear)
    size, s_norm, t_norm = jnp.abs(ts), jnp.sqrt(ss), _norm(t, operator.A_gain, space)
    cosine = ratio(size, s_norm * t_norm, size > 0)
    used = jnp.where(t_norm > 0, jnp.maximum(cosine, _LEAST_COSINE), 0)
    sign = jnp.where(size > 0, jnp.sign(ts), 1)
    omega = vec.scale(ratio(used * s_norm, t_norm, t_norm > 0), sign)
    return omega, ss * jnp.maximum(1 - used * (2 * cosine - used), _CANCELLATION * vec.epsilon(s))


def _first_product(
    A: LinearMap, M: LinearMap | None, p: Vector, state: State
) -> tuple[Vector, Vector, _Operator]:
    """y = Mp and v = Ay. Some steps also examine the two operators with them."""
    first, space, known = state.first, state.space, state.operator
    y, M_gain = p, known.M_gain
    if M is not None:
        M_gain = scale_once(first, M_gain, y := M(p), space)
        y = vec.scale(M_gain, y)
    v = A(y)

    def AM(u: Vector) -> Vector:
        return A(u if M is None else vec.scale(M_gain, M(u)))

    linear = is_complex_linear(first, known.complex_linear, AM, p, v, space)
    due = first | (state.num_steps % _MEASURE_EVERY == 0)

    def measured() -> tuple[Scalar, Scalar]:
        gain = jnp.where(first, space.unit_scale(v), known.A_gain)
        p_over_v = jnp.sqrt(space.dot(p, p)) / _norm(v, gain, space)
        return gain, jnp.where(due, p_over_v, known.p_over_v)

    A_gain, p_over_v = loops.if_any(due, measured, (known.A_gain, known.p_over_v))
    return y, v, _Operator(M_gain, A_gain, linear, p_over_v)


def _norm(image: Vector, gain: Scalar, space: Space) -> Scalar:
    scaled = vec.scale(gain, image)
    return jnp.sqrt(space.dot(scaled, scaled)) * vec.reciprocal(gain)


def _keep_best(state: State, rr: Scalar) -> tuple[_Best, Scalar]:
    """Save the iterate, if it is the best and the next, with this `rr`, will not be. And 1/unit."""
    is_latest = rr <= state.best.rr
    # The update of x needs 1/unit, and so waits for this. Otherwise XLA copies x in every step.
    x, back = loops.in_place_if(
        state.best.is_latest & ~is_latest,
        lambda carry: (state.latest, jnp.abs(carry[1])),
        (state.best.x, vec.reciprocal(state.unit)),
    )
    return _Best(x, jnp.fmin(rr, state.best.rr), is_latest), back
