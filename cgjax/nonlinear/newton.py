"""Newton's method in a trust region, with each step from truncated CG.

J. Nocedal and S. J. Wright, Numerical Optimization (2006), algorithms 4.1 and 7.2. Where the
gradient vanishes, CG on a fixed random vector looks for negative curvature before it stops.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear.trust_region import Truncated, truncated_cg
from cgjax.nonlinear import scales, termination
from cgjax.nonlinear.problem import Point, Problem, Tolerances, rise
from cgjax.nonlinear.termination import Monitor

_ACCEPT, _SHRINK, _EXPAND = 0.1, 0.25, 0.75  # Algorithm 4.1's bounds on ρ.
_LOOSEST = 0.5  # Algorithm 7.2's forcing term.
_CURVATURE_STEPS = 100  # Lanczos finds a clearly negative eigenvalue within so many.
_ROUNDING = 256  # In ε·|x|: a Newton step this short is rounding error, amplified by the Hessian.
_TINY_STEPS, _PATIENCE = 3, 40  # Steps without progress, of that kind and of any, before a stall.


class Region(NamedTuple):
    """A ball in the variables x/W."""

    radius: Scalar
    W: Vector  # None, for ones, unless the tolerance is the default


class State(NamedTuple):
    monitor: Monitor  # its `failures` counts the rejected steps out of a saddle
    region: Region
    at_floor: Flag  # The gradient is as small as rounding allows, and the curvature is yet to test.


class _Step(NamedTuple):
    s: Vector
    predicted: Scalar  # the fall in the quadratic model
    cg: Truncated  # that found it
    tests_curvature: Flag  # The gradient vanishes, so this is no Newton step.
    leaves_saddle: Flag  # That test found negative curvature, and `s` follows it.
    tiny: Flag  # a Newton step that rounding alone explains


def init(x: Vector, M: LinearMap | None, monitor: Monitor) -> State:
    size = vec.norm(x)
    W = vec.magnitudes(vec.ones_like(x)) if monitor.g_start is not None and M is None else None
    return State(monitor, Region(jnp.where(size > 0, size, 1), W), jnp.array(False))


def step(problem: Problem, point: Point, state: State) -> tuple[Point, State]:
    """Algorithm 4.1."""
    tolerances = problem.tolerances
    move, monitor = _choose_step(problem, point, state)
    trial, rho = _try(problem, point, monitor, move)
    wanted = move.leaves_saddle | ~move.tests_curvature
    accepted = wanted & ~jnp.isnan(trial.g_max) & ((rho > _ACCEPT) | move.tiny)
    new = vec.where(accepted | ~monitor.started, trial, point)
    region = state.region._replace(radius=_next_radius(state.region.radius, rho, move))
    state = State(monitor, region, state.at_floor & ~(move.leaves_saddle & accepted))

    after = _with_progress(tolerances, monitor, point, new, move, accepted)
    after = after._replace(status=_status(tolerances, state, after, point, new, move, accepted))
    return new, _confirmed(problem, new, state, after)


def _choose_step(problem: Problem, point: Point, state: State) -> tuple[_Step, Monitor]:
    """Newton's step; or where the gradient vanishes, one out of a saddle, if there is one."""
    tolerances, monitor, W = problem.tolerances, state.monitor, state.region.W
    gtol = jnp.where(monitor.first_search, tolerances.gtol, termination.target(tolerances, monitor))
    tests_curvature = (point.g_max <= gtol) | state.at_floor
    cg = _run_cg(problem, point, state, tests_curvature)

    # A start near a minimum has a small gradient, but the curvature shows how large they can be.
    g_scale = jnp.fmax(monitor.g_scale, cg.max_quotient * monitor.x_scale)
    monitor = monitor._replace(g_scale=jnp.where(monitor.first_search, g_scale, monitor.g_scale))

    s, predicted, saddle = _out_of_saddle(tolerances, point, monitor, cg, W, tests_curvature)
    s, predicted = vec.where(tests_curvature, (s, predicted), (_scaled(W, cg.state.x), cg.decrease))
    tiny = ~tests_curvature & ~cg.on_boundary & _is_rounding(tolerances, point, cg, W)
    return _Step(s, predicted, cg, tests_curvature, saddle, tiny), monitor


