"""A user's vector as a field: one array, with its components first and then the grid."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from cgjax.core.vectors import Vector

_THIN = 3  # A last axis this short is read as components. That suits a thin grid just as well.
_MOST_COMPONENTS = 8  # The stencil grows with their square. A longer axis is likely a batch.


class Layout(eqx.Module):
    structure: Any = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # of each leaf
    grid: tuple[int, ...] = eqx.field(static=True)

    def field(self, v: Vector) -> Inexact[Array, "c ..."]:
        leaves = jax.tree.leaves(v)
        if len(leaves) > 1:
            return jnp.stack([u.reshape(self.grid) for u in leaves])
        return jnp.moveaxis(leaves[0].reshape(*self.grid, -1), -1, 0)

    def vector(self, field: Inexact[Array, "c ..."]) -> Vector:
        leaves = (
            jnp.unstack(field) if self.structure.num_leaves > 1 else [jnp.moveaxis(field, 0, -1)]
        )
        return jax.tree.unflatten(self.structure, [u.reshape(self.shape) for u in leaves])


def layout_of(like: Vector) -> Layout:
    leaves, structure = jax.tree.flatten(like)
    shapes = {u.shape for u in leaves}
    if len(shapes) == 1:
        (shape,), count = shapes, len(leaves)
        grid = [n for n in shape if n != 1] or [1]
        if count == 1 and len(grid) > 1 and (grid[-1] <= _THIN or len(grid) > 3):
            count = grid.pop()
        if len(grid) <= 3 and count <= _MOST_COMPONENTS and 0 not in shape:
            return Layout(structure, shape, tuple(grid))
    raise ValueError(
        f"`like` must be one array with one, two or three axes, not {eqx.tree_pformat(like)}. "
        f"A vector field may have up to {_MOST_COMPONENTS} components, on one more axis or as a "
        "pytree of equal grids. For a batch of grids use `jax.vmap`, and for a mesh use `amg`."
    )
