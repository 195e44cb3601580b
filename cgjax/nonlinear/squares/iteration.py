"""The loop of `nonlinear_least_squares`, and the tests that end it.

A fit has converged when an undamped step would change the residual by less than `rtol` of its norm,
or by less than its rounding error. That is the relative offset of D. M. Bates and D. G. Watts
(1981). It does not depend on units, and bounds the error as a share of the standard errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar
from cgjax.implicit.box import Box
from cgjax.linear.controls import Settings, default_rtol
from cgjax.nonlinear.squares import matrix_free
from cgjax.nonlinear.squares.dense import positive
from cgjax.nonlinear.squares.jacobian import is_dense, linearised
from cgjax.nonlinear.squares.problem import Parameters, Squares
from cgjax.nonlinear.squares.step import FIRST_DAMPING, rounding_error, step

_PATIENCE = 12  # Steps with no progress. The damping falls by as many decades in them.
_SMALLER = 0.8  # Where the sum of squares cannot show progress, such a fall in the gradient does.
_FORGET = 0.8  # A scale follows a shrinking column this slowly, lest its parameter run away.
_RETREAT = 0.1  # From a point with no finite Jacobian, this share of the way back to the last.
_OFFSET = 100  # A parameter whose effect is so many times the residual is an offset, not a size.
_ROUNDING = 4  # In ε.


class State(NamedTuple):
    x: Parameters
    previous: Parameters  # the last other point
    scale: Parameters
    damping: Scalar
    gradient: Parameters  # of the residual's norm
    cosine: Scalar  # the largest between the residual and a free column of the Jacobian
    record: Scalar  # the least scaled gradient since the sum of squares last fell
    undamped: Flag  # whether the last step was
    idle: Int[Array, ""]  # steps since the last progress
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_evals: Int[Array, ""]
    num_cg_steps: Int[Array, ""]


def iterate(
    squares: Squares, x0: Parameters, box: Box | None, cg: matrix_free.Options, settings: Settings
) -> State:
    eps = squares.eps

    def advance(old: State) -> State:
        at = linearised(squares, old.x, cg, old.num_steps)
        x, size, norms = old.x, vec.norm(at.r), at.J.column_norms()
        g = at.J.transposed(at.r / positive(size))
        held = jnp.zeros_like(x, bool) if box is None else box.binding(x, g)
        cosines = jnp.where(held, 0, jnp.abs(g) / positive(norms))
        finite = jnp.isfinite(size) & (vec.all_finite((norms, g)) | (size == 0))
        noise = rounding_error(x, size, norms, eps)
        tolerance = jnp.maximum(settings.rtol * size, settings.atol)

        # A small gradient comes first. In a narrow valley it says little, so then try no damping.
        stalled = old.idle >= _PATIENCE
        gradient = cosines * size
        floor = loops.if_any(
            stalled | jnp.all(gradient <= tolerance + noise),
            lambda: (
                at.J.rounding(x * (u := 1 / positive(noise)), at.r * u) / positive(norms) * noise
            ),
            jnp.zeros_like(x),
        )
        flat = jnp.all(gradient <= tolerance + jnp.minimum(_ROUNDING * eps * floor, noise))
        undamped = flat & ~old.undamped
        scale = jnp.maximum(norms, _FORGET * old.scale)
        if is_dense(squares, cg):  # For CG, any scale but the columns' own costs steps.
            scale = jnp.maximum(scale, _least_scale(x, x0, norms, size))
        scale = jnp.where(old.idle < _PATIENCE // 4, scale, norms)  # The caution may be the cause.
        damping = jnp.where(undamped, 0, old.damping)
        new = step(squares, at, positive(scale), damping, old.previous, held, noise, box)

        # The residual may hold more error than its terms show, as when it calls a solver.
        rough = jnp.all(gradient <= eps ** (1 / 3) * size + 10 * default_rtol(squares.like) * floor)
        settled = (undamped & (new.change <= tolerance + noise)) | (size <= settings.atol)
        status = first_status(
            (~finite & (jnp.all(x == old.previous) | stalled), Status.NON_FINITE),
            (finite & (size > settings.atol) & jnp.all(norms == 0), Status.SINGULAR),
            (finite & (settled | (stalled & rough & settings.by_default)), Status.CONVERGED),
            (stalled, Status.STAGNATED),
            (old.num_steps >= settings.max_steps, Status.MAX_STEPS),
        )
        going, slope = status == Status.RUNNING, vec.norm(gradient)
        smaller = slope < _SMALLER * old.record
        target = jnp.where(finite, new.x, x + _RETREAT * (old.previous - x))
        return State(
            jnp.where(going, target, x),
            jnp.where(finite & jnp.any(new.x != x), x, old.previous),
            jnp.where(finite, scale, old.scale),
            jnp.where(finite & ~undamped, new.damping, old.damping),
            g,
            jnp.max(cosines),
            jnp.where(new.gained, jnp.inf, jnp.where(smaller, slope, old.record)),
            undamped,
            jnp.where(finite & (new.gained | smaller), 0, old.idle + 1),
            status,
            old.num_steps + going.astype(jnp.int32),
            old.num_evals + new.num_evals + 1,
            old.num_cg_steps + new.num_cg_steps,
        )

    x0 = x0 if box is None else box.project(x0)
    zeros, zero, none = jnp.zeros_like(x0), jnp.zeros((), x0.dtype), jnp.int32(0)
    status = first_status((False if box is None else ~box.valid, Status.INFEASIBLE))
    damping, record = zero + FIRST_DAMPING, zero + jnp.inf
    start = State(x0, x0, zeros, damping, zeros, zero, record, none > 0, none, status, *[none] * 3)
    return loops.while_loop(lambda state: state.status == Status.RUNNING, advance, start)


def _least_scale(x: Parameters, x0: Parameters, norms: Parameters, size: Scalar) -> Parameters:
    """Damp a change by a parameter's own size at least as much as that of an average parameter.

    By its column alone, one that has little effect so far would leap to where it has none.
    """
    effect = jnp.minimum(vec.norm(norms * x), _OFFSET * size) / len(x) ** 0.5
    return vec.ratio(effect, jnp.maximum(jnp.abs(x), jnp.abs(x0)), x0 != 0)
