"""When a minimiser stops, and why: one named test for each reason.

Under the default tolerance, `scales.py` confirms a verdict, and has the test of the rounding floor.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.implicit.box import Box
from cgjax.nonlinear.problem import Line, Point, Problem, Tolerances, rise
from cgjax.nonlinear.searches.bracket import Limits, Outcome

_MAX_TRIALS = 30  # Enough to cross the range of the dtype, and then to interpolate.
_STEEPEST_DESCENT, _STALL = 2, 3  # Failures in a row: restart, then forget everything, then stop.


class Monitor(NamedTuple):
    """What the run has seen so far."""

    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_evals: Int[Array, ""]
    first_search: Flag
    f_start: Scalar  # not finite until the start has been evaluated
    x_scale: Scalar  # the start's largest entry, or 1 if it is zero
    g_scale: Scalar  # how large gradients are on this problem
    f_noise: Scalar  # rounding error in f, as failed searches have shown it
    f_best: Scalar
    g_best: Scalar
    stagnation: Scalar  # reaches 1 when those two have stood for too long
    failures: Int[Array, ""]  # steps in a row
    rescaled: Flag  # the variables' scales have been measured, and the run sent on
    g_start: Vector  # or None

    @property
    def started(self) -> Flag:
        return jnp.isfinite(self.f_start)

    @property
    def steepest_descent(self) -> Flag:
        """Whether the next step is to use nothing that has been learned."""
        return self.first_search | (self.failures >= _STEEPEST_DESCENT)


def begin(tolerances: Tolerances, point: Point, num_evals: Any, keep_gradient: bool) -> Monitor:
    _, f, g, g_max, *_ = point
    status = first_status(
        (~(jnp.isfinite(f) & jnp.isfinite(g_max)), Status.NON_FINITE),
        (g_max <= gradient_tolerance(tolerances, g_max), Status.CONVERGED),
    )
    size, zero, none = vec.max_abs(point.x), jnp.zeros_like(g_max), jnp.zeros_like(status)
    return Monitor(
        status=status,
        num_steps=none,
        num_evals=none + num_evals,
        first_search=none == 0,
        f_start=f,
        x_scale=jnp.where(size > 0, size, 1),
        g_scale=g_max,
        f_noise=zero,
        f_best=f,
        g_best=g_max,
        stagnation=zero,
        failures=none,
        rescaled=none > 0,
        g_start=g if keep_gradient and tolerances.by_default else None,
    )


def unevaluated(tolerances: Tolerances, point: Point, keep_gradient: bool) -> Monitor:
    """For a `point` with an infinite value and no gradient. The first step only evaluates it."""
    monitor = begin(tolerances, point, 0, keep_gradient)
    return monitor._replace(status=jnp.full_like(monitor.status, Status.RUNNING.value))


def unless_infeasible(monitor: Monitor, box: Box) -> Monitor:
    return monitor._replace(status=jnp.where(box.valid, monitor.status, Status.INFEASIBLE.value))


def or_beginning(tolerances: Tolerances, old: Monitor, new: Monitor, point: Point) -> Monitor:
    """`new`, unless the step from `old` was the one that evaluated the start."""
    first = begin(tolerances, point, new.num_evals, old.g_start is not None)
    return vec.where(old.started, new, first)


def gradient_tolerance(tolerances: Tolerances, g_scale: Scalar) -> Scalar:
    """By default it shrinks for an objective whose gradients are all small."""
    return tolerances.gtol * jnp.fmin(g_scale, 1) if tolerances.by_default else tolerances.gtol


def target(tolerances: Tolerances, monitor: Monitor) -> Scalar:
    """The gradient that ends the run. Once scales have proved to differ, only the floor does."""
    return jnp.where(monitor.rescaled, 0, gradient_tolerance(tolerances, monitor.g_scale))


def small_decrease(tolerances: Tolerances, before: Point, after: Point) -> Flag:
    if tolerances.ftol is None:
        return jnp.array(False)
    size = jnp.maximum(jnp.maximum(jnp.abs(before.f), jnp.abs(after.f)), 1)
    return before.f - after.f <= jnp.asarray(tolerances.ftol, size.dtype) * size


_DEEP = 0.75  # A value below minus this power of the largest number is about to overflow.
_COARSEST = 1e-7  # In half precision, x may honestly grow by more than 1/ε.


def diverged(tolerances: Tolerances, monitor: Monitor, point: Point, stalled: Flag) -> Flag:
    """So far out that the start is lost in rounding: twice over, unless the run has stalled."""
    eps = min(tolerances.eps, _COARSEST)
    lost = eps * vec.max_abs(point.x) / jnp.maximum(monitor.x_scale, 1)
    depth = -(float(jnp.finfo(point.f.dtype).max) ** _DEEP)
    return (
        (eps * lost > 1)
        | ((lost > 1) & stalled)
        | (point.f < jnp.minimum(2 * monitor.f_start, depth))
    )


_VALUE_RECORD = 2  # In ε. At the rounding floor the value falls by luck, so a record must be clear.


def records(tolerances: Tolerances, monitor: Monitor, point: Point) -> tuple[Flag, Flag]:
    """Whether the value, and the gradient, are the lowest so far."""
    margin = _VALUE_RECORD * tolerances.eps * jnp.abs(point.f)
    return point.f < monitor.f_best - margin, point.g_max < monitor.g_best


# Steps without a record before that counts as a failure. CG's gradient can rise for a long time,
# and for longer on a harder problem. Steps that rounding alone explains run out soonest.
_TINY_STEPS, _PATIENCE, _PATIENCE_A_STEP = 8, 20, 0.25


def stagnation(tolerances: Tolerances, monitor: Monitor, line: Line, found: Outcome) -> Scalar:
    point, eps = found.point, tolerances.eps
    f_record, g_record = records(tolerances, monitor, point)
    # What rounding x, and rounding f twice over, could lower the value by.
    rounding = vec.dot(*vec.magnitudes((point.x, point.g))) + eps * _size(point)
    fall = -found.last.t * line.slope / eps
    tiny = fall <= rounding
    patience = _PATIENCE + jnp.floor(_PATIENCE_A_STEP * monitor.num_steps.astype(fall.dtype))
    used = monitor.stagnation + 1 / jnp.where(tiny, _TINY_STEPS, patience)
    return jnp.where(g_record | (f_record & ~tiny), 0, used)


_NOISE_POWER = 2 / 3  # ε to this power, times f, covers the rounding of a long sum.
_NOISE_ROOM = 4  # A jump that one failed search has met is seldom the largest.


def value_noise(tolerances: Tolerances, monitor: Monitor, point: Point) -> Scalar:
    """The least change in the value that is surely more than rounding."""
    return jnp.maximum(tolerances.eps**_NOISE_POWER * _size(point), monitor.f_noise)


def _observed_noise(tolerances: Tolerances, monitor: Monitor, line: Line, found: Outcome) -> Scalar:
    """A failed search ends on a jump in f. A small enough one was rounding."""
    jump = jnp.nan_to_num(_NOISE_ROOM * rise(line.start, found.beyond), posinf=0)
    credible = tolerances.eps**0.5 * (
        jnp.abs(monitor.f_start).astype(jump.dtype) + _size(found.point)
    )
    shown = jnp.where(found.accepted, 0, jnp.clip(jump, 0, credible))
    return jnp.maximum(monitor.f_noise, shown)


def _size(point: Point) -> Scalar:
    return jnp.abs(point.f).astype(point.g_max.dtype)


def _gradient_scale(monitor: Monitor, line: Line, found: Outcome) -> Scalar:
    """A start near a minimum has a small gradient, but the first trial shows the curvature."""

    def from_curvature() -> Scalar:
        curvature = jnp.abs(found.first.slope - line.slope) / found.first.t
        size = jnp.nan_to_num(curvature / vec.dot(line.d, line.d) * monitor.x_scale, posinf=0)
        return jnp.where(monitor.first_search, jnp.maximum(monitor.g_scale, size), monitor.g_scale)

    return loops.if_any(monitor.first_search, from_curvature, monitor.g_scale)


def search_limits(tolerances: Tolerances, monitor: Monitor, line: Line) -> Limits:
    # By default, a tiny first gradient may be a minimum or a tiny objective: one trial tells which.
    unsure = monitor.first_search & tolerances.by_default & (line.origin.g_max <= tolerances.gtol)
    trials = jnp.where(line.descends, jnp.where(unsure, 1, jnp.int32(_MAX_TRIALS)), 0)
    return Limits(
        value_noise(tolerances, monitor, line.origin), target(tolerances, monitor), trials
    )


def after_search(
    problem: Problem, old: Monitor, line: Line, gz: Scalar, found: Outcome, calls: Array
) -> Monitor:
    """Bring the monitor up to date, and apply each test."""
    tolerances, point = problem.tolerances, found.point
    f_record, g_record = records(tolerances, old, point)
    stagnant = stagnation(tolerances, old, line, found)
    new = old._replace(
        num_steps=jnp.where(found.last.t > 0, old.num_steps + 1, old.num_steps),
        num_evals=old.num_evals + found.num_evals + calls,
        first_search=jnp.zeros_like(old.first_search),
        g_scale=_gradient_scale(old, line, found) if tolerances.by_default else old.g_scale,
        f_noise=_observed_noise(tolerances, old, line, found),
        f_best=jnp.where(f_record, point.f, old.f_best),
        g_best=jnp.where(g_record, point.g_max, old.g_best),
        stagnation=stagnant,
        failures=jnp.where(found.accepted & (stagnant <= 1), 0, old.failures + 1),
    )
    converged, stalled = point.g_max <= target(tolerances, new), new.failures >= _STALL
    indefinite = problem.M is not None and old.steepest_descent & ~(gz > 0) & ~converged
    status = first_status(
        (indefinite, Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE),
        (diverged(tolerances, old, point, stalled & ~converged), Status.UNBOUNDED),
        (converged, Status.CONVERGED),
        (found.accepted & small_decrease(tolerances, line.origin, point), Status.SMALL_DECREASE),
        (stalled, Status.STAGNATED),
    )
    return or_beginning(tolerances, old, new._replace(status=status), point)
