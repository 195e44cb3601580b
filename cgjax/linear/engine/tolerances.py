"""What the default tolerance adds to ‖b − Ax‖ ≤ rtol·‖b‖: a rounding floor, and a test by rows.

N. J. Higham, Accuracy and Stability of Numerical Algorithms (2002), chapter 7.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import loops
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.engine import probes
from cgjax.linear.engine.system import Settings, System

_FLOOR_CAP = 1 / 32  # No residual above this share of ‖b‖ passes as the rounding floor.
_NORMWISE_PRODUCTS = 3  # A power iteration has most of ‖A‖ by then.
_FLOOR_ROOM = 4  # Rounding errors scatter by about so much round their estimate.
ROW_SLACK = 8  # The row norms are estimates, and their noise must cost an ordinary solve no steps.
_PLAINLY_MET = 64  # With every |rᵢ| within so many times rtol·|bᵢ|, no row can be hidden.
_BADLY_SCALED = 1e3  # Noise alone spreads the estimated norms of 10⁷ equal rows by less.


def floor(
    system: System, settings: Settings, x: Vector, b_norm: Scalar, needed: Flag, stagnant: Flag
) -> Scalar:
    """The residual that rounding explains. The normwise bound counts once more steps are futile."""
    products = jnp.where(needed, jnp.where(stagnant, _NORMWISE_PRODUCTS, 1), 0)
    level = probes.rounding_floor(system.A, x, products, settings.space)
    return jnp.minimum(jnp.where(stagnant, _FLOOR_ROOM * level, level), _FLOOR_CAP * b_norm)


def rows_met(r: Vector, b: Vector, rtol: Scalar) -> Vector:
    """For each row, whether |rᵢ| ≤ rtol·|bᵢ|."""
    return jax.tree.map(lambda r, b: r <= rtol * b, vec.magnitudes(r), vec.magnitudes(b))


class Rows(NamedTuple):
    """The residual with each row divided by its norm, so that no huge row hides the others."""

    excess: Scalar  # over what is allowed: above 1, rows were hidden
    badly_scaled: Flag


def rows(
    system: System, settings: Settings, x: Vector, r: Vector, relative: Scalar, needed: Flag
) -> Rows:
    """Rows are hidden if the relative residual is then far above `relative`, the plain one."""
    space = settings.space

    def measure() -> Rows:
        norms = probes.row_norms(system.A, vec.ones_like(x), r)
        weights = jax.tree.map(lambda n: jnp.where(n > 0, 1 / n, 0), norms)
        unit = space.unit_scale(vec.multiply(weights, vec.magnitudes(system.b)))

        def length(v: Vector, weights: Vector = weights) -> Scalar:
            v = vec.scale(unit, vec.multiply(weights, vec.magnitudes(v)))
            return jnp.sqrt(space.dot(v, v))

        allowed = jnp.maximum(
            ROW_SLACK * jnp.maximum(settings.rtol, relative) * length(system.b),
            _FLOOR_ROOM * vec.epsilon(x) * length(x, vec.ones_like(weights)),
        )
        if system.b_error is not None:
            allowed = jnp.maximum(allowed, length(system.b_error))
        spread = space.max_abs(norms) * space.max_abs(weights)
        return Rows(jnp.where(needed, length(r) / allowed, 0), needed & (spread > _BADLY_SCALED))

    needed &= ~space.all(rows_met(r, system.b, _PLAINLY_MET * settings.rtol))
    return loops.if_any(needed, measure, Rows(jnp.zeros_like(relative), jnp.zeros_like(needed)))
