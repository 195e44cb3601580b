"""Nonlinear CG for optax: the whole optimiser, and the direction alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int

from cgjax._formats import optimizer_state
from cgjax._jax import loops
from cgjax._jax.cache import compiled
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import is_traced
from cgjax.core import arguments, parameters
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.implicit.bounds import as_box, as_pair
from cgjax.implicit.box import Box
from cgjax.nonlinear import face, iteration, termination
from cgjax.nonlinear.directions import Direction
from cgjax.nonlinear.method import (
    DEFAULT_BETA,
    Beta,
    Method,
    assemble,
    direction_rule,
    restart_rule,
)
from cgjax.nonlinear.problem import Point, Problem, Tolerances, evaluator
from cgjax.operators.coerce import as_operator
from cgjax.operators.tracing import as_preconditioner, trace, trace_preconditioner

_SAME_GRADIENT = 10  # At the floor, rounding alone changes the gradient by up to this factor.


class NonlinearCGState(NamedTuple):
    """The optimiser's state. `value` and `grad` are at the parameters after the last update."""

    count: Int[Array, ""]  # type: ignore[assignment]
    value: Scalar
    grad: Vector
    status: Int[Array, ""]
    num_evals: Int[Array, ""]
    inner: optimizer_state.State | None  # None if there are no parameters


class ScaleByConjugateGradientState(NamedTuple):
    count: Int[Array, ""]  # type: ignore[assignment]
    course: optimizer_state.Course


