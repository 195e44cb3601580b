"""How calls meet JAX's transformations: tracers, derivatives, and the batches of `vmap`."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known_true(flags: Array) -> bool:
    """Whether all are known to be set, so that nothing need be compiled for the other case."""
    return not is_traced(flags) and bool(np.asarray(flags).all())


def is_plain_function(argument: Any) -> bool:
    return callable(argument) and jax.tree_util.all_leaves([argument])


def without_wraparound(array: np.ndarray | np.generic) -> Any:
    """`array`, as floats if it has integers that JAX's own would wrap round."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    wraps = (
        array.dtype.kind in "iu" and narrow != array.dtype and np.any(array.astype(narrow) != array)
    )
    return array.astype(float) if wraps else array


def stop_gradient(tree: T) -> T:
    """JAX's, for a pytree that may have leaves other than arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def no_derivative(message: str, tree: T) -> T:
    """`tree`, but differentiating through it raises an error with this message."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(_refused(arrays, message=message), rest)


@eqx.filter_custom_jvp
def _refused(tree: T, *, message: str) -> T:
    return tree


@_refused.def_jvp
def _refuse(primals: tuple, tangents: tuple, *, message: str) -> Any:
    raise NotImplementedError(message)


def depending_on(tree: T, source: Any) -> T:
    """`tree`, seeming to depend on `source`, so that `no_derivative` later sees the link."""
    traced = [
        leaf for leaf in jax.tree.leaves(source) if eqx.is_inexact_array(leaf) and is_traced(leaf)
    ]
    zeros = [leaf.ravel()[:0].sum().real for leaf in traced]

    def tie(leaf: Any) -> Any:
        return (
            sum((zero.astype(leaf.dtype) for zero in zeros), leaf)
            if eqx.is_inexact_array(leaf)
            else leaf
        )

    return jax.tree.map(tie, tree)


def first_order_only(tree: T) -> T:
    """For a derivative rule that holds `tree` fixed, and so must not be differentiated again."""
    return no_derivative(
        "A log-determinant, a likelihood or a low-rank factor from cgjax has first derivatives "
        "only. For a second, take finite differences of the gradient with a fixed key, or use a "
        "Cholesky factor.",
        tree,
    )


def any_in_batch(flag: Array) -> Array:
    """Whether it is set for any element of the enclosing `vmap`s.

    A `cond` on it stays a real branch under `vmap`, where it would otherwise run both sides.
    """
    return max_in_batch(flag)


@custom_vmap
def max_in_batch(x: Array) -> Array:
    """The maximum of a number that is not negative, over every enclosing `vmap`."""
    return x


@max_in_batch.def_vmap
def _max_of_batch(_size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    if batched[0]:
        x = jnp.max(x, axis=0, initial=jnp.zeros((), x.dtype))
    return max_in_batch(x), False
