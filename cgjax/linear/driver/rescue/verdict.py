"""After an attempt that did not pass: accept it after all, give up, or plan another.

If rounding has made the true residual disagree with the recurrence's, or huge rows have hidden the
others, another run starts from the true residual, for as long as that helps. Each run sums its own
correction, so `x` is rounded once a run and is never lost.
"""

import jax
import jax.numpy as jnp

from cgjax.core import vectors as vec
from cgjax.core.status import Severity, Status, first_status, milder_than
from cgjax.core.vectors import Flag, Scalar
from cgjax.linear.driver.attempt import BELOW_FLOOR, Iterate, Problem, State
from cgjax.linear.driver.rescue import rows, singular
from cgjax.linear.driver.rescue.plan import Plan, Scaling
from cgjax.linear.driver.rescue.rows import Rows
from cgjax.linear.driver.screen import FLOOR_CAP, ROW_SLACK

_USEFUL = 0.5  # A restart must shrink the residual by this factor, or the solve has stagnated.
_USEFUL_NEAR_TOLERANCE = 0.9  # Within twice the tolerance, a small gain can still get there.
_REFINEMENT = 1 / 8  # After a miss the residual is mostly noise, and a short run removes the rest.
_LOW_FLOOR = 1e-3  # Of ‖b‖. Everyday float32 solves end below it, and are spared a further run.


def judge(problem: Problem, state: State) -> State:
    old, run, settings = state.rescue, state.run, problem.settings
    near_singular = old.singular | singular.seen_in(run, state.latest)
    # A run does not keep its best iterate. So on a singular system, run again and stop there.
    suspect, least = singular.diagnose(problem, state)
    retrace = suspect & ~old.retracing & ~_may_retry(problem, old)
    retrace &= least < jnp.minimum(state.latest.norm, state.before.norm)
    best, stagnant = _keep(problem, state, near_singular, suspect, retrace)
    finite = best.norm < jnp.inf
    met = finite & (best.norm <= problem.accepted)
    found = _examine(problem, state, best, met, stagnant, near_singular)
    small = met | ((best.norm < found.floor) & _is_useful(problem, state, best))

    hidden = small & (found.excess > 1)
    gained = (found.excess < _USEFUL * old.excess) | (found.open_sum < _USEFUL * old.open_sum)
    stagnant = jnp.where(hidden, ~gained, stagnant)

    harmed = (
        suspect | (run.status == Status.STAGNATED) | (found.uneven & (hidden | _interrupted(state)))
    )
    retry = _may_retry(problem, old) & harmed & finite
    again = retry
    if not problem.definite:  # Such a breakdown may be bad luck, so it gets a second chance.
        again |= (run.status == Status.BREAKDOWN) & (old.full_run | ~stagnant)
    status = first_status(
        (small & ~hidden, Status.CONVERGED),
        (retrace, Status.RUNNING),
        (~again & (suspect | old.retracing), Status.SINGULAR),
        (~again & (run.status != Status.RUNNING), run.status),
        (~again & ~(state.latest.norm < jnp.inf), Status.NON_FINITE),
        (~again & stagnant, Status.STAGNATED),
        (run.num_steps >= settings.max_steps, Status.MAX_STEPS),
    )

    chosen = jnp.where(found.uneven, Scaling.EQUILIBRATED.value, Scaling.PLAIN.value)
    full_run, scaling = state.unchecked | retry | hidden, jnp.where(retry, chosen, old.scaling)
    evened = scaling == Scaling.EQUILIBRATED
    plan = old._replace(
        full_run=full_run,
        scaling=scaling,
        W=jax.tree.map(lambda w: jnp.where(evened, w, 1), found.W),
        singular=near_singular & ~(retry & evened),  # Uneven rows may have been all the cause.
        excess=jnp.where(hidden, found.excess, old.excess),
        open_sum=jnp.where(hidden, found.open_sum, old.open_sum),
        first_step=jnp.where(retrace, old.first_step, run.num_steps),
        retracing=retrace,
    )
    aim = _aim(problem, state, best, full_run, found.floor)
    # On evened rows a run reduces another norm, so a short refinement may do nothing for this one.
    aim = jnp.where(evened & ~full_run, 0, aim)
    aim = jnp.where(hidden, best.norm / (ROW_SLACK * found.excess), aim)
    aim = jnp.where(retrace, least, aim)
    run = run._replace(num_steps=plan.first_step)  # The steps of a retraced run count once.
    start, no = best, jnp.array(False)
    if settings.by_default is not False:
        start = best._replace(r=rows.open_rows(settings, best.r, problem.system.b, hidden))
    verdict = State(start, status, run, failed=no, unchecked=no, aim=aim, before=best, rescue=plan)
    if problem.guessed and settings.diagnoses:
        return singular.without_null_guess(problem, verdict)
    return verdict


