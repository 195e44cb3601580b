"""A kernel's inputs, checked, and its values at them."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgjax.core import arguments

Points = Float[Array, "n d"]
F = TypeVar("F", bound=Callable)


class Split(NamedTuple):
    """Points whose offset is too large for their dtype: each is `rounded` + `remainder`."""

    rounded: Points
    remainder: Points


Inputs: TypeAlias = Points | Split


class Marked(eqx.Module):
    """Points with a structure that was found on the host. They go wherever `X` goes."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int:
        return self.shape[0]

    @abc.abstractmethod
    def example(self) -> Array:
        """An array with the dtype of `X`."""

    @abc.abstractmethod
    def points(self, dtype: Any, beside: Inputs | None = None) -> Inputs: ...


def rounded(X: Inputs) -> Points:
    return X.rounded if isinstance(X, Split) else X


def takes_split(method: F) -> F:
    """Marks a `pairwise` that takes `Split` points too. One that overrides it does not."""
    method.takes_split = True  # type: ignore[attr-defined]
    return method


def can_take_split(k: Callable) -> bool:
    return hasattr(getattr(type(k), "pairwise", None), "takes_split")


def pairwise(k: Callable, X: Inputs, Z: Inputs) -> Float[Array, "n m"]:
    """k at every pair of rows. A kernel with a `pairwise` method is asked for all at once."""
    if not can_take_split(k):
        X, Z = rounded(X), rounded(Z)
    if hasattr(k, "pairwise"):
        return k.pairwise(X, Z).astype(rounded(X).dtype)
    return jax.vmap(lambda x: jax.vmap(lambda z: _entry(k, x, z))(Z))(X)


def pointwise(k: Callable, X: Points) -> Float[Array, " n"]:
    return jax.vmap(lambda x: _entry(k, x, x))(X)


def _entry(k: Callable, x: Array, z: Array) -> Array:
    try:
        return _number(k, x, z)
    except Exception as error:
        if x.shape != (1,):
            raise
        # A kernel for time series, such as tinygp's quasiseparable ones, takes two scalars.
        try:
            return _number(k, x[0], z[0])
        except Exception:
            raise error from None


def _number(k: Callable, x: Array, z: Array) -> Array:
    value = jnp.asarray(k(x, z))
    if value.size != 1:
        cure = " For one of tinygp's, pass its `.evaluate`." if hasattr(k, "evaluate") else ""
        raise ValueError(
            f"`kernel` must map two points of shape {x.shape} to one number, but returned shape "
            f"{value.shape}.{cure}"
        )
    return value.reshape(()).astype(x.dtype)


def check_kernel(k: Any) -> None:
    if isinstance(k, type):
        raise TypeError(f"`kernel` is a class. Pass an instance: `{k.__name__}()`.")
    if not callable(k):
        raise TypeError(f"`kernel` must be a function k(x, z), but is a {type(k).__name__}.")


def as_points(name: str, X: Any) -> Points:
    """`X` with one point a row, checked."""
    points = arguments.as_array(name, X)
    if points.size == 0:
        raise ValueError(
            f"`{name}` is empty: it has shape {points.shape}. Pass at least one point."
        )
    if points.ndim not in (1, 2):
        raise ValueError(f"`{name}` must have shape (n, d) or (n,), but has {points.shape}.")
    arguments.check_finite(name, points)
    return points.reshape(len(points), -1)


def as_noise(noise_variance: Any, n: int) -> Float[Array, "..."]:
    noise = arguments.as_array("noise_variance", noise_variance)
    if noise.shape not in ((), (n,), (n, 1)):
        raise ValueError(
            f"`noise_variance` must be one number or one for each of the {n} points, but has "
            f"shape {noise.shape}."
        )
    arguments.check_finite("noise_variance", noise, least=0)
    return noise.reshape(noise.shape[:1])
