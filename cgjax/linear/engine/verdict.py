"""After a run: which iterate to keep, whether it is the answer, and how to go on if not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import loops
from cgjax.core import vectors as vec
from cgjax.core.result import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.engine import tolerances
from cgjax.linear.engine.run import Restart, Run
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
    b_error: Scalar


def scaled(system: System, settings: Settings) -> Problem:
    space = settings.space
    unit = space.unit_scale(system.b)
    b, error = vec.scale(unit, (system.b, system.b_error))
    b_norm = jnp.sqrt(space.dot(b, b))
    tolerance = jnp.maximum(settings.rtol * b_norm, settings.atol * unit)
    noise = jnp.zeros_like(unit) if error is None else space.norm(error)
    noise = jnp.where(settings.by_default, noise, 0)
    return Problem(system._replace(b=b, b_error=error), settings, unit, b_norm, tolerance, noise)


class Iterate(NamedTuple):
    x: Vector
    r: Vector  # the true residual
    norm: Scalar


class Verdict(NamedTuple):
    best: Iterate
    status: Int[Array, ""]
    unchecked: Flag  # this is the start
    full_run: Flag  # the next run aims at the tolerance itself, and is no refinement
    hidden: Flag  # the residual is small, but only because of some huge rows
    excess: Scalar  # when that was last so
    equilibrate: Flag
    examined: Flag  # the rows have been looked at for bad scaling


def init(start: Iterate) -> Verdict:
    yes, running = jnp.array(True), jnp.int32(Status.RUNNING.value)
    return Verdict(start, running, yes, ~yes, ~yes, jnp.zeros_like(start.norm), ~yes, ~yes)


def recompute(problem: Problem, old: Verdict, run: Run, guessed: bool) -> Iterate:
    """The iterate where `run` ended, with its true residual."""
    system, settings, unit, b_norm, *_ = problem
    x = vec.axpy(vec.reciprocal(unit), run.correction, old.best.x)

    def residual() -> Vector:
        if system.residual is not None:
            return system.residual(vec.scale(unit, x), unit)
        return vec.sub(system.b, system.A(vec.scale(unit, x)))

    if not guessed:
        # From zero no product is needed, unless it is the only chance to find a NaN in A.
        r = loops.if_any(~old.unchecked | (b_norm == 0), residual, system.b)
        return Iterate(x, r, settings.space.norm(r))
    new = Iterate(x, r := residual(), settings.space.norm(r))
    # A guess so far off that b is lost in its residual is worse than none.
    lost = ~(vec.epsilon(r) * new.norm <= b_norm) & settings.space.all_finite(x)
    useless = old.unchecked & (lost | (b_norm == 0))
    return vec.where(useless, Iterate(vec.zeros_like(x), system.b, b_norm), new)


def judge(
    problem: Problem, old: Verdict, run: Run, new: Iterate, guessed: bool
) -> tuple[Verdict, Restart]:
    """Accept, give up, or plan a restart."""
    best, stagnant = _keep(problem, old, run, new)
    tried = guessed | ~old.unchecked
    small, floor = _is_small(problem, best, tried & ~run.singular, stagnant)
    rows = _rows(problem, best, (small & tried) | run.interrupted)
    hidden = small & (rows.excess > 1)
    no_gain = (rows.excess > _USEFUL * old.excess) & (best.norm > _USEFUL * old.best.norm)
    stagnant = jnp.where(hidden, (old.excess > 0) & no_gain, stagnant)
    equilibrate = old.equilibrate | (rows.badly_scaled & _can_equilibrate(problem))
    fresh = equilibrate & ~old.equilibrate  # What failed on the old scaling gets another try.

    status = first_status(
        (small & ~hidden, Status.CONVERGED),
        (~fresh & (run.status != Status.RUNNING), run.status),
        (~fresh & ~(new.norm < jnp.inf), Status.NON_FINITE),
        (~fresh & ~run.interrupted & stagnant, Status.STAGNATED),
        (run.num_steps >= problem.settings.max_steps, Status.MAX_STEPS),
    )
    full_run = old.unchecked | run.interrupted
    excess = jnp.where(hidden, rows.excess, old.excess)
    examined = old.examined | run.interrupted | equilibrate
    verdict = Verdict(
        best, status, jnp.array(False), full_run, hidden, excess, equilibrate, examined
    )
    return verdict, _restart(problem, verdict, run, floor, guessed)


def _keep(problem: Problem, old: Verdict, run: Run, new: Iterate) -> tuple[Iterate, Flag]:
    """The better iterate, and whether the run did too little for the residual."""
    # CG lowers the error in the A-norm, but not always the residual. So unless it broke down,
    # trust a run that was more than a refinement, or was cut short, even if the residual rose.
    finished = (run.status == Status.RUNNING) & ~run.interrupted
    sound = (finished & (old.full_run | old.hidden)) | (run.status == Status.MAX_STEPS)
    trusted = old.unchecked | (sound & (new.norm < jnp.inf))
    useful = jnp.where(new.norm < 2 * problem.tolerance, _USEFUL_NEAR_TOLERANCE, _USEFUL)
    stagnant = ~trusted & ~(new.norm < useful * old.best.norm)
    return vec.where(trusted | (new.norm < old.best.norm), new, old.best), stagnant


def _is_small(problem: Problem, best: Iterate, probe: Flag, stagnant: Flag) -> tuple[Flag, Scalar]:
    """Whether the residual meets the tolerance, or by default the rounding floor; and the floor."""
    system, settings, unit, b_norm, tolerance, b_error = problem
    met = (best.norm <= jnp.maximum(tolerance, b_error)) & (best.norm < jnp.inf)
    if settings.by_default is False:
        return met, b_error
    x, needed = vec.scale(unit, best.x), probe & ~met & settings.by_default
    floor = tolerances.floor(system, settings, x, b_norm, needed, stagnant)
    return met | (best.norm < floor), floor


def _rows(problem: Problem, best: Iterate, needed: Flag) -> Rows:
    system, settings, unit, b_norm, *_ = problem
    if settings.by_default is False:
        return Rows(jnp.zeros_like(unit), jnp.array(False))
    needed &= settings.by_default & ~(best.norm <= settings.atol * unit)
    x = vec.scale(unit, best.x)
    return tolerances.rows(system, settings, x, best.r, best.norm / b_norm, needed)


def _can_equilibrate(problem: Problem) -> bool:
    system = problem.system
    return problem.settings.by_default is not False and system.M is None and not system.least_norm


def _restart(problem: Problem, verdict: Verdict, run: Run, floor: Scalar, guessed: bool) -> Restart:
    system, settings, unit, _, tolerance, b_error = problem
    (x, r, norm), space = verdict.best, settings.space
    reach = _REFINEMENT * norm
    if guessed:  # An x that has shrunk has a lower floor, so more than noise is left.
        reach *= jnp.fmin(space.max_abs(x) / space.max_abs(run.correction) * unit, 1)
    aim = jnp.where(verdict.full_run, tolerance, jnp.maximum(tolerance / 2, reach))
    aim = jnp.maximum(aim, _BELOW_FLOOR * jnp.minimum(jnp.maximum(floor, b_error), norm))
    reduction = aim / norm
    if settings.by_default is not False:
        hidden = verdict.hidden
        reduction = jnp.where(hidden, 1 / (tolerances.ROW_SLACK * verdict.excess), reduction)
        # The rounding noise of the huge rows, which are done, would drown the others.
        done = tolerances.rows_met(r, system.b, settings.rtol / 2)
        r = vec.zeroed(jax.tree.map(lambda met: met & hidden, done), r)
    going = verdict.status == Status.RUNNING
    reduction = jnp.where(going, jnp.maximum(reduction, vec.epsilon(r)), 1)
    if not _can_equilibrate(problem):
        return Restart(r, norm, reduction, None, False)
    return Restart(
        r, norm, reduction, verdict.equilibrate & going, ~verdict.examined & settings.by_default
    )