def _run_cg(problem: Problem, point: Point, state: State, tests_curvature: Flag) -> Truncated:
    """Algorithm 7.2 on the gradient; or CG on a random vector, with no region to stop it."""
    monitor, (radius, W), tight = state.monitor, state.region, problem.tolerances.eps**0.5
    H = jax.linearize(lambda x: problem.evaluate(x).g, point.x)[1]
    probe = vec.random_like(jax.random.key(0), point.x)
    b = vec.where(tests_curvature, probe, _scaled(W, vec.scale(-1, point.g)))
    forcing = jnp.clip(jnp.sqrt(point.g_max / jnp.minimum(monitor.g_scale, 1)), tight, _LOOSEST)
    # After a stall, what is left lies along the directions that a loose solve never reaches.
    forcing = jnp.where(tests_curvature | monitor.rescaled, tight, forcing)
    steps = jnp.int32(min(10 * vec.size(b) + 100, 2**31 - 1))
    steps = jnp.where(monitor.started, jnp.where(tests_curvature, _CURVATURE_STEPS, steps), 0)
    radius = jnp.where(tests_curvature, jnp.inf, radius)
    return truncated_cg(
        lambda v: _scaled(W, H(_scaled(W, v))), problem.M, b, radius, forcing, steps
    )


def _out_of_saddle(
    tolerances: Tolerances, point: Point, monitor: Monitor, cg: Truncated, W: Vector, tested: Flag
) -> tuple[Vector, Scalar, Flag]:
    """A step downhill along CG's last direction, its predicted fall, and whether that is real."""
    p = _scaled(W, cg.state.p)
    pp = vec.dot(p, p)
    curvature, slope = cg.state.curvature / pp, vec.dot(point.g, p) / jnp.sqrt(pp)
    length = jnp.maximum(monitor.x_scale, 1) * _SHRINK ** monitor.failures.astype(pp.dtype)
    fall = length * (jnp.abs(slope) - curvature * length / 2)
    quotient = cg.state.curvature / vec.dot(cg.state.p, cg.state.p)
    saddle = tested & (quotient < -(tolerances.eps**0.5) * cg.max_quotient)
    saddle &= -curvature * length > termination.gradient_tolerance(tolerances, monitor.g_scale)
    saddle &= fall > termination.value_noise(tolerances, monitor, point)
    t = jnp.where(saddle, jnp.where(slope > 0, -length, length) / jnp.sqrt(pp), 0)
    return vec.scale(t, p), fall, saddle


def _is_rounding(tolerances: Tolerances, point: Point, cg: Truncated, W: Vector) -> Flag:
    eps = tolerances.eps
    short = vec.max_abs(cg.state.x) <= _ROUNDING * eps * vec.max_abs(_unscaled(W, point.x))
    return short | (cg.decrease <= eps**2 * jnp.abs(point.f).astype(cg.decrease.dtype))


def _try(problem: Problem, point: Point, monitor: Monitor, move: _Step) -> tuple[Point, Scalar]:
    """The trial point, with a `g_max` of NaN unless it is finite; and ρ, actual over predicted."""
    trial = problem.evaluate(vec.axpy(1, move.s, point.x))
    # Where rounding hides the fall in the values, the slopes show it.
    fall, by_slopes = (
        -rise(point, trial),
        -(vec.dot(point.g, move.s) + vec.dot(trial.g, move.s)) / 2,
    )
    hidden = jnp.abs(fall) <= termination.value_noise(problem.tolerances, monitor, point)
    finite = jnp.isfinite(trial.f) & jnp.isfinite(by_slopes)
    rho = jnp.where(finite, jnp.where(hidden, by_slopes, fall) / move.predicted, -jnp.inf)
    return trial._replace(g_max=jnp.where(finite, trial.g_max, jnp.nan)), rho


