"""Under the default tolerance, a verdict must hold in each variable's own scale.

The largest entry of the gradient speaks only of the stiffest variables. So before a run stalls, or
converges with some entry of the gradient hardly reduced, a few more gradients measure the scales.
Then it has converged, or goes on with them. Scales that look very uneven are measured at the start.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.equilibration import ROW_PROBES, RUIZ_ROUNDS, row_norms, ruiz_step
from cgjax.nonlinear import termination, valley
from cgjax.nonlinear.problem import Point, Problem, Tolerances
from cgjax.nonlinear.termination import Monitor

_MOST_CHANGE = 1e4  # Of a move, in one round: a gradient that did not change gives no measure.
_HARDLY_REDUCED = 0.01
_FEW = 8  # variables, whose scales the metric learns in fewer calls than it takes to measure them
_FAINT, _MANY = 0.01, 0.25  # With equal scales, few entries are under this share of the largest.
_UNEVEN = 30  # Noise alone spreads measured scales by less.
_AT_FLOOR = 2  # In ε: no step could do better.
_NEAR_FLOOR = 256  # In ε: with rounding inside f, all that can be asked once steps are futile.
_NO_KINK = 0.01  # A gradient this far below its usual size is not merely one side of a kink.
_PROGRESS = 4  # In ε·|f|: a fall in value that is more than rounding.


def confirm(
    problem: Problem,
    point: Point,
    monitor: Monitor,
    state: Any,
    rescale: Callable[[Any, Vector], Any],
    unless: Flag | bool = False,
    early: Flag | bool = False,
    tests_valleys: bool = False,
) -> tuple[Point, Monitor, Any]:
    """The monitor with its final status. If the run goes on, `state` is given the scales.

    An `early` call only measures them. A test of valleys may find a lower point to go on from.
    """
    tolerances = problem.tolerances
    if not tolerances.by_default:
        return point, monitor, state
    stalled = monitor.status == Status.STAGNATED
    needed = stalled | ((monitor.status == Status.CONVERGED) & _some_hardly_reduced(point, monitor))
    needed = (needed & jnp.logical_not(unless)) | early

    def measure() -> tuple[Point, Monitor, Any]:
        diagonal = _inverse_diagonal(problem, point, monitor.x_scale)
        W, calls = jax.tree.map(jnp.sqrt, diagonal), monitor.num_evals + RUIZ_ROUNDS * ROW_PROBES
        status, doubtful = _verdict(tolerances, point, monitor, W)
        best = point
        if tests_valleys:
            doubtful &= needed & jnp.logical_not(early)
            size = _size(point, W)
            trial, lower, more = valley.newton_step(problem, point, monitor, W, size, doubtful)
            best, calls = vec.where(lower, trial, point), calls + more
            status = jnp.where(lower, Status.RUNNING.value, status)
        again = needed & jnp.where(early, _are_uneven(W), status == Status.RUNNING)
        counted = monitor._replace(status=jnp.where(early, monitor.status, status), num_evals=calls)
        resumed = counted._replace(
            f_start=jnp.where(early, monitor.f_start, best.f),
            g_best=best.g_max,
            stagnation=jnp.zeros_like(monitor.stagnation),
            failures=jnp.ones_like(monitor.failures),  # which restarts the direction
            rescaled=jnp.where(early, monitor.rescaled, True),
        )
        new = vec.where(again, resumed, vec.where(needed, counted, monitor))
        return best, new, vec.where(again, rescale(state, diagonal), state)

    return loops.if_any(needed, measure, (point, monitor, state))


def look_uneven(point: Point, monitor: Monitor) -> Flag | bool:
    """After the first step, whether the gradients suggest variables in very different units.

    The metric would take hundreds of steps to learn such scales, unless there are only a few.
    """
    if monitor.g_start is None or (n := vec.size(point.x)) <= _FEW:
        return False
    first = (monitor.num_steps == 1) & (monitor.failures == 0) & (monitor.status == Status.RUNNING)

    def many_are_faint() -> Flag:
        sizes = jax.tree.map(jnp.maximum, *vec.magnitudes((point.g, monitor.g_start)))
        limit = _FAINT * vec.max_abs(sizes)
        faint = jax.tree.map(lambda g: ((g > 0) & (g < limit)).sum(dtype=g.dtype), sizes)
        return first & (vec.WHOLE.total(faint) > _MANY * n)

    return loops.if_any(first, many_are_faint, first)


def _are_uneven(W: Vector) -> Flag:
    return vec.all_finite(W) & (vec.max_abs(W) > _UNEVEN * vec.WHOLE.min(W))


def _size(point: Point, W: Vector) -> Scalar:
    """Of x/W, or of the move in it that would change the value by itself, if that is more."""
    x = vec.max_abs(jax.tree.map(jnp.divide, vec.magnitudes(point.x), W))
    return jnp.maximum(x, jnp.sqrt(jnp.abs(point.f).astype(x.dtype)))


def _some_hardly_reduced(point: Point, monitor: Monitor) -> Flag | bool:
    if monitor.g_start is None:
        return False
    now, start = vec.magnitudes((point.g, monitor.g_start))
    return ~vec.WHOLE.all(jax.tree.map(lambda g, g0: g <= _HARDLY_REDUCED * g0, now, start))


def _verdict(
    tolerances: Tolerances, point: Point, monitor: Monitor, W: Vector
) -> tuple[Array, Flag]:
    """The status, and whether it is a doubtful success. In x/W, the Hessian's rows have norm 1."""
    eps, dtype = tolerances.eps, point.g_max.dtype
    gradient = vec.max_abs(vec.multiply(W, vec.magnitudes(point.g)))
    size, fallen = jnp.abs(point.f).astype(dtype), (monitor.f_start - point.f).astype(dtype)

    smooth = point.g_max < _NO_KINK * monitor.g_scale

    def at_rounding_floor(room: float) -> Flag:
        return smooth & (gradient <= room * eps * _size(point, W))

    met = point.g_max <= termination.gradient_tolerance(tolerances, monitor.g_scale)
    # No variable alone could add more than the tolerance's share to the fall in value.
    nothing_left = met & (gradient**2 <= tolerances.gtol * fallen + eps * size)
    helped = fallen > _PROGRESS * eps * size
    worth_more = smooth & vec.all_finite(W) & (~monitor.rescaled | helped)
    status = first_status(
        (nothing_left | at_rounding_floor(_AT_FLOOR), Status.CONVERGED),
        (worth_more, Status.RUNNING),
        (met | at_rounding_floor(_NEAR_FLOOR), Status.CONVERGED),
        otherwise=Status.STAGNATED,
    )
    return status, (status == Status.CONVERGED) & ~nothing_left


