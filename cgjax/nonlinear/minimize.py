"""`minimize`: checks the arguments, drives the step, and attaches the derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from cgjax._jax import loops
from cgjax._jax.cache import compiled
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments, parameters
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.progress import Progress
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.implicit.active_set import on_free, pinned
from cgjax.implicit.bounds import as_box
from cgjax.implicit.box import Box
from cgjax.implicit.minimiser import attach_minimiser, attach_outputs
from cgjax.linear.controls import Adjoint, Settings, adjoint_settings, history_room
from cgjax.nonlinear import face, iteration, newton, termination
from cgjax.nonlinear.method import DEFAULT_BETA, Beta, Method, assemble, direction_rule
from cgjax.nonlinear.minimum import History, Minimum
from cgjax.nonlinear.problem import Point, Problem, Tolerances, evaluator
from cgjax.operators.coerce import as_operator
from cgjax.operators.tracing import as_preconditioner, trace_preconditioner


def minimize(
    fun: Callable,
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    method: Beta = DEFAULT_BETA,
    line_search: str = "hager-zhang",
    restart: str | int | None = "adaptive",
    memory: int = 0,
    preconditioner: Any = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    has_aux: bool = False,
    adjoint: Adjoint | None = None,
    history: bool = False,
    progress: bool = False,
    on_failure: OnFailure = "raise",
) -> Minimum:
    """Minimise `fun(x, *args)` by nonlinear conjugate gradients.

    The minimiser is differentiable in `args` and in whatever `fun` closes over.

    Args:
        fun: A smooth function to a real scalar, or with `has_aux` to a pair (value, aux).
        x0: The start: an array, a pytree or an Equinox model, real or complex.
        args: A tuple of further arguments to `fun`.
        bounds: A pair (lower, upper). Each side is None, a number, an array or a pytree prefix of
            `x0`. `fun` is never called outside them, and the minimiser is differentiable in them.
        method: "hestenes-stiefel", "fletcher-reeves", "polak-ribiere", "dai-yuan", "hager-zhang",
            "dai-kou", "daniel", or a function `beta(grad, previous_grad, previous_direction)`.
            "newton-cg" is Newton's method in a trust region, which has no line search.
        line_search: "hager-zhang", which is a strong Wolfe search with cubic steps that falls back
            on Hager and Zhang's approximate conditions; "strong-wolfe", "armijo" or "curvature".
        restart: "adaptive", "periodic" (every n steps), "powell", "never", or a number of steps.
        memory: How many past steps precondition the next. Try 11 on an ill-conditioned problem.
        preconditioner: An operator that approximates the inverse Hessian.
        gtol: Stop when no entry of the gradient is larger. None means 1e-5 in float32 and 1e-8
            in float64, less for a small objective or variable, and also accepts the rounding floor.
        ftol: If given, also stop when a step lowers the value by at most ftol·max(|f|, 1).
        max_steps: The step limit. The default is 10n, and at least 10,000.
        has_aux: Whether `fun` returns a pair.
        adjoint: `rtol`, `atol`, `max_steps` and `on_failure` for the solves inside derivatives.
        history: Whether to record each step in `.history`.
        progress: Whether to show a progress bar.
        on_failure: As for `cgjax.solve`.

    Example:
        >>> import cgjax
        >>> def rosenbrock(x):
        ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(cgjax.minimize(rosenbrock, [-1.2, 1.0]).x.round(2))
        [1. 1.]
    """
    parts = _parts(
        method, line_search, restart, memory, preconditioner is not None, bounds is not None
    )
    check_policy(on_failure)
    for name, flag in {"has_aux": has_aux, "history": history, "progress": progress}.items():
        arguments.check_flag(name, flag)
    x, rest = parameters.split("x0", x0)
    default_steps = max(10 * vec.size(x), 10_000)
    controls = _Controls(
        None if gtol is None else arguments.nonnegative("gtol", gtol),
        None if ftol is None else arguments.nonnegative("ftol", ftol),
        arguments.step_limit("max_steps", default_steps if max_steps is None else max_steps),
        history_room(history, max_steps, default_steps),
        progress,
    )
    M = None if preconditioner is None else as_operator("preconditioner", preconditioner)
    args = parameters.as_args(args)
    box = as_box(bounds, x, "x0")
    objective, x = parameters.trace_for_minimiser(fun, x, rest, args, has_aux, (M, controls, box))
    M = as_preconditioner(M, x, "x0")
    sol = compiled(
        _minimize, objective, x, box, M, parts, controls, adjoint_settings(adjoint, on_failure)
    )
    sol = dataclasses.replace(sol, x=eqx.combine(sol.x, rest), aux=sol.aux.value)
    return enforce(sol, on_failure)


def _parts(
    method: Any, line_search: Any, restart: Any, memory: Any, preconditioned: bool, bounded: bool
) -> Method | None:
    """Those of a nonlinear CG method, or None for Newton's."""
    if not (isinstance(method, str) and method == "newton-cg"):
        rule = direction_rule(method, also=("newton-cg",))
        return assemble(rule, line_search, restart, memory, preconditioned, bounded)
    if bounded:
        raise ValueError(
            "`method='newton-cg'` takes no `bounds`. Use the default, with `memory=11`."
        )
    if (line_search, restart, memory) != ("hager-zhang", "adaptive", 0):
        raise ValueError("`method='newton-cg'` takes no `line_search`, `restart` or `memory`.")
    return None


