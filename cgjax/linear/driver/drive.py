"""Run the recurrence, recompute the residual, accept or restart.

Nearly always the first true residual settles it. If rounding has made it disagree with the
recurrence's, or huge rows have hidden the others, another run starts from it, for as long as that
helps. Each run sums its own correction, so `x` is rounded once a run and is never lost.
"""

import jax.numpy as jnp

from cgjax._jax import fusion, loops
from cgjax._jax.cache import traced_once
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.progress import Progress
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver import verdict
from cgjax.linear.driver.history import History
from cgjax.linear.driver.run import Run, run
from cgjax.linear.driver.solution import Solution
from cgjax.linear.driver.system import System
from cgjax.linear.driver.verdict import Verdict
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence

# Up to this size a solve takes less time than XLA needs to hand its set-up to another thread, so it
# runs as one kernel. Above it only the steps do, which is about a third quicker to compile.
_TINY = 64


def drive(
    system: System,
    x0: Vector | None,
    settings: Settings,
    history_steps: int | None = None,
    progress: bool = False,
    method: Recurrence = recurrence,
) -> Solution:
    """Solve Ax = b. No derivatives and no failure policy: those wrap this."""
    return traced_once(_drive, system, x0, settings, history_steps, progress, method)


def _drive(
    system: System,
    x0: Vector | None,
    settings: Settings,
    history_steps: int | None,
    progress: bool,
    method: Recurrence,
) -> Solution:
    bar = progress_bar(method, settings) if progress else None
    earlier = no_run(system.b, settings, history_steps)

    def solve(b: Vector) -> Solution:
        return resume(system._replace(b=b), x0, settings, earlier, bar, method)

    if not _is_tiny(system):
        return solve(system.b)
    zero, none = jnp.zeros((), vec.scalar_dtype(system.b)), earlier.num_steps
    blank = Solution(none, system.b, none, zero, zero, earlier.history, _method=method.NAME)
    return fusion.in_one_kernel(lambda blank: solve(blank.x), blank)


def _is_tiny(system: System) -> bool:
    return vec.at_most(vec.size(system.b), _TINY)


def progress_bar(method: Recurrence, settings: Settings) -> Progress:
    return Progress(method.NAME, "residual", settings.max_steps)


def no_run(like: Vector, settings: Settings, history_steps: int | None) -> Run:
    """What comes before the first run."""
    dtype, running = vec.scalar_dtype(like), jnp.int32(Status.RUNNING.value)
    history = None if history_steps is None else History._empty(history_steps, dtype)
    scaling = verdict.first_scaling(settings)
    return Run(vec.zeros_like(like), running, jnp.array(False), scaling, jnp.int32(0), history)


def resume(
    system: System,
    x0: Vector | None,
    settings: Settings,
    earlier: Run,
    bar: Progress | None,
    method: Recurrence,
) -> Solution:
    """Go on from `x0`, with the steps and the history of an `earlier` run with no correction."""
    buckets = Buckets(system.b)
    system, x0, earlier = system.prepared(buckets), buckets.join(x0), buckets.join(earlier)
    checks = system._replace(A=fusion.outlined(system.A))
    problem = verdict.scaled(checks, settings, x0 is not None, method.DEFINITE)
    back = vec.reciprocal(problem.unit)

    def recorded(last: Run, norm: Scalar) -> Run:
        history = None if last.history is None else last.history._with_residual(back * norm)
        return last._replace(correction=None, history=history)

    def run_then_check(carry: tuple[Verdict, Run]) -> tuple[Verdict, Run]:
        old, last = carry

        def steps() -> Run:
            return run(method, system, settings, verdict.restart(problem, old), last, bar)[0]

        # A guess is checked first. That is a round with no run, so the program holds one check.
        ran = loops.if_any(~old.unchecked, steps, earlier) if problem.guessed else steps()
        if not _is_tiny(system):
            ran = ran._replace(status=fusion.in_many_kernels(ran.status))
        new = verdict.judge(problem, old, ran, verdict.recompute(problem, old, ran))
        return new, recorded(ran, new.best.norm)

    start = (verdict.init(problem, x0), recorded(earlier, problem.b_norm))
    end, last = loops.while_loop(lambda c: c[0].status == Status.RUNNING, run_then_check, start)

    norm, tolerance = back * end.best.norm, back * problem.tolerance
    if bar is not None:
        bar.close(last.num_steps, norm, tolerance)
    poison = jnp.where(end.status == Status.NON_FINITE, jnp.nan, jnp.ones_like(back))
    x = buckets.split(vec.scale(poison, end.best.x))
    history = None if last.history is None else last.history._rescaled(lengths=back)
    numbers = (last.num_steps, poison * norm, tolerance)
    return Solution(end.status, x, *numbers, history, _method=method.NAME)
