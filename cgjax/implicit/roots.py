"""Derivatives of roots and fixed points, whose Jacobian need not be symmetric."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from cgjax.core import arguments, parameters
from cgjax.core import vectors as vec
from cgjax.core.closure import Closure
from cgjax.core.failure import OnFailure
from cgjax.core.linearity import adjoint_of, linear_solve, linearize
from cgjax.core.result import Status, first_status
from cgjax.core.vectors import LinearMap, Vector
from cgjax.implicit.optimality import Rule, differentiable
from cgjax.linear.engine.derivative import IN_DERIVATIVE, derivative_solve, report
from cgjax.linear.engine.driver import drive
from cgjax.linear.engine.solution import Solution
from cgjax.linear.engine.system import System
from cgjax.linear.settings import Adjoint

_NORMAL = (
    "The derivative of a root goes through the normal equations of its Jacobian, with the settings "
    "of `adjoint=`. If the Jacobian is singular or ill-conditioned, pass `damping=` or a "
    "`linear_solver=` such as GMRES. "
)
_THEIRS = "The answer of `linear_solver` misses the `rtol` of `adjoint=`, as if it were ours: "


def root(
    residual: Callable,
    x_star: Any,
    args: Any = (),
    *,
    tol: ArrayLike | None = None,
    damping: ArrayLike = 0.0,
    symmetric: bool = False,
    linear_solver: Callable[[LinearMap, Vector], Vector] | None = None,
    preconditioner: Any = None,
    adjoint: Adjoint | None = None,
    on_failure: OnFailure = "raise",
) -> Any:
    """Return `x_star`, where `residual(x_star, *args)` is zero, with the root's derivatives.

    By default they come from CG on the normal equations, which squares the condition number.

    Args:
        symmetric: Whether the Jacobian is symmetric positive definite, so that plain CG serves.
        linear_solver: Your own `solve(matvec, b) -> x` instead. Its true residual is checked.
        preconditioner: It approximates the inverse of what CG solves with: J if `symmetric`,
            else JᴴJ and JJᴴ.

    The rest are as for `argmin`.

    Example:
        >>> import jax, cgjax
        >>> cube_root = lambda a: cgjax.implicit.root(lambda x: x**3 - a, 2.0)
        >>> print(f"{12 * jax.grad(cube_root)(8.0):.4f}")
        1.0000
    """
    inputs = (residual, parameters.as_args(args), False, *_solver(symmetric, linear_solver))
    return differentiable(_build, inputs, x_star, tol, damping, preconditioner, adjoint, on_failure)


def fixed_point(
    step: Callable,
    x_star: Any,
    args: Any = (),
    *,
    tol: ArrayLike | None = None,
    damping: ArrayLike = 0.0,
    symmetric: bool = False,
    linear_solver: Callable[[LinearMap, Vector], Vector] | None = None,
    preconditioner: Any = None,
    adjoint: Adjoint | None = None,
    on_failure: OnFailure = "raise",
) -> Any:
    """Return `x_star`, which equals `step(x_star, *args)`, with the fixed point's derivatives.

    It is `root` for the residual x − step(x), and the options speak of that residual.
    """
    inputs = (step, parameters.as_args(args), True, *_solver(symmetric, linear_solver))
    return differentiable(_build, inputs, x_star, tol, damping, preconditioner, adjoint, on_failure)


def _solver(symmetric: Any, linear_solver: Any) -> tuple[bool, Callable | None]:
    arguments.check_flag("symmetric", symmetric)
    if linear_solver is not None and not callable(linear_solver):
        raise TypeError("`linear_solver` must be a function `solve(matvec, b)` that returns x.")
    return bool(symmetric), linear_solver


def _build(
    x: Vector,
    rest: Any,
    fun: Callable,
    args: tuple,
    is_step: bool,
    symmetric: bool,
    linear_solver: Callable | None,
) -> tuple:
    name = "step" if is_step else "residual"
    traced = parameters.trace_residual(name, fun, x, rest, args, is_step)
    return traced, _InvertJacobian, symmetric, linear_solver


class _InvertJacobian(eqx.Module):
    rule: Rule
    symmetric: bool = eqx.field(static=True)
    linear_solver: Callable | None = eqx.field(static=True)

    def __call__(self, residual: Closure, x: Vector, v: Vector) -> Vector:
        J = self.rule.damped(linearize(residual, x)[1])
        if self.symmetric and self.linear_solver is None:
            return derivative_solve(J, self.rule.M, v, self.rule.settings, IN_DERIVATIVE)
        solver = self._normal_equations if self.linear_solver is None else self._theirs
        return linear_solve(J, v, solver, solver)

    def _normal_equations(self, J: LinearMap, b: Vector) -> Vector:
        """x = Jᴴy with JJᴴy = b, whose residual is that of Jx = b itself."""
        JH = adjoint_of(J, b)
        # Once on each side, or the square would leave float32's range.
        gain = vec.reciprocal(vec.max_abs(JH(vec.scale(vec.reciprocal(vec.max_abs(b)), b))))
        gain = jnp.where(vec.max_abs(b) > 0, gain, 1)

        def normal(y: Vector) -> Vector:
            return J(vec.scale(gain, JH(y)))

        sol = drive(System(normal, self.rule.M, b), None, self.rule.settings)
        return vec.scale(gain, JH(report(sol, self.rule.settings, _NORMAL).x))

    def _theirs(self, J: LinearMap, b: Vector) -> Vector:
        assert self.linear_solver is not None
        settings, x = self.rule.settings, self.linear_solver(J, b)
        arguments.check_like("The output of `linear_solver`", x, "`x_star`", b)
        # Its tolerance is unknown to us, so by default catch only a clear failure.
        rtol = jnp.where(settings.by_default, jnp.maximum(100 * settings.rtol, 1e-4), settings.rtol)
        norm, tolerance = vec.norm(vec.sub(b, J(x))), jnp.maximum(rtol * vec.norm(b), settings.atol)
        status = first_status((norm <= tolerance, Status.CONVERGED), otherwise=Status.MAX_STEPS)
        sol = Solution(status, x, jnp.zeros_like(status), norm, tolerance, None)
        return report(dataclasses.replace(sol, x=vec.cast_like(x, b)), settings, _THEIRS).x
