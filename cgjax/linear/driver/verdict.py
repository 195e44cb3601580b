"""After a run: which iterate to keep, whether it is the answer, and how to go on if not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver import tolerances
from cgjax.linear.driver.run import Restart, Run, Scaling, reduction_to
from cgjax.linear.driver.system import System
from cgjax.linear.driver.tolerances import Rows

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
    unchecked: Flag  # `best` is a guess, whose residual is not yet known
    aim: Scalar  # the residual norm that the next run is to reach
    full_run: Flag  # that run is more than a refinement
    scaling: Int[Array, ""]  # a `Scaling`
    W: Vector  # its weights, or None if this solve can use none
    hidden: Flag  # huge rows hide others that are not done
    excess: Scalar  # of the rows, when some were last hidden
    open_sum: Scalar  # and then the residual of the rows that were not done


def first_scaling(settings: Settings) -> Int[Array, ""]:
    return jnp.where(settings.by_default, jnp.int32(Scaling.UNDECIDED.value), Scaling.PLAIN.value)


def init(problem: Problem, x0: Vector | None) -> Verdict:
    system, settings, _, norm, tolerance, accepted, guessed, _ = problem
    start = Iterate(vec.zeros_like(system.b) if x0 is None else x0, system.b, norm)
    aim = tolerance
    if system.b_error is not None:
        aim = jnp.where(norm <= accepted, norm, jnp.maximum(aim, _BELOW_FLOOR * accepted))
    W = tolerances.unexamined(system, settings).W
    plan = aim, jnp.array(True), first_scaling(settings), W, jnp.array(False)
    never = jnp.full_like(norm, jnp.inf)
    return Verdict(start, jnp.int32(Status.RUNNING.value), jnp.array(guessed), *plan, never, never)


def restart(problem: Problem, verdict: Verdict) -> Restart:
    """The run that `verdict` plans. It takes no steps for a system of a batch that is done."""
    (system, settings, unit, *_), (_, r, norm) = problem, verdict.best
    if settings.by_default is not False:
        r = tolerances.open_rows(settings, r, system.b, verdict.hidden)
    going = (verdict.status == Status.RUNNING) & (norm > verdict.aim)
    reduction = jnp.where(going, reduction_to(verdict.aim, r, norm), 1)
    scaling = None if verdict.W is None else verdict.scaling
    return Restart(r, norm * vec.reciprocal(unit), reduction, verdict.W, scaling)


def recompute(problem: Problem, old: Verdict, run: Run) -> Iterate:
    """The iterate where `run` ended, with its true residual."""
    system, settings, unit, b_norm, *_ = problem
    x = vec.axpy(vec.reciprocal(unit), run.correction, old.best.x)
    if system.residual is None:
        r = vec.sub(system.b, system.A(vec.scale(unit, x)))
    else:
        r = system.residual(vec.scale(unit, x), unit)
    new = Iterate(x, r, settings.space.norm(r))
    if not problem.guessed:
        return new
    # A guess so far off that b is lost in its residual is worse than none.
    lost = ~(vec.epsilon(r) * new.norm <= b_norm) & settings.space.all_finite(x)
    useless = old.unchecked & (lost | (b_norm == 0))
    return vec.where(useless, Iterate(vec.zeros_like(x), system.b, b_norm), new)


def judge(problem: Problem, old: Verdict, run: Run, new: Iterate) -> Verdict:
    """Accept, give up, or plan a restart."""
    best, stagnant = _keep(problem, old, run, new)
    finite = best.norm < jnp.inf
    met = finite & (best.norm <= problem.accepted)
    rows = _examine(problem, old, run, best, met, stagnant)
    small = met | (best.norm < rows.floor)

    hidden = small & (rows.excess > 1)
    rows_gained = (rows.excess < _USEFUL * old.excess) | (rows.open_sum < _USEFUL * old.open_sum)
    stagnant = jnp.where(hidden, ~rows_gained, stagnant)

    harmed = (run.status == Status.STAGNATED) | (rows.uneven & (hidden | run.interrupted))
    retry = _may_retry(problem, old) & harmed & finite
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
    full_run, scaling = old.unchecked | retry | hidden, jnp.where(retry, chosen, old.scaling)
    W = jax.tree.map(lambda w: jnp.where(scaling == Scaling.EQUILIBRATED, w, 1), rows.W)
    aim = _aim(problem, best, run, full_run, rows.floor)
    # On evened rows a run reduces another norm, so a short refinement may do nothing for this one.
    aim = jnp.where((scaling == Scaling.EQUILIBRATED) & ~full_run, 0, aim)
    aim = jnp.where(hidden, best.norm / (tolerances.ROW_SLACK * rows.excess), aim)
    marks = vec.where(hidden, (rows.excess, rows.open_sum), (old.excess, old.open_sum))
    return Verdict(best, status, jnp.array(False), aim, full_run, scaling, W, hidden, *marks)


def _keep(problem: Problem, old: Verdict, run: Run, new: Iterate) -> tuple[Iterate, Flag]:
    """The better iterate, and whether the run did too little for the residual."""
    # A run may lower the error and still raise the residual. So unless it broke down, trust one
    # that was more than a refinement. CG lowers the error in every step, even if it is cut short.
    sound = (run.status == Status.RUNNING) & old.full_run
    sound |= problem.definite and run.status == Status.MAX_STEPS
    # If b is zero, this product was the only chance to find a NaN in A.
    trusted = old.unchecked | (old.best.norm == 0) | (sound & (new.norm < jnp.inf))
    useful = jnp.where(new.norm / 2 < problem.tolerance, _USEFUL_NEAR_TOLERANCE, _USEFUL)
    stagnant = ~trusted & ~(new.norm < useful * old.best.norm)
    return vec.where(trusted | (new.norm < old.best.norm), new, old.best), stagnant


def _examine(
    problem: Problem, old: Verdict, run: Run, best: Iterate, met: Flag, stagnant: Flag
) -> Rows:
    """The default tolerance's tests. They take a few products, so skip them if all is plain."""
    (system, settings, unit, b_norm, *_), (x, r, norm) = problem, best
    if settings.by_default is False:
        return tolerances.unexamined(system, settings)
    plain = met & (tolerances.plainly_met(settings, r, system.b) | (norm <= settings.atol * unit))
    needed = settings.by_default & ~plain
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

    return loops.if_any(needed, examine, tolerances.unexamined(system, settings))


def _may_retry(problem: Problem, verdict: Verdict) -> Flag:
    """What fails on uneven rows gets one more try, with them evened out."""
    possible = tolerances.may_equilibrate(problem.system, problem.settings)
    return possible & (verdict.scaling == Scaling.UNDECIDED)


def _aim(problem: Problem, best: Iterate, run: Run, full_run: Flag, floor: Scalar) -> Scalar:
    """The residual norm that the next run is to reach, if the rows are even."""
    (x, _, norm), space, tolerance = best, problem.settings.space, problem.tolerance
    # The other methods' recurrences drift far, so what they leave is more than noise.
    reach = _REFINEMENT * norm if problem.definite else jnp.zeros_like(norm)
    if problem.guessed:  # An x that has shrunk has a lower floor, so more than noise is left.
        reach *= jnp.fmin(space.max_abs(x) / space.max_abs(run.correction) * problem.unit, 1)
    aim = jnp.where(full_run, tolerance, jnp.maximum(tolerance, 2 * reach) / 2)
    floor = jnp.where(floor > problem.accepted, floor, problem.accepted)  # It may be NaN.
    return jnp.maximum(aim, _BELOW_FLOOR * jnp.minimum(floor, norm))
