"""Several vectors as one pytree, whose leaves have an extra first axis."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from cgjax._jax import placement, shards
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, LinearMap, Space, Vector

Stack: TypeAlias = Vector

_BATCH = 5  # Products at once: most of the speed of a matrix product, in bounded scratch memory.


def zeros(count: int, like: Vector) -> Stack:
    def leaf(u: Array) -> Array:
        rows = placement.split_as(
            jnp.zeros((count, *u.shape), u.dtype), None, *placement.spec(u), beside=u
        )
        return shards.varying_like(rows, u)

    return jax.tree.map(leaf, like)


def length(rows: Stack) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def of(v: Vector) -> Stack:
    return jax.tree.map(lambda u: u[None], v)


def joined(*stacks: Stack) -> Stack:
    return jax.tree.map(lambda *u: jnp.concatenate(u), *stacks)


def mapped(A: LinearMap, rows: Stack) -> Stack:
    try:
        return lax.map(A, rows, batch_size=_BATCH)
    except NotImplementedError:  # A callback that takes one vector at a time.
        return lax.map(A, rows)


def combined(coefficients: Inexact[Array, "*m k"], rows: Stack) -> Stack | Vector:
    """Σⱼ cⱼ·rowⱼ, for one set of coefficients or for each of several."""

    def leaf(u: Array) -> Array:
        c, wide = vec.promoted(coefficients, u)
        return jnp.tensordot(c, wide, 1, precision="highest").astype(u.dtype)

    return jax.tree.map(leaf, rows)


class Geometry(NamedTuple):
    """Inner products as `Space.scalar` takes them, a matrix at a time."""

    space: Space
    complex_linear: Flag

    def inner(self, rows: Stack, others: Stack | Vector) -> Inexact[Array, "*m k"]:
        """⟨rowⱼ, v⟩ on the last axis, for one vector v or for each of a stack."""
        dtype = vec.scalar_dtype(rows)

        def leaf(u: Array, v: Array) -> Array:
            v, u, _ = vec.promoted(v, u.conj(), jnp.zeros((), dtype))
            axes = (tuple(range(v.ndim - u.ndim + 1, v.ndim)), tuple(range(1, u.ndim)))
            whole = jax.P() if placement.is_split(u) or placement.is_split(v) else None
            return lax.dot_general(v, u, (axes, ((), ())), "highest", out_sharding=whole)

        total = self.space.total(jax.tree.map(leaf, rows, others))
        return vec.real_unless(self.complex_linear, total) if vec.is_complex(rows) else total.real
