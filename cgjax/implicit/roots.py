"""Derivatives of roots and fixed points, whose Jacobian need not be symmetric."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from cgjax._jax.closure import Closure
from cgjax.core import arguments, parameters
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure
from cgjax.core.vectors import LinearMap, Vector
from cgjax.implicit.jacobian import InvertJacobian
from cgjax.implicit.optimality import checked, differentiable
from cgjax.linear.controls import Adjoint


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

    They come from GMRES if the Jacobian J is small. Otherwise they come from MINRES if it is
    symmetric, and else from BiCGStab. If that stalls, MINRES on the normal equations takes a turn.

    Args:
        residual: A function from `x_star` to a pytree like it.
        x_star, args, adjoint, on_failure: As for `argmin`.
        tol: No entry of the residual at `x_star` may be larger. By default each has its own bound,
            as in `argmin`.
        damping: Added to the diagonal of J. The derivative is then steadier, but biased.
        symmetric: Whether J is known to be symmetric, which spares a probe and some compiling.
        linear_solver: Your own `solve(matvec, b) -> x` instead. Its true residual is checked.
        preconditioner: It approximates J⁻¹, and must be positive definite if `symmetric`. One for
            JᴴJ and JJᴴ is recognised, and serves the normal equations.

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

    Args:
        step: A function from `x_star` to a pytree like it.
        x_star, args, tol, damping, symmetric, linear_solver: As for `root`.
        preconditioner, adjoint, on_failure: As for `root`.
    """
    inputs = (step, parameters.as_args(args), True, *_solver(symmetric, linear_solver))
    return differentiable(_build, inputs, x_star, tol, damping, preconditioner, adjoint, on_failure)


class StepResidual(eqx.Module):
    step: Closure

    def __call__(self, x: Vector) -> Vector:
        return vec.sub(x, self.step(x))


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
    traced = parameters.trace_at_solution(name, fun, x, rest, args)
    return (
        checked,
        StepResidual(traced) if is_step else traced,
        InvertJacobian,
        symmetric,
        linear_solver,
    )
