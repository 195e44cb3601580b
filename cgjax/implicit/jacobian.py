"""Solves with the Jacobian of a root: by the quickest method that suits it, or else by others."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax._jax.closure import Closure
from cgjax._jax.transposition import adjoint_of, linear_solve, linearize
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.implicit.optimality import Rule
from cgjax.linear.controls import Settings
from cgjax.linear.driver import derivative
from cgjax.linear.driver.drive import drive
from cgjax.linear.driver.solution import Solution
from cgjax.linear.driver.system import System
from cgjax.linear.krylov import bicgstab, minres
from cgjax.linear.krylov.gmres import GMRES
from cgjax.linear.probes import is_asymmetric

# BiCGStab, the normal equations and GMRES take turns until one converges. Each stops after so many
# steps that do not halve its residual: enough to cross the plateau of advection on a small grid.
_PATIENCE = 64
_MORE_PATIENCE = 4  # With each turn. All the earlier ones then cost a third of the last.
_CUT_SHORT = 0.5  # A truncated solve that leaves more of its residual has stalled.
_ALIGNED = 0.5  # A smaller cosine between v and JJᴴMv shows no preconditioner for JJᴴ.

_GENERAL = (
    "The derivative of a root needs a solve with its Jacobian, whose settings are `adjoint=`.",
    "That may be singular or ill-conditioned.",
    "Try a `{preconditioner}=`.",
    "Or pass `{damping}=`, or your own `{linear_solver}=`.",
    "BiCGStab, CG on the normal equations and GMRES all failed, and",
)
_THEIRS = ("The answer of `linear_solver` misses the tolerance of `adjoint=`, as if it were ours:",)


class InvertJacobian(eqx.Module):
    rule: Rule
    symmetric: bool = eqx.field(static=True)
    linear_solver: Callable | None = eqx.field(static=True)

    def __call__(self, residual: Closure, x: Vector, v: Vector) -> Vector:
        J, (M, _, settings) = self.rule.damped(linearize(residual, x)[1]), self.rule
        if self.linear_solver is not None:
            theirs = functools.partial(_theirs, self.linear_solver, settings)
            return linear_solve(J, v, theirs, theirs)
        if self.symmetric:
            return derivative.hermitian_solve(J, M, v, functools.partial(_hermitian, settings))
        return derivative.general_solve(J, M, v, functools.partial(_general, settings))


def _hermitian(settings: Settings, system: System, unverified: bool) -> Vector:
    """MINRES. Near the limit of the precision, CG may solve a definite system that it cannot."""
    first = drive(system, None, settings, method=minres)
    solve = functools.partial(drive, system, None)
    last = _attempt(first, ~_serves(first, system, settings), solve, settings)
    sol = vec.where(_serves(last, system, settings), last, first)
    sol = derivative.diagnose_symmetry(sol, system, settings, unverified)
    return derivative.report(sol, settings, derivative.IN_DERIVATIVE).x


def _general(settings: Settings, J: LinearMap, M: LinearMap | None, b: Vector) -> Vector:
    system, JH, norm = System(J, M, b), adjoint_of(J, b), vec.norm(b)
    running, direct = jnp.int32(Status.RUNNING.value), jnp.array(True)
    sol = Solution(running, vec.zeros_like(b), jnp.int32(0), norm, norm, None, _method="the last")
    if M is None:  # MINRES would need it to be definite.
        by_minres = functools.partial(drive, system, None, method=minres)
        sol = _attempt(sol, ~is_asymmetric(J, b, settings.rtol), by_minres, settings)
    else:
        direct = _inverts_once(M, J, JH, b)

    solvers = [
        functools.partial(drive, system, None, method=bicgstab),
        functools.partial(_normal_equations, system, JH),  # On a rotation it takes one step.
        functools.partial(drive, system, None, method=GMRES.for_size(vec.size(b))),
    ]

    def turn(carry: tuple) -> tuple:
        sol, patience, hopeful, _ = carry
        for k, solve in enumerate(solvers):
            wanted = hopeful[k] & ~_serves(sol, system, settings)
            limit = jnp.where(hopeful.sum() > 1, patience, settings.max_steps)
            sol = _attempt(sol, wanted, solve, settings, limit)
            impatient = (sol.status == Status.MAX_STEPS) & (sol.num_steps < settings.max_steps)
            hopeful = hopeful.at[k].set(wanted & impatient)
        more = jnp.minimum(patience, settings.max_steps // _MORE_PATIENCE + 1) * _MORE_PATIENCE
        return sol, more, hopeful, hopeful.any() & ~_serves(sol, system, settings)

    start = (sol, jnp.int32(_PATIENCE), jnp.stack([direct, True, direct]), jnp.array(True))
    sol = loops.while_loop(lambda carry: carry[3], turn, start)[0]
    return derivative.report(sol, settings, _GENERAL).x


def _serves(sol: Solution, system: System, settings: Settings) -> Flag:
    if not settings.truncate:
        return sol.converged
    cut = (sol.status == Status.MAX_STEPS) & (sol.num_steps >= settings.max_steps)
    return sol.converged | (cut & (sol.residual_norm <= _CUT_SHORT * vec.norm(system.b)))


def _attempt(
    old: Solution,
    wanted: Flag,
    solve: Callable[[Settings], Solution],
    settings: Settings,
    patience: Int[Array, ""] | None = None,
) -> Solution:
    """Where it is `wanted`, the outcome of another solve from zero, with the better x."""
    steps = jnp.where(
        wanted, settings.max_steps, 0
    )  # Under `vmap`, the other systems take no steps.
    settings = dataclasses.replace(settings, max_steps=steps, patience=patience)
    new = loops.if_any(
        wanted, lambda: dataclasses.replace(solve(settings), _method=old._method), old
    )
    worse = ~new.converged & (old.num_steps > 0) & (old.residual_norm < new.residual_norm)
    x, norm = vec.where(worse, (old.x, old.residual_norm), (new.x, new.residual_norm))
    return vec.where(wanted, dataclasses.replace(new, x=x, residual_norm=norm), old)


def _inverts_once(M: LinearMap, J: LinearMap, JH: LinearMap, like: Vector) -> Flag:
    """Whether M is nearer to a multiple of J⁻¹ than to one of (JJᴴ)⁻¹, by one probe."""
    v = vec.scramble(vec.ones_like(like))

    def unit(u: Vector) -> Vector:
        return vec.scale(vec.unit_scale(u), u)

    def cosine(u: Vector) -> Scalar:
        return jnp.abs(vec.inner(v, u := unit(J(u)))) / vec.norm(u)

    Mv = unit(M(v))
    return ~(cosine(unit(JH(Mv))) > jnp.maximum(cosine(Mv), _ALIGNED * vec.norm(v)))


def _normal_equations(system: System, JH: LinearMap, settings: Settings) -> Solution:
    """x = Jᴴy with JJᴴy = b, whose residual is that of Jx = b itself."""
    J, M, b, *_ = system
    # Once on each side, or the square would leave float32's range.
    gain = vec.reciprocal(vec.max_abs(JH(vec.scale(vec.reciprocal(vec.max_abs(b)), b))))
    gain = jnp.where(vec.max_abs(b) > 0, gain, 1)
    sol = drive(System(lambda y: J(vec.scale(gain, JH(y))), M, b), None, settings)
    return dataclasses.replace(sol, x=vec.scale(gain, JH(sol.x)))


def _theirs(linear_solver: Callable, settings: Settings, J: LinearMap, b: Vector) -> Vector:
    x = linear_solver(J, b)
    arguments.check_like("The output of `linear_solver`", x, "`x_star`", b)
    # Its tolerance is unknown to us, so by default catch only a clear failure.
    rtol = jnp.where(settings.by_default, jnp.maximum(100 * settings.rtol, 1e-4), settings.rtol)
    norm, tolerance = vec.norm(vec.sub(b, J(x))), jnp.maximum(rtol * vec.norm(b), settings.atol)
    status = first_status((norm <= tolerance, Status.CONVERGED), otherwise=Status.MAX_STEPS)
    sol = Solution(status, vec.cast_like(x, b), jnp.zeros_like(status), norm, tolerance, None)
    return derivative.report(sol, settings, _THEIRS).x
