"""MINRES, for a Hermitian A of any signs. It minimises the residual in the norm of a definite M.

C. C. Paige and M. A. Saunders, Solution of sparse indefinite systems of linear equations (1975).

    Lanczos      u′ = Az/β − (α/β)u − (β/β_old)u_old    z′ = Mu′    β′² = ⟨u′, z′⟩
    QR           a rotation (c, s) turns the new column (β, α, β′) into (ε, δ, γ)
    direction    w′ = (z/β − δw − εw_old) / γ
    iterate      x′ = x + cφ·w′    φ′ = sφ
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector, ratio
from cgjax.linear.probes import scale_once

NAME, HERMITIAN, DEFINITE = "MINRES", True, False


class _Lanczos(NamedTuple):
    u: Vector  # the last Lanczos vector, times β
    u_old: Vector  # the one before, times its next coefficient: XLA would copy a bare one
    z: Vector  # M_gain·Mu, or None without a preconditioner
    beta_squared: Scalar
    A_gain: Scalar  # powers of two, which keep the squares in range
    M_gain: Scalar


class _QR(NamedTuple):
    """The QR factorisation of the Lanczos matrix, as far as its next column needs it."""

    c: Scalar  # the last rotation
    s: Scalar
    delta: Scalar  # the next column above its diagonal, before that rotation acts on it
    epsilon: Scalar
    phi: Scalar  # the residual, in the norm of M


class _Condition(NamedTuple):
    """Bounds on ‖R‖ and ‖R⁻¹‖, whose product estimates the condition number of MA.

    The directions are the columns of R⁻¹ in the Lanczos basis. In the plane that they span, the
    last two are (length, 0) and (along, across).
    """

    largest: Scalar  # of the entries of R
    length: Scalar
    along: Scalar
    across: Scalar

    def with_column(self, epsilon: Scalar, delta: Scalar, gamma: Scalar) -> "_Condition":
        along = -delta * self.length - epsilon * self.along
        across = jnp.sqrt(1 + (epsilon * self.across) ** 2)
        norm = jnp.sqrt(along**2 + across**2)
        largest = jnp.maximum(self.largest, jnp.maximum(gamma, jnp.abs(delta)))
        old = (self.length * along / norm, self.length * across / norm)
        return _Condition(largest, norm * (1 / gamma), *old)

    def times(self, eps: float) -> Scalar:
        return eps * self.largest * self.length


class State(eqx.Module):
    x_old: Vector  # Adding the last step at once would make XLA compute w twice.
    step_length: Scalar  # along w
    w: Vector
    w_old: Vector  # times ε, its next coefficient
    lanczos: _Lanczos
    qr: _QR
    condition: _Condition
    r: Vector  # unit·(b − Ax) by recurrence. None without a preconditioner, as φ is then its norm.
    rr: Scalar
    unit: Scalar
    first: Flag
    num_steps: Int[Array, ""]
    space: Space = eqx.field(static=True)

    @property
    def x(self) -> Vector:
        return vec.axpy(self.step_length, self.w, self.x_old)

    @property
    def status(self) -> Int[Array, ""]:
        square, eps = self.lanczos.beta_squared, vec.epsilon(self.w)
        indefinite = (square < 0) | (self.first & (square == 0))
        return first_status(
            (~jnp.isfinite(self.rr) | ~jnp.isfinite(square), Status.NON_FINITE),
            (self.rr < eps**4, Status.STAGNATED),
            (indefinite, Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE),
            ((square == 0) | (self.condition.times(eps) > 1), Status.BREAKDOWN),
        )


def init(M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Int[Array, ""]) -> State:
    unit = space.unit_scale(r)
    r = vec.scale(unit, r)
    rr = space.dot(r, r)
    zero, one, zeros = jnp.zeros_like(rr), jnp.ones_like(rr), vec.zeros_like(r)
    z, beta_squared, M_gain = None, rr, one
    if M is not None:
        M_gain = space.unit_scale(z := M(r))
        z = vec.scale(M_gain, z)
        beta_squared = space.dot(r, z)
    return State(
        x_old=x,
        step_length=zero,
        w=zeros,
        w_old=zeros,
        lanczos=_Lanczos(r, zeros, z, beta_squared, one, M_gain),
        qr=_QR(c=-one, s=zero, delta=zero, epsilon=zero, phi=jnp.sqrt(jnp.abs(beta_squared))),
        condition=_Condition(zero, zero, zero, zero),
        r=None if M is None else r,
        rr=rr,
        unit=unit,
        first=jnp.array(True),
        num_steps=taken,
        space=space,
    )


def step(A: LinearMap, M: LinearMap | None, state: State) -> State:
    old, space = state.qr, state.space
    z, beta = (
        state.lanczos.u if M is None else state.lanczos.z,
        jnp.sqrt(state.lanczos.beta_squared),
    )
    lanczos, alpha, next_beta = _lanczos_step(A, M, z, beta, state)

    # Apply the last rotation to the new column, and find the one that removes β′ from it.
    delta, diagonal = old.c * old.delta + old.s * alpha, old.s * old.delta - old.c * alpha
    gamma = jnp.sqrt(diagonal**2 + next_beta**2)
    condition = state.condition.with_column(old.epsilon, delta, gamma)
    # Along a direction that A annihilates, or with an indefinite M, x stays where it is.
    valid = (lanczos.beta_squared >= 0) & (condition.times(vec.epsilon(z)) <= 1)
    over_gamma = ratio(1, gamma, valid)
    c, s = diagonal * over_gamma, jnp.where(valid, next_beta * over_gamma, 1)
    qr = _QR(c, s, delta=-old.c * next_beta, epsilon=old.s * next_beta, phi=s * old.phi)

    w = vec.sub(vec.axpy(-delta, state.w, vec.scale(1 / beta, z)), state.w_old)
    r, rr = None, qr.phi**2
    if M is not None:
        r = vec.axpy(-c * old.phi * over_gamma, lanczos.u, vec.scale(s * s, state.r))
        rr = space.dot(r, r)
    return dataclasses.replace(
        state,
        x_old=state.x,
        step_length=c * old.phi * (lanczos.A_gain * vec.reciprocal(state.unit)),
        w=vec.scale(over_gamma, w),
        w_old=vec.scale(qr.epsilon, state.w),
        lanczos=lanczos,
        qr=qr,
        condition=condition,
        r=r,
        rr=rr,
        first=jnp.array(False),
        num_steps=state.num_steps + 1,
    )


def _lanczos_step(
    A: LinearMap, M: LinearMap | None, z: Vector, beta: Scalar, state: State
) -> tuple[_Lanczos, Scalar, Scalar]:
    """The next vectors, α and β′."""
    old, space, Az = state.lanczos, state.space, A(z)
    A_gain = scale_once(state.first, old.A_gain, Az, space)
    u = vec.sub(vec.scale(1 / beta, vec.scale(A_gain, Az)), old.u_old)
    alpha = space.dot(z, u) / beta
    u = vec.axpy(-alpha / beta, old.u, u)
    Mu = None if M is None else vec.scale(old.M_gain, M(u))
    square = space.dot(u, u if M is None else Mu)
    next_beta = jnp.sqrt(jnp.abs(square))
    u_old = vec.scale(next_beta / beta, old.u)
    return _Lanczos(u, u_old, Mu, square, A_gain, old.M_gain), alpha, next_beta


def measure(old: State, new: State) -> Scalar:
    """A maps each direction to a vector of length 1."""
    return new.condition.length
