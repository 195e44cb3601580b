"""Newton's method for a root, with GMRES on products with the Jacobian, and a line search.

C. T. Kelley, Iterative Methods for Linear and Nonlinear Equations (1995), chapters 6 and 8. The
forcing term η is the second choice of S. C. Eisenstat and H. F. Walker, Choosing the forcing terms
in an inexact Newton method (1996).

    ‖J·d − r‖ ≤ η‖r‖    x′ = x − t·d, with t halved until ‖r‖ falls    η′ = 0.9·(‖r′‖/‖r‖)²
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax._jax.transposition import linearize
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear.controls import Settings, default_rtol
from cgjax.linear.equilibration import balanced
from cgjax.linear.krylov.gmres import GMRES
from cgjax.linear.krylov.run import Goal, run
from cgjax.linear.refinement import FLOOR_CAP
from cgjax.nonlinear.equations.result import Root
from cgjax.nonlinear.equations.tolerance import size_of, unsettled

_LOOSEST = 0.1  # Of η. A looser step says too little about the distance to the root.
_ARMIJO = 1e-4  # The share of the predicted fall that a step must achieve.
_FLOOR = 16  # In ε: the residual that rounding explains, against the size of its terms.
_SLACK = 8  # The error in x is an estimate, and may be so many times `rtol`.
_PATIENCE = 30  # Steps that do not take a tenth off the residual are creeping up to a minimum.


class _Point(NamedTuple):
    x: Vector
    r: Vector
    norm: Scalar


class _Direction(NamedTuple):
    d: Vector
    W: Vector  # the weights of the rows in the norm that d lowers
    norm: Scalar  # of r in that norm
    reduction: Scalar  # ‖J·d − r‖/‖r‖ in that norm
    at_floor: Flag  # r is no more than rounding error
    status: Int[Array, ""]
    num_products: Int[Array, ""]


class _State(NamedTuple):
    point: _Point
    best: _Point
    eta: Scalar
    left: Scalar  # the unsettled part of the last step
    mark: tuple[Scalar, Int[Array, ""]]  # the residual when it last fell by a tenth, and the step
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_evals: Int[Array, ""]


def iterate(residual: Callable, x0: Vector, settings: Settings, M: LinearMap | None) -> Root:
    @jax.jit
    def evaluate(x: Vector) -> _Point:
        return _Point(x, r := residual(x), vec.norm(r))

    start, start_norm, rtol = evaluate(x0), vec.norm(x0), settings.rtol
    tolerance = jnp.maximum(rtol * start.norm, settings.atol)
    enough = settings.atol if settings.by_default else tolerance  # whatever x does
    limits = vec.precision(x0)
    underflow = float(limits.tiny / limits.eps)

    def advance(state: _State) -> _State:
        old, count = state.point, state.num_steps + 1
        direction = _direction(residual, M, old, state.eta, count)
        size, length = size_of(old.x, start_norm), vec.norm(direction.d)
        new, ratio, num_calls = _search(evaluate, old, direction, length / size)
        stuck = ~(ratio < 1) & ~direction.at_floor

        # A residual that has fallen far may still be far from zero, so by default x must settle.
        left = unsettled(direction.d, new.x, start_norm, rtol)
        short = jnp.minimum(ratio, 1) * length <= _SLACK * rtol * size
        settled, met = short & (left == 0), new.norm <= tolerance
        floored = direction.at_floor & (ratio > 0.5) & ~(left < 0.9 * state.left)
        # Rounding in a constant term does not show in the floor, but it too stops a short step.
        noisy = stuck & (short | (met & (length <= jnp.sqrt(rtol) * size)))
        done = (settled & met) | noisy | (floored & (length <= FLOOR_CAP * size))
        done &= settings.by_default & (direction.reduction <= _LOOSEST)
        # As exp(x) does, a residual can fade until it underflows while x runs away.
        faded = (old.norm < underflow) & ((reach := vec.norm(new.x)) > size) & ~settled
        # But where x itself fades, to underflow is to have found zero.
        solved = (old.norm < underflow) | ((length < underflow) & (direction.reduction <= _LOOSEST))
        vanished = (
            solved & (reach < float(limits.tiny) ** 0.5) & (stuck | floored | (new.norm == 0))
        )

        mark = vec.where(new.norm < 0.9 * state.mark[0], (new.norm, count), state.mark)
        status = first_status(
            (vanished, Status.CONVERGED),
            (faded & (new.norm == 0), Status.STAGNATED),
            ((new.norm <= enough) | done, Status.CONVERGED),
            (direction.status == Status.NON_FINITE, Status.NON_FINITE),
            (stuck & (direction.status == Status.BREAKDOWN), Status.SINGULAR),
            (stuck | floored | (count - mark[1] >= _PATIENCE), Status.STAGNATED),
            (count >= settings.max_steps, Status.MAX_STEPS),
        )
        best = vec.where(
            (status == Status.CONVERGED) | (new.norm < state.best.norm), new, state.best
        )
        eta = jnp.maximum(0.9 * ratio**2, 0.5 * tolerance / new.norm)  # No tighter than is needed.
        num_evals = state.num_evals + direction.num_products + num_calls
        return _State(new, best, jnp.fmin(eta, _LOOSEST), left, mark, status, count, num_evals)

    status = first_status(
        (~(start.norm < jnp.inf), Status.NON_FINITE),
        (start.norm <= enough, Status.CONVERGED),
        (settings.max_steps == 0, Status.MAX_STEPS),
    )
    eta, left, none = jnp.full_like(rtol, _LOOSEST), jnp.full_like(rtol, jnp.inf), jnp.int32(0)
    first = _State(start, start, eta, left, (start.norm, none), status, none, none + 1)
    end = loops.while_loop(lambda state: state.status == Status.RUNNING, advance, first)
    counts = (end.num_steps, end.num_evals)
    return Root(end.status, end.best.x, *counts, end.best.norm, tolerance, _by_newton=True)


def _direction(
    residual: Callable, M: LinearMap | None, point: _Point, eta: Scalar, seed: Int[Array, ""]
) -> _Direction:
    """Newton's, from a system whose rows and columns are evened out if they are far from even."""
    x, J = point.x, jax.jit(linearize(residual, point.x)[1])
    W, D, num_probes = balanced(J, x, columns=M is None)
    norm = vec.norm(r := vec.multiply(W, point.r))
    terms = vec.norm(vec.multiply(W, J(vec.scramble(x, seed))))

    def A(v: Vector) -> Vector:
        return vec.multiply(W, J(vec.multiply(D, v)))

    def preconditioner(v: Vector) -> Vector:
        assert M is not None
        return M(vec.multiply(jax.tree.map(jnp.reciprocal, W), v))

    method = GMRES.for_size(vec.size(x))
    if method.whole:  # An exact step is then cheap, and does not depend on the units.
        eta = jnp.minimum(eta, default_rtol(x))
    limit = Settings(0.0, 0.0, None).resolve(x).max_steps
    goal = Goal(r, jnp.maximum(eta, vec.epsilon(x)), limit, jnp.int32(0))
    inner = None if M is None else preconditioner
    end, ran = run(method, A, inner, goal)
    return _Direction(
        d=vec.multiply(D, end.x),
        W=W,
        norm=norm,
        reduction=end.residual_norm / norm,
        at_floor=norm <= _FLOOR * vec.epsilon(x) * terms,
        status=ran.status,
        num_products=ran.num_steps + num_probes + 2,
    )