def nonlinear_cg(
    *,
    bounds: Any = None,
    method: Beta = DEFAULT_BETA,
    line_search: str = "hager-zhang",
    restart: str | int | None = "adaptive",
    memory: int = 0,
    preconditioner: Any = None,
    gtol: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Nonlinear CG with its line search, called exactly as `optax.lbfgs()` is.

    It is for full-batch or large-batch objectives. Once it has stopped, updates are zero until the
    objective changes, and the state's `status` says why.

    Args:
        bounds: A pair (lower, upper), as in `minimize`. `optax.apply_updates` lands inside them,
            and the first update from outside only projects.
        method: The formula for β: any of `minimize`'s but "newton-cg".
        line_search, restart, memory, preconditioner: As for `cgjax.minimize`.
        gtol: Stop when no entry of the gradient is larger. None goes on to the limit of the dtype.

    Example:
        >>> import jax.numpy as jnp, optax, cgjax
        >>> loss = lambda w: jnp.sum(jnp.array([1.0, 10.0]) * (w - 3) ** 2)
        >>> opt, w = cgjax.nonlinear_cg(), jnp.zeros(2)
        >>> state = opt.init(w)
        >>> for _ in range(4):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> print(jnp.allclose(w, 3))
        True
    """
    check_not_injected(memory=memory, restart=restart)
    parts = assemble(
        direction_rule(method),
        line_search,
        restart,
        memory,
        preconditioner is not None,
        bounds is not None,
    )
    if bounds is not None:
        as_pair(bounds)
    M = None if preconditioner is None else as_operator("preconditioner", preconditioner)
    limit = None if gtol is None else arguments.nonnegative("gtol", gtol)

    def init(params: Vector) -> NonlinearCGState:
        params = strongly_typed(params)
        count, grad = jnp.int32(0), vec.zeros_like(params)
        if not jax.tree.leaves(params):  # As in an empty part of an `optax.partition`.
            done = jnp.int32(Status.CONVERGED.value)
            return unshared(NonlinearCGState(count, jnp.array(jnp.inf), grad, done, count, None))
        as_box(bounds, params, "params")  # for its checks
        zero, tolerances = jnp.zeros((), vec.scalar_dtype(params)), _tolerances(limit, params)
        monitor = termination.unevaluated(
            tolerances, Point(params, zero + jnp.inf, grad, zero, None), False
        )
        inner = optimizer_state.pack(iteration.init(parts, params, M, monitor))
        # Infinity tells `value_and_grad_from_state` to compute both. It also fixes this dtype.
        value = jnp.full((), jnp.inf, jax.tree.leaves(params)[0].real.dtype)
        return unshared(NonlinearCGState(count, value, grad, monitor.status, count, inner))

    def update(
        updates: Vector,
        state: NonlinearCGState,
        params: Vector = None,
        *,
        value: ArrayLike | None = None,
        grad: Vector = None,
        value_fn: Callable | None = None,
        **extra_args: Any,
    ) -> tuple[Vector, NonlinearCGState]:
        needed = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        if missing := [f"`{name}`" for name, given in needed.items() if given is None]:
            raise TypeError(
                f"nonlinear_cg is missing {', '.join(missing)}. Call it as `opt.update(grad, "
                "state, params, value=value, grad=grad, value_fn=loss)`."
            )
        assert value_fn is not None
        if state.inner is None:
            count: Any = optax.safe_increment(state.count)
            return updates, state._replace(count=count)
        x, updates, grad = strongly_typed((params, updates, grad))
        for name, given in {"`updates`": updates, "`grad`": grad}.items():
            arguments.check_like(name, given, "`params`", x)
        box = as_box(bounds, x, "params")
        objective, x = parameters.trace_for_minimiser(
            lambda x: value_fn(x, **extra_args), x, jax.tree.map(lambda _: None, x), (), False, box
        )
        problem = (objective, as_preconditioner(M, x, "params"), limit, box)
        value = jnp.asarray(value, vec.scalar_dtype(x))
        return compiled(_update, parts, *problem, x, updates, value, grad, state)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def check_not_injected(**options: Any) -> None:
    """`optax.inject_hyperparams` makes every number an array, even a default."""
    if traced := tuple(name for name, value in options.items() if is_traced(value)):
        raise TypeError(
            f"`{traced[0]}` shapes the program, so pass a Python int, not a tracer. With "
            f"`optax.inject_hyperparams`, pass `static_args={traced!r}`."
        )


def strongly_typed(tree: Vector) -> Vector:
    return jax.tree.map(lambda u: jnp.asarray(u, jnp.result_type(u)), tree)


def unshared(state: Any) -> Any:
    # One buffer in two places could not be donated.
    return jax.tree.map(jnp.copy, state)


def _tolerances(gtol: Scalar | None, params: Vector, *values: Array) -> Tolerances:
    eps = vec.epsilon((params, values))
    limit = jnp.asarray(eps if gtol is None else gtol, vec.scalar_dtype(params))
    return Tolerances(limit, gtol is None, None, eps)


def _update(
    parts: Method,
    objective: Closure,
    M: LinearMap | None,
    gtol: Scalar | None,
    box: Box | None,
    x: Vector,
    updates: Vector,
    value: Scalar,
    grad: Vector,
    state: NonlinearCGState,
) -> tuple[Vector, NonlinearCGState]:
    buckets = Buckets(x)
    joined = _step(
        parts.on_joined(buckets),
        lambda x: objective(buckets.split(x)),
        buckets.of(trace_preconditioner(M, x, "params")),
        _tolerances(gtol, x, objective.output[0]),
        box=buckets.join(box),
        x=buckets.join(x),
        updates=buckets.join(vec.cast_like(updates, x)),
        value=value,
        grad=buckets.join(vec.cast_like(grad, x)),
        state=buckets.join(state),
    )
    change, state = buckets.split(joined)
    count: Any = optax.safe_increment(state.count)
    return change, state._replace(count=count)


def _step(
    parts: Method,
    objective: Callable,
    M: LinearMap | None,
    tolerances: Tolerances,
    box: Box | None,
    x: Vector,
    updates: Vector,
    value: Scalar,
    grad: Vector,
    state: NonlinearCGState,
) -> tuple[Vector, NonlinearCGState]:
    assert state.inner is not None
    inner, g = optimizer_state.unpack(state.inner), vec.conj(grad)
    evaluate = evaluator(lambda x: (objective(x)[0].astype(value.dtype), None))
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        # Users of optax conjugate complex gradients or not, so match both against the true one.
        stale = ~(value == state.value.astype(value.dtype))
        g = loops.if_any(stale, lambda: evaluate(x).g, vec.conj(state.grad))
        flipped = vec.dot(vec.conj(updates), g) > vec.dot(updates, g)
        updates = vec.where(flipped, vec.conj(updates), updates)

    # An earlier transformation, such as `optax.freeze`, holds a variable by zeroing its update.
    held = jax.tree.map(lambda u, g: (u == 0) & (g != 0), updates, g)
    free = jax.tree.map(
        lambda h, u, d: ~h & ((u != 0) | (d != 0)), held, updates, inner.direction.d
    )

    def restricted(point: Point) -> Point:
        seen = vec.zeroed(held, point.g)
        return Point(point.x, point.f, seen, vec.max_abs(seen), aux=point.g)

    def step_to(target: Vector) -> Vector:
        return vec.sub(target, x) if box is None else box.step_to(target, x)

    def evaluate_reachable(target: Vector) -> Point:
        # The user adds the update to x. If that rounds, the state must be of where it lands.
        reached = jax.tree.map(jnp.add, x, step_to(target))
        return restricted(evaluate(reached if box is None else box.project(reached)))

    problem = Problem(evaluate_reachable, M, tolerances, free)
    point = restricted(Point(x, value, g, value, None))._replace(g_max=vec.max_abs(updates))
    if box is None:
        monitor = _resume(tolerances, point, point.aux, inner.monitor, state.value, state.grad)
    else:
        problem = problem._replace(evaluate=face.boxed(problem.evaluate, box), box=box)
        point, updates, monitor = _resume_in_box(
            tolerances, box, point, updates, inner.monitor, state
        )
    inner = inner._replace(monitor=monitor)
    running = inner.monitor.status == Status.RUNNING
    new, inner = loops.cond(
        running, lambda: iteration.step(parts, problem, point, inner, updates), (point, inner)
    )
    change = vec.where(running, step_to(new.x), vec.zeros_like(x))
    return change, state._replace(
        value=new.f.astype(state.value.dtype),
        grad=vec.conj(new.aux),
        status=inner.monitor.status,
        num_evals=inner.monitor.num_evals,
        inner=optimizer_state.pack(inner),
    )


def _resume_in_box(
    tolerances: Tolerances,
    box: Box,
    point: Point,
    updates: Vector,
    old: termination.Monitor,
    state: NonlinearCGState,
) -> tuple[Point, Vector, termination.Monitor]:
    """From outside, what the caller has computed is of no use, and the update only projects."""
    point, binding = face.projected(point, box), box.binding(point.x, point.g)
    updates, x, zeros = vec.zeroed(binding, updates), box.project(point.x), vec.zeros_like(point.x)
    point = point._replace(g_max=vec.max_abs(updates))
    monitor = _resume(
        tolerances, point, point.full_finite, old, state.value, vec.zeroed(binding, state.grad)
    )
    blank = Point(
        x, jnp.full_like(point.f, jnp.inf), zeros, jnp.zeros_like(point.g_max), zeros, zeros
    )
    start = termination.unevaluated(tolerances, blank, False)._replace(num_evals=old.num_evals)
    inside = vec.WHOLE.all(jax.tree.map(jnp.equal, x, point.x))
    point, updates, monitor = vec.where(inside, (point, updates, monitor), (blank, zeros, start))
    return point, updates, termination.unless_infeasible(monitor, box)


def _resume(
    tolerances: Tolerances,
    point: Point,
    gradient: Vector,
    old: termination.Monitor,
    last_value: Scalar,
    last_gradient: Vector,
) -> termination.Monitor:
    """The monitor, begun afresh if it is new or the objective has changed since the last update."""
    point = point._replace(g_max=jnp.where(vec.all_finite(gradient), point.g_max, jnp.inf))
    tolerance = termination.gradient_tolerance(tolerances, old.g_scale)
    change = jnp.abs(point.f - last_value.astype(point.f.dtype))
    same = change <= termination.value_noise(tolerances, old, point)
    same &= point.g_max <= jnp.maximum(_SAME_GRADIENT * vec.max_abs(last_gradient), tolerance)
    fresh = termination.begin(tolerances, point, old.num_evals, keep_gradient=False)
    # A new batch keeps the direction, but records from the old one mean nothing.
    going = (old.status == Status.RUNNING) & old.started
    carried = fresh._replace(
        first_search=old.first_search, g_scale=old.g_scale, x_scale=old.x_scale
    )
    return vec.where(same, old, vec.where(going, carried, fresh))


def scale_by_conjugate_gradient(
    *,
    method: Beta = "dai-kou",
    restart: str | int | None = "adaptive",
    preconditioner: Any = None,
) -> optax.GradientTransformation:
    """The CG direction alone, for `optax.chain`. Like every `scale_by_*`, it points uphill.

    Args:
        method: The formula for β: any of `minimize`'s but "daniel" and "newton-cg". The default
            holds up under the loose line searches of optax.
        restart, preconditioner: As for `cgjax.minimize`.

    Example:
        >>> import optax, cgjax
        >>> opt = optax.chain(
        ...     cgjax.scale_by_conjugate_gradient(),
        ...     optax.scale(-1.0),
        ...     optax.scale_by_zoom_linesearch(max_linesearch_steps=20, curv_rtol=0.1),
        ... )
    """
    check_not_injected(restart=restart)
    rule, restarts = direction_rule(method), restart_rule(restart)
    if rule.products:
        raise ValueError(f"`method={method!r}` needs the objective. Use `cgjax.nonlinear_cg`.")
    M = None if preconditioner is None else as_operator("preconditioner", preconditioner)

    def init(params: Vector) -> ScaleByConjugateGradientState:
        course = optimizer_state.Course(*rule.init(strongly_typed(params)))
        return unshared(ScaleByConjugateGradientState(jnp.int32(0), course))

    def update(
        updates: Vector, state: ScaleByConjugateGradientState, params: Vector = None
    ) -> tuple[Vector, ScaleByConjugateGradientState]:
        count: Any = optax.safe_increment(state.count)
        if not jax.tree.leaves(updates):
            return updates, state._replace(count=count)
        old = Direction(*state.course)
        g = vec.cast_like(updates, old.g)
        z = g if M is None else trace("preconditioner", M, g, "updates")(g)
        restart = (state.count == 0) | restarts.due(restarts.init(), old)
        new = rule.update(old, g, z, vec.zeros_like, restart, restarts.review)
        # A gradient that is not finite must show, as it does in optax's own transforms.
        uphill = vec.where(jnp.isfinite(new.gz), vec.scale(-1, new.d), z)
        return uphill, ScaleByConjugateGradientState(count, optimizer_state.Course(*new))

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
