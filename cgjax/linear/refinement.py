"""The one checked loop: iterative refinement round a Krylov method.

N. J. Higham, Accuracy and Stability of Numerical Algorithms (2002), chapters 7 and 12.

    repeat    solve Ae = r roughly    x = x + e    r = b − Ax    until r passes, or stops falling

With an explicit tolerance, r passes if ‖r‖ meets it. By default the rows of A are first measured,
and evened out if they differ greatly. The norm of r then gives more weight to the small rows, and r
passes if that meets the tolerance, or is no more than rounding x would leave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import fusion, loops
from cgjax._jax.cache import traced_once
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear import mixed
from cgjax.linear.controls import Settings
from cgjax.linear.history import History
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence
from cgjax.linear.krylov.run import (
    ACCURACY,
    ACCURACY_OF_CHANGE,
    DIVERGED,
    Corrector,
    Goal,
    Run,
    Weights,
    corrected,
)
from cgjax.linear.problem import Problem, System, pose
from cgjax.linear.solution import Solution

FLOOR_CAP = 1 / 32  # No residual, or change in x, above this share passes as rounding error.
_FLOOR_ROOM = 2  # Rounding errors scatter by about so much round their estimate.
_NOISE_ROOM = 256  # Once a round proves futile, so much more is put down to rounding inside A.
_BELOW_FLOOR = 1 / 8  # Steps that take the recurrence further under the floor change nothing.
_USEFUL = 0.5  # A round must shrink the residual by this factor, or the solve has stagnated.
_USEFUL_NEAR_TOLERANCE = 0.9  # Within twice the tolerance, a small gain can still get there.
_LAG = 1 / 32  # Aiming so much lower spares most stiffness matrices a restart, which costs more.
_DEEP = 1e-2  # A run to a smaller reduction does more than mend a near miss.
_NEARLY_SINGULAR = 100  # Within this factor of a condition number of 1/ε, a method may break down.
_SINGULAR = 1e14  # Rounding to float64 can leave a singular matrix so small a condition number.
_ABOVE_LEAST = 1.1  # A run that repeats the last is sure to get this near to its least residual.
_HOPELESS = 1e12  # A larger condition number on uneven rows is their fault.
_RESERVE = 4  # One step in so many is kept for evened rows, of those beyond the first n.
_TINY = 64  # Unknowns. Such a solve takes less time than XLA needs to hand work to another thread.
_FITS = 2  # Further rounds for a least-squares fit, which may gain while its residual does not.


class Iterate(NamedTuple):
    x: Vector
    r: Vector  # the true residual, with zeros in the rows that are done
    norm: Scalar  # of all the true residual
    merit: Scalar
    floor: Scalar  # the merit that rounding x would leave
    left: Scalar | None  # the 1-norm of `r`
    noise: Scalar | None  # the merit of the error in `r` itself, for the normal equations
    confirmed: Flag  # `r` was computed from x, and not from the parts that x is made of


class State(NamedTuple):
    best: Iterate
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    history: History | None
    way: Int[Array, ""]  # of the corrector. −1 is its first, on rows that are left uneven.
    tried: Flag  # That way has had a run.
    singular: Flag  # A run has seen a condition number near 1/ε.
    amplification: Scalar  # about the relative error in x, over its merit
    retrace: Scalar  # If positive, the next run repeats the last as far as this reduction.
    carry: Any  # the corrector's
    guessed: Any  # whether x comes from a guess; None if the solve has none
    unchecked: Any  # and whether its residual is yet to be computed


def by_method(problem: Problem) -> Corrector:
    """Each correction is a run of the problem's Krylov method."""
    (A, M, b, *_), method = problem.system, problem.method

    def correct(goal: Goal, way: Array, carry: None) -> tuple:
        return corrected(method, A, M, goal, carry)

    if problem.settings.mixed and vec.precision(b).bits == 64:
        return mixed.corrector(method, A, M, b, correct)
    return Corrector(correct)


def refine(
    system: System,
    x0: Vector | None,
    settings: Settings,
    method: Recurrence = recurrence,
    history_steps: int | None = None,
    progress: bool = False,
    corrections: Callable[[Problem], Corrector] = by_method,
) -> Solution:
    """Solve Ax = b. No derivatives and no failure policy: those wrap this."""
    options = (method, history_steps, progress, corrections)
    return traced_once(_refine, system, x0, settings, *options)


