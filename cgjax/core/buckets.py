"""The small leaves of a pytree, joined into one array for each dtype.

XLA compiles each operation on vectors once for each shape of leaf, and runs it once for each leaf.
For a network's parameters that is most of the wait, and copying small leaves costs less.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from cgjax._jax import placement
from cgjax.core.vectors import Vector, at_most, promoted

T = TypeVar("T")

_SMALL = 2**12  # Entries. With leaves of 2¹⁶ joined, a step of `minimize` takes a third longer.


class _Joined(NamedTuple):
    arrays: list[Array]


class Buckets:
    """An isometry from vectors such as `like` to ones with fewer leaves, and its inverse."""

    def __init__(self, like: Vector, flat: bool = False) -> None:
        """With `flat`, lone leaves get one axis too: XLA copies any other stack to multiply it."""
        leaves = jax.tree.leaves(like)
        self._structure: Any = jax.tree.structure(like)
        self._shapes = [leaf.shape for leaf in leaves]
        one_device = placement.mesh_of(like).empty  # On a mesh, joining would move data.
        groups: dict[Any, list[int]] = {}
        for k, leaf in enumerate(leaves):
            small = one_device and at_most(leaf.size, _SMALL)
            groups.setdefault(leaf.dtype.name if small else k, []).append(k)
        self._groups, self._flat = list(groups.values()), flat and one_device
        self._idle = len(groups) == len(leaves) and not self._flat

    def join(self, tree: T) -> T:
        """`tree` with each vector in it joined. A leaf may be a scalar, or have leading axes."""
        if self._idle:
            return tree

        def is_vector(node: Any) -> bool:
            return jax.tree.structure(node) == self._structure

        return jax.tree.map(lambda u: self._join(u) if is_vector(u) else u, tree, is_leaf=is_vector)

    def split(self, tree: T) -> T:
        """`tree` with each joined vector in it split again."""
        if self._idle:
            return tree

        def is_joined(node: Any) -> bool:
            return isinstance(node, _Joined)

        return jax.tree.map(
            lambda u: self._split(u) if is_joined(u) else u, tree, is_leaf=is_joined
        )

    def of(self, fun: Callable | None) -> Any:
        """A function from vectors to a vector, for joined ones."""
        return None if fun is None else lambda *args: self.join(fun(*self.split(args)))

    def _join(self, v: Vector) -> _Joined:
        leaves = jax.tree.leaves(v)

        def flat(k: int) -> Array:
            u, shape = jnp.asarray(leaves[k]), self._shapes[k]
            leading = u.shape[: max(u.ndim - len(shape), 0)]
            return lax.reshape(jnp.broadcast_to(u, leading + shape), (*leading, math.prod(shape)))

        def joined(group: list[int]) -> Array:
            if not (group[1:] or self._flat):
                return leaves[group[0]]
            return jnp.concatenate(promoted(*map(flat, group)), -1)

        return _Joined(list(map(joined, self._groups)))

    def _split(self, v: _Joined) -> Vector:
        leaves: dict[int, Array] = {}
        for group, array in zip(self._groups, v.arrays, strict=True):
            if not (group[1:] or self._flat):
                leaves[group[0]] = array
                continue
            sizes = [math.prod(self._shapes[k]) for k in group]
            for k, part in zip(group, lax.split(array, sizes, array.ndim - 1), strict=True):
                leaves[k] = lax.reshape(part, array.shape[:-1] + self._shapes[k])
        return self._structure.unflatten(leaves[k] for k in sorted(leaves))
