"""Inputs with a large offset, such as years, latitudes and timestamps in float32.

What rounding takes off each point is found on the host in float64, and kept. A stationary kernel
subtracts the rounded parts and the remainders apart, so the offset cancels exactly.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cgjax._jax.cache import compiled
from cgjax._jax.placement import gathered
from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax.core import arguments
from cgjax.operators.kernel_matrices.points import Inputs, Points, Split, pairwise, rounded

# Standardised data stays under both, and so takes the plain and quicker path.
_OF_SPREAD = 1e-5
_OF_SPACING = 1e-3
_HARMLESS = 1e-3  # The largest change in the kernel, relative to its peak, that rounding may cause.
_SAMPLE = 128  # Rows on which that is tried.


def keep_offset(X: Any, points: Points, beside: Inputs | None = None) -> Inputs:
    """`points`, which is the user's `X` rounded, with the remainders if they could matter.

    They always do `beside` other points that have them.
    """
    remainder = np.zeros(points.shape, points.dtype)
    if is_traced(X):
        whole = jnp.asarray(X).reshape(points.shape)
        if whole.dtype.kind in "iu" and whole.dtype.itemsize >= 4 >= points.dtype.itemsize:
            return Split(points, (whole - points.astype(whole.dtype)).astype(points.dtype))
    elif points.dtype.itemsize < 8 and getattr(X, "is_fully_addressable", True):
        exact = arguments.on_host(X).astype(float).reshape(points.shape)
        remainder = exact - exact.astype(points.dtype)
        known = beside is not None and not is_traced(beside)
        others = np.asarray(rounded(beside)).astype(float) if known else exact[:0]  # type: ignore[arg-type]
        if any(map(_matters, np.abs(remainder).T, np.vstack([exact, others]).T)):
            return Split(points, arguments.as_array("X", remainder.astype(points.dtype)))
    return (
        Split(points, jnp.asarray(remainder, points.dtype)) if isinstance(beside, Split) else points
    )


def _matters(errors: np.ndarray, column: np.ndarray) -> bool:
    if not errors.any() or not len(gaps := np.diff(np.unique(column))):
        return False
    return errors.max() > _OF_SPREAD * column.std() or errors.mean() > _OF_SPACING * np.median(gaps)


def alike(X: Inputs, like: Inputs) -> Inputs:
    """`X`, split if `like` is."""
    return (
        Split(X, jnp.zeros_like(X)) if isinstance(like, Split) and not isinstance(X, Split) else X
    )


def centred(X: Inputs, origin: Inputs) -> Points:
    """`X` less the first point of `origin`, with what rounding took off both."""
    pairs = zip(*map(jax.tree.leaves, (alike(X, origin), alike(origin, X))), strict=True)
    return sum(u - first[:1] for u, first in pairs)  # type: ignore[return-value]


def on_host(X: Inputs) -> np.ndarray:
    """In float64, as the user gave them."""
    return np.array(jax.tree.leaves(X), float).sum(axis=0)


def checked(name: str, k: Callable, X: Inputs, Z: Inputs) -> Inputs:
    """`X`, unless a part of `k` that sees only rounded points would feel the rounding."""
    if not isinstance(X, Split):
        return X
    change = compiled(_sensitivity, *stop_gradient((k, *gathered((X, alike(Z, X))))))
    if is_traced(change):
        return X._replace(rounded=jnp.where(change > _HARMLESS, jnp.nan, X.rounded))
    if change > _HARMLESS:
        raise ValueError(
            f"`{name}` has a large offset, and rounding it to {X.rounded.dtype} would change this "
            f"kernel by {change:.2g} of its size. Subtract the offset first, enable float64, or "
            "use the stationary kernels of `cgjax.gp`, which lose nothing."
        )
    return X


def _sensitivity(k: Callable, X: Split, Z: Split) -> Array:
    X = jax.tree.map(lambda u: u[:: -(-len(u) // _SAMPLE)], X)
    # The same points, rounded the other way.
    other = jnp.nextafter(X.rounded, jnp.where(X.remainder > 0, jnp.inf, -jnp.inf))
    other = jnp.where(X.remainder == 0, X.rounded, other)
    Z = jax.tree.map(lambda x, z: jnp.vstack([x, z]), X, Z)
    values = pairwise(k, X, Z)
    change = pairwise(k, Split(other, X.remainder - (other - X.rounded)), Z) - values
    return jnp.abs(change).max() / jnp.abs(values).max()


def joined(X: Inputs) -> Points:
    """One array, with any remainders as further columns, for the functions below."""
    return jnp.hstack(X) if isinstance(X, Split) else X


def kernel_on(k: Callable, X: Inputs) -> Callable:
    return _JoinedKernel(k) if isinstance(X, Split) else k


def mean_on(mean: Any, X: Inputs) -> Any:
    return _JoinedMean(mean) if isinstance(X, Split) and callable(mean) else mean


class _JoinedKernel(eqx.Module):
    k: Callable

    def pairwise(self, X: Points, Z: Points) -> Float[Array, "n m"]:
        return pairwise(self.k, *(Split(*jnp.hsplit(u, 2)) for u in (X, Z)))

    def __call__(self, x: Array, z: Array) -> Float[Array, ""]:
        return self.pairwise(x[None], z[None])[0, 0]


class _JoinedMean(eqx.Module):
    mean: Callable

    def __call__(self, x: Array) -> Array:
        x, remainder = jnp.split(x, 2)
        slope = jax.grad(lambda x: jnp.sum(self.mean(x)).astype(x.dtype))(x)
        return jnp.asarray(self.mean(x), x.dtype) + jnp.sum(slope * remainder)
