"""How calls meet JAX's transformations: tracers, derivatives, and the batches of `vmap`."""

from collections.abc import Callable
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
        "A log-determinant or a low-rank factor from cgjax has first derivatives only. For a "
        "second, take finite differences of the gradient with a fixed key, or use a Cholesky "
        "factor. A Gaussian process's likelihood has them in the arrays that its kernel holds.",
        tree,
    )


def first_derivative_fixed(tree: T) -> T:
    """`tree`, but a first derivative through it is a constant to any further derivative."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(_linearised(arrays), rest)


@jax.custom_jvp
def _linearised(tree: T) -> T:
    return tree


def _linearised_jvp(primals: tuple, tangents: tuple) -> tuple:
    return stop_gradient(primals[0]), tangents[0]


_linearised.defjvp(_linearised_jvp, symbolic_zeros=True)


def varying(tree: T, tangent: Any) -> tuple[T, T]:
    """In a rule of `eqx.filter_custom_jvp`: the leaves that have a tangent, and the others."""
    return eqx.partition(tree, jax.tree.map(lambda _, change: change is not None, tree, tangent))


@eqx.filter_custom_jvp
def with_gradient_at_once(fun: Callable[[], tuple[Array, T]]) -> tuple[Array, T]:
    """`fun()`, a number and some constants, where `fun` is a pytree.

    Its gradient is found with its value. A loop over it then keeps only that for the backward
    pass, and has nothing to compute again.
    """
    return fun()


@with_gradient_at_once.def_jvp
def _with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    moving, rest = varying(primals[0], tangents[0])
    result, gradient = jax.value_and_grad(lambda u: eqx.combine(u, rest)(), has_aux=True)(moving)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
    terms = (jnp.sum(slope * change).astype(result[0].dtype) for slope, change in pairs)
    return result, (sum(terms, jnp.zeros_like(result[0])), jax.tree.map(jnp.zeros_like, result[1]))


def zeros_of(fun: Callable, *args: Any) -> Any:
    """Zeros in place of `fun(*args)`, so that a loop can begin with that call."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fun, *args))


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
