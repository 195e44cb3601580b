"""The optimisers' states as users store them, which is the same in every release so far.

Checkpoints depend on the order and the names of these fields, and pickles on the names of the
classes. Nothing else does: the optimisers unpack a state before a step and pack it after.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from cgjax.nonlinear import directions, iteration, metrics, termination


class Course(NamedTuple):
    """A `directions.Direction`."""

    d: Any
    g: Any
    gz: Any
    gd: Any
    dd: Any
    age: Any


class Pairs(NamedTuple):
    s: Any
    y: Any
    weights: Any
    head: Any
    gamma: Any


class Metric(NamedTuple):
    """The state of any metric, with None for what it lacks."""

    learned: Any
    adopted: Any
    pairs: Pairs | None
    fitted: Any


class Tally(NamedTuple):
    """The first twelve fields of a `termination.Monitor`, in order."""

    status: Any
    num_steps: Any
    num_evals: Any
    opening: Any
    f_start: Any
    x_scale: Any
    g_scale: Any
    f_noise: Any
    f_best: Any
    g_best: Any
    idle: Any
    strikes: Any  # the failures, plus `_RESCALED` if that flag is set


class State(NamedTuple):
    course: Course
    metric: Metric
    tally: Tally
    gain: Any  # the state of a fixed metric
    t: Any  # of the line search
    quadratic_run: Any  # of the restart rule


_RESCALED = 8


def pack(state: iteration.StepState) -> State:
    live, monitor, gain = state.metric, state.monitor, jnp.ones_like(state.search)
    if isinstance(live, metrics.DiagonalState):
        stored = Metric(live.learned, live.adopted, None, live.fitted)
    elif isinstance(live, metrics.LimitedMemoryState):
        stored = Metric(live.learned, None, Pairs(*live[:5]), live.fitted)
    else:
        stored, gain = Metric(None, None, None, jnp.zeros_like(monitor.rescaled)), live
    strikes = jnp.where(monitor.rescaled, monitor.failures + _RESCALED, monitor.failures)
    tally = Tally(*monitor[:11], strikes)  # type: ignore[call-arg]
    return State(Course(*state.direction), stored, tally, gain, state.search, state.restart)


def unpack(state: State) -> iteration.StepState:
    (learned, adopted, pairs, fitted), strikes = state.metric, state.tally.strikes
    live: Any = state.gain
    if pairs is not None:
        live = metrics.LimitedMemoryState(*pairs, learned, fitted)
    elif learned is not None:
        live = metrics.DiagonalState(learned, adopted, fitted)
    monitor = termination.Monitor(
        *state.tally[:11], strikes % _RESCALED, strikes >= _RESCALED, None
    )  # type: ignore[call-arg]
    course = directions.Direction(*state.course)
    return iteration.StepState(course, state.t, state.quadratic_run, live, monitor)
