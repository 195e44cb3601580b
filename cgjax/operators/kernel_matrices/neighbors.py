"""Nearest points, in the distance that a kernel induces: k(x, x) + k(z, z) − 2k(x, z).

That distance follows lengthscales, periods and feature maps, and needs only the kernel's values.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int


class Pattern(NamedTuple):
    """An order of the points, and for each point some that come before it."""

    order: Int[Array, " n"]
    neighbors: Int[Array, "n m"]  # Where there are too few, the point itself fills the row.


def nearest(
    row: Float[Array, " n"],
    own: Float[Array, ""],
    diagonal: Float[Array, " n"],
    count: int,
    allowed: Bool[Array, " n"] | bool = True,
) -> Int[Array, " count"]:
    """The points nearest to x, given k(x, ·), k(x, x) and each k(z, z). Allowed ones come first."""
    # Only in float32 does XLA select without sorting. Logarithms would cost more than the kernel.
    closeness = (2 * row - (own + diagonal)) / jnp.maximum(own, diagonal.max())
    return lax.top_k(jnp.where(allowed, closeness.astype(jnp.float32), -jnp.inf), count)[1]


def nearest_on_host(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """By a k-d tree in Euclidean distance, where there are too many pairs to look at them all."""
    from scipy.spatial import KDTree  # Slow to import.

    found = KDTree(points).query(queries, count, workers=-1)[1]
    return found.reshape(len(queries), count).astype(np.int32)


def earlier_on_host(points: np.ndarray, count: int) -> Pattern:
    """A pattern in a random order, whose early points tie far parts of the data together."""
    n, start = len(points), 0
    order, neighbors = np.random.default_rng(0).permutation(n), np.empty((n, count), int)
    neighbors[:] = np.arange(n)[:, None]
    while start < n:
        # Of the nearest 3/2·count among a quarter more points, nearly always `count` are earlier.
        stop = min(n, max(count, start + start // 4 + 1))
        ahead = points[order[:stop]]
        found = nearest_on_host(ahead, ahead[start:], min(stop, 3 * count // 2))
        own = np.arange(start, stop)[:, None]
        first = np.argsort(found >= own, axis=1, kind="stable")[:, :count]
        found = np.minimum(np.take_along_axis(found, first, axis=1), own)
        neighbors[order[start:stop], : found.shape[1]] = order[found]
        start = stop
    return Pattern(order, neighbors)  # type: ignore[arg-type]
