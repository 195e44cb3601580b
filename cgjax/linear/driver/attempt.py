"""An attempt: one run of the recurrence, the true residual, and the test that it passes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import fusion, loops
from cgjax.core import vectors as vec
from cgjax.core.status import Status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver import screen
from cgjax.linear.driver.run import Run, Start, reduction_to
from cgjax.linear.driver.system import System

BELOW_FLOOR = 1 / 16  # Steps that take the recurrence further under the floor change nothing.
_NEAR_FLOOR = 8  # One product gives the rounding floor to within so much.
Steps: TypeAlias = Callable[[Start, Any], tuple[Vector, Run]]
"""Runs the recurrence for a `State`, and gives the x that it finds."""


class Problem(NamedTuple):
    """The system with b scaled by `unit`. Residuals here are in those units, and x is not."""

    system: System
    settings: Settings
    unit: Scalar
    b_norm: Scalar
    tolerance: Scalar
    accepted: Scalar  # the tolerance, or by default the rounding error in b if that is more
    guessed: bool
    definite: bool  # as the method is


def in_units(system: System, unit: Scalar) -> System:
    return system._replace(b=vec.scale(unit, system.b), b_error=vec.scale(unit, system.b_error))


def scaled(system: System, settings: Settings, guessed: bool, definite: bool) -> Problem:
    space = settings.space
    unit = space.unit_scale(system.b)
    system = in_units(system, unit)
    b_norm, error = jnp.sqrt(space.dot(system.b, system.b)), system.b_error
    tolerance = jnp.maximum(settings.rtol * b_norm, settings.atol * unit)
    accepted = tolerance
    if error is not None:
        accepted = jnp.maximum(tolerance, jnp.where(settings.by_default, space.norm(error), 0))
    return Problem(system, settings, unit, b_norm, tolerance, accepted, guessed, definite)


class Iterate(NamedTuple):
    x: Vector
    r: Vector  # the true residual
    norm: Scalar


def at_zero(problem: Problem) -> Iterate:
    return Iterate(vec.zeros_like(problem.system.b), problem.system.b, problem.b_norm)


def with_residual(problem: Problem, x: Vector) -> Iterate:
    system, settings, unit, *_ = problem
    if system.residual is None:
        r = vec.sub(system.b, system.A(vec.scale(unit, x)))
    else:
        r = system.residual(vec.scale(unit, x), unit)
    return Iterate(x, r, settings.space.norm(r))


class State(NamedTuple):
    """A solve, before an attempt or after one."""

    latest: Iterate
    status: Int[Array, ""]
    run: Run
    failed: Flag  # The attempt did not pass, and the rescue has yet to see it.
    unchecked: Flag  # `latest` is a guess, so the attempt is only to check it
    aim: Scalar  # the residual norm that the run is to reach
    before: Any = None  # the `Iterate` that the run starts from. None means zero.
    rescue: Any = None  # what the rescue remembers


def init(problem: Problem, x0: Vector | None, earlier: Run) -> State:
    start, aim = at_zero(problem), problem.tolerance
    if problem.system.b_error is not None:
        aim = jnp.maximum(aim, BELOW_FLOOR * problem.accepted)
        aim = jnp.where(problem.b_norm <= problem.accepted, problem.b_norm, aim)
    running, no = jnp.int32(Status.RUNNING.value), jnp.array(False)
    state = recorded(problem, State(start, running, earlier, no, no, aim))
    if x0 is None:
        return state
    return state._replace(latest=start._replace(x=x0), before=start._replace(x=x0), unchecked=~no)


def from_zero(problem: Problem, b: Vector, state: State, steps: Steps) -> State:
    """The usual attempt. The recurrence scales `b` for itself, and so its answer is x."""
    x, ran = steps(_start(problem, state)._replace(r=b), state)
    if ran.history is not None:  # A solve records its steps in the problem's units.
        ran = ran._replace(history=ran.history._rescaled(lengths=problem.unit))
    return tested(problem, state._replace(latest=with_residual(problem, x), run=ran))


def from_latest(problem: Problem, state: State, steps: Steps) -> State:
    """A run that corrects the latest iterate, and then the true residual."""
    x, start = state.latest.x, _start(problem, state)
    if problem.guessed:  # A guess is checked by this same code, so the program holds it once.
        nothing = vec.zeros_like(x), state.run
        wanted = ~state.unchecked & (state.status == Status.RUNNING)
        correction, ran = loops.if_any(wanted, lambda: steps(start, state), nothing)
    else:
        correction, ran = steps(start, state)
    new = with_residual(problem, vec.axpy(vec.reciprocal(problem.unit), correction, x))
    new = _unless_useless(problem, new, state.unchecked) if problem.guessed else new
    state = state._replace(latest=new, run=ran, failed=jnp.ones_like(state.failed))
    return not_as_one_kernel(problem, state)


def not_as_one_kernel(problem: Problem, state: State) -> State:
    """Only a loop of steps gains from being one kernel. One round it is slow to compile."""
    if problem.system.is_tiny:
        return state
    return state._replace(status=fusion.in_many_kernels(state.status))


def _start(problem: Problem, state: State) -> Start:
    _, r, norm = state.latest
    going = (state.status == Status.RUNNING) & (norm > state.aim)  # Not so in all of a batch.
    reduction = jnp.where(going, reduction_to(state.aim, r, norm), 1)
    return Start(r, norm * vec.reciprocal(problem.unit), reduction)


def tested(problem: Problem, state: State) -> State:
    """Converged, if the true residual meets the tolerance and huge rows cannot be hiding others."""
    settings, (_, r, norm) = problem.settings, state.latest
    passed = (norm <= problem.accepted) & (norm < jnp.inf)
    if settings.by_default is not False:
        unsure = passed & settings.by_default & (norm > settings.atol * problem.unit)
        passed &= ~screen.may_hide_rows(problem.system, settings, r, problem.b_norm, unsure)
    status = jnp.where(passed, Status.CONVERGED.value, state.status)
    state = recorded(problem, state._replace(status=status, failed=~passed))
    return _after_guess(problem, state) if problem.guessed else state


def recorded(problem: Problem, state: State) -> State:
    """With the true residual in the history."""
    if (history := state.run.history) is None:
        return state
    norm = state.latest.norm * vec.reciprocal(problem.unit)
    return state._replace(run=state.run._replace(history=history._with_residual(norm)))


def _unless_useless(problem: Problem, guess: Iterate, unchecked: Flag) -> Iterate:
    """A guess so far off that b is lost in its residual is worse than none."""
    lost = ~(vec.epsilon(guess.r) * guess.norm <= problem.b_norm)
    lost &= problem.settings.space.all_finite(guess.x)
    return vec.where(unchecked & (lost | (problem.b_norm == 0)), at_zero(problem), guess)


def _after_guess(problem: Problem, state: State) -> State:
    """Go on from a guess that is plainly no answer yet. One that may be is for the rescue."""
    (system, settings, unit, *_), (x, _, norm) = problem, state.latest
    short = state.unchecked & (norm > problem.accepted) & (norm < jnp.inf)
    floor = jnp.zeros_like(norm)
    if settings.by_default is not False:
        wanted = short & settings.by_default
        floor = screen.rough_floor(system.A, vec.scale(unit, x), settings.space, wanted)
        floor = jnp.minimum(floor, screen.FLOOR_CAP * problem.b_norm)
    go_on = short & (norm > _NEAR_FLOOR * floor)
    aim = jnp.maximum(problem.tolerance, BELOW_FLOOR * jnp.maximum(floor, problem.accepted))
    return state._replace(
        before=vec.where(state.unchecked, state.latest, state.before),
        failed=state.failed & ~go_on,
        unchecked=state.unchecked & ~go_on,
        aim=jnp.where(go_on, aim, state.aim),
    )
