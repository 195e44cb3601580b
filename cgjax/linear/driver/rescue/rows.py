"""What the default tolerance adds to ‖b − Ax‖ ≤ rtol·‖b‖: a rounding floor, and a test by rows.

N. J. Higham, Accuracy and Stability of Numerical Algorithms (2002), chapter 7.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector
from cgjax.linear import probes
from cgjax.linear.controls import Settings
from cgjax.linear.driver.screen import ROW_SLACK
from cgjax.linear.driver.system import System
from cgjax.linear.equilibration import row_sizes

_FLOOR_ROOM = 4  # Rounding errors scatter by about so much round their estimate.


class Rows(NamedTuple):
    """What the norms of A's rows say about an iterate."""

    floor: Scalar  # the residual that rounding explains
    excess: Scalar  # above 1, huge rows have hidden the others
    open_sum: Scalar  # of the residuals of the rows that are not done
    uneven: Flag
    W: Vector  # weights that would even the rows out, or None if this solve can use none


def examine(
    system: System, settings: Settings, x: Vector, r: Vector, relative: Scalar, stagnant: Flag
) -> Rows:
    """`relative` is ‖r‖/‖b‖. `stagnant` says that more steps are futile."""
    space = settings.space
    norms, W, uneven = row_sizes(system.A, system.b, can_equilibrate(system), space)
    floor = _floor(system.A, space, norms, x, r, stagnant)
    left = space.sum_abs(open_rows(settings, r, system.b, True))
    return Rows(floor, _excess(system, settings, norms, x, r, relative), left, uneven, W)


def unexamined(system: System, settings: Settings) -> Rows:
    W = vec.magnitudes(vec.ones_like(system.b)) if may_equilibrate(system, settings) else None
    zero = jnp.zeros((), vec.scalar_dtype(system.b))
    return Rows(zero, zero, zero, jnp.array(False), W)


def can_equilibrate(system: System) -> bool:
    return system.M is None and not system.least_norm


def may_equilibrate(system: System, settings: Settings) -> bool:
    """Only the default tolerance looks at the rows."""
    return can_equilibrate(system) and settings.by_default is not False


def _squared(weights: Vector, v: Vector, space: Space) -> Scalar:
    v = jax.tree.map(lambda w, u: jnp.multiply(*vec.promoted(w, u)), weights, v)
    return space.dot(v, v)


def _floor(
    A: LinearMap, space: Space, norms: Vector, x: Vector, r: Vector, stagnant: Flag
) -> Scalar:
    """The residual that an error of ε in each entry of x would cause, even if A is badly scaled.

    Once more steps are futile it is ε‖A‖‖x‖, which also covers the rounding inside A.
    """
    size = probes.operator_norm(A, r, stagnant, space)
    sharp = _squared(norms, x, space)
    normwise = _squared(jax.tree.map(lambda n: jnp.maximum(n, size), norms), x, space)
    squared = jnp.where(stagnant, _FLOOR_ROOM**2 * jnp.fmax(normwise, sharp), sharp)
    return vec.epsilon(x) * jnp.sqrt(squared)


def _excess(
    system: System, settings: Settings, norms: Vector, x: Vector, r: Vector, relative: Scalar
) -> Scalar:
    """The residual with each row divided by its norm, over what is allowed."""
    space = settings.space
    unit = space.rough_scale(jax.tree.map(jnp.divide, vec.magnitudes(system.b), norms))
    weights, x = jax.tree.map(lambda n: unit / n, norms), vec.scale(unit, x)
    rtol = ROW_SLACK * jnp.maximum(settings.rtol, relative)
    rounding = (_FLOOR_ROOM * vec.epsilon(x)) ** 2 * space.dot(x, x)
    allowed = jnp.maximum(rtol**2 * _squared(weights, system.b, space), rounding)
    if system.b_error is not None:
        allowed = jnp.maximum(allowed, _squared(weights, system.b_error, space))
    return jnp.sqrt(_squared(weights, r, space) / allowed)


def is_null(x: Vector, r: Vector, b: Vector, space: Space) -> Flag:
    """Whether xᴴAx, which should be bᴴx, is lost in the residual: A then all but annihilates x."""
    return ~(jnp.abs(space.inner(b, x)) > _FLOOR_ROOM * space.dot(*vec.magnitudes((x, r))))


def open_rows(settings: Settings, r: Vector, b: Vector, hidden: Flag | bool) -> Vector:
    """Zero the rows that already meet the tolerance, if some are `hidden`.

    Otherwise rounding in a huge row outweighs the residual of the rest.
    """
    limit = jnp.where(hidden, settings.rtol / 2, 0)
    done = jax.tree.map(lambda r, b: r < limit * b, vec.magnitudes(r), vec.magnitudes(b))
    return vec.zeroed(done, r)