def _inverse_diagonal(problem: Problem, point: Point, x_scale: Scalar) -> Vector:
    """Ruiz's iteration on differences of the gradient: find moves that each cost f the same."""
    eps, sizes = problem.tolerances.eps, vec.magnitudes(point.x)
    unseen = vec.scale(eps, vec.magnitudes(point.g))  # A smaller change would not show.

    def change(move: Vector) -> Vector:
        there = problem.evaluate(vec.axpy(1, move, point.x))
        outside = ~jnp.isfinite(there.f)  # f's domain, where a gradient means nothing
        return vec.scale(jnp.where(outside, jnp.nan, 1.0), vec.sub(there.g, point.g))

    def rebalance(k: Array, carry: tuple) -> tuple:
        moves, cost, _ = carry
        changes = row_norms(change, vec.cast_like(moves, point.x), point.g, k)
        changes = jax.tree.map(jnp.maximum, changes, unseen)
        costs = vec.multiply(moves, changes)
        cost = jnp.where(k == 0, jnp.fmax(cost, jnp.nan_to_num(vec.max_abs(costs), posinf=0)), cost)

        def limited(new: Array, old: Array, cost: Array) -> Array:
            low, high = old / _MOST_CHANGE, old * _MOST_CHANGE
            return jnp.where(cost == 0, old, jnp.fmin(jnp.fmax(new, low), high))  # NaN: `low`.

        def inverse(move: Array, change: Array) -> Array:
            return move / jnp.where(change == 0, cost / move, change)

        new = jax.tree.map(limited, ruiz_step(moves, changes, cost), moves, costs)
        return new, cost, jax.tree.map(inverse, moves, changes)

    least = eps * jnp.where(vec.max_abs(sizes) > 0, vec.max_abs(sizes), x_scale)
    moves = jax.tree.map(lambda size: eps**0.5 * jnp.maximum(size, least), sizes)
    cost = eps * jnp.abs(point.f).astype(point.g_max.dtype)
    return loops.repeat(RUIZ_ROUNDS, rebalance, (moves, cost, sizes))[2]
