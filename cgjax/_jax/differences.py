"""Proving from its trace that a function f(x, z) depends only on x − z."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from cgjax._jax.closure import Closure

_SHAPES = {"broadcast_in_dim", "reshape", "squeeze"}
_PARTS = {"slice", "dynamic_slice", "gather"}
# With their other operand fixed, these are affine: f(x) − f(z) depends only on x − z.
_AFFINE = (
    {"add", "sub", "mul", "div", "neg", "dot_general", "convert_element_type"} | _SHAPES | _PARTS
)


def only_subtracts(f: Closure) -> bool:
    """True only if `f` uses its two arguments in no way but to subtract them."""
    jaxpr = f.trace
    # Equal numbers go to values that are computed alike, where x and z count as the same input.
    numbers: dict[Hashable, int] = {}
    x, z = jaxpr.invars[-2:]
    names: dict[int, Hashable] = {id(x): "point", id(z): "point"}
    sides = {id(x): "x", id(z): "z"}  # of the values that move with one point

    def name(var: Any) -> Hashable:
        if hasattr(var, "val"):  # a literal
            return np.asarray(var.val).tobytes(), str(var.aval)
        return names.get(id(var), id(var))

    def alike(a: Any, b: Any) -> bool:
        return name(a) == name(b) and a.aval.shape == b.aval.shape

    for equation in jaxpr.eqns:
        op, inputs, outputs = equation.primitive.name, equation.invars, equation.outvars
        moving = [sides.get(id(var)) for var in inputs]
        if _keeps_entries(equation):
            names[id(outputs[0])] = name(inputs[0])
        elif op in _AFFINE:
            recipe = (op, str(equation.params), *((name(v), v.aval.shape) for v in inputs))
            names[id(outputs[0])] = str(numbers.setdefault(recipe, len(numbers)))
        if op == "sub" and set(moving) == {"x", "z"} and alike(*inputs):
            names[id(outputs[0])] = id(outputs[0])
        elif any(moving):
            either = op in ("add", "sub", "mul", "dot_general")
            exact = np.dtype(outputs[0].aval.dtype).kind == "f" if op in _AFFINE else False
            if not exact or sum(map(bool, moving)) > 1 or not (either or moving[0]):
                return False
            sides[id(outputs[0])] = next(filter(None, moving))
    return not any(id(var) in sides for var in jaxpr.outvars)


def _keeps_entries(equation: Any) -> bool:
    """Whether it changes nothing but the shape."""
    if (
        equation.primitive.name not in _SHAPES
        or equation.invars[0].aval.size != equation.outvars[0].aval.size
    ):
        return False
    return equation.primitive.name != "reshape" or equation.params.get("dimensions") is None
