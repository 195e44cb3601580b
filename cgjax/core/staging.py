"""How calls meet JAX's transformations: compiling, closures, and lanes of a `vmap`."""

import copy
import dataclasses
import inspect
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from cgjax.core import placement

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _call(static: tuple, dynamic: list) -> Any:
    fun, structure, others = static
    leaves = (other if leaf is None else leaf for leaf, other in zip(dynamic, others, strict=True))
    with placement.on_mesh_of(dynamic):
        return fun(*structure.unflatten(leaves))


_cached_call = jax.jit(_call, static_argnums=0)


def is_plain_function(argument: Any) -> bool:
    return callable(argument) and jax.tree_util.all_leaves([argument])


_VALUES = (type(None), numbers.Number, str, bytes, np.dtype, type, frozenset, jax.sharding.Sharding)
_LIBRARIES = {"cgjax", "equinox", "jax", "jaxlib", "optax"}


def _may_change(node: Any) -> bool:
    """Whether `node` holds, outside its arrays, anything that could change and still be equal."""
    if isinstance(node, Closure) or eqx.is_array(node) or isinstance(node, _VALUES):
        return False
    if isinstance(node, jax.tree_util.Partial):
        # As under `jit`, globals are taken to be fixed: to pass a Partial is to say so.
        fun = getattr(node.func, "func", node.func)
        is_global = inspect.isfunction(fun) and not fun.__closure__
        return (not is_global and _may_change(fun)) or _may_change((node.args, node.keywords))
    if dataclasses.is_dataclass(node) and (not is_plain_function(node) or _is_ours(type(node))):
        frozen = node.__dataclass_params__.frozen or isinstance(node, eqx.Module)  # type: ignore[union-attr]
        if frozen or not jax.tree_util.all_leaves([node]):
            return any(_may_change(getattr(node, f.name, None)) for f in dataclasses.fields(node))
    if not jax.tree_util.all_leaves([node]):
        return any(map(_may_change, jax.tree.leaves(node, lambda child: child is not node)))
    if inspect.isfunction(node) and _is_ours(node):
        cells = (cell.cell_contents for cell in node.__closure__ or ())
        return any(_may_change(value) for value in cells if value is not node)
    return not _is_ours(node)


def _is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", None)).split(".")[0] in _LIBRARIES


def fitting(array: np.ndarray) -> np.ndarray:
    """`array`, as floats if it has integers that JAX's own would wrap round."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    wraps = (
        array.dtype.kind in "iu" and narrow != array.dtype and np.any(array.astype(narrow) != array)
    )
    return array.astype(float) if wraps else array


def compiled(fun: Callable[..., T], *args: Any) -> T:
    """`fun(*args)` under `jit`, with every leaf that is not an array held static.

    If the arguments hold a plain function or a mutable object, at any depth, nothing is cached:
    it may have changed since the last call, and a cache would keep what it holds alive.
    """
    leaves, structure = jax.tree.flatten(args)
    leaves = [
        fitting(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf for leaf in leaves
    ]
    dynamic = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    static = (fun, structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))
    if _may_change(args):
        return jax.jit(lambda dynamic: _call(static, dynamic))(dynamic)
    return _cached_call(static, dynamic)


class Closure(eqx.Module):
    """A function traced once, with all the arrays that it holds or closes over as its leaves.

    Derivative rules can then see those arrays, and the Python function never runs again.
    """

    consts: list
    jaxpr: Any = eqx.field(static=True)
    outputs: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    signature: Any = eqx.field(static=True)

    def __init__(self, fun: Callable, *args: Any) -> None:
        # The lambda defeats JAX's trace cache, which would hide changes to captured values.
        closed, shapes = jax.make_jaxpr(lambda *a: fun(*a), return_shape=True)(*args)
        outputs, self.structure = jax.tree.flatten(shapes)
        self.consts, self.jaxpr, self.outputs = list(closed.consts), closed.jaxpr, tuple(outputs)
        self.signature = jax.tree.structure(args)

    @property
    def inputs(self) -> tuple:
        """The shapes and dtypes of the arguments."""
        avals = (var.aval for var in self.jaxpr.invars)
        return self.signature.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)

    @property
    def output(self) -> Any:
        """The shapes and dtypes of the result."""
        return self.structure.unflatten(self.outputs)

    def with_jaxpr(self, jaxpr: Any) -> "Closure":
        other = copy.copy(self)
        object.__setattr__(other, "jaxpr", jaxpr)
        return other

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.consts, *jax.tree.leaves(args))
        return self.structure.unflatten(leaves)


def constant(tree: T) -> T:
    """`stop_gradient` for a pytree that may have leaves other than arrays."""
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


@custom_vmap
def lane_max(x: Array) -> Array:
    """The maximum over every enclosing `vmap`; of flags, whether any is set.

    A `cond` on it stays a real branch under `vmap`, where it would otherwise run both sides.
    """
    return x


@lane_max.def_vmap
def _lane_max_batched(_size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    if batched[0]:
        x = jnp.max(x, axis=0, initial=jnp.zeros((), x.dtype))
    return lane_max(x), False
