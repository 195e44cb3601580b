"""Hints that steer how XLA merges operations. None changes a value.

All but `sealed` are for speed on a CPU, and `benchmarks/fusion.py` measures what each one gains.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from cgjax._jax import loops, placement
from cgjax._jax.transforms import any_in_batch, zeros_of

T = TypeVar("T")


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def sealed(x: T) -> T:
    """`x`, whose own factors XLA cannot merge with those that come later, and so overflow."""
    return jax.tree.map(lax.optimization_barrier, x)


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


def in_one_kernel(fun: Callable[[Any], T], x: Any) -> T:
    """`fun(x)` in a loop of one trip, since XLA makes one kernel of a small loop."""
    if not _on_cpu() or not placement.mesh_of(x).empty:
        return fun(x)
    traced = jax.jit(fun)
    return loops.in_place_if(_true(), lambda c: (c[0], traced(c[0])), (x, zeros_of(traced, x)))[1]


def decided(status: Int[Array, ""], *flags: Bool[Array, ""]) -> tuple:
    """A status and some flags that share much logic, computed by one kernel.

    XLA would repeat that logic in each kernel that reads one of them, but it repeats no remainder.
    """
    if not _on_cpu():
        return status, *flags
    code = status
    for flag in flags:
        code = 2 * code + flag.astype(np.int32)
    code = lax.rem(code.astype(np.float32), np.float32(2**24)).astype(np.int32)
    return code >> len(flags), *(code & (1 << k) != 0 for k in reversed(range(len(flags))))


def only_if(
    needed: Bool[Array, ""], general: Callable[[T], T], plain: Callable[[T], T]
) -> Callable[[T], T]:
    """`general`, which equals `plain` unless it is `needed`. A branch spares its extra work."""
    needed = any_in_batch(needed)
    return (lambda x: lax.cond(needed, general, plain, x)) if _on_cpu() else general
