"""Derivatives of a minimiser, and of the objective's outputs there."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient
from cgjax._jax.transposition import adjoint_of, can_transpose
from cgjax.core import parameters
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.implicit.active_set import find_active, on_free, pinned
from cgjax.implicit.bounds import as_box
from cgjax.implicit.box import Box
from cgjax.implicit.optimality import Checks, Optimality, Rule, checked, differentiable
from cgjax.linear.controls import Adjoint, Settings
from cgjax.linear.derivative import Inverse, attach
from cgjax.operators.coerce import as_operator
from cgjax.operators.tracing import trace, trace_preconditioner

CONTEXT = (
    "The derivative of a minimiser needs a solve with its Hessian, whose settings are `adjoint=`.",
    "If the Hessian is singular or indefinite, this is not an isolated minimum: add a penalty to "
    "the objective.",
    "Or pass some `{damping}=`, or a Gauss-Newton `{hessian}=`.",
)


def argmin(
    fun: Callable,
    x_star: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    tol: ArrayLike | None = None,
    damping: ArrayLike = 0.0,
    hessian: Any = None,
    preconditioner: Any = None,
    adjoint: Adjoint | None = None,
    on_failure: OnFailure = "raise",
) -> Any:
    """Return `x_star`, a minimiser of `fun(x, *args)` from any solver, with its derivatives.

    They reach `args` and whatever `fun` closes over, and never pass through the solver.

    Args:
        fun: A smooth function to a real scalar.
        x_star: The solution: an array, a pytree or an Equinox model.
        args: A tuple of further arguments to the function.
        bounds: Those that the solver kept to, as for `minimize`. An active variable follows its
            bound, and is put on it if the solver stopped just short.
        tol: No entry of the gradient at `x_star` may be larger. By default each entry has its
            own bound: what moving each variable by a thousandth of its size would cause.
        damping: Added to the Hessian's diagonal. The derivative is then steadier, but biased.
        hessian: An operator to use in the Hessian's place, such as `operators.gauss_newton`.
        preconditioner: It approximates the inverse Hessian.
        adjoint: As for `cgjax.solve`. `{"max_steps": 10, "truncate": True}` cuts the solve short.
        on_failure: As for `cgjax.solve`. It applies if `x_star` is no solution, or a derivative's
            solve fails.

    Example:
        >>> import jax, cgjax
        >>> half = lambda a: cgjax.implicit.argmin(lambda x: x**2 - a * x, 1.5)
        >>> print(f"{jax.grad(half)(3.0):.4f}")
        0.5000
    """
    H = None if hessian is None else as_operator("hessian", hessian)
    inputs = (fun, parameters.as_args(args), H, bounds)
    return differentiable(_build, inputs, x_star, tol, damping, preconditioner, adjoint, on_failure)


def _build(
    x: Vector, rest: Any, fun: Callable, args: tuple, H: LinearMap | None, bounds: Any
) -> tuple:
    objective = parameters.trace_at_minimiser(fun, x, rest, args)
    H = None if H is None else trace("hessian", H, x, "x_star")
    if (box := as_box(bounds, x, "x_star")) is not None:
        return _checked_in_box, objective, box, H
    return checked, Gradient(objective), InvertHessian, H


def _checked_in_box(
    x: Vector, checks: Checks, objective: Closure, box: Box, H: LinearMap | None
) -> Optimality:
    active = find_active(*stop_gradient((objective, box, x)))
    M = trace_preconditioner(checks.M, x, "x_star")
    free = (Gradient(pinned(objective, box, active, x)), InvertHessian, on_free(H, active, x))
    point = checked(box.pin(x, active), checks._replace(M=on_free(M, active, x)), *free)
    return dataclasses.replace(unless_infeasible(point, box), x=box.pin(point.x, active))


def unless_infeasible(point: Optimality, box: Box) -> Optimality:
    status = jnp.where(box.valid, point.status, Status.INFEASIBLE.value)
    return dataclasses.replace(point, status=status)


class Gradient(eqx.Module):
    objective: Closure

    def __call__(self, x: Vector) -> Vector:
        return vec.conj(jax.grad(self.objective, has_aux=True)(x)[0])


def hessian_at(gradient: Gradient, x: Vector) -> LinearMap:
    H = jax.linearize(gradient, x)[1]
    # It equals its adjoint, whose compiled product is up to a fifth quicker.
    return adjoint_of(H, x) if can_transpose(H, x) else H


class InvertHessian(eqx.Module):
    rule: Rule
    substitute: LinearMap | None

    def __call__(self, gradient: Gradient, x: Vector, v: Vector) -> Vector:
        H = hessian_at(gradient, x) if self.substitute is None else self.substitute
        M, _, settings = self.rule
        hermitian = self.substitute is None
        return Inverse(M, settings, context=CONTEXT, hermitian=hermitian)(self.rule.damped(H), v)


def attach_minimiser(
    objective: Closure, x: Vector, M: LinearMap | None, settings: Settings
) -> Vector:
    return attach(x, Gradient(objective), InvertHessian(Rule(M, None, settings), None))


@eqx.filter_custom_jvp
def attach_outputs(
    outputs: tuple[Scalar, Any], objective: Closure, x: Vector
) -> tuple[Scalar, Any]:
    """Give `outputs`, which are `objective(x)` at a minimiser, their derivatives."""
    return outputs


@attach_outputs.def_jvp
def _attach_outputs_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    _, objective, x = primals

    def push(part: int, x_dot: Vector) -> Any:
        along = (tangents[1], x_dot)
        return eqx.filter_jvp(lambda f, x: f(x)[part], (objective, x), along)[1]

    outputs = attach_outputs(*primals)
    # The gradient in x is zero here, so the value does not feel x move, and needs no solve.
    value_dot = push(0, jax.tree.map(lambda _: None, x))
    value_dot = jnp.zeros_like(outputs[0]) if value_dot is None else value_dot
    return outputs, (value_dot, push(1, tangents[2]))
