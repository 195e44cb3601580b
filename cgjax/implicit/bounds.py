"""From the `bounds` that users pass to a `Box`."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax.core import vectors as vec
from cgjax.core.arguments import as_array, is_array_like
from cgjax.core.vectors import Vector
from cgjax.implicit.box import Box, ordered

_FORM = (
    "`bounds` must be a pair (lower, upper). For SciPy's list of one (min, max) for each variable, "
    "pass `tuple(map(list, zip(*pairs)))`."
)
_AMBIGUOUS = (
    "For two variables, two rows of two are ambiguous: they may be (lower, upper), or SciPy's one "
    "(min, max) for each. Pass a tuple of two lists, `([lower_0, lower_1], [upper_0, upper_1])`."
)


def as_pair(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's `Bounds`
        return bounds.lb, bounds.ub
    is_sequence = isinstance(bounds, tuple | list) or np.ndim(bounds) > 0
    if not is_sequence or len(bounds) != 2:
        raise TypeError(_FORM)
    return bounds[0], bounds[1]


def as_box(bounds: Any, x: Vector, x_name: str) -> Box | None:
    if bounds is None:
        return None
    sides = as_pair(bounds)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError(
            f"`bounds` need real variables, but `{x_name}` is complex. Make its real and imaginary "
            "parts two real arrays."
        )
    if _may_be_scipys(bounds, sides, x):
        raise ValueError(f"{_AMBIGUOUS} {_FORM}")
    if all(isinstance(u, tuple) and len(u) == 2 for u in sides) and isinstance(x, list | tuple):
        _check_one_reading(sides, x)
    return _box(sides, x, x_name)


def _box(sides: tuple, x: Vector, x_name: str) -> Box:
    box = _unchecked(sides, x, x_name)
    jax.tree.map_with_path(_check_order, *stop_gradient(box))
    return box


def _unchecked(sides: tuple, x: Vector, x_name: str) -> Box:
    return Box(*(_spread(*side, x, x_name) for side in zip(sides, (-np.inf, np.inf), strict=True)))


def _check_one_reading(sides: tuple, x: Vector) -> None:
    """For `x = (a, b)`, two pairs are a prefix of `x` on each side, but may be one for each."""
    try:
        theirs = stop_gradient(_box(tuple(zip(*sides, strict=True)), x, "x"))
    except (TypeError, ValueError):
        return
    if is_traced(theirs):
        warnings.warn(f"`bounds` are read as (lower, upper). {_AMBIGUOUS}", stacklevel=4)
        return

    def same(u: Vector, v: Vector) -> bool:
        return jax.tree.all(jax.tree.map(lambda u, v: np.all(np.equal(u, v)), u, v))

    # Nobody means to fix every variable, which is how SciPy would read ((0, 0), (1, 1)).
    if not same(*theirs) and not same(theirs, stop_gradient(_unchecked(sides, x, "x"))):
        raise ValueError(f"{_AMBIGUOUS} {_FORM}")


def _may_be_scipys(bounds: Any, sides: tuple, x: Vector) -> bool:
    """Whether this could be SciPy's form for two variables, and so pass unnoticed."""
    if hasattr(bounds, "lb") or vec.size(x) != 2:
        return False
    tuples = isinstance(x, jax.Array) and any(isinstance(side, tuple) for side in sides)
    pairs = all(
        (isinstance(u, list | tuple) and len(u) == 2) or getattr(u, "shape", ()) == (2,)
        for u in sides
    )
    return pairs and (tuples or not isinstance(bounds, tuple))


def _spread(side: Any, unbounded: float, x: Any, x_name: str) -> Vector:
    """One side, from a prefix of `x` to its whole structure."""
    if not jax.tree.leaves(x):
        return x
    name = f"The {'lower' if unbounded < 0 else 'upper'} side of `bounds`"
    side = unbounded if side is None else side
    if isinstance(x, jax.Array) and isinstance(side, list | tuple):
        side = as_array("bounds", [unbounded if u is None else u for u in side])
    if isinstance(side, numbers.Number) or is_array_like(side):
        side = as_array("bounds", side)
        return jax.tree.map(lambda u: _fitted(name, side, u, x_name), x)
    (parts, found), (children, wanted) = _children(side), _children(x)
    in_order = isinstance(side, list | tuple) and isinstance(x, list | tuple)
    if jax.tree_util.treedef_is_leaf(found) or not (
        found == wanted or (in_order and len(parts) == len(children))
    ):
        raise TypeError(
            f"{name} must be None, a number, an array or a pytree prefix of `{x_name}`, but has "
            f"{side!r:.60} where that has {wanted}."
        )
    return wanted.unflatten(
        _spread(part, unbounded, child, x_name) for part, child in zip(parts, children, strict=True)
    )


def _children(node: Any) -> tuple[list, Any]:
    return jax.tree.flatten(node, lambda u: u is not node)


def _fitted(name: str, side: Array, like: Array, x_name: str) -> Array:
    if jnp.iscomplexobj(side):
        raise TypeError(f"{name} must be real.")
    with jax.ensure_compile_time_eval():  # Concrete bounds stay so, to be checked at trace time.
        side = jnp.asarray(side, like.dtype)
        if side.size == 1:
            return side.reshape(())
        try:
            return jnp.broadcast_to(
                side[..., 0] if side.shape == (*like.shape, 1) else side, like.shape
            )
        except ValueError as error:
            raise ValueError(
                f"{name} has shape {side.shape}, where `{x_name}` has {like.shape}. {_FORM}"
            ) from error


def _check_order(path: tuple, low: Array, high: Array) -> None:
    # A traced side passes here, and shows in the result's status.
    low_, high_ = np.broadcast_arrays(
        -np.inf if is_traced(low) else low, np.inf if is_traced(high) else high
    )
    if len(bad := np.argwhere(~ordered(low_, high_))):
        index = tuple(bad[0])
        place = jax.tree_util.keystr(path) + (str(bad[0].tolist()) if index else "")
        raise ValueError(
            f"`bounds` must have lower ≤ upper with a finite point between, but are {low_[index]} "
            f"and {high_[index]}{place and ' at ' + place}. Use None or infinity for an open side."
        )
