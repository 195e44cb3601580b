"""One step of nonlinear CG. `minimize` and the optax optimiser both drive it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Vector
from cgjax.nonlinear import face, scales, termination
from cgjax.nonlinear.directions import Direction
from cgjax.nonlinear.method import Method
from cgjax.nonlinear.metrics import Fixed, Secant, StepKind
from cgjax.nonlinear.problem import Line, Point, Problem
from cgjax.nonlinear.searches.base import usable


class StepState(NamedTuple):
    """Everything but the current point: the state of each part."""

    direction: Direction
    search: Any
    restart: Any
    metric: Any
    monitor: termination.Monitor


def init(method: Method, x: Vector, M: LinearMap | None, monitor: termination.Monitor) -> StepState:
    direction, search, restart, metric = method
    parts = direction.init(x), search.init(x), restart.init(), metric.init(x, M)
    return StepState(*parts, monitor)


def step(
    method: Method, problem: Problem, point: Point, state: StepState, g: Vector = None
) -> tuple[Point, StepState]:
    """`g`, if given, stands in for the gradient in the direction."""
    old, monitor, g = state.direction, state.monitor, point.g if g is None else g

    # Choose a direction.
    failed, afresh = monitor.failures > 0, monitor.steepest_descent
    restart = afresh | failed | method.restart.due(state.restart, old)
    box, held = problem.box, None
    if box is not None:
        active = face.choose(box, point, old.d, state.search, restart)
        held, restart, g = active.held, active.restart, vec.zeroed(active.held, g)
    kind = StepKind(restart, failed, afresh, point.g_max, held)
    z, unit, metric = method.metric.apply(state.metric, problem.M, g, kind)
    H = jax.tree_util.Partial(problem.hessian_times, point.x, needed=~restart)
    direction = method.direction.update(old, g, z, H, restart, method.restart.review)
    if problem.free is not None:
        direction = direction._replace(
            d=jax.tree.map(jnp.where, problem.free, direction.d, vec.zeros_like(z))
        )
    if box is not None:
        d = vec.zeroed(held, direction.d)
        direction = direction._replace(d=vec.zeroed(box.stops(point.x, d), d))
    line = Line(point, direction.d, vec.dot(point.g, direction.d), box)

    # Choose a first step, and search.
    limits = termination.search_limits(problem.tolerances, monitor, line)
    t = method.search.initial_step(state.search, line, old, direction, unit, monitor)
    t, calls = method.search.refine(t, problem, line, monitor, limits.trials > 1)
    if box is not None:
        line = face.with_arrivals(line, active, usable(t))
        limits = termination.search_limits(problem.tolerances, monitor, line)
    found = method.search.search(problem, line, t, limits)
    start, end, new = line.start, found.last, found.point

    # Update.
    secant = Secant(end.t, line.d, point.g, new.g, end.t * (end.slope - start.slope))
    secant = secant if box is None else face.secant(point, new, active)
    metric = method.metric.update(metric, problem.M, secant, direction.age)
    search = method.search.update(state.search, start, end)
    restarts = method.restart.update(state.restart, direction, start, end, limits.noise)

    # Test.
    calls += jnp.where(restart, 0, jnp.int32(method.direction.products))
    gz = direction.gz
    if box is not None:  # A face with no gradient along it says nothing of the preconditioner.
        gz, problem = jnp.where(vec.max_abs(g) > 0, gz, 1), face.on_face_of(new, problem)
    monitor = termination.after_search(problem, monitor, line, gz, found, calls)
    learns = problem.M is None and not isinstance(method.metric, Fixed)
    early = learns and scales.look_uneven(new, monitor)
    new, monitor, metric = scales.confirm(
        problem, new, monitor, metric, method.metric.rescale, early=early, tests_valleys=True
    )
    new = new if box is None else face.projected(new._replace(g=new.full), box)
    return new, StepState(direction, search, restarts, metric, monitor)
