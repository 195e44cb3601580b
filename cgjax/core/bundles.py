"""The small leaves of a pytree, joined into one array for each dtype.

XLA compiles each operation on vectors once for each shape of leaf, and runs it once for each leaf.
For a network's parameters that is most of the wait, and copying small leaves costs less.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cgjax.core import placement
from cgjax.core.vectors import Vector

_SMALL = 2**16  # Entries. Up to here, a step even of a stencil is on the whole no slower for it.


class Bundles:
    """An isometry from vectors such as `like` to ones with fewer leaves, and its inverse."""

    def __init__(self, like: Vector) -> None:
        leaves = jax.tree.leaves(like)
        self._structure: Any = jax.tree.structure(like)
        self._shapes = [leaf.shape for leaf in leaves]
        one_device = placement.mesh_of(like).empty  # On a mesh, joining would move data.
        groups: dict[Any, list[int]] = {}
        for k, leaf in enumerate(leaves):
            small = one_device and isinstance(leaf.size, int) and leaf.size <= _SMALL
            groups.setdefault(leaf.dtype.name if small else k, []).append(k)
        self._groups = list(groups.values()) if len(groups) < len(leaves) else None

    def join(self, v: Vector | None) -> Vector | None:
        if v is None or self._groups is None:
            return v
        leaves = self._structure.flatten_up_to(v)
        return [
            jnp.concatenate([leaves[k].ravel() for k in group]) if group[1:] else leaves[group[0]]
            for group in self._groups
        ]

    def split(self, v: Vector) -> Vector:
        if self._groups is None:
            return v
        leaves: dict[int, jax.Array] = {}
        for group, array in zip(self._groups, v, strict=True):
            shapes = [self._shapes[k] for k in group]
            parts = lax.split(array, list(map(math.prod, shapes))) if group[1:] else [array]
            leaves.update(zip(group, map(lax.reshape, parts, shapes), strict=True))
        return self._structure.unflatten(leaves[k] for k in sorted(leaves))

    def of(self, fun: Callable | None) -> Any:
        """A function from one vector to another, for joined ones. It may take more arguments."""
        if fun is None or self._groups is None:
            return fun
        return lambda v, *rest: self.join(fun(self.split(v), *rest))
