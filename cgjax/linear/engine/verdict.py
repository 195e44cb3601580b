"""After a run: which iterate to keep, whether it is the answer, and how to go on if not."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import loops
from cgjax.core import vectors as vec
from cgjax.core.result import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.engine import tolerances
from cgjax.linear.engine.run import Restart, Run
from cgjax.linear.engine.system import Settings, System

_USEFUL = 0.5  # A restart must shrink the residual by this factor, or the solve has stagnated.
_USEFUL_NEAR_TOLERANCE = 0.9  # Within twice the tolerance, a small gain can still get there.
_REFINEMENT = 1 / 8  # After a miss the residual is mostly noise, and a short run removes the rest.
_BELOW_FLOOR = 1 / 16  # Steps that take the recurrence further under the floor change nothing.


class Problem(NamedTuple):
    """The system with b scaled by `unit`. Residuals here are in those units, and x is not."""

    system: System
    settings: Settings
    unit: Scalar
    b_norm: Scalar
    tolerance: Scalar
    b_error: Scalar
    rows: tolerances.Rows | None  # under the default tolerance
    guessed: bool


def scaled(system: System, settings: Settings, guessed: bool) -> Problem:
    space = settings.space
    unit = space.unit_scale(system.b)
    b, error = vec.scale(unit, (system.b, system.b_error))
    system, b_norm = system._replace(b=b, b_error=error), jnp.sqrt(space.dot(b, b))
    tolerance = jnp.maximum(settings.rtol * b_norm, settings.atol * unit)
    noise = jnp.zeros_like(unit) if error is None else space.norm(error)
    noise = jnp.where(settings.by_default, noise, 0)
    rows = None if settings.by_default is False else tolerances.survey(system, settings)
    return Problem(system, settings, unit, b_norm, tolerance, noise, rows, guessed)


class Iterate(NamedTuple):
    x: Vector
    r: Vector  # the true residual
    norm: Scalar


class Verdict(NamedTuple):
    best: Iterate
    status: Int[Array, ""]
    unchecked: Flag  # this is the start
    full_run: Flag  # the next run is more than a refinement
    equilibrate: Flag
    excess: Scalar  # of the rows, when some were last hidden
    open_peak: Scalar  # and then the largest residual of a row that was not done


def init(start: Iterate) -> Verdict:
    yes, running = jnp.array(True), jnp.int32(Status.RUNNING.value)
    never = jnp.full_like(start.norm, jnp.inf)
    return Verdict(start, running, yes, yes, ~yes, never, never)


def recompute(problem: Problem, old: Verdict, run: Run) -> Iterate:
    """The iterate where `run` ended, with its true residual."""
    system, settings, unit, b_norm, *_ = problem
    x = vec.axpy(vec.reciprocal(unit), run.correction, old.best.x)

    def residual() -> Vector:
        if system.residual is not None:
            return system.residual(vec.scale(unit, x), unit)
        return vec.sub(system.b, system.A(vec.scale(unit, x)))

    if not problem.guessed:
        # From zero no product is needed, unless it is the only chance to find a NaN in A.
        r = loops.if_any(~old.unchecked | (old.best.norm == 0), residual, system.b)
        return Iterate(x, r, settings.space.norm(r))
    new = Iterate(x, r := residual(), settings.space.norm(r))
    # A guess so far off that b is lost in its residual is worse than none.
    lost = ~(vec.epsilon(r) * new.norm <= b_norm) & settings.space.all_finite(x)
    useless = old.unchecked & (lost | (b_norm == 0))
    return vec.where(useless, Iterate(vec.zeros_like(x), system.b, b_norm), new)


def judge(problem: Problem, old: Verdict, run: Run, new: Iterate) -> tuple[Verdict, Restart]:
    """Accept, give up, or plan a restart."""
    system, settings, *_ = problem
    best, stagnant = _keep(problem, old, run, new)
    floor = _floor(
        problem, best, ~run.singular, stagnant & ~(run.interrupted & _untried(problem, old))
    )
    small = (best.norm < floor) | ((best.norm <= problem.tolerance) & (best.norm < jnp.inf))

    excess = _row_excess(problem, best)
    hidden, r = small & (excess > 1), best.r
    if problem.rows is not None:
        r = tolerances.open_rows(settings, r, system.b, hidden)
    peak = settings.space.max_abs(r)
    rows_gained = (excess < _USEFUL * old.excess) | (peak < _USEFUL * old.open_peak)
    stagnant = jnp.where(hidden, ~rows_gained, stagnant)

    # What fails on uneven rows gets another try, with them evened out.
    fresh = _untried(problem, old) & (hidden | run.interrupted)
    status = first_status(
        (small & ~hidden, Status.CONVERGED),
        (~fresh & (run.status != Status.RUNNING), run.status),
        (~fresh & ~(new.norm < jnp.inf), Status.NON_FINITE),
        (~fresh & stagnant, Status.STAGNATED),
        (run.num_steps >= settings.max_steps, Status.MAX_STEPS),
    )
    full_run = old.unchecked | fresh | hidden
    marks = vec.where(hidden, (excess, peak), (old.excess, old.open_peak))
    verdict = Verdict(best, status, jnp.array(False), full_run, old.equilibrate | fresh, *marks)
    reduction = jnp.where(
        hidden, 1 / (tolerances.ROW_SLACK * excess), _aim(problem, verdict, run, floor) / best.norm
    )
    return verdict, _restart(problem, verdict, r, reduction)


def _keep(problem: Problem, old: Verdict, run: Run, new: Iterate) -> tuple[Iterate, Flag]:
    """The better iterate, and whether the run did too little for the residual."""
    # CG lowers the error in the A-norm, but not always the residual. So unless it broke down,
    # trust a run that was more than a refinement, or was cut short, even if the residual rose.
    sound = ((run.status == Status.RUNNING) & old.full_run) | (run.status == Status.MAX_STEPS)
    trusted = old.unchecked | (sound & (new.norm < jnp.inf))
    useful = jnp.where(new.norm / 2 < problem.tolerance, _USEFUL_NEAR_TOLERANCE, _USEFUL)
    stagnant = ~trusted & ~(new.norm < useful * old.best.norm)
    return vec.where(trusted | (new.norm < old.best.norm), new, old.best), stagnant


def _floor(problem: Problem, best: Iterate, credible: Flag, stagnant: Flag) -> Scalar:
    """The residual that rounding explains, in b or in Ax. Only the default tolerance has one."""
    system, settings, unit, b_norm, _, b_error, rows, _ = problem
    if rows is None:
        return b_error
    x = vec.scale(unit, best.x)
    floor = tolerances.floor(system, settings.space, rows, x, best.r, b_norm, stagnant)
    return jnp.maximum(jnp.where(credible & settings.by_default, floor, 0), b_error)


def _row_excess(problem: Problem, best: Iterate) -> Scalar:
    _, settings, unit, b_norm, _, _, rows, _ = problem
    if rows is None:
        return jnp.zeros_like(unit)
    x = vec.scale(unit, best.x)
    excess = tolerances.row_excess(settings, rows, x, best.r, best.norm / b_norm)
    return jnp.where(settings.by_default & (best.norm > settings.atol * unit), excess, 0)


def _untried(problem: Problem, verdict: Verdict) -> Flag:
    """Whether the rows are uneven, and no run has evened them out yet."""
    return ~verdict.equilibrate & (problem.rows is not None and problem.rows.scaling.uneven)


def _aim(problem: Problem, verdict: Verdict, run: Run, floor: Scalar) -> Scalar:
    """The residual norm that the next run is to reach."""
    (x, _, norm), space, tolerance = verdict.best, problem.settings.space, problem.tolerance
    reach = _REFINEMENT * norm
    if problem.guessed:  # An x that has shrunk has a lower floor, so more than noise is left.
        reach *= jnp.fmin(space.max_abs(x) / space.max_abs(run.correction) * problem.unit, 1)
    aim = jnp.where(verdict.full_run, tolerance, jnp.maximum(tolerance, 2 * reach) / 2)
    return jnp.maximum(aim, _BELOW_FLOOR * jnp.minimum(floor, norm))


def _restart(problem: Problem, verdict: Verdict, r: Vector, reduction: Scalar) -> Restart:
    going = verdict.status == Status.RUNNING
    reduction = jnp.where(going, jnp.maximum(reduction, vec.epsilon(r)), 1)
    norm = verdict.best.norm * vec.reciprocal(problem.unit)
    if problem.rows is None or problem.rows.scaling.W is None:
        return Restart(r, norm, reduction)
    return Restart(r, norm, reduction, problem.rows.scaling, verdict.equilibrate)
