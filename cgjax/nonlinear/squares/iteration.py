"""The loop of `nonlinear_least_squares`, and the tests that end it.

A fit has converged when an undamped step would change the residual by less than `rtol` of its norm,
or by less than its rounding error. That is the relative offset of D. M. Bates and D. G. Watts
(1981). It does not depend on units, and bounds the error as a share of the standard errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar
from cgjax.implicit.box import Box
from cgjax.linear.controls import Settings, default_rtol
from cgjax.nonlinear.squares import matrix_free
from cgjax.nonlinear.squares.dense import positive
from cgjax.nonlinear.squares.jacobian import Linearisation, is_dense, linearised
from cgjax.nonlinear.squares.problem import Parameters, Squares
from cgjax.nonlinear.squares.step import FIRST_DAMPING, ROUNDING, rounding_error, step

_PATIENCE = 12  # Steps with no progress: enough for the damping to fall by eight decades.
_SMALLER = 0.8  # Where the sum of squares cannot show progress, such a fall in the gradient does.
_FORGET = 0.8  # A scale follows a shrinking column this slowly, lest its parameter run away.
_OFFSET = 100  # A parameter whose effect is so many times the residual is an offset, not a size.
_RETREAT = 0.1  # From a point with no finite Jacobian, this share of the way back to the last.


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
    def advance(old: State) -> State:
        at = linearised(squares, old.x, cg, old.num_steps)
        x, size, norms = old.x, vec.norm(at.r), at.J.column_norms()
        g = at.J.transposed(at.r / positive(size))
        held = jnp.zeros_like(x, bool) if box is None else box.binding(x, g)
        cosines = jnp.where(held, 0, jnp.abs(g) / positive(norms))
        finite = jnp.isfinite(size) & vec.all_finite((norms, g))
        noise, stalled = rounding_error(x, size, norms, squares.eps), old.idle >= _PATIENCE
        flat = _is_flat(squares, at, norms, cosines, stalled, settings)
        # Where a parameter enters as its square, its column vanishes at zero, but not its cosine.
        small = _rough(squares)
        vanished = (jnp.abs(x) < small * jnp.abs(x0)) & (jnp.abs(g * x0) <= small * size)

        # In a narrow valley a small gradient says little, so see how far an undamped step goes.
        undamped = jnp.all(flat) & ~old.undamped & ~stalled
        scale = jnp.maximum(norms, _FORGET * old.scale)
        if is_dense(squares, cg):  # For CG, any scale but the columns' own costs steps.
            scale = jnp.maximum(scale, _least_scale(x, x0, norms, size))
        scale = jnp.where(old.idle < _PATIENCE // 4, scale, norms)  # The caution may be the cause.
        damping = jnp.where(undamped, 0, old.damping)
        new = step(squares, at, positive(scale), damping, old.previous, held, noise, box)

        tolerance = jnp.maximum(settings.rtol * size, settings.atol) + noise
        status = first_status(
            (size <= settings.atol, Status.CONVERGED),
            (~finite & ((old.num_steps == 0) | stalled), Status.NON_FINITE),
            (jnp.all(norms == 0), Status.SINGULAR),
            (finite & undamped & (new.change <= tolerance), Status.CONVERGED),
            (stalled & jnp.all(flat | vanished) & settings.by_default, Status.CONVERGED),
            (stalled, Status.STAGNATED),
            (old.num_steps >= settings.max_steps, Status.MAX_STEPS),
        )
        last = (status == Status.CONVERGED) & undamped & finite & (size > settings.atol)
        moves = (status == Status.RUNNING) | (last & (old.num_steps < settings.max_steps))
        target = jnp.where(finite, new.x, x + _RETREAT * (old.previous - x))
        slope = size * vec.norm(jnp.where(flat, 0, cosines))
        smaller = slope < _SMALLER * old.record
        return State(
            x=jnp.where(moves, target, x),
            previous=jnp.where(finite & jnp.any(new.x != x), x, old.previous),
            scale=jnp.where(finite, scale, old.scale),
            damping=jnp.where(finite & ~undamped, new.damping, old.damping),
            gradient=g,
            cosine=jnp.max(cosines),
            record=jnp.where(new.gained, jnp.inf, jnp.where(smaller, slope, old.record)),
            undamped=undamped,
            idle=jnp.where(finite & (new.gained | smaller), 0, old.idle + 1),
            status=status,
            num_steps=old.num_steps + moves.astype(jnp.int32),
            num_evals=old.num_evals + new.num_evals + 1,
            num_cg_steps=old.num_cg_steps + new.num_cg_steps,
        )

    x = x0 if box is None else box.project(x0)
    zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
    status = first_status((False if box is None else ~box.valid, Status.INFEASIBLE))
    damping, record = zero + FIRST_DAMPING, zero + jnp.inf
    start = State(x, x, zeros, damping, zeros, zero, record, none > 0, none, status, *[none] * 3)
    return loops.while_loop(lambda state: state.status == Status.RUNNING, advance, start)


def _rough(squares: Squares) -> float:
    """The cosine that passes once no step lowers the sum. Rounding alone would leave about √ε."""
    return squares.eps ** (1 / 3)


def _is_flat(
    squares: Squares,
    at: Linearisation,
    norms: Parameters,
    cosines: Parameters,
    stalled: Flag,
    settings: Settings,
) -> Bool[Array, " n"]:
    """Whether each entry of the gradient is within the tolerance or the rounding of its terms.

    After a stall the test is looser: the residual may hold more error than its terms show, as when
    it calls a solver.
    """
    size, rounding = positive(vec.norm(at.r)), ROUNDING * squares.eps
    of_a_solver = default_rtol((squares.like, squares.residual.output))
    of_x = jnp.where(stalled, of_a_solver, rounding) / size
    of_r = jnp.where(stalled, _rough(squares), settings.rtol) + rounding

    def by_entry() -> Parameters:
        return at.J.rounding(of_x * at.x, of_r * (at.r / size)) / positive(norms)

    excess, at_most = cosines - settings.atol / size, of_x * vec.norm(norms * at.x) + of_r
    near = stalled | jnp.all(excess <= at_most)
    return near & (excess <= jnp.minimum(loops.if_any(near, by_entry, cosines), at_most))


def _least_scale(x: Parameters, x0: Parameters, norms: Parameters, size: Scalar) -> Parameters:
    """Damp a change by a parameter's own size at least as much as that of an average parameter.

    By its column alone, one that has little effect so far would leap to where it has none.
    """
    effect = jnp.minimum(vec.norm(norms * x), _OFFSET * size) / len(x) ** 0.5
    return vec.ratio(effect, jnp.maximum(jnp.abs(x), jnp.abs(x0)), x0 != 0)
