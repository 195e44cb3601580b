"""Where arrays live on a mesh of devices.

On one device every function here returns its input, and adds nothing to the program.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from cgjax._jax.shards import varying, varying_like

T = TypeVar("T")


def spec(x: Any) -> tuple:
    """For each axis of `x`, the explicit mesh axes that it is split over, or None."""
    return tuple(jax.typeof(x).sharding.spec)


def is_split(x: Any) -> bool:
    return isinstance(x, jax.Array) and any(spec(x))


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh of the context, or else of some leaf. On one device it is empty."""
    meshes = (
        jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)
    )
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in meshes if not mesh.empty), context) if context.empty else context


def on_mesh_of(arrays: Any) -> contextlib.AbstractContextManager:
    """Without the explicit mesh as its context, JAX forgets how new arrays are split."""
    mesh = mesh_of(arrays)
    return jax.sharding.use_abstract_mesh(mesh) if mesh.explicit_axes else contextlib.nullcontext()


def on_mesh(tree: T) -> T:
    """With its constants on the context's explicit mesh, over which `vmap` may split them."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    whole = PartitionSpec()
    return jax.tree.map(
        lambda x: jax.sharding.reshard(x, whole) if jax.typeof(x).sharding.mesh.empty else x, tree
    )


def split_as(x: Array, *axes: Any, beside: Any = None) -> Array:
    """`x` split like this on its explicit mesh, or on that of `beside`."""
    if spec(x) == (*axes, *[None] * (x.ndim - len(axes))):
        return x
    mesh = _mesh_holding(x if is_split(x) else beside)
    return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec(*axes)))


def _mesh_holding(x: Any) -> Any:
    """With its devices, if `x` is concrete: an eager operation needs them."""
    return (jax.typeof(x) if isinstance(x, jax.core.Tracer) else x).sharding.mesh


def gathered(tree: T) -> T:
    """Whole on every device, for gathers and slices, which explicit meshes refuse otherwise."""
    return jax.tree.map(lambda x: split_as(x) if is_split(x) else x, tree)


def take(x: Array, index: Any) -> Array:
    """`x[index]`, whole on every device."""
    if not is_split(x):
        return x[index]
    return x.at[index].get(out_sharding=NamedSharding(_mesh_holding(x), PartitionSpec()))


def placed_like(x: Array, like: Array) -> Array:
    return varying_like(split_as(x, *spec(like), beside=like), like)


def zeros_of(kind: Any) -> Array:
    """An array of this type, as `jax.typeof` gives it."""
    sharding = kind.sharding if any(kind.sharding.spec) else None
    zeros = jnp.zeros(kind.shape, kind.dtype, out_sharding=sharding)
    return varying(zeros, kind.manual_axis_type.varying)


def row_sharding(X: Array) -> NamedSharding | None:
    """How to share out work on the rows of `X`: as its type says, or over an automatic mesh."""
    mesh = mesh_of(X)
    axes = spec(X)[0] or tuple(name for name in mesh.auto_axes if mesh.shape[name] > 1)
    return NamedSharding(mesh, PartitionSpec(axes)) if axes else None


def num_shards(sharding: NamedSharding) -> int:
    return math.prod(sharding.mesh.shape[axis] for axis in jax.tree.leaves(tuple(sharding.spec)))


def constrained(x: Array, sharding: NamedSharding) -> Array:
    first = jax.tree.leaves(tuple(sharding.spec))[0]
    if first in sharding.mesh.auto_axes:
        return lax.with_sharding_constraint(x, sharding)
    return jax.sharding.reshard(x, sharding)


def on_every_device(fun: Callable[[T], Array], tree: T, mesh: AbstractMesh) -> Array:
    """`fun(tree)`, run whole by each device of the mesh. Otherwise a callback runs on one."""
    axes = set(mesh.axis_names).difference(mesh.manual_axes)
    if mesh.size <= 1 or not axes:
        return fun(tree)
    whole = PartitionSpec()
    # No names means all axes. Under `vmap` over an explicit axis, JAX refuses them by name.
    run = jax.shard_map(
        fun,
        mesh=mesh,
        axis_names=axes if mesh.manual_axes else set(),
        in_specs=whole,
        out_specs=whole,
    )
    return run(gathered(tree))


def pieces(x: Array, mesh: AbstractMesh) -> tuple[int, ...]:
    """Into how many each axis of `x` is split, or on an automatic mesh may be. Empty if none is."""
    free = math.prod(mesh.shape[name] for name in mesh.auto_axes)
    fixed = (math.prod(mesh.shape[name] for name in jax.tree.leaves(axes)) for axes in spec(x))
    counts = tuple(p * math.gcd(n // p, free) for n, p in zip(x.shape, fixed, strict=True))
    return counts if math.prod(counts) > 1 else ()


def replicated(x: Array) -> Array:
    """Whole on every device of an automatic mesh."""
    mesh = mesh_of(x)
    if not mesh.auto_axes:
        return x
    return lax.with_sharding_constraint(x, NamedSharding(mesh, PartitionSpec()))


def automatic(fun: Callable[..., T], out_specs: Any, *args: Any) -> T:
    """`fun(*args)` with the compiler in charge of sharding: an explicit mesh refuses slices."""
    axes = jax.sharding.get_abstract_mesh().explicit_axes
    return (jax.sharding.auto_axes(fun, axes=axes, out_sharding=out_specs) if axes else fun)(*args)
