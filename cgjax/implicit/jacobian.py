"""Solves with the Jacobian of a root: one refinement, round at most two recurrences."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import loops
from cgjax._jax.closure import Closure
from cgjax._jax.transposition import adjoint_of, linear_solve, linearize
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.implicit.optimality import Rule
from cgjax.linear.controls import Settings
from cgjax.linear.derivative import Inverse, report
from cgjax.linear.krylov import bicgstab, minres, recurrence
from cgjax.linear.krylov.gmres import GMRES
from cgjax.linear.krylov.run import Corrector, Goal, corrected, either, run
from cgjax.linear.probes import differ
from cgjax.linear.problem import Problem
from cgjax.linear.solution import Solution

_SMALL = 128  # With no more unknowns GMRES keeps its whole basis, and so solves any regular system.
# Otherwise BiCGStab and MINRES take turns. Each stops after so many steps that do not halve its
# residual: enough to cross the plateau of advection on a small grid.
_PATIENCE = 64
_MORE_PATIENCE = 4  # With each turn. All the earlier ones then cost a third of the last.
_TURNS = 4  # The last has no limit.
_CUT_SHORT = 0.5  # A run that the step limit stops with more of its residual left has stalled.
_ALIGNED = 0.5  # A smaller cosine between v and JJᴴMv shows no preconditioner for JJᴴ.

_GENERAL = (
    "The derivative of a root needs a solve with its Jacobian, whose settings are `adjoint=`.",
    "That may be singular or ill-conditioned.",
    "Try a `{preconditioner}=`.",
    "Or pass `{damping}=`, or your own `{linear_solver}=`.",
)
_IN_TURNS = (*_GENERAL, "MINRES, on that or its normal equations, took turns with BiCGStab.")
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
            return Inverse(M, settings, None, minres, _minres_then_cg)(J, v)
        if vec.at_most(n := vec.size(v), _SMALL) and M is None and not settings.truncate:
            return Inverse(M, settings, None, GMRES.for_size(n, n), context=_GENERAL)(J, v)
        if not settings.truncate:  # There are steps for each of the two methods.
            steps = 2 * jnp.minimum(settings.max_steps, jnp.iinfo(jnp.int32).max // 2)
            settings = dataclasses.replace(settings, max_steps=steps)
        return Inverse(M, settings, None, bicgstab, _in_turns, _IN_TURNS)(J, v)


def _minres_then_cg(problem: Problem) -> Corrector:
    """Near the limit of the precision, CG may solve a definite system that MINRES cannot."""
    J, M, *_ = problem.system
    first, second = (functools.partial(corrected, by, J, M) for by in (minres, recurrence))

    def correct(goal: Goal, way: Array, carry: None) -> tuple:
        return either(way == 0, first, second, goal, carry)

    return Corrector(correct, 2)


def _in_turns(problem: Problem) -> Corrector:
    """MINRES goes first if J is Hermitian. Else it solves JJᴴy = r, and the correction is Jᴴy.

    The residual of that is J's own, and on a rotation it takes one step.
    """
    J, M, b, *_ = problem.system
    JH, v = adjoint_of(J, b), vec.scramble(vec.ones_like(b))
    gain = vec.reciprocal(vec.max_abs(JHv := JH(v)))  # Or the square would leave float32's range.
    hermitian, direct = jnp.array(False), jnp.array(True)
    if M is None:  # MINRES would need it to be definite.
        hermitian = ~differ(J(v), JHv, problem.settings.rtol)
    else:
        direct = _inverts_once(M, J, JH, b)

    def by_minres(normal: Flag, goal: Goal) -> tuple:
        weights, factor = goal.weights, gain
        if weights is not None:
            factor = jnp.where(weights.wanted, 1, gain)
            weights = weights._replace(left=weights.right, right=weights.left)
        A, AH = goal.evened(J), goal._replace(weights=weights).evened(JH)

        def lifted(y: Vector) -> Vector:
            return vec.where(normal, loops.if_any(normal, lambda: vec.scale(factor, AH(y)), y), y)

        definite = None if M is None else lambda r: vec.where(direct, r, M(r))
        end, ran = run(minres, lambda y: A(lifted(y)), definite, goal)
        condition = jnp.sqrt(ran.condition)
        return (
            lifted(end.x),
            ran._replace(condition=jnp.where(normal, condition, ran.condition)),
            None,
        )

    def correct(goal: Goal, way: Array, carry: None) -> tuple:
        turn, normal = way // 2, ~hermitian | (way > 0)
        patient = (turn >= _TURNS - 1) | ~normal | ~direct
        patience = jnp.where(patient, goal.max_steps, _PATIENCE * _MORE_PATIENCE**turn)
        wants_minres = ((way % 2 == 0) == hermitian) | ~direct
        ways = (functools.partial(by_minres, normal), functools.partial(corrected, bicgstab, J, M))
        e, ran, _ = either(wants_minres, *ways, goal._replace(patience=patience), carry)
        # If the first way stalls, the second gets all the steps, however few those are.
        stalled = (way == 0) & (ran.status == Status.MAX_STEPS) & (ran.least > _CUT_SHORT)
        return (
            e,
            ran._replace(num_steps=jnp.where(stalled, goal.num_steps, ran.num_steps)),
            carry,
        )

    return Corrector(correct, 2 * _TURNS)


def _inverts_once(M: LinearMap, J: LinearMap, JH: LinearMap, like: Vector) -> Flag:
    """Whether M is nearer to a multiple of J⁻¹ than to one of (JJᴴ)⁻¹, by one probe."""
    v = vec.scramble(vec.ones_like(like))

    def unit(u: Vector) -> Vector:
        return vec.scale(vec.unit_scale(u), u)

    def cosine(u: Vector) -> Scalar:
        return jnp.abs(vec.inner(v, u := unit(J(u)))) / vec.norm(u)

    Mv = unit(M(v))
    return ~(cosine(unit(JH(Mv))) > jnp.maximum(cosine(Mv), _ALIGNED * vec.norm(v)))


def _theirs(linear_solver: Callable, settings: Settings, J: LinearMap, b: Vector) -> Vector:
    x = linear_solver(J, b)
    arguments.check_like("The output of `linear_solver`", x, "`x_star`", b)
    # Its tolerance is unknown to us, so by default catch only a clear failure.
    rtol = jnp.where(settings.by_default, jnp.maximum(100 * settings.rtol, 1e-4), settings.rtol)
    norm, tolerance = vec.norm(vec.sub(b, J(x))), jnp.maximum(rtol * vec.norm(b), settings.atol)
    status = first_status((norm <= tolerance, Status.CONVERGED), otherwise=Status.MAX_STEPS)
    sol = Solution(status, vec.cast_like(x, b), jnp.zeros_like(status), norm, tolerance, norm)
    return report(sol, settings, _THEIRS).x
