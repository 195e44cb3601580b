"""The bracketing loop, with one call of the objective in it.

It extrapolates until it has passed a minimum, and then interpolates by cubics: J. Nocedal and
S. J. Wright, Numerical Optimization (2006), section 3.5. The bracket is kept, and bisected, as in
W. W. Hager and H. Zhang, A new conjugate gradient method with guaranteed descent and an efficient
line search (2005), section 4.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.nonlinear.problem import Line, Point, Trial, misfit, rise

_SHRINK = 0.66  # Hager and Zhang's γ: bisect unless two trials have cut the bracket to this.
_BACKTRACK = 0.9  # A backtracking trial must be clearly shorter than the last.
_GROWTH = 10.0  # For each trial, where the values give no better guess.
_TRUSTED_GROWTH = 1e6  # A parabola that fits may be followed so far.
_PARABOLIC = 1e-4  # It fits if its misfit is under this share of its own bend.
_STEEP, _WALL = 3, 10  # A cubic cannot fit a rise of higher power; above ten, at least halve.


class Attempt(NamedTuple):
    """What a line search is shown of a trial, to accept it or not."""

    start: Trial
    trial: Trial
    number: Int[Array, ""]  # from 0
    noise: Scalar  # values this close count as equal
    ends_non_finite: Flag  # the bracket ends where f is not finite


class Outcome(NamedTuple):
    """`point` was accepted, or else is the lowest one seen, which may be the start."""

    point: Point
    last: Trial  # at `point`
    first: Trial
    beyond: Trial  # the far end of the bracket
    accepted: Flag
    num_evals: Int[Array, ""]


class Limits(NamedTuple):
    noise: Scalar
    gtol: Scalar  # any trial that is no higher than the start and meets this is accepted
    trials: Int[Array, ""]


class _Bracket(NamedTuple):
    low: Trial  # no higher than the start, and still going down
    other: Trial  # past a minimum if `closed`, else the `low` before this one
    closed: Flag
    widths: tuple[Scalar, Scalar]  # before the last two trials


def search(
    evaluate: Callable[[Vector], Point],
    accepts: Callable[[Attempt], Flag],
    accepts_bent: Callable[[Attempt, Scalar], Flag],
    backtracks: bool,
    line: Line,
    t: Scalar,
    limits: Limits,
) -> Outcome:
    """Search along `line` from step length `t`.

    Only the latest point is kept, so a failed search spends a last call on its lowest one. With
    no trials allowed, that call simply evaluates the origin.
    """
    start, noise = line.start, limits.noise

    def try_one(carry: tuple) -> tuple:
        outcome, bracket, t, closing, _ = carry
        k = outcome.num_evals
        point = evaluate(vec.axpy(t, line.d, line.origin.x))
        if line.box is None:
            slope = vec.dot(point.g, line.d)
        else:
            bent, slope, chord = line.projected(t, point)
        trial = Trial(t, point.f, slope)
        point = point._replace(g_max=jnp.where(_finite(trial), point.g_max, jnp.nan))
        level = _finite(trial) & (trial.f <= start.f + noise.astype(start.f.dtype))
        attempt = Attempt(start, trial, k, noise, bracket.closed & ~_finite(bracket.other))
        eligible, good = ~closing & level, accepts(attempt)
        if line.box is not None:
            good = jnp.where(bent, accepts_bent(Attempt(*chord, *attempt[2:]), slope), good)
        accepted = eligible & (good | (point.g_max <= limits.gtol))

        bracket = _narrow(bracket, trial, level & (trial.slope < 0) & (not backtracks))
        exhausted = k + 1 >= limits.trials
        lowest = jnp.where(bracket.low.f < start.f, bracket.low.t, 0)
        done = accepted | closing | (exhausted & (lowest == t))
        first = vec.where(k == 0, trial, outcome.first)
        outcome = Outcome(point, trial, first, bracket.other, accepted, k + 1)
        t = jnp.where(exhausted, lowest, _next_length(bracket, noise, backtracks))
        return outcome, bracket, t, exhausted, done

    no, endless = jnp.array(False), jnp.full_like(t, jnp.inf)
    outcome = Outcome(line.origin, start, start, start, no, jnp.int32(0))
    bracket = _Bracket(start, start, no, (endless, endless))
    carry = (outcome, bracket, jnp.where(limits.trials > 0, t, 0), limits.trials == 0, no)
    return loops.while_loop(lambda carry: ~carry[-1], try_one, carry)[0]


def _finite(trial: Trial) -> Flag:
    # A gradient that is not finite spoils the slope even where d is zero.
    return jnp.isfinite(trial.f) & jnp.isfinite(trial.slope)


def _narrow(bracket: _Bracket, trial: Trial, is_low: Flag) -> _Bracket:
    low, other, closed, widths = bracket
    width = jnp.where(closed, other.t - low.t, jnp.inf)
    other = vec.where(is_low, vec.where(closed, other, low), trial)
    return _Bracket(vec.where(is_low, trial, low), other, closed | ~is_low, (widths[1], width))


def _next_length(bracket: _Bracket, noise: Scalar, backtracks: bool) -> Scalar:
    low, other, closed, widths = bracket
    width = other.t - low.t
    share, parabolic = _interpolate(low, other, noise)
    guess = low.t + share * width

    limit = low.t * jnp.where(parabolic & (guess > low.t), _TRUSTED_GROWTH, _GROWTH)
    outwards = jnp.where(guess > low.t, jnp.minimum(guess, limit), limit)

    inside = (share > 0) & (share < (_BACKTRACK if backtracks else 1))
    share = jnp.where(inside & (width < _SHRINK * widths[0]), share, 0.5)
    no_values = ~_finite(other) & (low.t == 0)
    return jnp.where(closed, low.t + jnp.where(no_values, 1 / _GROWTH, share) * width, outwards)


def _interpolate(a: Trial, b: Trial, noise: Scalar) -> tuple[Scalar, Flag]:
    """Where the minimum seems to lie, with a at 0 and b at 1, and whether a parabola fits."""
    h = b.t - a.t
    # In units of the larger slope, so that squares stay in range.
    unit = jnp.maximum(jnp.abs(a.slope), jnp.abs(b.slope)) * jnp.abs(h)
    p, q, up = a.slope * h / unit, b.slope * h / unit, rise(a, b) / unit
    parabolic = misfit(a, b) <= noise + _PARABOLIC * jnp.abs(q - p) * unit
    secant = jnp.where(q > p, p / (p - q), jnp.nan)

    bend = p + q - 3 * up
    root = jnp.sqrt(bend**2 - p * q)
    cubic = (root + bend - p) / (q - p + 2 * root)
    # A cubic backs off from a steep wall too slowly. Fit c·t^power above the tangent instead.
    power = (q - p) / (up - p)
    steep = (h > 0) & (up > 0) & (power > _STEEP)
    wall = jnp.minimum(secant ** (1 / (power - 1)), jnp.where(power > _WALL, 0.5, 1))
    return jnp.where(parabolic, secant, jnp.where(steep, wall, cubic)), parabolic