def _next_radius(radius: Scalar, rho: Scalar, move: _Step) -> Scalar:
    shrunk = _SHRINK * radius * jnp.sqrt(move.cg.xx)
    new = jnp.where((rho >= _SHRINK) | move.tiny, radius, shrunk)
    new = jnp.where((rho > _EXPAND) & move.cg.on_boundary, 2 * radius, new)
    return jnp.where(move.tests_curvature, radius, new)


def _with_progress(
    tolerances: Tolerances, monitor: Monitor, old: Point, new: Point, move: _Step, accepted: Flag
) -> Monitor:
    """The monitor's counts, and its measure of how long the run has gone without progress."""
    f_fell, g_fell = termination.records(tolerances, monitor._replace(f_best=old.f), new)
    progress = move.tests_curvature | g_fell | (f_fell & ~move.tiny)
    waited = monitor.stagnation + jnp.where(move.tiny, 1 / _TINY_STEPS, 1 / _PATIENCE)
    return monitor._replace(
        num_steps=jnp.where(accepted, monitor.num_steps + 1, monitor.num_steps),
        num_evals=monitor.num_evals + move.cg.num_products + 2,  # The linearisation and the trial.
        first_search=jnp.zeros_like(monitor.first_search),
        g_best=jnp.where(g_fell | (move.leaves_saddle & accepted), new.g_max, monitor.g_best),
        stagnation=jnp.where(progress, 0, waited),
        failures=jnp.where(move.leaves_saddle & ~accepted, monitor.failures + 1, 0),
    )


def _has_stalled(monitor: Monitor) -> Flag:
    return monitor.stagnation > 1 - 0.5 / _PATIENCE  # 1, with room for rounding in the sum.


def _status(
    tolerances: Tolerances,
    before: State,
    after: Monitor,
    old: Point,
    new: Point,
    move: _Step,
    accepted: Flag,
) -> Int[Array, ""]:
    """A minimum has a small gradient and no negative curvature."""
    stationary = before.at_floor | (old.g_max <= termination.target(tolerances, after))
    indefinite = move.cg.state.status == Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
    return first_status(
        (termination.diverged(tolerances, after, new, _has_stalled(after)), Status.UNBOUNDED),
        (indefinite, Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE),
        (stationary & move.tests_curvature & ~move.leaves_saddle, Status.CONVERGED),
        (accepted & termination.small_decrease(tolerances, old, new), Status.SMALL_DECREASE),
        (_has_stalled(after), Status.STAGNATED),
    )


def _confirmed(problem: Problem, point: Point, before: State, after: Monitor) -> State:
    """The next state. What has converged by its gradient alone goes on to the curvature test."""

    def reopened(monitor: Monitor, untested: Flag) -> Monitor:
        return monitor._replace(status=jnp.where(untested, Status.RUNNING.value, monitor.status))

    monitor = termination.or_beginning(problem.tolerances, before.monitor, after, point)
    monitor = reopened(monitor, ~before.monitor.started & (monitor.status == Status.CONVERGED))
    rescale = functools.partial(_rescaled, point)
    _, monitor, region = scales.confirm(
        problem, point, monitor, before.region, rescale, unless=before.at_floor
    )
    at_floor = ~before.at_floor & _has_stalled(after) & (monitor.status == Status.CONVERGED)
    return State(reopened(monitor, at_floor), region, before.at_floor | at_floor)


def _rescaled(point: Point, region: Region, diagonal: Vector) -> Region:
    if region.W is None:
        return region
    W = jax.tree.map(jnp.sqrt, diagonal)
    # In these variables a step of length r changes the value by about r².
    root = jnp.sqrt(jnp.abs(point.f)).astype(region.radius.dtype)
    return Region(jnp.maximum(vec.norm(_unscaled(W, point.x)), root), W)


def _scaled(W: Vector, v: Vector) -> Vector:
    return v if W is None else vec.multiply(W, v)


def _unscaled(W: Vector, x: Vector) -> Vector:
    return x if W is None else jax.tree.map(jnp.divide, vec.magnitudes(x), W)
