"""Inside `shard_map`, where a value's type says along which axes it varies from shard to shard.

Outside it, nothing here adds to the program.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array

from cgjax._jax.jaxprs import equations

T = TypeVar("T")
Axes: TypeAlias = tuple[Hashable, ...]
"""Names of the `shard_map` axes that one vector is spread over."""
NOT_ACROSS_SHARDS = "To split one such problem, pass sharded arrays under `jit`, not `shard_map`."


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def count(axes: Iterable[Hashable]) -> int:
    """How many shards lie along these axes."""
    return math.prod(map(lax.axis_size, axes))


def varying_axes(tree: Any) -> frozenset:
    """The `shard_map` axes along which some leaf differs from shard to shard."""
    if not in_shard_map():
        return frozenset()
    leaves = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array | jax.ShapeDtypeStruct))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in leaves))


def types(tree: Any) -> list[tuple]:
    return [(leaf.dtype, varying_axes(leaf)) for leaf in jax.tree.leaves(tree)]


def varying(tree: T, axes: frozenset) -> T:
    """`tree` typed as differing along `axes`: a loop's carry cannot start to do so midway."""

    def cast(x: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(x), key=str))
        return lax.pcast(x, missing, to="varying") if missing and eqx.is_array(x) else x

    return jax.tree.map(cast, tree) if axes else tree


def varying_like(tree: T, *models: Any) -> T:
    return varying(tree, varying_axes(models))


def uniform(like: Any) -> tuple[Callable, Callable]:
    """An isometry to vectors whose leaves all vary over the same shards, and its transpose."""
    everywhere = varying_axes(like)

    def leafwise(move: Callable) -> Callable:
        def apply(x: Array, model: Array) -> Array:
            axes = tuple(sorted(everywhere - varying_axes(model), key=str))
            return move(x, axes) / math.sqrt(count(axes)) if axes else x

        return lambda v: jax.tree.map(apply, v, like)

    return leafwise(lambda x, axes: lax.pcast(x, axes, to="varying")), leafwise(lax.psum)


def as_axes(axis_name: Any) -> Axes:
    axes = () if axis_name is None else axis_name if isinstance(axis_name, tuple) else (axis_name,)
    try:
        count(axes)
    except (NameError, TypeError) as error:
        raise ValueError(
            f"`axis_name` must name an axis of an enclosing `jax.shard_map`, or a tuple of them, "
            f"but is {axis_name!r}. Sharded arrays under plain `jit` need none."
        ) from error
    return axes


def like_answer(b: T, output: Any, others: Any, spread: Axes = ()) -> T:
    """`b` typed as the answer of a problem with these inputs, whose operator gives `output`.

    Along the axes that a vector is not `spread` over, each shard has a problem of its own.
    """
    b = varying(b, varying_axes((b, output, others)).difference(spread))
    return b if output is None else jax.tree.map(varying_like, b, output)


def check_local(
    name: str, closure: Any, answer: Any, spread: Axes = (), cure: str = NOT_ACROSS_SHARDS
) -> None:
    """Shards that each run a loop of their own must not talk: one would wait for ever."""
    independent = varying_axes(answer).difference(spread)
    for equation in equations(closure.trace) if independent else ():
        if equation.primitive.name not in ("axis_index", "pvary"):
            named = jax.tree.leaves([equation.params.get(key) for key in ("axis_name", "axes")])
            if used := [axis for axis in named if axis in independent]:
                raise ValueError(f"`{name}` communicates along the mesh axis {used[0]!r}. {cure}")


def check_own(name: str, output: Any, x: Any) -> None:
    """A problem that differs from shard to shard cannot have one solution `x` for all."""
    if varying_axes(output) - varying_axes(x):
        raise ValueError(
            f"`{name}` differs from shard to shard, but `x_star` is the same on all of them. Sum "
            "it over shards with `lax.psum`, or mark `x_star` as each shard's own with `lax.pcast`."
        )
