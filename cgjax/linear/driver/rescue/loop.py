"""The rescue's loop: a verdict on the last attempt, and another attempt if that may help."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax._jax.transforms import any_in_batch
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.status import Status
from cgjax.core.vectors import Flag, LinearMap, Vector
from cgjax.linear.driver import attempt
from cgjax.linear.driver.attempt import Problem, State
from cgjax.linear.driver.rescue.plan import Scaling, first_plan, max_condition
from cgjax.linear.driver.rescue.verdict import judge
from cgjax.linear.driver.run import Run, Start, run
from cgjax.linear.driver.system import System
from cgjax.linear.krylov.interface import Recurrence


def finish(
    method: Recurrence,
    system: System,
    problem: Problem,
    state: State,
    first_step: Int[Array, ""],
    bar: Progress | None,
    attempted: bool,
) -> State:
    """Go on until the solve has ended. Unless it has been `attempted`, make that attempt too."""
    settings = problem.settings

    def steps(start: Start, state: State) -> tuple[Vector, Run]:
        A, W = system.A, state.rescue.W
        start = start._replace(max_condition=max_condition(system, settings, state.rescue))
        if W is not None:
            evened = state.rescue.scaling == Scaling.EQUILIBRATED
            A = _equilibrated(A, problem.system.A, W, any_in_batch(evened))
            start = start._replace(r=vec.multiply(W, start.r), rescaled=evened)
        end, ran = run(method, A, system.M, start, settings, state.run, bar)
        return end.x if W is None else vec.multiply(W, end.x), ran

    def again(state: State) -> State:
        return attempt.from_latest(problem, state, steps)

    def verdict(state: State) -> State:
        return attempt.not_as_one_kernel(problem, attempt.recorded(problem, judge(problem, state)))

    def advance(state: State) -> State:
        if attempted:
            state = verdict(state)
            return loops.in_place_if(state.status == Status.RUNNING, again, state)
        if settings.by_default is False and not problem.guessed:  # A verdict then costs nothing.
            return verdict(again(state))
        state = attempt.tested(problem, again(state))
        return loops.in_place_if(state.failed & (state.status == Status.RUNNING), verdict, state)

    before = attempt.at_zero(problem) if state.before is None else state.before
    state = state._replace(before=before, rescue=first_plan(problem, first_step))
    end = loops.while_loop(lambda state: state.status == Status.RUNNING, advance, state)
    poison = jnp.where(end.status == Status.NON_FINITE, jnp.nan, jnp.ones_like(end.latest.norm))
    return end._replace(latest=vec.scale(poison, end.latest))


def _equilibrated(A: LinearMap, outlined_A: LinearMap, W: Vector, needed: Flag) -> LinearMap:
    """WAW. The branch spares other runs two passes over memory, and the program a loop."""
    return lambda v: lax.cond(
        needed, lambda: vec.multiply(W, outlined_A(vec.multiply(W, v))), lambda: A(v)
    )
