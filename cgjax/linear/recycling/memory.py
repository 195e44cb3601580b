"""What one solve leaves for the next."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import arguments, parameters, stacks
from cgjax.core import vectors as vec
from cgjax.core.stacks import Stack
from cgjax.core.vectors import Scalar, Vector

# They extrapolate a smooth path to third order. Each costs a product, and a fifth did not repay it.
SOLUTIONS = 4


class Recycler(eqx.Module):
    """The memory of a sequence of solves: arrays of fixed shapes, with no public fields."""

    # Users store this class: keep its module, and its leaves in their order.
    solutions: Stack  # the newest first
    vectors: Stack  # W, Ritz vectors of MA with WᴴAW = I; zero where there is none
    images: Stack  # AW, for the A of the last refresh
    shift: Scalar  # where deflation puts their eigenvalues, amid the rest; zero if there are none
    age: Int[Array, ""]  # in steps since the last refresh


def recycler(like: Any, size: int = 20) -> Recycler:
    """An empty memory, for `solve(recycle=)` and `implicit.hypergradient`.

    Passed along a sequence of slowly changing systems, it holds the last few solutions and `size`
    approximate eigenvectors, from whichever ends of the spectrum slow CG most. A step then costs
    about 8·`size` more operations for each unknown, so it pays where products are costly.

    Args:
        like: Any vector with the structure, shapes and dtypes of the solutions, or a model.
        size: The number of eigenvectors.

    Example:
        >>> import jax.numpy as jnp, cgjax
        >>> A, b = jnp.diag(jnp.arange(1.0, 51.0)), jnp.ones(50)
        >>> first = cgjax.solve(A, b, recycle=cgjax.recycler(b))
        >>> second = cgjax.solve(A + 0.01, jnp.cos(jnp.diag(A)), recycle=first.recycle)
        >>> print(2 * second.num_steps < first.num_steps)
        True
    """
    like = parameters.split("like", like)[0]
    return empty(like, arguments.static_count("size", size, least=1))


def empty(like: Vector, size: int) -> Recycler:
    rows = (stacks.zeros(count, like) for count in (SOLUTIONS, size, size))
    return Recycler(*rows, jnp.zeros((), vec.scalar_dtype(like)), jnp.zeros((), jnp.int32))  # type: ignore[call-arg]


def check_memory(memory: Any, like: Vector, like_name: str, method: str = "cg") -> None:
    if not isinstance(memory, Recycler):
        raise TypeError(
            f"`recycle` must come from `cgjax.recycler({like_name})`, or be the `.recycle` of the "
            f"last result, but is a {type(memory).__name__}."
        )
    if method != "cg":
        raise ValueError(
            f'`recycle` needs `method="cg"`, not {method!r}. Pass the last solution as `x0`.'
        )
    one = jax.tree.map(lambda u: jax.ShapeDtypeStruct(u.shape[1:], u.dtype), memory.vectors)
    arguments.check_like("The `like` that `recycle` was made from", one, f"`{like_name}`", like)
