"""One step of Levenberg and Marquardt's method, with a correction for the residual's curvature.

H. B. Nielsen, Damping parameter in Marquardt's method (1999).
M. K. Transtrum and J. P. Sethna, Improvements to the Levenberg-Marquardt algorithm for nonlinear
least-squares minimization (2012), for the geodesic correction.

Inside a step, each parameter is multiplied by its `scale`, and all is divided by the residual's
norm. No square can then overflow, and a change of units changes nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from cgjax._jax import loops
from cgjax._jax.closure import Closure
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar
from cgjax.implicit.box import Box
from cgjax.nonlinear.squares.dense import positive
from cgjax.nonlinear.squares.jacobian import Linearisation
from cgjax.nonlinear.squares.problem import Parameters, Residuals, Squares

FIRST_DAMPING = 1e-3  # Marquardt's choice, where the columns have unit norm.
_FASTEST_FALL = 0.2  # Of the damping in one step.
_ENOUGH = 1e-3  # A step must gain this share of the decrease that the model predicts.
_LARGEST_CORRECTION = 0.5  # As a share of the step. A larger one is no longer a series' next term.
_HALVINGS = 4  # After these, more damping is the better way to shorten a step.
_BOUND_ROUNDS = 4  # Each takes a solve. Bounds that are met later only project the step.
ROUNDING = 2  # In ε, of the terms of a residual.


class Step(NamedTuple):
    x: Parameters  # as before, if no trial was accepted
    r: Residuals
    damping: Scalar  # for the next step
    change: Scalar  # ‖J·step‖, before any shortening
    gained: Flag  # whether the sum of squares fell by more than rounding
    num_evals: Int[Array, ""]
    num_cg_steps: Int[Array, ""]


class _Trial(NamedTuple):
    number: Int[Array, ""]
    t: Scalar  # the share of the step
    x: Parameters
    r: Residuals
    gain: Scalar  # the true decrease over the predicted one
    decrease: Scalar


def rounding_error(x: Parameters, size: Scalar, scale: Parameters, eps: float) -> Scalar:
    """About the norm of the error in a residual whose norm is `size`."""
    return ROUNDING * eps * (vec.norm(scale * x) + size)


def step(
    squares: Squares,
    at: Linearisation,
    scale: Parameters,
    damping: Scalar,
    previous: Parameters,
    held: Bool[Array, " n"],
    noise: Scalar,
    box: Box | None = None,
) -> Step:
    """Minimise ‖r + Jp‖² + damping·‖scale·p‖² over p, and go along p as far as pays."""
    x, J, size = at.x, at.J, positive(vec.norm(at.r))
    r, weights = at.r / size, jnp.where(held, 0, 1 / scale)

    def moved(v: Parameters) -> Parameters:
        target = x + size * (weights * v)
        return target if box is None else box.project(target)

    def solved(weights: Parameters, r: Residuals, guess: Parameters) -> _Solved:
        factor = J.factor(weights, damping)
        return _Solved(*J.solve(factor, -weights * J.transposed(r), guess), factor, weights)

    guess = jnp.where(held, 0, scale * (x - previous) / size)
    if box is None:
        v, cg_steps, factor, free = solved(weights, r, guess)
    else:
        past = 1 + 4 * squares.eps  # Aim just past a bound, so that the projection lands on it.
        room = Box(*(past * scale * (side - x) / size for side in box))
        v, cg_steps, factor, free = _within(room, solved, J.times, weights, r, guess)
    Jv = J.times(weights * v)
    slope, curvature = vec.dot(r, Jv), vec.dot(Jv, Jv)

    # What the linear model misses at the end of the step is its second-order term. Cancel that.
    missed = squares(moved(v)) / size - r - Jv
    missed = jnp.where(jnp.isfinite(missed).all(), missed, 0)
    bend, more_steps = J.solve(factor, -free * J.transposed(missed), None)
    small = vec.dot(bend, bend) <= _LARGEST_CORRECTION**2 * vec.dot(v, v)
    bend = jnp.where(small, bend, 0)

    # Rounding errors in the entries of r are independent, so they mostly cancel in its square.
    error = noise / size
    unseen = error * (len(r) ** -0.5 + error)

    def attempt(last: _Trial) -> _Trial:
        t = last.t / 2
        target = moved(t * v + t * t * bend)
        reached = squares(target)
        decrease = vec.dot(r - reached / size, r + reached / size) / 2
        predicted = -t * slope - t * t * curvature / 2
        gain = vec.ratio(decrease, predicted, predicted > 0)
        # Too small a change to measure is taken on trust, since the gradient still points the way.
        gain = jnp.where((jnp.abs(predicted) <= unseen) & (decrease >= -unseen), 1, gain)
        return _Trial(last.number + 1, t, target, reached, gain, decrease)

    def rejected(trial: _Trial) -> Flag:
        return ~(trial.gain > _ENOUGH)  # NaN too

    zero = jnp.zeros_like(size)
    trial = loops.while_loop(
        lambda trial: rejected(trial) & (trial.number <= _HALVINGS),
        attempt,
        _Trial(jnp.int32(0), zero + 2, x, at.r, zero, zero),
    )

    # Damping far below the curvature along the step is not felt, so a rejection skips to that.
    along = vec.ratio(curvature, vec.dot(v, v), curvature > 0)
    nielsen = jnp.maximum(1 - (2 * jnp.minimum(trial.gain, 1) - 1) ** 3, _FASTEST_FALL)
    raised = jnp.where(rejected(trial), jnp.maximum(damping, along), damping) / trial.t
    damping = jnp.where(trial.t == 1, damping * nielsen, raised)
    return Step(
        jnp.where(rejected(trial), x, trial.x),
        jnp.where(rejected(trial), at.r, trial.r),
        jnp.clip(damping, J.least_damping, squares.eps**-2),
        size * jnp.sqrt(curvature),
        ~rejected(trial) & (trial.decrease > unseen),
        trial.number + 1,
        cg_steps + more_steps,
    )


class _Solved(NamedTuple):
    v: Parameters
    cg_steps: Int[Array, ""]
    factor: Any
    weights: Parameters  # zero where a parameter was held


def _within(
    room: Box, solved: Callable, J: Callable, weights: Parameters, r: Residuals, guess: Parameters
) -> _Solved:
    """Stop each parameter at the bound that it would cross, and solve again for the others."""

    def again(carry: tuple[Array, _Solved]) -> tuple[Array, _Solved]:
        count, last = carry
        inside = room.project(last.v)
        free = jnp.where((inside != last.v) & (count > 0), 0, last.weights)
        stopped = jnp.where(free == 0, inside, 0)
        new = solved(free, r + J(weights * stopped), inside - stopped)
        return count + 1, new._replace(v=new.v + stopped, cg_steps=new.cg_steps + last.cg_steps)

    def unfinished(carry: tuple[Array, _Solved]) -> Flag:
        count, last = carry
        return (count == 0) | ((count < _BOUND_ROUNDS) & jnp.any(room.project(last.v) != last.v))

    blank = vec.zeros_like(Closure(solved, weights, r, guess).output)
    start = (jnp.int32(0), blank._replace(v=guess, weights=weights))
    last = loops.while_loop(unfinished, again, start)[1]
    return last._replace(v=room.project(last.v))
