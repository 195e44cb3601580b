"""Several vectors as one pytree, whose leaves have an extra first axis."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from cgjax._jax import loops, placement, shards
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, LinearMap, Space, Vector

Stack: TypeAlias = Vector

_BATCH = 5  # Products at once: most of the speed of a matrix product, in bounded scratch memory.
_FROM_ZERO = {"allow_negative_indices": False}  # It spares a kernel in each use.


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


def row(rows: Stack, index: Array) -> Vector:
    return jax.tree.map(lambda u: lax.dynamic_index_in_dim(u, index, 0, False, **_FROM_ZERO), rows)


def with_row(rows: Stack, index: Array, v: Vector) -> Stack:
    def leaf(u: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(u, new, index, 0, **_FROM_ZERO)

    return jax.tree.map(leaf, rows, v)


def sliced(rows: Stack, part: slice) -> Stack:
    return jax.tree.map(lambda u: u[part], rows)


def norms(rows: Stack) -> Array:
    return jax.vmap(vec.norm)(rows)


def scaled(factors: Array, rows: Stack) -> Stack:
    return jax.vmap(vec.scale)(factors, rows)


def joined(*stacks: Stack) -> Stack:
    return jax.tree.map(lambda *u: jnp.concatenate(u), *stacks)


def mapped(A: LinearMap, rows: Stack, at_once: bool = False) -> Stack:
    try:
        return jax.vmap(A)(rows) if at_once else lax.map(A, rows, batch_size=_BATCH)
    except NotImplementedError:  # A callback that takes one vector at a time.
        return lax.map(A, rows)


def combined(coefficients: Inexact[Array, "*m k"], rows: Stack) -> Stack | Vector:
    """Σⱼ cⱼ·rowⱼ, for one set of coefficients or for each of several."""

    def leaf(u: Array) -> Array:
        c, wide = vec.promoted(coefficients, u)
        return jnp.tensordot(c, wide, 1, precision="highest").astype(u.dtype)

    return jax.tree.map(leaf, rows)


def added(coefficients: Array, rows: Stack, count: Array | int, total: Vector) -> Vector:
    """`total` + Σⱼ cⱼ·rowⱼ over the first rows. The others are not read."""

    def add(j: Array, total: Vector) -> Vector:
        return vec.axpy(row(coefficients, j), row(rows, j), total)

    return loops.repeat(count, add, total)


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
            if v.ndim < u.ndim:  # The other way round, XLA transposes the rows first.
                u, v, axes = v, u, axes[::-1]
            return lax.dot_general(v, u, (axes, ((), ())), "highest", out_sharding=whole)

        total = self.space.total(jax.tree.map(leaf, rows, others))
        return vec.real_unless(self.complex_linear, total) if vec.is_complex(rows) else total.real

    def outside(self, rows: Stack, others: Stack | Vector) -> Stack | Vector:
        """`others` without their parts along the orthonormal `rows`."""
        return vec.sub(others, combined(self.inner(rows, others), rows))
