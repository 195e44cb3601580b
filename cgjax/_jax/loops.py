"""Loops and branches that behave alike under `vmap` and inside `shard_map`.

There a carry's type must not change on the way round, so these widen it to what the body gives.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from cgjax._jax import placement, shards
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import any_in_batch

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
    """`compute()` if any element of a `vmap`'s batch needs it. All of them then get it."""
    return cond(any_in_batch(needed), compute, otherwise)


def cond(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where it is needed. Under `vmap` it always runs."""
    otherwise = placement.on_mesh(otherwise)
    if shards.in_shard_map():
        otherwise = shards.varying_like(_widened(otherwise, Closure(compute).output), needed)
    return lax.cond(needed, lambda: _widened(compute(), otherwise), lambda: otherwise)


def in_place_if(needed: Bool[Array, ""], update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` where it is needed. Under `vmap`, unlike a branch, it runs only if it is."""
    return while_loop(
        lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), update(c[1])), (needed, tree)
    )[1]


def _widened(tree: T, model: Any) -> T:
    return jax.tree.map(shards.varying_like, tree, model) if shards.in_shard_map() else tree
