"""Newton's method in a trust region, with each step from truncated CG.

J. Nocedal and S. J. Wright, Numerical Optimization (2006), algorithms 4.1 and 7.2. Where the
gradient vanishes, CG on a fixed random vector looks for negative curvature before it stops.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors as vec
from cgjax.core.result import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear.trust_region import Walk, walk
from cgjax.nonlinear import scales, termination
from cgjax.nonlinear.problem import Point, Problem, Tolerances, rise
from cgjax.nonlinear.termination import Monitor

_ACCEPT, _SHRINK, _EXPAND = 0.1, 0.25, 0.75  # Algorithm 4.1's bounds on actual over predicted fall.
_LOOSEST = 0.5  # Algorithm 7.2's forcing term.
_PROBE_STEPS = 100  # Lanczos finds a clearly negative eigenvalue within so many.
_ROUNDING = 256  # In ε·|x|: a Newton step this short is rounding error, amplified by the Hessian.
_TINY_STEPS, _PATIENCE = 3, 40  # Steps without a record, of that kind and of any, before a stall.


class State(NamedTuple):
    monitor: Monitor  # its `failures` counts refused escapes from a saddle
    radius: Scalar
    W: Vector  # the region is a ball in x/W; None, for ones, unless the tolerance is the default
    at_floor: Flag


def init(x: Vector, M: LinearMap | None, monitor: Monitor) -> State:
    size = vec.norm(x)
    W = vec.magnitudes(vec.ones_like(x)) if monitor.g_start is not None and M is None else None
    return State(monitor, jnp.where(size > 0, size, 1), W, jnp.array(False))


def step(problem: Problem, point: Point, state: State) -> tuple[Point, State]:
    tolerances, (monitor, radius, W, _) = problem.tolerances, state
    limit = jnp.where(
        monitor.first_search, tolerances.gtol, termination.target(tolerances, monitor)
    )
    probing = (point.g_max <= limit) | state.at_floor

    # Choose a step: Newton's, or where the gradient vanishes, one out of a saddle.
    model = _solve_model(problem, point, state, probing)
    g_scale = jnp.fmax(monitor.g_scale, model.stiffness * monitor.x_scale)
    monitor = monitor._replace(g_scale=jnp.where(monitor.first_search, g_scale, monitor.g_scale))
    escape, gain, saddle = _escape(tolerances, point, monitor, model, W, probing)
    s, predicted = vec.where(probing, (escape, gain), (_scaled(W, model.state.x), model.decrease))

    # Try it. Where the values cannot tell how it did, the slopes can.
    trial = problem.evaluate(vec.axpy(1, s, point.x))
    fall, by_slopes = -rise(point, trial), -(vec.dot(point.g, s) + vec.dot(trial.g, s)) / 2
    noisy = jnp.abs(fall) <= termination.value_noise(tolerances, monitor, point)
    finite = jnp.isfinite(trial.f) & jnp.isfinite(by_slopes)
    ratio = jnp.where(finite, jnp.where(noisy, by_slopes, fall) / predicted, -jnp.inf)
    tiny = ~probing & ~model.on_boundary & _is_rounding(tolerances, point, model, W)
    accepted = finite & (saddle | ~probing) & ((ratio > _ACCEPT) | tiny)
    trial = trial._replace(g_max=jnp.where(finite, trial.g_max, jnp.nan))
    new = vec.where(accepted | ~jnp.isfinite(monitor.f_start), trial, point)

    # Update.
    kept = jnp.where((ratio >= _SHRINK) | tiny, radius, _SHRINK * radius * jnp.sqrt(model.xx))
    grown = jnp.where((ratio > _EXPAND) & model.on_boundary, 2 * radius, kept)
    state = State(
        monitor, jnp.where(probing, radius, grown), W, state.at_floor & ~(saddle & accepted)
    )
    return new, _test(problem, point, new, state, model, _Step(probing, saddle, accepted, tiny))


class _Step(NamedTuple):
    probing: Flag
    saddle: Flag
    accepted: Flag
    tiny: Flag


def _scaled(W: Vector, v: Vector) -> Vector:
    return v if W is None else vec.multiply(W, v)


def _unscaled(W: Vector, x: Vector) -> Vector:
    return x if W is None else jax.tree.map(jnp.divide, vec.magnitudes(x), W)


def _solve_model(problem: Problem, point: Point, state: State, probing: Flag) -> Walk:
    (monitor, radius, W, _), tight = state, problem.tolerances.eps**0.5
    H = jax.linearize(lambda x: problem.evaluate(x).g, point.x)[1]
    probe = vec.random_like(jax.random.key(0), point.x)
    b = vec.where(probing, probe, _scaled(W, vec.scale(-1, point.g)))
    forcing = jnp.clip(jnp.sqrt(point.g_max / jnp.minimum(monitor.g_scale, 1)), tight, _LOOSEST)
    # After a stall, what is left lies along the directions that a loose solve never reaches.
    forcing = jnp.where(probing | monitor.rescaled, tight, forcing)
    steps = jnp.where(probing, _PROBE_STEPS, jnp.int32(min(10 * vec.size(b) + 100, 2**31 - 1)))
    steps = jnp.where(jnp.isfinite(monitor.f_start), steps, 0)
    radius = jnp.where(probing, jnp.inf, radius)
    return walk(lambda v: _scaled(W, H(_scaled(W, v))), problem.M, b, radius, forcing, steps)


def _escape(
    tolerances: Tolerances, point: Point, monitor: Monitor, model: Walk, W: Vector, probing: Flag
) -> tuple[Vector, Scalar, Flag]:
    """A step downhill along the probe's last direction, its predicted fall, and if that is real."""
    p = _scaled(W, model.state.p)
    pp = vec.dot(p, p)
    bend, slope = model.state.curvature / pp, vec.dot(point.g, p) / jnp.sqrt(pp)
    length = jnp.maximum(monitor.x_scale, 1) * _SHRINK ** monitor.failures.astype(pp.dtype)
    gain = length * (jnp.abs(slope) - bend * length / 2)
    quotient = model.state.curvature / vec.dot(model.state.p, model.state.p)
    saddle = probing & (quotient < -(tolerances.eps**0.5) * model.stiffness)
    saddle &= -bend * length > termination.gradient_tolerance(tolerances, monitor.g_scale)
    saddle &= gain > termination.value_noise(tolerances, monitor, point)
    t = jnp.where(saddle, jnp.where(slope > 0, -length, length) / jnp.sqrt(pp), 0)
    return vec.scale(t, p), gain, saddle


