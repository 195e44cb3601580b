"""A symmetric operator that couples each cell to its neighbours, read by coloured probes.

A. R. Curtis, M. J. D. Powell and J. K. Reid, On the estimation of sparse Jacobian matrices (1974).
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cgjax._jax import fusion, loops
from cgjax._jax.placement import spec, split_as
from cgjax.operators.base import total
from cgjax.preconditioners.grids.torus import Offset, Torus


class Stencil(eqx.Module):
    """(Ax)ᵢ = sᵢxᵢ + Σⱼ wᵢⱼ(xᵢ − xⱼ).

    In this form a rounded weight leaves the row sum s alone. The least eigenvalues depend on s,
    which may be far under the rounding error of the diagonal.
    """

    grid: Torus
    entries: Float[Array, "rows ..."]  # with a halo: s, and then w for each of the grid's offsets

    def window(self, start: Offset = (), **options: Any) -> tuple[Array, dict[Offset, Array]]:
        """The row sums of a window of the grid, and the weights towards each neighbour.

        Both ends of a link read the one stored number, so the operator is exactly symmetric.
        """
        weights, start = {}, start or (0,) * len(self.grid.shape)
        for row, ahead in enumerate(self.grid.offsets, start=1):
            other_end = np.subtract(start, ahead).tolist()
            weights[ahead] = self.grid.window(self.entries, start, row, **options)
            weights[tuple(-s for s in ahead)] = self.grid.window(
                self.entries, other_end, row, **options
            )
        return self.grid.window(self.entries, start, 0, **options), weights

    def times(self, halo: Array) -> Array:
        """The product with a vector that has its halo."""
        (sums, weights), v = self.window(), self.grid.window(halo)
        flows = (lax.mul(w, lax.sub(v, self.grid.window(halo, o))) for o, w in weights.items())
        return total([lax.mul(sums, v), *flows])

    def row_sizes(self) -> tuple[Array, Array]:
        """The magnitudes of the diagonal, and the sums of those off it."""
        sums, weights = self.window()
        return lax.abs(total([sums, *weights.values()])), total(map(lax.abs, weights.values()))


def read(
    product: Callable[[Array], Array], like: Array, grid: Torus, periodic: Bool[Array, " axes"]
) -> Float[Array, "rows ..."]:
    """A stencil's entries, without a halo: from the product with ones, and with each colour."""
    colours, count = grid.colours(periodic, [(0,) * like.ndim, *grid.offsets])

    colours = split_as(colours, None, *spec(like), beside=like)
    rows = lax.broadcasted_iota(jnp.int32, (len(colours), *[1] * like.ndim), 0)

    def probe(k: Array, entries: Array) -> Array:
        lit = colours == (k - 1).astype(colours.dtype)
        links = fusion.materialised(product((lit[0] | (k == 0)).astype(like.dtype)), lax.neg)[None]
        wanted = (lit & (rows > 0)) | (rows + k == 0)
        return jnp.where(wanted, jnp.where(rows > 0, 1, -1).astype(like.dtype) * links, entries)

    blank = jnp.where(
        False, jnp.broadcast_to(like, colours.shape), 0
    )  # Zeros, which are split as `like` is.
    return loops.repeat(count + 1, probe, blank)


def survey(product: Callable[[Array], Array], noise: Array) -> tuple[Bool[Array, " axes"], Array]:
    """Which axes are periodic, and the product with `noise`. Knowing that saves colours."""
    axes = jnp.arange(noise.ndim, dtype=jnp.int32)

    def face(axis: Array, last: bool) -> Array:
        planes = (
            (axis == a) & (lax.broadcasted_iota(jnp.int32, noise.shape, a) == (n - 1) * last)
            for a, n in enumerate(noise.shape)
        )
        return functools.reduce(lax.bitwise_or, planes)

    def probe(axis: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        image = product(jnp.where(face(axis, False) | (axis == noise.ndim), noise, 0))
        return found[0] | ((axes == axis) & jnp.any(face(axis, True) & (image != 0))), image

    return loops.repeat(noise.ndim + 1, probe, (axes < 0, noise))
