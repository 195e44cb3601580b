"""Quick tests for the default tolerance. They may raise a false alarm, which the rescue clears."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, LinearMap, Scalar, Space, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver.system import System
from cgjax.linear.equilibration import row_probe

FLOOR_CAP = 1 / 32  # No residual above this share of ‖b‖ passes as the rounding floor.
ROW_SLACK = 8  # The row norms are estimates, and their noise must cost an ordinary solve no steps.
_PLAINLY_MET = 64  # With every |rᵢ| within so many times rtol·|bᵢ|, no row can be hidden.
_MOST_PROBES = 4  # Two nearly always clear even rows. Among many systems, some need more.


def may_hide_rows(
    system: System, settings: Settings, r: Vector, b_norm: Scalar, wanted: Flag
) -> Flag:
    """Whether ‖r‖ may be under its tolerance only because some rows of A and b are huge.

    It is not, if r is still small once each row is scaled to the size of those in which b lies.
    A product with a random vector gives a lower bound on each row's size, and more raise that.
    """
    space, b = settings.space, system.b

    def unmet(r: Array, b: Array) -> Array:
        """Zero the rows that already meet the tolerance, each by itself."""
        return jnp.where(r <= _PLAINLY_MET * settings.rtol * b, 0, r)

    r = jax.tree.map(unmet, vec.magnitudes(r), vec.magnitudes(b))
    allowed = ROW_SLACK * settings.rtol * b_norm
    share = 1 / jnp.asarray(space.size(b), b_norm.dtype)

    def probe(carry: tuple) -> tuple[Array, Vector, Flag]:
        k, sizes, _ = carry
        sizes = row_probe(system.A, vec.ones_like(system.b), sizes, k)
        # The mean size counts too, in case b lies in a few rows whose bounds are low by chance.
        weights = jax.tree.map(lambda b: (b / b_norm) ** 2 + share, vec.magnitudes(b))
        typical = space.dot(weights, sizes) / 2
        evened = jax.tree.map(lambda r, size: jnp.where(r > 0, r * (typical / size), 0), r, sizes)
        return k + 1, sizes, ~(space.dot(evened, evened) <= allowed**2)

    start = (jnp.int32(0), vec.zeros_like(r), wanted & (space.total(jax.tree.map(jnp.sum, r)) > 0))
    return loops.while_loop(lambda carry: carry[2] & (carry[0] < _MOST_PROBES), probe, start)[2]


def rough_floor(A: LinearMap, x: Vector, space: Space, wanted: Flag) -> Scalar:
    """About the residual that an error of ε in each entry of x would cause, if it is `wanted`."""

    def floor() -> Scalar:
        sizes = row_probe(A, vec.ones_like(x), vec.magnitudes(vec.zeros_like(x)), 0)
        errors = vec.multiply(sizes, vec.magnitudes(x))
        return jnp.where(wanted, vec.epsilon(x) * jnp.sqrt(space.dot(errors, errors)), 0)

    return loops.if_any(wanted, floor, jnp.zeros((), vec.scalar_dtype(x)))
