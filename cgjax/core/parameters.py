"""Functions of a user's parameters, which may be a model with leaves that are not arrays."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from cgjax._jax import placement, shards
from cgjax._jax.cache import on_device
from cgjax._jax.closure import Closure
from cgjax.core import vectors as vec
from cgjax.core.arguments import as_array, check_like, is_array_like, is_number_list
from cgjax.core.vectors import Vector


def split(name: str, tree: Any) -> tuple[Vector, Any]:
    """The variables of `tree`, and the rest, for `equinox.combine`.

    In an Equinox module only floating-point arrays vary. Outside one, all numbers do.
    """

    def variables(node: Any) -> Any:
        if isinstance(node, eqx.Module):
            return jax.tree.map(jnp.asarray, eqx.filter(node, eqx.is_inexact_array))
        if is_array_like(node) and not eqx.is_array(node):
            node = as_array(name, node)
        is_number = isinstance(node, numbers.Number) or eqx.is_array(node)
        if is_number and jnp.issubdtype(getattr(node, "dtype", type(node)), jnp.number):
            array = as_array(name, node)
            return jnp.asarray(array, array.dtype)  # A weak type would drift in a loop.
        return None

    tree = as_array(name, tree) if is_number_list(tree) else tree
    x = jax.tree.map(variables, tree, is_leaf=lambda node: isinstance(node, eqx.Module))
    if not jax.tree.leaves(x):
        raise ValueError(f"`{name}` holds no real or complex numbers to vary.")
    return x, jax.tree.map(
        lambda u, v: v if u is None else None, x, tree, is_leaf=lambda u: u is None
    )


def as_args(args: Any) -> tuple:
    """As in SciPy, anything but a tuple is a single argument."""
    return args if isinstance(args, tuple) else (args,)


def trace_objective(
    fun: Callable, x: Vector, rest: Any, args: tuple, has_aux: bool, name: str = "fun"
) -> Closure:
    """`fun` as a closure from the variables to a real scalar and an auxiliary value."""
    if not callable(fun):
        raise TypeError(f"`{name}` must be a function, but is a {type(fun).__name__}.")

    def objective(x: Vector) -> tuple[Any, Any]:
        output = fun(eqx.combine(x, rest), *args)
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if has_aux and not is_pair:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        value, aux = output if has_aux else (output, None)
        if not eqx.is_array_like(value) or jnp.shape(value) != () or jnp.iscomplexobj(value):
            cure = " Pass `has_aux=True` for a pair." if is_pair and not has_aux else ""
            raise TypeError(
                f"`{name}` must return a real scalar, but returned {eqx.tree_pformat(value)}.{cure}"
            )
        value = as_array(name, value)
        arrays, others = eqx.partition(aux, eqx.is_array_like)
        return value.astype(vec.common_dtype(value.dtype, jnp.float32)), Aux(arrays, others)

    fun, rest, args = on_device((fun, rest, args))
    with placement.on_mesh_of(args):
        return Closure(objective, x)


def trace_for_minimiser(
    fun: Callable, x: Vector, rest: Any, args: tuple, has_aux: bool, others: Any = ()
) -> tuple[Closure, Vector]:
    """The objective, and `x` typed so that shards with objectives of their own get their own x."""
    objective = trace_objective(fun, x, rest, args, has_aux)
    answer = shards.like_answer(x, None, (objective.output[0], others))
    if shards.types(answer) != shards.types(x):
        x = answer
        objective = trace_objective(fun, x, rest, args, has_aux)
    shards.check_local("fun", objective, x)
    return objective, x


def trace_at_minimiser(
    fun: Callable, x: Vector, rest: Any, args: tuple, name: str = "fun"
) -> Closure:
    objective = trace_objective(fun, x, rest, args, False, name)
    shards.check_own(name, objective.output[0], x)
    return objective


def _trace_map(name: str, fun: Callable, x: Vector, rest: Any, args: Any, start: bool) -> Closure:
    """`fun` as a closure from the variables to a vector like them. It may widen a `start`."""
    if not callable(fun):
        raise TypeError(f"`{name}` must be a function, but is a {type(fun).__name__}.")

    def mapped(x: Vector) -> Vector:
        value = fun(eqx.combine(x, rest), *args)
        if eqx.is_array(x) and isinstance(value, list):  # As SciPy's users write their equations.
            value = as_array(f"the output of {name}", value)
        value = split(f"the output of {name}", value)[0]
        check_like(f"The output of `{name}`", value, "`x0`" if start else "`x_star`", x)
        return vec.cast_like(value, _widened(x, value) if start else x)

    fun, rest, args = on_device((fun, rest, as_args(args)))
    with placement.on_mesh_of(args):
        return Closure(mapped, x)


def _widened(x: Vector, other: Vector) -> Vector:
    return jax.tree.map(lambda u, v: u.astype(vec.common_dtype(u, v.dtype)), x, other)


def trace_at_solution(name: str, fun: Callable, x: Vector, rest: Any, args: Any) -> Closure:
    """A residual or a step, at the solution that a user gave."""
    traced = _trace_map(name, fun, x, rest, args, start=False)
    shards.check_own(name, traced.output, x)
    return traced


def trace_equation(
    name: str, fun: Callable, x: Vector, rest: Any, args: Any, others: Any
) -> tuple[Closure, Vector]:
    """A residual or a step, and the start `x` in the type of the answer."""
    traced = _trace_map(name, fun, x, rest, args, start=True)
    answer = shards.like_answer(_widened(x, traced.output), None, (traced.output, others))
    if shards.types(answer) != shards.types(x):
        x, traced = answer, _trace_map(name, fun, answer, rest, args, start=True)
    shards.check_local(name, traced, x)
    return traced, x


class Aux(eqx.Module):
    """An auxiliary value in a form that passes through compiled code, whatever its leaves."""

    arrays: Any
    others: tuple = eqx.field(static=True)

    def __init__(self, arrays: Any, others: Any) -> None:
        leaves, structure = jax.tree.flatten(others)
        self.arrays, self.others = arrays, (tuple(leaves), structure)

    @property
    def value(self) -> Any:
        return eqx.combine(self.arrays, jax.tree.unflatten(self.others[1], self.others[0]))