def _refine(
    system: System,
    x0: Vector | None,
    settings: Settings,
    method: Recurrence,
    history_steps: int | None,
    progress: bool,
    corrections: Callable[[Problem], Corrector],
) -> Solution:
    def solve(b: Vector) -> Solution:
        problem = pose(system._replace(b=b), settings, method, progress)
        corrector, guess = corrections(problem), None if x0 is None else problem.in_units(x0)
        start = begin(problem, guess, history_steps, corrector.carry)
        return solution(problem, iterate(problem, corrector, start))

    tiny = vec.at_most(vec.size(system.b), _TINY)
    return fusion.in_one_kernel(solve, system.b) if tiny else solve(system.b)


def begin(
    problem: Problem,
    x0: Vector | None,
    history_steps: int | None,
    carry: Any = None,
    r0: Vector | None = None,
) -> State:
    """`r0` is the residual of `x0`, if that is known to within rounding."""
    system, zero, yes = problem.system, jnp.zeros_like(problem.b_norm), jnp.array(True)
    # The relative residual of zero, which is NaN if b is not finite.
    whole = jnp.where(problem.trivial, 0, problem.b_norm / problem.b_norm)
    left, noise = zero + jnp.inf if problem.by_default else None, zero if system.normal else None
    x = vec.zeros_like(system.b) if x0 is None else x0
    merit = problem.merit(system.b) if problem.by_default else whole
    start = Iterate(x, system.b, whole, merit, zero, left, noise, yes)
    if r0 is not None:
        start = _measured(problem, x, r0, None, True)._replace(confirmed=~yes)
    # Weights wait until they are needed, if they are doubtful or would change a history's spectrum.
    way = steps = jnp.int32(0)
    if problem.may_even:
        doubtful = problem.rows.shared | problem.rows.singular | bool(history_steps)
        way = jnp.where(problem.rows.uneven & doubtful, -1, way)
    history = None if history_steps is None else History._empty(history_steps, zero.dtype)
    guess = (None, None) if x0 is None else (yes, jnp.array(r0 is None))
    running, no = jnp.int32(Status.RUNNING.value), ~yes
    state = State(start, running, steps, history, way, no, no, zero, zero, carry, *guess)
    return _recorded(problem, state)


def resumed(problem: Problem, state: State) -> State:
    """A solve that had converged goes on, if its explicit tolerance is now tighter."""
    short = (state.status == Status.CONVERGED) & (state.best.norm > problem.tolerance)
    status = jnp.where(short, Status.RUNNING.value, state.status)
    return state._replace(status=status, best=state.best._replace(floor=0 * state.best.floor))


def iterate(problem: Problem, corrector: Corrector, state: State) -> State:
    """Rounds of refinement, until the status is no longer RUNNING."""
    system = problem.system

    def advance(old: State) -> State:
        e, ran, carry = _correction(problem, corrector, old)
        x = vec.axpy(1, e, old.best.x)
        if system.residual is None:
            r, error = vec.sub(system.b, system.A(x)), None
        else:
            r, error = system.residual(x, problem.unit)
        new = _measured(problem, x, r, error, old.unchecked)
        state = _verdict(problem, corrector.num_ways, old, e, new, ran)._replace(carry=carry)
        if old.guessed is not None:
            state = _unless_misled(problem, old, state)
        return _recorded(problem, state)

    return loops.while_loop(lambda state: state.status == Status.RUNNING, advance, state)


