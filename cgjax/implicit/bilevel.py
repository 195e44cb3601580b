"""A hypergradient as a plain call, which unlike a backward pass can hand on its memory."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from cgjax._jax.cache import compiled
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient
from cgjax.core import parameters
from cgjax.core import vectors as vec
from cgjax.core.advice import followable
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.result import BULKY, Result
from cgjax.core.vectors import LinearMap, Vector
from cgjax.implicit import minimiser
from cgjax.implicit.active_set import find_active, on_free
from cgjax.implicit.bounds import as_box
from cgjax.implicit.box import Box
from cgjax.implicit.optimality import Checks, Optimality, Rule, as_checks, checked
from cgjax.linear import derivative
from cgjax.linear.controls import Adjoint, Controls
from cgjax.linear.recycling.memory import Recycler, check_memory
from cgjax.linear.solution import Solution
from cgjax.linear.solve import Request, solve_system
from cgjax.operators.coerce import as_operator
from cgjax.operators.tracing import trace, trace_preconditioner


class Hypergradient(Result):
    """The result of `hypergradient`.

    Attributes:
        value: The outer objective.
        grad: Its gradient in `params`, with the inner solution following them.
        recycle: The memory for the next call if this one was given any, else None.
        num_steps: The number of CG steps with the inner Hessian.
    """

    value: Float[Array, "..."]
    grad: Any = eqx.field(metadata=BULKY)
    recycle: Recycler | None = eqx.field(metadata=BULKY)
    _point: Optimality = eqx.field(repr=False)
    _solve: Solution = eqx.field(repr=False)
    _ANSWER = ("value", "grad")

    @property
    def num_steps(self) -> Int[Array, "..."]:
        return self._solve.num_steps

    def _explain(self) -> str:
        if not self._point.converged:
            return self._point._explain()
        context = "" if self.converged else followable(minimiser.CONTEXT, self._solve._accepted)
        return f"{context} {self._solve._explain()}".lstrip()


def hypergradient(
    inner: Callable,
    outer: Callable,
    x_star: Any,
    params: Any,
    recycle: Recycler | None = None,
    *,
    args: Any = (),
    bounds: Any = None,
    tol: ArrayLike | None = None,
    damping: ArrayLike = 0.0,
    hessian: Any = None,
    preconditioner: Any = None,
    adjoint: Adjoint | None = None,
    on_failure: OnFailure = "raise",
) -> Hypergradient:
    """The gradient in `params` of `outer(x, params, *args)`, where x minimises `inner`.

    It is what `jax.grad` gives through `argmin`, but its solve can recycle the earlier ones.

    Args:
        inner: The inner objective, called as `outer` is.
        x_star: The minimiser of `inner` at these `params`, from any solver.
        params: The hyperparameters, as any pytree.
        recycle: `cgjax.recycler(x_star)` at first, and then the `.recycle` of the last result.
        outer: The outer objective, a smooth function to a real scalar.
        args: A tuple of further arguments to both objectives.
        bounds: Those that the inner solver kept to, as for `argmin`. They count as constants.
        tol, damping, hessian, preconditioner, on_failure: As for `argmin`.
        adjoint: `rtol`, `atol`, `max_steps`, `truncate` and `on_failure` for the solve.

    Example:
        >>> import cgjax
        >>> inner, outer = lambda x, a: (x - 2 * a) ** 2, lambda x, a: x**2 + a
        >>> result = cgjax.implicit.hypergradient(inner, outer, 2.0, 1.0, cgjax.recycler(2.0))
        >>> print(f"{result.value:.3f} {result.grad:.3f}")
        5.000 9.000
    """
    x, x_rest = parameters.split("x_star", x_star)
    theta, theta_rest = parameters.split("params", params)
    checks = as_checks(x, tol, damping, preconditioner, adjoint, on_failure)
    if recycle is not None:
        check_memory(recycle, x, "x_star")
    H = None if hessian is None else trace("hessian", as_operator("hessian", hessian), x, "x_star")
    point, rest, args = (x, theta), (x_rest, theta_rest), parameters.as_args(args)
    objectives = (
        parameters.trace_at_minimiser(_on_pairs(fun), point, rest, args, name)
        for name, fun in (("inner", inner), ("outer", outer))
    )
    box = as_box(bounds, x, "x_star")
    result = compiled(_hypergradient, *objectives, x, theta, H, recycle, checks, box)
    # As in a backward pass, the solve has a policy of its own.
    policy = checks.backward.on_failure
    if policy == on_failure:
        return enforce(result, on_failure)
    for part, rule in ((lambda r: r._point, on_failure), (lambda r: r._solve, policy)):
        own = enforce(dataclasses.replace(result, status=part(result).status), rule)
        result = dataclasses.replace(own, status=result.status)
    return result


def _on_pairs(fun: Any) -> Any:
    return (
        jax.tree_util.Partial(lambda f, pair, *args: f(*pair, *args), fun) if callable(fun) else fun
    )


def _pinned(objective: Closure, box: Box, active: Any, like: tuple) -> Closure:
    return Closure(lambda pair: objective((box.pin(pair[0], active), pair[1])), like)


def _hypergradient(
    inner: Closure,
    outer: Closure,
    x: Vector,
    theta: Vector,
    H: LinearMap | None,
    memory: Recycler | None,
    checks: Checks,
    box: Box | None,
) -> Hypergradient:
    if box is not None:  # The active variables are pinned to their bounds in both objectives.
        active = find_active(*stop_gradient((Closure(lambda x: inner((x, theta)), x), box, x)))
        inner, outer = (_pinned(f, box, active, (x, theta)) for f in (inner, outer))
        checks = checks._replace(M=on_free(trace_preconditioner(checks.M, x, "x_star"), active, x))
        x, H = box.pin(x, active), on_free(H, active, x)

    def gradient(theta: Vector) -> minimiser.Gradient:
        return minimiser.Gradient(Closure(lambda x: inner((x, theta)), x))

    point = checked(x, checks, gradient(theta), minimiser.InvertHessian, H)
    point = point if box is None else minimiser.unless_infeasible(point, box)
    x, (M, _, damping, options) = point.x, checks
    (value, _), (pull, direct) = jax.value_and_grad(outer, has_aux=True)((x, theta))
    A = Rule(M, damping, settings := options.resolve(x)).damped(
        minimiser.hessian_at(gradient(theta), x) if H is None else H
    )
    controls = Controls(options, options)
    sol = solve_system(Request(A, M, vec.conj(pull), None, controls, memory=memory))
    mixed = jax.grad(lambda theta: vec.dot(sol.x, gradient(theta)(x)))(theta)

    memory, sol = sol.recycle, derivative.excused(sol._summary(), settings)
    sol = dataclasses.replace(sol, _accepted=settings.accepted)
    status = jnp.where(point.converged, sol.status, point.status)
    return Hypergradient(status, value, vec.sub(direct, mixed), memory, point._summary(), sol)
