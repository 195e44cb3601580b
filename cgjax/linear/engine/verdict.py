"""After a run: which iterate to keep, whether it is the answer, and how to go on if not."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import loops
from cgjax.core import vectors as vec
from cgjax.core.result import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.engine import tolerances
from cgjax.linear.engine.run import Restart, Run, Scaling
from cgjax.linear.engine.system import Settings, System
from cgjax.linear.engine.tolerances import Rows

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
    accepted: Scalar  # the tolerance, or by default the rounding error in b if that is more
    guessed: bool
    definite: bool  # as the method is


def scaled(system: System, settings: Settings, guessed: bool, definite: bool) -> Problem:
    space = settings.space
    unit = space.unit_scale(system.b)
    b, error = vec.scale(unit, (system.b, system.b_error))
    system, b_norm = system._replace(b=b, b_error=error), jnp.sqrt(space.dot(b, b))
    tolerance = jnp.maximum(settings.rtol * b_norm, settings.atol * unit)
    accepted = tolerance
    if error is not None:
        accepted = jnp.maximum(tolerance, jnp.where(settings.by_default, space.norm(error), 0))
    return Problem(system, settings, unit, b_norm, tolerance, accepted, guessed, definite)


class Iterate(NamedTuple):
    x: Vector
    r: Vector  # the true residual
    norm: Scalar


class Verdict(NamedTuple):
    best: Iterate
    status: Int[Array, ""]
    unchecked: Flag  # this is the start
    full_run: Flag  # the next run is more than a refinement
    scaling: Int[Array, ""]  # a `Scaling`
    excess: Scalar  # of the rows, when some were last hidden
    open_peak: Scalar  # and then the largest residual of a row that was not done


def first_scaling(settings: Settings) -> Int[Array, ""]:
    return jnp.where(settings.by_default, jnp.int32(Scaling.UNDECIDED.value), Scaling.PLAIN.value)


def init(start: Iterate, settings: Settings) -> Verdict:
    yes, running = jnp.array(True), jnp.int32(Status.RUNNING.value)
    never = jnp.full_like(start.norm, jnp.inf)
    return Verdict(start, running, yes, yes, first_scaling(settings), never, never)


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
    best, stagnant = _keep(problem, old, run, new)
    met = (best.norm <= problem.accepted) & (best.norm < jnp.inf)
    rows = _examine(problem, old, run, best, met, stagnant)
    small = met | (best.norm < rows.floor)

    hidden = small & (rows.excess > 1)
    r, peak = _open_rows(problem, best.r, hidden)
    rows_gained = (rows.excess < _USEFUL * old.excess) | (peak < _USEFUL * old.open_peak)
    stagnant = jnp.where(hidden, ~rows_gained, stagnant)

    harmed = (run.status == Status.STAGNATED) | (rows.uneven & (hidden | run.interrupted))
    retry = _may_retry(problem, old) & harmed
    again = retry
    if not problem.definite:  # Such a breakdown may be bad luck, so it gets a second chance.
        again |= (run.status == Status.BREAKDOWN) & (old.full_run | ~stagnant)
    status = first_status(
        (small & ~hidden, Status.CONVERGED),
        (~again & (run.status != Status.RUNNING), run.status),
        (~again & ~(new.norm < jnp.inf), Status.NON_FINITE),
        (~again & stagnant, Status.STAGNATED),
        (run.num_steps >= problem.settings.max_steps, Status.MAX_STEPS),
    )
    chosen = jnp.where(rows.uneven, Scaling.EQUILIBRATED.value, Scaling.PLAIN.value)
    plan = old.unchecked | retry | hidden, jnp.where(retry, chosen, old.scaling)
    marks = vec.where(hidden, (rows.excess, peak), (old.excess, old.open_peak))
    verdict = Verdict(best, status, jnp.array(False), *plan, *marks)
    reduction = _aim(problem, verdict, run, rows.floor) / best.norm
    reduction = jnp.where(hidden, 1 / (tolerances.ROW_SLACK * rows.excess), reduction)
    return verdict, _restart(problem, verdict, rows, r, reduction)


def _keep(problem: Problem, old: Verdict, run: Run, new: Iterate) -> tuple[Iterate, Flag]:
    """The better iterate, and whether the run did too little for the residual."""
    # A run may lower the error and still raise the residual. So unless it broke down, trust one
    # that was more than a refinement. CG lowers the error in every step, even if it is cut short.
    sound = (run.status == Status.RUNNING) & old.full_run
    sound |= problem.definite and run.status == Status.MAX_STEPS
    trusted = old.unchecked | (sound & (new.norm < jnp.inf))
    useful = jnp.where(new.norm / 2 < problem.tolerance, _USEFUL_NEAR_TOLERANCE, _USEFUL)
    stagnant = ~trusted & ~(new.norm < useful * old.best.norm)
    return vec.where(trusted | (new.norm < old.best.norm), new, old.best), stagnant


def _examine(
    problem: Problem, old: Verdict, run: Run, best: Iterate, met: Flag, stagnant: Flag
) -> Rows:
    """The default tolerance's tests. They take a few products, so skip them if all is plain."""
    (system, settings, unit, b_norm, *_), (x, r, norm) = problem, best
    if settings.by_default is False:
        return tolerances.unexamined(system)._replace(W=None)
    plain = met & (tolerances.plainly_met(settings, r, system.b) | (norm <= settings.atol * unit))
    needed = settings.by_default & (problem.guessed | ~old.unchecked) & ~plain
    stagnant &= needed & ~(run.interrupted & _may_retry(problem, old))

    def examine() -> Rows:
        rows = tolerances.examine(system, settings, vec.scale(unit, x), r, norm / b_norm, stagnant)
        floor = jnp.minimum(rows.floor, tolerances.FLOOR_CAP * b_norm)
        singular = run.singular
        if system.deflated is not False:
            null = tolerances.is_null(vec.scale(unit, x), r, system.b, settings.space)
            singular |= system.deflated & null
        floor = jnp.where(needed & ~singular, floor, 0)
        return rows._replace(floor=floor, excess=jnp.where(needed, rows.excess, 0))

    return loops.if_any(needed, examine, tolerances.unexamined(system))