def _is_rounding(tolerances: Tolerances, point: Point, model: Walk, W: Vector) -> Flag:
    eps = tolerances.eps
    short = vec.max_abs(model.state.x) <= _ROUNDING * eps * vec.max_abs(_unscaled(W, point.x))
    return short | (model.decrease <= eps**2 * jnp.abs(point.f).astype(model.decrease.dtype))


def _test(
    problem: Problem, old: Point, new: Point, state: State, model: Walk, step: _Step
) -> State:
    tolerances, monitor = problem.tolerances, state.monitor
    f_record, g_record = termination.records(tolerances, monitor._replace(f_best=old.f), new)
    used = monitor.stagnation + jnp.where(step.tiny, 1 / _TINY_STEPS, 1 / _PATIENCE)
    stagnation = jnp.where(step.probing | g_record | (f_record & ~step.tiny), 0, used)
    stalled = stagnation > 1 - 0.5 / _PATIENCE
    stationary = state.at_floor | (old.g_max <= termination.target(tolerances, monitor))
    indefinite = model.state.status == Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
    status = first_status(
        (termination.diverged(tolerances, monitor, new, stalled), Status.UNBOUNDED),
        (indefinite, Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE),
        (step.probing & ~step.saddle & stationary, Status.CONVERGED),
        (step.accepted & termination.small_decrease(tolerances, old, new), Status.SMALL_DECREASE),
        (stalled, Status.STAGNATED),
    )
    after = monitor._replace(
        status=status,
        num_steps=jnp.where(step.accepted, monitor.num_steps + 1, monitor.num_steps),
        num_evals=monitor.num_evals + 2 + model.products,  # With the linearisation and the trial.
        first_search=jnp.zeros_like(monitor.first_search),
        g_best=jnp.where(g_record | (step.saddle & step.accepted), new.g_max, monitor.g_best),
        stagnation=stagnation,
        failures=jnp.where(step.saddle & ~step.accepted, monitor.failures + 1, 0),
    )
    after = termination.or_beginning(tolerances, monitor, after, new)
    # A verdict reached at the floor has been confirmed already, and the start is not yet probed.
    started = jnp.isfinite(monitor.f_start)
    held = state.at_floor | (~started & (after.status == Status.CONVERGED))
    final = jnp.where(started, after.status, Status.RUNNING.value)
    after = after._replace(status=jnp.where(held, Status.RUNNING.value, after.status))
    after, (radius, W) = scales.confirm(problem, new, after, state[1:3], _rescaled(new))
    at_floor = stalled & (after.status == Status.CONVERGED)  # It may still be a saddle.
    status = first_status((held, final), (at_floor, Status.RUNNING), otherwise=after.status)
    return State(after._replace(status=status), radius, W, state.at_floor | at_floor)


def _rescaled(point: Point) -> Callable[[tuple, Vector], tuple]:
    def rescale(region: tuple[Scalar, Vector], diagonal: Vector) -> tuple[Scalar, Vector]:
        if region[1] is None:
            return region
        W = jax.tree.map(jnp.sqrt, diagonal)
        # In these variables a step of length r changes the value by about r².
        root = jnp.sqrt(jnp.abs(point.f)).astype(region[0].dtype)
        return jnp.maximum(vec.norm(_unscaled(W, point.x)), root), W

    return rescale
