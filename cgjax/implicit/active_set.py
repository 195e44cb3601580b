"""A minimiser with bounds, as a free one of an objective whose active variables are pinned."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax.closure import Closure
from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Vector
from cgjax.implicit.box import Box
from cgjax.implicit.stationarity import allowed_moves

_FIRM = 0.5  # A multiplier that changes by less on the way to its bound is more than solver error.


def pinned(objective: Closure, box: Box, active: Any, x: Vector) -> Closure:
    """Its Hessian is zero in the active variables, and so is every right-hand side."""
    return Closure(lambda x: objective(box.pin(x, active)), x)


def on_free(A: LinearMap | None, active: Any, like: Vector) -> LinearMap | None:
    """The block of an operator that belongs to the free variables."""
    held = jax.tree.map(lambda side: side != 0, active)
    return None if A is None else Closure(lambda v: vec.zeroed(held, A(vec.zeroed(held, v))), like)


def find_active(objective: Closure, box: Box, x: Vector) -> Any:
    """For another solver's answer, which may stop just short of its bounds."""
    gradient = jax.grad(lambda x: objective(x)[0])
    x = box.project(x)
    g = gradient(x)
    downhill = jax.tree.map(jnp.negative, g)
    gaps, sides = (
        box.ahead(x, downhill),
        jax.tree.map(lambda d: jnp.sign(d).astype(jnp.int8), downhill),
    )
    near = jax.tree.map(
        lambda gap, move, side: jnp.where(jnp.abs(gap) <= move.astype(gap.dtype), side, 0),
        gaps,
        allowed_moves(x),
        sides,
    )

    def settled(on: Array, near: Array, g: Array, there: Array) -> Array:
        firm = (jnp.abs(there - g) <= _FIRM * jnp.abs(g)) | (there == jnp.sign(g) * jnp.inf)
        return jnp.where((on == 0) & firm, near, on)

    return jax.tree.map(settled, box.active(x, g), near, g, gradient(box.pin(x, near)))
