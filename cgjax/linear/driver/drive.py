"""A solve: an attempt, and only if that does not pass, the rescue."""

import enum
from typing import Any

import jax.numpy as jnp

from cgjax._jax import fusion, loops
from cgjax._jax.cache import traced_once
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.progress import Progress
from cgjax.core.status import Status
from cgjax.core.vectors import Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver import attempt, mixed
from cgjax.linear.driver.attempt import Problem, State
from cgjax.linear.driver.rescue import loop, plan
from cgjax.linear.driver.run import Run, Start, run
from cgjax.linear.driver.solution import Solution
from cgjax.linear.driver.system import System
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence


class Program(enum.Enum):
    """What a program holds of a solve. The result is the same for all."""

    BOTH = enum.auto()  # the attempt, and the rescue in a branch: the quickest to run
    ONE_LOOP = enum.auto()  # the rescue's loop, making the attempt too: the quickest to compile
    ATTEMPT = enum.auto()  # the attempt alone. To go on, pass its result's `_state` as `program`.


def best_program(system: System, settings: Settings) -> Program:
    """Only the default tolerance's rescue is in the way, and only where a step is cheap."""
    lean = settings.by_default is True and system.M is None and not mixed.applies(system, settings)
    return Program.BOTH if lean else Program.ONE_LOOP


def drive(
    system: System,
    x0: Vector | None,
    settings: Settings,
    history_steps: int | None = None,
    progress: bool = False,
    method: Recurrence = recurrence,
    program: Program | State = Program.ONE_LOOP,
) -> Solution:
    """Solve Ax = b. No derivatives and no failure policy: those wrap this."""
    return traced_once(_drive, system, x0, settings, history_steps, progress, method, program)


def _drive(
    system: System,
    x0: Vector | None,
    settings: Settings,
    history_steps: int | None,
    progress: bool,
    method: Recurrence,
    program: Program | State,
) -> Solution:
    bar = progress_bar(method, settings) if progress else None
    earlier = Run.none(system.b, history_steps)

    def solve(b: Vector) -> Solution:
        return resume(system._replace(b=b), x0, settings, earlier, bar, method, program)

    if not system.is_tiny or program is Program.ATTEMPT or isinstance(program, State):
        return solve(system.b)
    zero, none = jnp.zeros((), vec.scalar_dtype(system.b)), earlier.num_steps
    blank = Solution(none, system.b, none, zero, zero, earlier.history, _method=method.NAME)
    return fusion.in_one_kernel(lambda blank: solve(blank.x), blank)


def progress_bar(method: Recurrence, settings: Settings) -> Progress:
    return Progress(method.NAME, "residual", settings.max_steps)


def resume(
    system: System,
    x0: Vector | None,
    settings: Settings,
    earlier: Run,
    bar: Progress | None,
    method: Recurrence,
    program: Program | State = Program.ONE_LOOP,
) -> Solution:
    """Go on from `x0`, with the steps and the history of an `earlier` run."""
    buckets = Buckets(system.b)
    system, x0 = system.prepared(buckets), buckets.join(x0)
    in_float32 = mixed.applies(system, settings)
    checks = system._replace(A=fusion.outlined(system.A))  # Their products share one kernel.
    problem = attempt.scaled(checks, settings, x0 is not None or in_float32, method.DEFINITE)

    def rescued(state: State, attempted: bool = True) -> tuple:
        # What it alone needs is made in its branch, so that an easy solve does not pay for it.
        own = problem._replace(system=attempt.in_units(checks, problem.unit))
        return _outcome(loop.finish(method, system, own, state, earlier.num_steps, bar, attempted))

    kept = None
    if isinstance(program, State):
        outcome = rescued(program)
    else:
        if in_float32:
            x0, earlier = mixed.guess(method, system, problem, x0, earlier, bar)
        state = attempt.init(problem, x0, earlier)
        if program is Program.ONE_LOOP:
            outcome = rescued(state, attempted=False)
        else:
            state = _attempt(method, system, problem, state, bar)
            outcome = _outcome(state)
            if program is Program.BOTH:
                outcome = loops.if_any(state.failed, lambda: rescued(state), outcome)
            else:
                kept = state

    (status, x, norm, num_steps, history), back = outcome, vec.reciprocal(problem.unit)
    numbers = (num_steps, back * norm, back * problem.tolerance)
    if bar is not None:
        bar.close(*numbers)
    history = None if history is None else history._rescaled(lengths=back)
    return Solution(status, buckets.split(x), *numbers, history, _state=kept, _method=method.NAME)


def _attempt(
    method: Recurrence, system: System, problem: Problem, state: State, bar: Progress | None
) -> State:
    settings = problem.settings

    def steps(start: Start, state: State) -> tuple[Vector, Run]:
        start = start._replace(max_condition=plan.max_condition(system, settings))
        end, ran = run(method, system.A, system.M, start, settings, state.run, bar)
        return end.x, ran

    if not problem.guessed:
        return attempt.from_zero(problem, system.b, state, steps)
    # The first round checks the guess, and the second goes on from it.
    return loops.while_loop(
        lambda state: (state.status == Status.RUNNING) & ~state.failed,
        lambda state: attempt.tested(problem, attempt.from_latest(problem, state, steps)),
        state,
    )


def _outcome(end: State) -> tuple[Any, ...]:
    return end.status, end.latest.x, end.latest.norm, end.run.num_steps, end.run.history