def _interrupted(state: State) -> Flag:
    """Whether the run ended with steps to spare, but short of its aim."""
    return ~milder_than(Severity.STALLED, state.run.status)


def _keep(
    problem: Problem, state: State, near_singular: Flag, suspect: Flag, retrace: Flag
) -> tuple[Iterate, Flag]:
    """The better iterate, and whether the run did too little for the residual."""
    new, old, status = state.latest, state.before, state.run.status
    # A run may lower the error and still raise the residual. So unless it broke down, trust one
    # that was more than a refinement. CG lowers the error in every step, even if it is cut short.
    sound = (status == Status.RUNNING) & state.rescue.full_run
    if problem.settings.diagnoses:
        sound &= ~(near_singular & (new.norm > problem.b_norm))
    sound |= problem.definite and status == Status.MAX_STEPS
    # If b is zero, this product was the only chance to find a NaN in A.
    trusted = state.unchecked | (old.norm == 0) | (sound & ~suspect & (new.norm < jnp.inf))
    useful = jnp.where(new.norm / 2 < problem.tolerance, _USEFUL_NEAR_TOLERANCE, _USEFUL)
    stagnant = ~trusted & ~(new.norm < useful * old.norm)
    better = ~retrace & (trusted | (new.norm < old.norm))
    return vec.where(better, new, old), stagnant


def _examine(
    problem: Problem, state: State, best: Iterate, met: Flag, stagnant: Flag, near_singular: Flag
) -> Rows:
    """The default tolerance's tests."""
    (system, settings, unit, b_norm, *_), (x, r, norm) = problem, best
    if settings.by_default is False:
        return rows.unexamined(system, settings)
    needed = settings.by_default & ~(met & (norm <= settings.atol * unit))
    stagnant &= needed & ~(_interrupted(state) & _may_retry(problem, state.rescue))
    found = rows.examine(system, settings, vec.scale(unit, x), r, norm / b_norm, stagnant)
    floor = jnp.where(needed & ~near_singular, jnp.minimum(found.floor, FLOOR_CAP * b_norm), 0)
    return found._replace(floor=floor, excess=jnp.where(needed, found.excess, 0))


def _change(problem: Problem, state: State, best: Iterate) -> Scalar:
    """How far the run has moved x, relative to its size."""
    space = problem.settings.space
    return space.max_abs(vec.sub(state.latest.x, state.before.x)) / space.max_abs(best.x)


def _is_useful(problem: Problem, state: State, best: Iterate) -> Flag:
    """Whether an iterate at the rounding floor is an answer.

    A run from the true residual moves x by about its error. So a high floor needs such a run.
    """
    if (cap := problem.settings.floor_cap) is not None:
        return best.norm <= cap * problem.b_norm
    settled = ~state.unchecked & (_change(problem, state, best) <= FLOOR_CAP)
    return settled | (best.norm <= _LOW_FLOOR * problem.b_norm)


def _may_retry(problem: Problem, plan: Plan) -> Flag:
    """What fails on uneven rows gets one more try, with them evened out."""
    possible = rows.may_equilibrate(problem.system, problem.settings)
    return possible & (plan.scaling == Scaling.UNDECIDED)


def _aim(problem: Problem, state: State, best: Iterate, full_run: Flag, floor: Scalar) -> Scalar:
    """The residual norm that the next run is to reach, if the rows are even."""
    norm, tolerance = best.norm, problem.tolerance
    # The other methods' recurrences drift far, so what they leave is more than noise.
    reach = _REFINEMENT * norm if problem.definite else jnp.zeros_like(norm)
    if problem.guessed:  # An x that has shrunk has a lower floor, so more than noise is left.
        reach *= jnp.fmin(1 / _change(problem, state, best), 1)
    aim = jnp.where(full_run, tolerance, jnp.maximum(tolerance, 2 * reach) / 2)
    floor = jnp.where(floor > problem.accepted, floor, problem.accepted)  # It may be NaN.
    return jnp.maximum(aim, BELOW_FLOOR * jnp.minimum(floor, norm))
