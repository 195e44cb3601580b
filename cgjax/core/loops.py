"""Loops and branches that behave alike under `vmap` and inside `shard_map`.

There a carry's type must not change on the way round, so these widen it to what the body gives.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from cgjax.core import placement, shards
from cgjax.core.closure import Closure
from cgjax.core.staging import lane_max

T = TypeVar("T")


def while_loop(unfinished: Callable[[T], Any], advance: Callable[[T], T], start: T) -> T:
    start = placement.on_mesh(start)
    if not shards.in_shard_map():
        return lax.while_loop(unfinished, advance, start)
    while True:
        flag, after = Closure(lambda carry: (unfinished(carry), advance(carry)), start).output
        wider = shards.varying_like(_widened(start, after), flag)
        if shards.types(wider) == shards.types(start):
            break
        start = wider
    return lax.while_loop(unfinished, lambda carry: _widened(advance(carry), start), start)


def repeat(count: Array | int, advance: Callable[[Array, T], T], start: T) -> T:
    """`fori_loop` from zero, with no reverse mode."""
    count, carry = jnp.asarray(count, jnp.int32), (jnp.int32(0), start)
    return while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, advance(*c)), carry)[1]


def in_batches(fun: Callable[[Any], T], rows: Any, limit: int) -> T:
    """`fun(rows)`, on at most `limit` rows at a time. Equal batches let it be compiled once."""
    n = len(jax.tree.leaves(rows)[0])
    count = -(-n // limit)
    size = -(-n // count)

    def split(u: Array) -> Array:
        widths = [(0, count * size - n)] + [(0, 0)] * (u.ndim - 1)
        return jnp.pad(u, widths, "edge").reshape(count, size, *u.shape[1:])

    results = lax.map(fun, jax.tree.map(split, rows))
    return jax.tree.map(lambda u: u.reshape(count * size, *u.shape[2:])[:n], results)


def if_any(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if any lane of a `vmap` needs it. All lanes then get it."""
    return if_own(lane_max(needed), compute, otherwise)


def if_own(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes that need it. Under `vmap` it always runs."""
    otherwise = placement.on_mesh(otherwise)
    if shards.in_shard_map():
        otherwise = shards.varying_like(_widened(otherwise, Closure(compute).output), needed)
    return lax.cond(needed, lambda: _widened(compute(), otherwise), lambda: otherwise)


def in_place_if(needed: Bool[Array, ""], update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` in the lanes that need it. A branch would copy `tree` when none does."""
    return while_loop(
        lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), update(c[1])), (needed, tree)
    )[1]


def _widened(tree: T, model: Any) -> T:
    return jax.tree.map(shards.varying_like, tree, model) if shards.in_shard_map() else tree


def stored(x: T, then: Callable[[T], Any]) -> Any:
    """`then(x)`, with both that and `x` kept in memory.

    On a CPU, XLA would otherwise compute an entry anew each time that it is read. Some versions
    drop an optimization barrier too soon to prevent that, but none fuses across a branch.
    """
    if jax.default_backend() != "cpu":
        return then(x)
    return lax.cond(lax.optimization_barrier(np.True_), then, then, x)


def apart(fun: Callable[[T], T]) -> Callable[[T], T]:
    """`fun`, fused with nothing round it, so that on a CPU all its uses share their kernels."""
    if jax.default_backend() != "cpu":
        return fun
    return jax.jit(lambda x: if_own(lax.optimization_barrier(np.True_), lambda: fun(x), x))


def in_one_kernel(update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` in a loop of one trip. On a CPU, XLA makes one kernel of a small loop."""
    if jax.default_backend() != "cpu" or shards.in_shard_map():
        return update(tree)
    return in_place_if(lax.optimization_barrier(np.True_), update, tree)


def in_many_kernels(number: Int[Array, ""]) -> Int[Array, ""]:
    """`number`, by way of a sort, which keeps XLA from making one kernel of the loop round it."""
    return lax.sort(jnp.stack([number] * 2))[0] if jax.default_backend() == "cpu" else number
