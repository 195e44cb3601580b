"""Checks on what users pass in. Each error names the argument and the cure."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from cgjax._jax.transforms import is_traced, stop_gradient, without_wraparound
from cgjax.core.vectors import Scalar, Vector

_MOST_STEPS = 2**31 - 128  # Below the largest int32, in float32 too.


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list of plain numbers, or of such lists, and so means an array."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in value)
    )


def is_array_like(value: Any) -> bool:
    """Whether `value` is an array of any library, such as pandas."""
    return isinstance(value, jax.Array) or hasattr(value, "__array__")


def holds_jax(value: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


def on_host(value: Any) -> np.ndarray:
    """Data that JAX has not seen, as a NumPy array of numbers. Missing entries become NaN."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data)
    array = np.asarray(value)
    if array.dtype == object:  # Huge integers, fractions, or pandas' columns of mixed types.
        array = array.astype(complex)
        array = array if array.imag.any() else array.real
    return array


def as_array(name: str, value: Any) -> Array:
    """`value` as a real or complex array. Integers become floats that adapt to other dtypes."""
    try:
        if isinstance(value, int | float | complex):
            value = value + 0.0
        elif not holds_jax(value):
            value = without_wraparound(on_host(value))
        # Concrete input stays concrete under jit, so that it can still be checked.
        with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
            array = jnp.asarray(value)
            return array if jnp.issubdtype(array.dtype, jnp.inexact) else array * 1.0
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold numbers or rectangular arrays of them, but has a "
            f"{type(value).__name__} that is neither."
        ) from error


def as_vector(name: str, value: Any) -> Vector:
    if is_number_list(value):
        return as_array(name, value)
    if not jax.tree.leaves(value):
        raise ValueError(f"`{name}` holds no arrays. Pass an array or a pytree of arrays.")
    return jax.tree.map(lambda leaf: as_array(name, leaf), value)


def check_like(name: str, value: Vector, like_name: str, like: Vector) -> None:
    """Raise unless `value` has the pytree structure and the shapes of `like`."""
    found: Any = jax.tree.structure(value)
    wanted = jax.tree.structure(like)
    if found != wanted:
        raise ValueError(
            f"{name} must have the pytree structure of {like_name}, {wanted}, but has {found}."
        )
    for (path, leaf), target in zip(
        jax.tree.leaves_with_path(value), jax.tree.leaves(like), strict=True
    ):
        if leaf.shape != target.shape:
            place = f" at {jax.tree_util.keystr(path)}" if path else ""
            raise ValueError(
                f"{name} must have the shape of {like_name}{place}, {target.shape}, "
                f"but has {leaf.shape}."
            )


def check_finite(name: str, array: Array, least: Any = -np.inf) -> None:
    """Raise if `array` is concrete, and has an entry that is not finite or is below `least`."""
    array = stop_gradient(array)
    if is_traced(array):
        return
    values = np.asarray(array)
    bad = np.argwhere(~(np.isfinite(values) & (values.real >= least)))
    if len(bad):
        place = f" at index {bad[0].tolist()}" if values.ndim else ""
        wanted = {-np.inf: "finite", 0: "finite and not negative"}.get(least, "finite and positive")
        raise ValueError(f"`{name}` must be {wanted}, but is {values[tuple(bad[0])]}{place}.")


def as_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        raise TypeError(f"`key` must come from `jax.random.key(seed)`, but is {key!r}.")
    return key


def _check_scalar(name: str, value: Any, kinds: tuple, wanted: str) -> None:
    dtype = getattr(value, "dtype", type(value))
    is_number = isinstance(value, numbers.Real | np.ndarray | jax.Array)
    if not (is_number and np.ndim(value) == 0 and any(jnp.issubdtype(dtype, k) for k in kinds)):
        raise TypeError(f"`{name}` must be {wanted}, but is {value!r}.")
    if not is_traced(value) and not np.asarray(value) >= 0:
        raise ValueError(f"`{name}` must be zero or more, but is {value}.")


def nonnegative(name: str, value: Any) -> Scalar:
    """A tolerance or the like, as an array so that a new value needs no new compile."""
    _check_scalar(name, value, (jnp.floating, jnp.integer), "a single real number")
    return as_array(name, value) if isinstance(value, jax.Array) else np.asarray(value, float)  # type: ignore[return-value]


def optional_damping(damping: Any) -> Scalar | None:
    """None for a plain zero, so that it costs nothing."""
    return (
        None
        if isinstance(damping, int | float) and damping == 0
        else nonnegative("damping", damping)
    )


def _whole(value: Any) -> Any:
    """A float such as 1e3 as the integer that it means."""
    if isinstance(value, float | np.floating) and value == np.floor(value):
        return int(np.clip(value, -(2**62), 2**62))
    return value


def step_limit(name: str, value: Any) -> Int[Array, ""]:
    if jax.export.is_symbolic_dim(value):
        return jnp.asarray(value, jnp.int32)
    value = _whole(value)
    _check_scalar(
        name,
        value,
        (jnp.integer, jnp.floating) if is_traced(value) else (jnp.integer,),
        "an integer",
    )
    if is_traced(value):
        most = (
            min(_MOST_STEPS, np.iinfo(value.dtype).max) if value.dtype.kind in "iu" else _MOST_STEPS
        )
        return jnp.minimum(value, most).astype(jnp.int32)
    return np.asarray(min(int(value), _MOST_STEPS), np.int32)  # type: ignore[return-value]


def static_count(name: str, value: Any, least: int = 0) -> int:
    """An integer that sets an array's size, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"`{name}` sets an array's size here, so pass a Python int, not a tracer.")
    value = _whole(value)
    _check_scalar(name, value, (jnp.integer,), "an integer")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, but is {value}.")
    return int(value)


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False (and static under jit), not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")