def _correction(problem: Problem, corrector: Corrector, state: State) -> tuple[Vector, Run, Any]:
    goal = _goal(problem, state)
    if problem.may_even:
        wanted = problem.rows.uneven & (state.way >= 0)
        left, right = problem.rows.weights(wanted)
        # Runs on uneven rows leave some steps for the weights, and stop once they need them.
        waiting, limit = state.way < 0, min(1 / vec.epsilon(goal.r), _HOPELESS)
        spare = goal.max_steps - arguments.step_limit("n", goal.space.size(goal.r))
        reserve = jnp.clip(spare, 0, goal.max_steps // _RESERVE)
        goal = goal._replace(
            r=vec.multiply(left, goal.r),
            max_steps=goal.max_steps - jnp.where(waiting, reserve, 0),
            max_condition=jnp.where(waiting, limit, jnp.inf),
            weights=Weights(left, right, wanted),
        )

    def correct() -> tuple:
        e, *rest = corrector.correct(goal, jnp.maximum(state.way, 0), state.carry)
        return e if goal.weights is None else vec.multiply(goal.weights.right, e), *rest

    if state.unchecked is None:
        return correct()
    # The first round only checks the guess, so that the program holds that check once.
    return loops.if_any(~state.unchecked, correct, (*goal.untried, state.carry))


def _goal(problem: Problem, state: State) -> Goal:
    """How far the next run is to go."""
    settings, best, eps = problem.settings, state.best, vec.epsilon(state.best.x)
    first, now = state.num_steps == 0, best.merit
    # Later runs aim lower, since the true residual has shown that it lags the recurrence's.
    aim = (margin := jnp.where(first, 1, _USEFUL)) * problem.tolerance
    if problem.may_even:  # On evened rows a run lowers another norm, which this one can lag far.
        lower = jnp.where(first, _LAG * aim, jnp.minimum(aim, _DEEP * now))
        aim = jnp.where(problem.rows.uneven & (state.way >= 0), lower, aim)
    lowest = _BELOW_FLOOR * jnp.minimum(best.floor, now)
    if problem.by_default:
        if best.noise is not None:
            lowest = jnp.where(settings.by_default, best.noise, lowest)
            aim = jnp.where(settings.by_default, jnp.minimum(aim, ACCURACY * now), aim)
        # A run goes past its aim while x may be inaccurate, unless it only mends a near miss.
        careful = settings.by_default & (first | (aim < _DEEP * now))
        enough = margin * problem.atol * (now / best.norm)  # `atol` is for the plain norm.
        lowest = jnp.maximum(lowest, jnp.where(careful, enough, aim))
        lowest = jnp.maximum(lowest, eps / 2 * jnp.minimum(now, 1))

    def reduction(to: Scalar) -> Scalar:
        free = jnp.where(state.retrace > 0, state.retrace, jnp.fmax(to / now, eps / 2))
        return free if state.unchecked is None else jnp.where(state.unchecked, 1, free)

    return Goal(
        r=best.r,
        reduction=reduction(jnp.maximum(aim, lowest)),
        max_steps=settings.max_steps,
        num_steps=state.num_steps,
        space=settings.space,
        history=state.history,
        deepest=reduction(lowest) if problem.by_default else None,
        size=jnp.maximum(best.floor / eps if problem.by_default else 0, 1) / now,
        change=problem.change / now,
        may_be_singular=problem.by_default and problem.may_be_singular,
        norm=problem.absolute(best.norm),
        bar=problem.bar,
    )


def _measured(problem: Problem, x: Vector, r: Vector, error: Vector, of_guess: Any) -> Iterate:
    norm, noise = problem.norm(r), None if error is None else problem.merit(error)
    if not problem.by_default:
        return Iterate(x, r, norm, norm, 0 * norm, None, noise, jnp.array(True))
    merit, terms, eps = problem.merit(r), problem.terms(x), vec.epsilon(x)
    # The floor of the small rows must not excuse the large ones: the plain norm has its own.
    plain = jnp.maximum(eps * problem.norm(terms), problem.tolerance / _FLOOR_ROOM)
    floor = jnp.fmin(eps * problem.merit(terms), plain * (merit / norm))
    if noise is None:
        # Rounding in a huge row would outweigh all that is left. A guess has no row that is done.
        limit = _USEFUL * problem.settings.rtol
        limit = limit if of_guess is None else jnp.where(of_guess, 0, limit)
        done = jax.tree.map(lambda r, b: r < limit * b, *vec.magnitudes((r, problem.system.b)))
        r = vec.zeroed(done, r)
    return Iterate(
        x, r, norm, merit, floor, problem.settings.space.sum_abs(r), noise, jnp.array(True)
    )


def _verdict(
    problem: Problem, num_ways: int, old: State, e: Vector, new: Iterate, ran: Run
) -> State:
    """Keep the better iterate. Then accept it, go on, turn to the next way, or give up."""
    settings, before, eps = problem.settings, old.best, vec.epsilon(e)
    checking = jnp.array(False) if old.unchecked is None else old.unchecked
    first, spent = old.num_steps == 0, ran.num_steps >= settings.max_steps
    reached, finite = ran.status == Status.RUNNING, new.norm < jnp.inf
    broken = (ran.status == Status.NOT_POSITIVE_DEFINITE) | (ran.status == Status.BREAKDOWN)
    limit = jnp.where(broken, 1 / eps / _NEARLY_SINGULAR, min(1 / eps, _SINGULAR))
    nearly_singular = ran.condition > limit
    # If part of b lies in the null space, CG's residual falls to that part and then grows.
    diverged = nearly_singular & (broken | (new.norm > DIVERGED * ran.least * before.norm))
    diverged &= problem.may_be_singular & finite & (new.norm > problem.tolerance)

    # Has the round helped? A way's first has if it meets its goal, whatever the residual shows.
    sound = reached & finite & ((new.norm <= 1) | ~nearly_singular)
    useful = jnp.where(new.merit / 2 < problem.tolerance, _USEFUL_NEAR_TOLERANCE, _USEFUL)
    helped = checking | (new.merit < useful * before.merit)
    helped |= sound & ~old.tried & ((ran.num_steps > old.num_steps) | ~before.confirmed)
    if new.left is not None and before.left is not None:
        helped |= sound & (new.left < _USEFUL * before.left)
    # CG lowers the error in each step, even where the residual does not show it.
    keep = helped | (new.merit < before.merit) | (problem.system.normal and sound)
    cut_short = (ran.status == Status.MAX_STEPS) & finite & (spent | ~nearly_singular)
    keep |= problem.method.DEFINITE and cut_short
    # If b is zero, this product was the only chance to find a NaN in A.
    keep = (keep & ~diverged) | (before.norm == 0)
    best = vec.where(keep, new._replace(x=None, r=None), before._replace(x=None, r=None))

    # A breakdown may be bad luck. The method starts again after its first, and while that helps.
    unlucky = (ran.status == Status.BREAKDOWN) & (first | helped)
    futile = ~((reached & helped) | unlucky)
    last = futile & (old.way + 1 >= num_ways + _FITS * (problem.system.normal & problem.by_default))
    # A run does not keep its best iterate. So one that diverges is run again, and stopped there.
    retrace = diverged & last & (old.retrace == 0) & (_ABOVE_LEAST * ran.least < 1)
    singular = old.singular | (keep & nearly_singular)

    # A run from the true residual moves x by about the error that x had.
    change, passed = jnp.ones_like(new.norm), best.norm <= problem.tolerance
    if problem.by_default or old.guessed is not None:
        change = problem.size(e) / problem.size(new.x)
    if problem.by_default:
        moved = jnp.where((reached | spent) & ~checking & (old.retrace == 0), change, jnp.inf)
        noisy, guess = reached & ~helped, checking & ~spent
        by_default = _passes(problem, best, moved, noisy, singular, guess, last)
        passed = jnp.where(settings.by_default, by_default, passed)
    status = first_status(
        (~(best.norm < jnp.inf), Status.NON_FINITE),
        (passed & best.confirmed, Status.CONVERGED),
        (retrace, Status.RUNNING),
        ((diverged & last) | (old.retrace > 0), Status.SINGULAR),
        ((last | spent) & ~finite, Status.NON_FINITE),
        (last & ~reached, ran.status),
        (last, Status.STAGNATED),
        (spent, Status.MAX_STEPS),
    )
    flags = (keep, futile & ~retrace, retrace, singular & (old.way >= 0))
    status, keep, futile, retrace, singular = fusion.decided(status, *flags)

    if problem.method.DEFINITE and not problem.by_default:
        # With no estimate of the floor, take what CG has left to be mostly that, unless x shrank.
        floor = new.norm / jnp.maximum(change, 1)
        new = new._replace(floor=jnp.where(checking | futile, 0, floor))
    amplification = jnp.fmax(old.amplification, jnp.where(checking, 0, ran.error / before.merit))
    if problem.system.normal:  # There each run measures the error, down to that of the data.
        error = jnp.fmax(change, eps * jnp.sqrt(ran.condition))
        amplification = jnp.fmin(amplification, error / new.merit)
    return old._replace(
        best=vec.where(keep, new, before),
        status=status,
        num_steps=jnp.where(retrace, old.num_steps, ran.num_steps),
        history=ran.history,
        way=old.way + futile.astype(old.way.dtype),
        tried=~(futile | checking),
        singular=singular,
        amplification=amplification,
        retrace=jnp.where(retrace, _ABOVE_LEAST * ran.least, 0),
    )


def _passes(
    problem: Problem,
    best: Iterate,
    change: Scalar,
    noisy: Flag,
    singular: Flag,
    guess: Flag,
    last: Flag,
) -> Flag:
    """The default tolerance. `noisy` says that a run met its goal, yet the true residual stayed."""
    floor = jnp.maximum(best.floor, vec.epsilon(problem.system.b))
    floor = jnp.where(noisy, _NOISE_ROOM * floor, _FLOOR_ROOM * floor)
    at_floor = (best.merit <= floor) & (best.norm <= FLOOR_CAP)
    # A guess may lack all of a change that is under the tolerance, and then it needs a run.
    resolved = ~guess | at_floor | (best.merit <= ACCURACY_OF_CHANGE * problem.change)
    met = (best.merit <= problem.tolerance) & resolved
    if best.noise is not None:
        # The residual of the normal equations can hide any error, but a run from it cannot.
        settled = change <= jnp.where(last, FLOOR_CAP, ACCURACY)
        small = ((met | at_floor) & settled) | (best.merit <= best.noise)
    else:
        useful = (best.norm <= ACCURACY) | (change <= FLOOR_CAP)
        if problem.settings.floor_cap is not None:
            useful = best.norm <= problem.settings.floor_cap
        # On a singular system, x and its floor can grow until any residual passes.
        small = met | (at_floor & useful & ~singular)
    return small | (best.norm <= problem.atol)


def _unless_misled(problem: Problem, old: State, state: State) -> State:
    """Start again from zero, if the guess is worse than none."""
    (x, r, norm, *_), space, b = state.best, problem.settings.space, problem.system.b
    # Either b is lost in its residual,
    lost = ~(vec.epsilon(x) * norm <= 1) & space.all_finite(x)
    misled = lost | problem.trivial
    if not (problem.settings.truncate or problem.system.normal):
        # or xᴴAx = bᴴx is. It then holds a huge null vector, which raises the floor for nothing.
        null = ~(jnp.abs(space.inner(b, x)) > 2 * _FLOOR_ROOM * space.dot(*vec.magnitudes((x, r))))
        ending = (state.status != Status.RUNNING) & (state.status != Status.MAX_STEPS)
        misled |= null & ending & (norm > problem.tolerance) & (norm < jnp.inf)
    _, misled = fusion.decided(state.status, old.guessed & misled)
    kept = {"num_steps": state.num_steps, "history": state.history, "carry": state.carry}
    afresh = begin(problem, None, None)._replace(way=jnp.minimum(old.way, 0), **kept)
    state = vec.where(misled, afresh, state._replace(guessed=None, unchecked=None))
    return state._replace(guessed=old.guessed & ~misled, unchecked=jnp.zeros_like(old.unchecked))


def _recorded(problem: Problem, state: State) -> State:
    if state.history is None:
        return state
    norm = problem.absolute(state.best.norm)
    return state._replace(history=state.history._with_residual(norm))


def solution(problem: Problem, end: State) -> Solution:
    """The result, in the user's units."""
    best, back = end.best, vec.reciprocal(problem.unit)
    limits, peak = vec.precision(best.x), problem.settings.space.max_abs(best.x)
    tiny, eps = float(limits.tiny), float(limits.eps)
    # An answer that fades into underflow is zero. But one that lies far below that, for a b that
    # does not, is in the wrong units.
    vanished = (peak > 0) & (peak / eps * back < tiny) & (problem.b_norm * back > tiny / eps**1.5)
    status = first_status(
        (peak * back > float(limits.max), Status.NON_FINITE),
        (vanished & (end.status == Status.CONVERGED), Status.STAGNATED),
        otherwise=end.status,
    )
    status, vanished = fusion.decided(status, vanished)
    factor = jnp.where(status == Status.NON_FINITE, jnp.nan, back)
    norm = jnp.where(vanished, 1, best.norm) * problem.b_norm * factor
    tolerance = problem.absolute(jnp.where(problem.trivial, problem.atol, problem.tolerance))
    if problem.bar is not None:
        problem.bar.close(end.num_steps, norm, tolerance)
    # Rounding error in the small rows raises the merit far more than it does the error in x.
    left = jnp.maximum(best.norm, jnp.minimum(best.merit, problem.tolerance))
    left = jnp.where(status == Status.CONVERGED, left, best.merit)
    return Solution(
        status=status,
        x=problem.buckets.split(fusion.sealed(vec.scale(factor, best.x))),
        num_steps=end.num_steps,
        residual_norm=norm,
        tolerance=tolerance,
        error_estimate=jnp.where(vanished, 1, left * jnp.maximum(end.amplification, 1)),
        history=None if end.history is None else end.history._rescaled(lengths=back),
        _method=problem.method.NAME,
    )
