"""MINRES, for a Hermitian A of any signs: Lanczos, and a QR factorisation by rotations.

C. C. Paige and M. A. Saunders, Solution of sparse indefinite systems of linear equations (1975).

It minimises the residual in the norm of M, which must be positive definite.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.result import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector, ratio
from cgjax.linear.probes import gauge

NAME, HERMITIAN, DEFINITE = "MINRES", True, False


class _Factor(NamedTuple):
    """The QR factorisation of the Lanczos matrix, as far as the next column needs it."""

    c: Scalar  # the last rotation
    s: Scalar
    delta: Scalar  # the next column, above its diagonal
    epsilon: Scalar
    phi: Scalar  # the residual, in the norm of M


class _Lengths(NamedTuple):
    """The last two directions in the plane that they span: (last, 0) and (along, across)."""

    last: Scalar
    along: Scalar
    across: Scalar

    def extend(self, delta: Scalar, epsilon: Scalar, inverse: Scalar) -> "_Lengths":
        along, across = -delta * self.last - epsilon * self.along, epsilon * self.across
        across = jnp.sqrt(1 + across**2)
        length = jnp.sqrt(along**2 + across**2)
        return _Lengths(length * inverse, self.last * along / length, self.last * across / length)


class State(eqx.Module):
    """Older vectors are kept times their next coefficient: XLA would copy bare ones three times."""

    before: Vector  # x before the last step, as adding that at once would compute w twice
    r: Vector  # unit·(b − Ax) by recurrence, or None without a preconditioner
    u: tuple[Vector, Vector]  # the last two Lanczos vectors, each times the last β
    z: Vector  # M_gain·Mu for the last, or None without a preconditioner
    w: tuple[Vector, Vector]  # the last two directions, the older times ε
    move: Scalar  # along the last direction
    square: Scalar  # β²
    factor: _Factor
    lengths: _Lengths
    largest: Scalar  # of the entries of R, which is about ‖MA‖
    rr: Scalar
    unit: Scalar
    A_gain: Scalar
    M_gain: Scalar
    fresh: Flag
    num_steps: Int[Array, ""]
    space: Space = eqx.field(static=True)

    @property
    def x(self) -> Vector:
        return vec.axpy(self.move, self.w[1], self.before)

    @property
    def status(self) -> Int[Array, ""]:
        square, eps = self.square, vec.epsilon(self.before)
        return first_status(
            (~jnp.isfinite(self.rr) | ~jnp.isfinite(square), Status.NON_FINITE),
            (self.rr < eps**4, Status.STAGNATED),
            (
                (square < 0) | (self.fresh & (square == 0)),
                Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE,
            ),
            ((square == 0) | (eps * self.largest * self.lengths.last > 1), Status.BREAKDOWN),
        )


def init(M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Int[Array, ""]) -> State:
    unit = space.unit_scale(r)
    r = vec.scale(unit, r)
    rr = space.dot(r, r)
    zero, one, zeros = jnp.zeros_like(rr), jnp.ones_like(rr), vec.zeros_like(r)
    z, square, gain = None, rr, one
    if M is not None:
        gain = space.unit_scale(z := M(r))
        z = vec.scale(gain, z)
        square = space.dot(r, z)
    vectors = (x, None if M is None else r, (zeros, r), z, (zeros, zeros))
    factor = _Factor(-one, zero, zero, zero, jnp.sqrt(jnp.abs(square)))
    lanczos = (zero, square, factor, _Lengths(zero, zero, zero), zero)
    return State(*vectors, *lanczos, rr, unit, one, gain, jnp.array(True), taken, space)


def step(A: LinearMap, M: LinearMap | None, state: State) -> State:
    (u_old, u), space, old = state.u, state.space, state.factor
    z, beta = u if M is None else state.z, jnp.sqrt(state.square)
    Az = A(z)
    gain = gauge(state.fresh, state.A_gain, Az, space)
    y = vec.sub(vec.scale(1 / beta, vec.scale(gain, Az)), u_old)
    alpha = space.dot(z, y) / beta
    y = vec.axpy(-alpha / beta, u, y)
    My = None if M is None else vec.scale(state.M_gain, M(y))
    square = space.dot(y, y if M is None else My)
    below = jnp.sqrt(jnp.abs(square))

    delta, diagonal = old.c * old.delta + old.s * alpha, old.s * old.delta - old.c * alpha
    gamma = jnp.sqrt(diagonal**2 + below**2)
    largest = jnp.maximum(state.largest, jnp.maximum(gamma, jnp.abs(delta)))
    lengths = state.lengths.extend(delta, old.epsilon, 1 / gamma)
    # Along a direction that A annihilates, or with an indefinite M, x stays where it is.
    valid = (square >= 0) & (vec.epsilon(u) * largest * lengths.last <= 1)
    inverse = ratio(1, gamma, valid)
    c, s = diagonal * inverse, jnp.where(valid, below * inverse, 1)
    w = vec.sub(vec.axpy(-delta, state.w[1], vec.scale(1 / beta, z)), state.w[0])
    w = vec.scale(inverse, w)
    move = c * old.phi * (gain * vec.reciprocal(state.unit))

    factor = _Factor(c, s, -old.c * below, old.s * below, s * old.phi)
    r = None if M is None else vec.axpy(-c * old.phi * inverse, y, vec.scale(s * s, state.r))
    rr = factor.phi**2 if M is None else space.dot(r, r)
    lanczos = (move, square, factor, lengths, largest)
    rest: tuple = (rr, state.unit, gain, state.M_gain, jnp.array(False), state.num_steps + 1, space)
    u_old, w_old = vec.scale(below / beta, u), vec.scale(factor.epsilon, state.w[1])
    return State(state.x, r, (u_old, y), My, (w_old, w), *lanczos, *rest)


def measure(old: State, new: State) -> Scalar:
    """A maps each direction to a vector of length 1."""
    return new.lengths.last
