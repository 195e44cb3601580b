"""Hints that steer how XLA fuses operations into kernels on a CPU. None changes a value.

On other devices each is the identity. `benchmarks/fusion.py` measures what each one gains.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from cgjax._jax import loops, shards

T = TypeVar("T")


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _true() -> Array:
    """True, in a form that the compiler does not see through."""
    return lax.optimization_barrier(np.True_)


def materialised(x: T, then: Callable[[T], Any]) -> Any:
    """`then(x)`, with both that and `x` written to memory.

    XLA would otherwise compute an entry anew each time that it is read. Some versions drop an
    optimization barrier too soon to prevent that, but none fuses across a branch.
    """
    return lax.cond(_true(), then, then, x) if _on_cpu() else then(x)


def outlined(fun: Callable[[T], T]) -> Callable[[T], T]:
    """`fun`, fused with nothing round it, so that all its uses share their compiled kernels."""
    return jax.jit(lambda x: loops.cond(_true(), lambda: fun(x), x)) if _on_cpu() else fun


def in_one_kernel(update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` in a loop of one trip, since XLA makes one kernel of a small loop."""
    if not _on_cpu() or shards.in_shard_map():
        return update(tree)
    return loops.in_place_if(_true(), update, tree)


def in_many_kernels(number: Int[Array, ""]) -> Int[Array, ""]:
    """`number`, by way of a sort, which keeps XLA from making one kernel of the loop round it."""
    return lax.sort(jnp.stack([number] * 2))[0] if _on_cpu() else number
