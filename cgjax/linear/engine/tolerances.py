"""What the default tolerance adds to ‖b − Ax‖ ≤ rtol·‖b‖: a rounding floor, and a test by rows.

N. J. Higham, Accuracy and Stability of Numerical Algorithms (2002), chapter 7.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar, Space, Vector
from cgjax.linear.engine import probes
from cgjax.linear.engine.system import Settings, System

_FLOOR_CAP = 1 / 32  # No residual above this share of ‖b‖ passes as the rounding floor.
_FLOOR_ROOM = 4  # Rounding errors scatter by about so much round their estimate.
ROW_SLACK = 8  # The row norms are estimates, and their noise must cost an ordinary solve no steps.


class Rows(NamedTuple):
    """What both tests need to know of the system. It takes a few products, once."""

    scaling: probes.Scaling
    unit: Scalar
    weights: Vector  # unit / each row's norm, which keeps weighted norms in range
    b_squared: Scalar  # weighted, as is the next
    error_squared: Scalar | int


def survey(system: System, settings: Settings) -> Rows:
    space, equilibrate = settings.space, system.M is None and not system.least_norm
    scaling = probes.scaling(system.A, system.b, equilibrate, space)
    scaling = scaling._replace(uneven=scaling.uneven & settings.by_default)
    unit = space.unit_scale(jax.tree.map(jnp.divide, vec.magnitudes(system.b), scaling.norms))
    weights = jax.tree.map(lambda n: unit / n, scaling.norms)
    error = 0 if system.b_error is None else _squared(weights, system.b_error, space)
    return Rows(scaling, unit, weights, _squared(weights, system.b, space), error)


def _squared(weights: Vector, v: Vector, space: Space) -> Scalar:
    v = jax.tree.map(lambda w, u: jnp.multiply(*vec.promoted(w, u)), weights, v)
    return space.dot(v, v)


def floor(
    system: System, space: Space, rows: Rows, x: Vector, r: Vector, b_norm: Scalar, stagnant: Flag
) -> Scalar:
    """The residual that an error of ε in each entry of x would cause, even if A is badly scaled.

    Once more steps are futile it is ε‖A‖‖x‖, which also covers the rounding inside A.
    """
    norms, size = rows.scaling.norms, probes.operator_norm(system.A, r, stagnant, space)
    sharp = _squared(norms, x, space)
    normwise = _squared(jax.tree.map(lambda n: jnp.maximum(n, size), norms), x, space)
    squared = jnp.where(stagnant, _FLOOR_ROOM**2 * jnp.fmax(normwise, sharp), sharp)
    return jnp.minimum(vec.epsilon(x) * jnp.sqrt(squared), _FLOOR_CAP * b_norm)


def row_excess(settings: Settings, rows: Rows, x: Vector, r: Vector, relative: Scalar) -> Scalar:
    """The residual with each row divided by its norm, over what is allowed.

    Above 1, huge rows have hidden the others: it is then far above `relative`, the plain one.
    """
    space, x = settings.space, vec.scale(rows.unit, x)
    asked = (ROW_SLACK * jnp.maximum(settings.rtol, relative)) ** 2 * rows.b_squared
    rounding = (_FLOOR_ROOM * vec.epsilon(x)) ** 2 * space.dot(x, x)
    allowed = jnp.maximum(jnp.maximum(asked, rounding), rows.error_squared)
    return jnp.sqrt(_squared(rows.weights, r, space) / allowed)


def open_rows(settings: Settings, r: Vector, b: Vector, hidden: Flag) -> Vector:
    """If rows are `hidden`, `r` without those that are done, whose noise would drown the others."""
    limit = jnp.where(hidden, settings.rtol / 2, 0)
    done = jax.tree.map(lambda r, b: r < limit * b, vec.magnitudes(r), vec.magnitudes(b))
    return vec.zeroed(done, r)