def _open_rows(problem: Problem, r: Vector, hidden: Flag) -> tuple[Vector, Scalar]:
    """What the next run is to work on, and its largest entry."""
    system, settings, *_ = problem
    if settings.by_default is not False:
        r = tolerances.open_rows(settings, r, system.b, hidden)
    return r, settings.space.max_abs(r)


def _may_retry(problem: Problem, verdict: Verdict) -> Flag:
    """What fails on uneven rows gets one more try, with them evened out."""
    possible = tolerances.may_equilibrate(problem.system, problem.settings)
    return possible & (verdict.scaling == Scaling.UNDECIDED)


def _aim(problem: Problem, verdict: Verdict, run: Run, floor: Scalar) -> Scalar:
    """The residual norm that the next run is to reach."""
    (x, _, norm), space, tolerance = verdict.best, problem.settings.space, problem.tolerance
    # The other methods' recurrences drift far, so what they leave is more than noise.
    reach = _REFINEMENT * norm if problem.definite else jnp.zeros_like(norm)
    if problem.guessed:  # An x that has shrunk has a lower floor, so more than noise is left.
        reach *= jnp.fmin(space.max_abs(x) / space.max_abs(run.correction) * problem.unit, 1)
    aim = jnp.where(verdict.full_run, tolerance, jnp.maximum(tolerance, 2 * reach) / 2)
    aim = jnp.maximum(aim, _BELOW_FLOOR * jnp.minimum(jnp.fmax(floor, problem.accepted), norm))
    # On evened rows a run reduces another norm, so a short refinement may do nothing for this one.
    return jnp.where((verdict.scaling == Scaling.EQUILIBRATED) & ~verdict.full_run, 0, aim)


def _restart(
    problem: Problem, verdict: Verdict, rows: Rows, r: Vector, reduction: Scalar
) -> Restart:
    going = verdict.status == Status.RUNNING
    reduction = jnp.where(going, jnp.maximum(reduction, vec.epsilon(r)), 1)
    norm = verdict.best.norm * vec.reciprocal(problem.unit)
    if rows.W is None:
        return Restart(r, norm, reduction)
    return Restart(r, norm, reduction, rows.W, verdict.scaling)
