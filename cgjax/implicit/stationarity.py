"""The default test of a solution, row by row, so that no large variable hides the others."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import loops
from cgjax._jax.transposition import linearize
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.vectors import Scalar, Vector

_ACCURACY = 1e-3  # Loose, as the test is for a solver that has stopped far too soon.
_ROUNDING = 4  # In ε: a solver's errors spread from its largest variable to the others.
_MOST_PROBES = 8  # With so many, no row's norm comes out much too small by chance.
_STEADY = 0.1  # If the Jacobian changes by more on the way to the solution, so does the derivative.


def allowed_moves(x: Vector) -> Vector:
    """How far each variable may be from the solution."""
    peak = vec.max_abs(x)
    borrowed = _ACCURACY * jnp.clip(peak, _ACCURACY, 1) + _ROUNDING * vec.epsilon(x) * peak
    return jax.tree.map(lambda size: jnp.maximum(_ACCURACY * size, borrowed), vec.magnitudes(x))


def worst_row(
    residual: Callable, x: Vector, r: Vector, damping: Scalar | None
) -> tuple[Scalar, Scalar]:
    """The entry of `r` that is largest against its own bound, and that bound.

    The bound is what moving each variable by a thousandth of its size would cause. A variable near
    zero has no size, and borrows that of the others, up to 1. That guess at its units is trusted
    only as far as the Jacobian stays the same.
    """
    buckets = Buckets(x)
    residual, x, r = buckets.of(residual), buckets.join(x), buckets.join(r)
    sizes, errors, moves = vec.magnitudes(x), vec.magnitudes(r), allowed_moves(x)

    def jacobian(x: Vector) -> Callable[[Array | int], Vector]:
        J = linearize(residual, x)[1]

        def probe(seed: Array | int) -> Vector:
            move = vec.scramble(vec.cast_like(moves, x), seed)
            return J(move) if damping is None else vec.axpy(damping, move, J(move))

        return probe

    def unmet(carry: tuple) -> Array:
        k, bounds, _ = carry
        met = vec.WHOLE.all(jax.tree.map(jnp.less_equal, errors, bounds))
        return (k == 0) | ((k < _MOST_PROBES) & ~met)

    def widen(carry: tuple) -> tuple:
        change = probe(carry[0])
        return carry[0] + 1, jax.tree.map(jnp.maximum, carry[1], vec.magnitudes(change)), change

    probe, start = jacobian(x), (jnp.int32(0), vec.zeros_like(errors), vec.zeros_like(r))
    count, bounds, change = loops.while_loop(unmet, widen, start)

    # Row by row, about how far the solution is. It matters only where the size was borrowed.
    shares = jax.tree.map(lambda e, bound: jnp.where(e > 0, e / bound, 0), errors, bounds)
    steps = vec.multiply(jax.tree.map(lambda share: jnp.minimum(share, 1), shares), moves)
    steps = jax.tree.map(lambda u, size: jnp.where(u > _ACCURACY * size, u, 0), steps, sizes)

    def drift() -> Vector:
        there = vec.axpy(1, vec.cast_like(steps, x), x)
        return vec.magnitudes(vec.sub(jacobian(there)(count - 1), change))

    drifts = loops.if_any(vec.max_abs(steps) > 0, drift, vec.zeros_like(errors))

    def tightened(bound: Array, error: Array, drift: Array, step: Array) -> Array:
        return jnp.where(
            (step > 0) & (drift > _STEADY * bound), error * _STEADY * bound / drift, bound
        )

    bounds = jax.tree.map(tightened, bounds, errors, drifts, steps)
    shares = jax.tree.map(lambda e, bound: jnp.where(e > 0, e / bound, 0), errors, bounds)
    worst = vec.max_abs(shares)
    others = jax.tree.map(lambda share: share < worst, shares)
    error = vec.max_abs(vec.zeroed(others, errors))
    return error, jnp.where(worst > 0, error / worst, vec.max_abs(bounds))
