"""The check that a point is a solution, and what `argmin`, `root` and `fixed_point` share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgjax._jax.cache import compiled
from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments, parameters
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.implicit.box import INFEASIBLE
from cgjax.implicit.stationarity import worst_row
from cgjax.linear.controls import Settings, adjoint_settings
from cgjax.linear.derivative import attach
from cgjax.operators.tracing import as_preconditioner, trace_preconditioner


class Optimality(Result):
    """Whether a point that a user gave is a solution. `x` is that point."""

    x: Vector = eqx.field(metadata=BULKY)
    residual_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]

    def _explain(self) -> str:
        numbers = (
            f"the worst entry of its residual (for a minimiser, of its gradient) is "
            f"{float(self.residual_norm):.3g} against a tolerance of {float(self.tolerance):.3g}."
        )
        if self.converged:
            return f"`x_star` is a solution: {numbers}"
        if self.status == Status.INFEASIBLE:
            return INFEASIBLE
        if self.status == Status.NON_FINITE:
            return (
                "`x_star`, or the residual there, is not finite. Look at the solver that found it."
            )
        return (
            f"`x_star` is not a solution, so its derivative would be biased: {numbers} Run its "
            "solver for longer, check that `args` are those that it used, or raise `tol`."
        )


class Rule(NamedTuple):
    """How derivatives are solved for. None of it has a derivative of its own."""

    M: LinearMap | None
    damping: Scalar | None
    settings: Settings

    def damped(self, J: LinearMap) -> LinearMap:
        damping = self.damping
        return J if damping is None else lambda v: vec.axpy(damping, v, J(v))


class Checks(NamedTuple):
    """The options that every rule takes, checked."""

    M: LinearMap | None
    tol: Scalar | None
    damping: Scalar | None
    backward: Settings


def as_checks(
    x: Vector, tol: Any, damping: Any, preconditioner: Any, adjoint: Any, on_failure: OnFailure
) -> Checks:
    check_policy(on_failure)
    tol = None if tol is None else arguments.nonnegative("tol", tol)
    damping, backward = arguments.optional_damping(damping), adjoint_settings(adjoint, on_failure)
    own = ("damping", "hessian", "linear_solver")
    backward = dataclasses.replace(backward, accepted=(*backward.accepted, *own))
    return Checks(as_preconditioner(preconditioner, x, "x_star"), tol, damping, backward)


def differentiable(
    build: Callable[..., tuple],
    inputs: tuple,
    x_star: Any,
    tol: Any,
    damping: Any,
    preconditioner: Any,
    adjoint: Any,
    on_failure: OnFailure,
) -> Any:
    """Check `x_star` and attach its derivative.

    `build(x, rest, *inputs)` gives `checked` or the like, and its arguments after `checks`.
    """
    x, rest = parameters.split("x_star", x_star)
    checks = as_checks(x, tol, damping, preconditioner, adjoint, on_failure)
    check, *problem = build(x, rest, *inputs)
    verdict = compiled(check, x, checks, *problem)
    return eqx.combine(enforce(verdict, on_failure).x, rest)


def checked(
    x: Vector, checks: Checks, residual: Callable, inverse: type, *options: Any
) -> Optimality:
    """`inverse(rule, *options)` is the inverse of the Jacobian, as `attach` needs it."""
    M, tol, damping, backward = checks
    x, tol, damping, backward = stop_gradient((x, tol, damping, backward))
    M = trace_preconditioner(M, x, "x_star")
    invert = inverse(Rule(M, damping, backward.resolve(x)), *options)
    r = stop_gradient(residual)(x)
    if tol is None:
        norm, tol = worst_row(stop_gradient(residual), x, r, damping)
    else:
        norm, tol = vec.max_abs(r), jnp.asarray(tol, vec.scalar_dtype(r))
    status = first_status(
        (~vec.all_finite((x, r)), Status.NON_FINITE),
        (norm <= tol, Status.CONVERGED),
        otherwise=Status.NOT_A_SOLUTION,
    )
    return Optimality(status, attach(x, residual, invert), norm, tol)
