"""Restarted GMRES, for any A, with the preconditioner on the right.

Y. Saad and M. H. Schultz, GMRES: a generalized minimal residual algorithm for solving nonsymmetric
linear systems (1986). It keeps each z = Mv, as in Y. Saad, A flexible inner-outer preconditioned
GMRES algorithm (1993), so that x takes no further product.

    v₀ = r/β    zⱼ = Mvⱼ    Azⱼ = Σᵢ hᵢⱼ·vᵢ, with v₀ … vⱼ₊₁ orthonormal (Arnoldi)
    QH = R, by plane rotations    g = Qβe₀    x = x₀ + ZR⁻¹g    ‖b − Ax‖ = |gⱼ₊₁|
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from cgjax._jax import loops
from cgjax.core import stacks
from cgjax.core import vectors as vec
from cgjax.core.stacks import Geometry, Stack
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector, ratio
from cgjax.linear.probes import is_complex_linear, scale_once

_RESTART = 30  # The usual choice. The basis then costs about as much as thirty cheap products.
_FEW = 64  # With no more unknowns the whole basis is small, and GMRES cannot stagnate.
_ROUNDING = 4  # In ε: what is left of a vector that lies in the span of the basis.
_LEAST_GAIN = 1e-4  # Cycles that take a smaller share off the residual would never finish.


class _Cycle(NamedTuple):
    """The least-squares problem min ‖βe₀ − Hy‖ of the steps since the last restart."""

    beta: Scalar
    Q: Inexact[Array, "m+1 m+1"]  # the rotations so far, multiplied out
    R_inverse: Inexact[Array, "m m"]
    j: Int[Array, ""]

    @classmethod
    def new(cls, beta: Scalar, m: int, dtype: Any) -> "_Cycle":
        return cls(beta, jnp.eye(m + 1, dtype=dtype), jnp.zeros((m, m), dtype), jnp.int32(0))

    @property
    def g(self) -> Inexact[Array, " m+1"]:
        return vec.scale(self.beta, self.Q[:, 0])


class _Operator(NamedTuple):
    """What the first step finds out about A and M."""

    M_gain: Scalar  # a power of two, which keeps M's outputs in range
    A_gain: Scalar  # and the squares of A's
    complex_linear: Flag


class State(eqx.Module):
    x0: Vector  # as of the last restart
    v: Vector  # vⱼ
    V: Stack
    Z: Stack | None  # None without a preconditioner
    cycle: _Cycle
    rr: Scalar  # of unit·(b − Ax), by recurrence
    unit: Scalar
    operator: _Operator
    largest: Scalar  # ‖Az‖ so far
    length: Scalar  # of R⁻¹'s last column: that of a direction whose image has length 1
    status: Int[Array, ""]
    first: Flag
    num_steps: Int[Array, ""]
    space: Space = eqx.field(static=True)

    @property
    def x(self) -> Vector:
        y = _product(self.cycle.R_inverse, self.cycle.g[:-1])
        Z, zero = self.V if self.Z is None else self.Z, vec.zeros_like(self.x0)
        factor = self.operator.A_gain * vec.reciprocal(self.unit)
        return vec.axpy(factor, stacks.added(y, Z, self.cycle.j, zero), self.x0)

    @property
    def residual_norm(self) -> Scalar:
        return jnp.sqrt(self.rr) * vec.reciprocal(self.unit)


class GMRES(eqx.Module):
    """The recurrence, for one restart length."""

    restart: int = eqx.field(static=True, default=_RESTART)
    whole: bool = eqx.field(static=True, default=False)  # A cycle spans all the unknowns.
    HERMITIAN = DEFINITE = False

    @classmethod
    def for_size(cls, n: int, restart: int | None = None) -> "GMRES":
        if restart is None:
            restart = _FEW if vec.at_most(n, _FEW) else _RESTART
        return cls(max(n, 1), whole=True) if vec.at_most(n, restart) else cls(restart)

    @property
    def NAME(self) -> str:
        return "GMRES" if self.whole else f"GMRES({self.restart})"

    def init(self, M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Array) -> State:
        unit = space.unit_scale(r)
        r = vec.scale(unit, r)
        rr, dtype = space.dot(r, r), space.scalar(r, r).dtype
        beta, one, yes = jnp.sqrt(rr), jnp.ones_like(rr), jnp.array(True)
        return State(
            x0=x,
            v=vec.scale(ratio(1, beta, beta > 0), r),
            V=stacks.zeros(self.restart, r),
            Z=None if M is None else stacks.zeros(self.restart, r),
            cycle=_Cycle.new(beta, self.restart, dtype),
            rr=rr,
            unit=unit,
            operator=_Operator(one, one, complex_linear=yes),
            largest=jnp.zeros_like(rr),
            length=one,
            status=first_status((~jnp.isfinite(rr), Status.NON_FINITE)),
            first=yes,
            num_steps=taken,
            space=space,
        )

    def step(self, A: LinearMap, M: LinearMap | None, state: State) -> State:
        space, j, noise = state.space, state.cycle.j, _ROUNDING * vec.epsilon(state.v)
        z, w, operator = _products(A, M, state)
        V = stacks.with_row(state.V, j, state.v)
        Z = None if M is None else stacks.with_row(state.Z, j, z)

        orthogonalise = _twice_at_once if self.whole else _one_by_one
        w, h = orthogonalise(Geometry(space, operator.complex_linear), V, j, w, state.cycle.Q[0])
        below, above = jnp.sqrt(space.dot(w, w)), jnp.linalg.norm(h)
        below = jnp.where(below <= noise * above, 0, below)  # A lucky breakdown: x is exact.

        cycle, length = _with_column(state.cycle, h, below)
        largest = jnp.maximum(state.largest, jnp.hypot(above, below))
        finite = jnp.isfinite(largest)
        singular = finite & ~(noise * largest * length < 1)  # Then x stays where it is.
        cycle = vec.where(singular, state.cycle, cycle)
        state = dataclasses.replace(
            state,
            v=vec.scale(ratio(1, below, below > 0), w),
            V=V,
            Z=Z,
            cycle=cycle,
            rr=jnp.abs(stacks.row(cycle.g, cycle.j)) ** 2,
            operator=operator,
            largest=largest,
            length=jnp.where(singular, jnp.inf, length),
            status=first_status((~finite, Status.NON_FINITE), (singular, Status.BREAKDOWN)),
            first=jnp.array(False),
            num_steps=state.num_steps + 1,
        )
        return self._restarted_if_full(state)

    def measure(self, old: State, new: State) -> Scalar:
        return new.length

    def _restarted_if_full(self, state: State) -> State:
        def restart(carry: tuple) -> tuple:
            x0, v, old, status = carry
            x = dataclasses.replace(state, x0=x0, cycle=old).x
            # The residual is gₘ·Σᵢ Q̄ₘᵢ·vᵢ, which spares a product.
            c = jnp.sign(old.g[-1]) * old.Q[-1].conj()
            v = stacks.added(c, state.V, self.restart, vec.scale(c[-1], v))
            size = jnp.sqrt(state.space.dot(v, v))
            beta = jnp.abs(old.g[-1])
            stalled = beta > (1 - _LEAST_GAIN) * old.beta
            return (
                x,
                vec.scale(ratio(1, size, size > 0), v),
                _Cycle.new(beta * size, self.restart, c.dtype),
                first_status((stalled, Status.STAGNATED), otherwise=status),
            )

        carry = (state.x0, state.v, state.cycle, state.status)
        x0, v, cycle, status = loops.in_place_if(state.cycle.j == self.restart, restart, carry)
        return dataclasses.replace(state, x0=x0, v=v, cycle=cycle, status=status)


def _products(A: LinearMap, M: LinearMap | None, state: State) -> tuple[Vector, Vector, _Operator]:
    """z = Mv and Az, each times its gain."""
    first, space, z, (M_gain, A_gain, linear) = state.first, state.space, state.v, state.operator
    if M is not None:
        M_gain = scale_once(first, M_gain, z := M(z), space)
        z = vec.scale(M_gain, z)
    A_gain = scale_once(first, A_gain, w := A(z), space)
    linear = is_complex_linear(first, linear, A, z, w, space)
    return z, vec.scale(A_gain, w), _Operator(M_gain, A_gain, linear)


def _one_by_one(geometry: Geometry, V: Stack, j: Array, w: Vector, like: Array) -> tuple:
    """Arnoldi's step by modified Gram-Schmidt, which reads only the rows up to j: w and h."""

    def project_out(i: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        (w, h), v = carry, stacks.row(V, i)
        overlap = geometry.space.scalar(v, w, geometry.complex_linear)
        return vec.axpy(-overlap, v, w), stacks.with_row(h, i, overlap)

    return loops.repeat(j + 1, project_out, (w, jnp.zeros_like(like)))


def _twice_at_once(geometry: Geometry, V: Stack, j: Array, w: Vector, like: Array) -> tuple:
    """By classical Gram-Schmidt, twice. A whole basis would otherwise lose its orthogonality at the
    rounding floor, and make A look singular.
    """
    used, h = jnp.arange(len(like) - 1, dtype=j.dtype) <= j, jnp.zeros_like(like)
    for _ in range(2):
        overlaps = jnp.where(used, geometry.inner(V, w), 0)
        w, h = vec.sub(w, stacks.combined(overlaps, V)), h + jnp.pad(overlaps, (0, 1))
    return w, h


def _with_column(cycle: _Cycle, h: Array, below: Scalar) -> tuple[_Cycle, Scalar]:
    """Rotate H's new column, `h` and then `below`, into R. Also the length of R⁻¹'s new column."""
    beta, Q, R_inverse, j = cycle
    column, index = _product(Q, h), jnp.arange(len(h), dtype=j.dtype)
    diagonal = jnp.hypot(jnp.abs(top := stacks.row(column, j)), below)
    inverse = ratio(1, diagonal, diagonal > 0)
    c, s = vec.promoted(vec.scale(inverse, top), inverse * below)
    upper, lower = stacks.row(Q, j), (index == j + 1).astype(Q.dtype)
    Q = jnp.where((index == j)[:, None], (c.conj() * upper + s * lower)[None], Q)
    Q = jnp.where((index == j + 1)[:, None], (c * lower - s * upper)[None], Q)
    p = vec.scale(inverse, jnp.where(index[:-1] == j, 1, -_product(R_inverse, column[:-1])))
    R_inverse = jnp.where((index[:-1] == j)[None], p[:, None], R_inverse)
    return _Cycle(beta, Q, R_inverse, j + 1), jnp.where(diagonal > 0, jnp.linalg.norm(p), jnp.inf)


def _product(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)