class _Controls(eqx.Module):
    gtol: Scalar | None
    ftol: Scalar | None
    max_steps: Int[Array, ""]
    history_steps: int | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)


def _minimize(
    objective: Closure,
    x0: Vector,
    box: Box | None,
    M: LinearMap | None,
    parts: Method | None,
    controls: _Controls,
    backward: Settings,
) -> Minimum:
    M = trace_preconditioner(M, x0, "x0")
    sol = _descend(parts, *stop_gradient((objective, M, x0, box, controls)))
    if box is not None:
        objective, M = pinned(objective, box, sol.active, x0), on_free(M, sol.active, x0)
    x = attach_minimiser(objective, sol.x, M, stop_gradient(backward.resolve(x0)))
    value, aux = attach_outputs((sol.fun, sol.aux), objective, x)
    x = x if box is None else box.pin(x, sol.active)
    return dataclasses.replace(sol, x=x, fun=value, aux=aux)


def _descend(
    parts: Method | None,
    objective: Closure,
    M: LinearMap | None,
    x0: Vector,
    box: Box | None,
    controls: _Controls,
) -> Minimum:
    value, aux = vec.zeros_like(objective.output)
    dtype, eps = vec.scalar_dtype(x0), vec.epsilon((x0, value))
    default = 1e-8 if eps < 1e-10 else max(1e-5, eps)
    gtol = jnp.asarray(default if controls.gtol is None else controls.gtol, dtype)
    tolerances = Tolerances(gtol, controls.gtol is None, controls.ftol, eps)
    buckets = Buckets(x0)
    x0, box, M = buckets.join(x0), buckets.join(box), buckets.of(M)
    parts = None if parts is None else parts.on_joined(buckets)
    problem = Problem(evaluator(lambda x: objective(buckets.split(x))), M, tolerances)
    if box is not None:
        problem = problem._replace(evaluate=face.boxed(problem.evaluate, box), box=box)
        x0 = box.project(x0)
    init: Callable = newton.init if parts is None else functools.partial(iteration.init, parts)
    advance: Callable = newton.step if parts is None else functools.partial(iteration.step, parts)
    bar = Progress("Minimising", "gradient", controls.max_steps) if controls.progress else None

    def unfinished(carry: tuple) -> Array:
        monitor = carry[1].monitor
        within_limit = (monitor.num_steps < controls.max_steps) | (monitor.num_evals == 0)
        return (monitor.status == Status.RUNNING) & within_limit

    def advance_and_record(carry: tuple) -> tuple:
        point, state = advance(problem, *carry[:2])
        monitor, history = state.monitor, carry[2]
        if history is not None:
            history = history._with_step(monitor.num_steps, point.f, point.g_max, monitor.num_evals)
        if bar is not None:
            bar.update(monitor.num_steps, point.g_max, termination.target(tolerances, monitor))
        return point, state, history

    history = None
    if controls.history_steps is not None:
        row = jnp.zeros(controls.history_steps + 1, dtype)
        history = History(row.astype(value.dtype), row, row, jnp.int32(0))
    # The loop evaluates the start too, so that the program does not hold the objective again.
    point = Point(x0, value + jnp.inf, vec.zeros_like(x0), jnp.zeros((), dtype), aux)
    monitor = termination.unevaluated(tolerances, point, keep_gradient=True)
    if box is not None:
        point, monitor = point._replace(full=point.g), termination.unless_infeasible(monitor, box)
    state = init(x0, M, monitor)
    point, state, history = loops.while_loop(
        unfinished, advance_and_record, (point, state, history)
    )

    monitor = state.monitor
    tolerance = termination.gradient_tolerance(tolerances, monitor.g_scale)
    status = first_status(
        (monitor.status != Status.RUNNING, monitor.status),
        (point.g_max <= termination.target(tolerances, monitor), Status.CONVERGED),
        otherwise=Status.MAX_STEPS,
    )
    if bar is not None:
        bar.close(monitor.num_steps, point.g_max, tolerance)
    counts = (monitor.num_steps, monitor.num_evals)
    grad = vec.conj(point.g) if box is None else point.full
    active = None if box is None else box.active(point.x, point.full)
    x, grad, active = buckets.split((point.x, grad, active))
    return Minimum(
        status, x, point.f, grad, point.aux, *counts, point.g_max, tolerance, history, active
    )