def _search(
    evaluate: Callable[[Vector], _Point], old: _Point, direction: _Direction, reach: Scalar
) -> tuple[_Point, Scalar, Int[Array, ""]]:
    """The new point, its weighted residual over the old one's, and the number of calls.

    `reach` is ‖d‖/‖x‖. If no step helps, the point is the old one.
    """
    eps, before = vec.epsilon(old.x), direction.norm

    def passes(t: Scalar, ratio: Scalar) -> Flag:
        falls = 1 - ratio > _ARMIJO * t * jnp.maximum(1 - direction.reduction, 0)
        # Rounding in large rows then hides what the step does for the others.
        return falls | (direction.at_floor & (ratio <= _FLOOR))

    def unfinished(carry: tuple) -> Flag:
        t, _, ratio, count = carry
        return (count == 0) | (~passes(t, ratio) & (t * reach > eps) & (t > eps**2))

    def halve(carry: tuple) -> tuple:
        new = evaluate(vec.axpy(-(t := carry[0] / 2), direction.d, old.x))
        return t, new, vec.norm(vec.multiply(direction.W, new.r)) / before, carry[3] + 1

    one = jnp.ones_like(before)
    t, new, ratio, count = loops.while_loop(unfinished, halve, (2 * one, old, one, jnp.int32(0)))
    new, ratio = vec.where(passes(t, ratio), (new, ratio), (old, one))
    return new, ratio, count
