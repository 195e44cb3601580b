"""A symmetric operator that couples each cell to its neighbours, read by coloured probes.

A. R. Curtis, M. J. D. Powell and J. K. Reid, On the estimation of sparse Jacobian matrices (1974).
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cgjax._jax import fusion, loops
from cgjax._jax.placement import spec, split_as
from cgjax._jax.transforms import any_in_batch
from cgjax.operators.base import total
from cgjax.preconditioners.grids import blocks
from cgjax.preconditioners.grids.torus import Offset, Torus


class Stencil(eqx.Module):
    """(Ax)ᵢ = sᵢxᵢ + Σⱼ wᵢⱼ(xᵢ − xⱼ), where s and w are c × c for a field of c components.

    In this form a rounded weight leaves the row sum s alone. The least eigenvalues depend on s,
    which may be far under the rounding error of the diagonal.
    """

    grid: Torus
    entries: Float[Array, "rows c c ..."]  # with a halo: s, then w for each of the grid's offsets
    has_corners: Bool[Array, ""] | None = None  # If false, only links along an axis are read.

    @property
    def num_components(self) -> int:
        return self.entries.shape[1]

    def row_sums(self, start: Offset = (), **window: Any) -> Float[Array, "c c ..."]:
        return self.grid.window(self.entries, start, 0, **window)

    def link(self, offset: Offset, start: Offset = (), **window: Any) -> Float[Array, "c c ..."]:
        """The weights towards one neighbour, in a window of the grid.

        Both ends of a link read the one stored block, so the operator is exactly symmetric.
        """
        stored = self.grid.offsets
        if offset in stored:
            return self.grid.window(self.entries, start, 1 + stored.index(offset), **window)
        other_end = np.add(start or 0, offset).tolist()
        return blocks.transposed(self.link(tuple(-s for s in offset), other_end, **window))

    def links(self, **window: Any) -> dict[Offset, Float[Array, "c c ..."]]:
        return {offset: self.link(offset, **window) for offset in self.grid.neighbours}

    @jax.jit  # So that it is traced once for each level.
    def times(self, halo: Array) -> Array:
        """The product with a field that has its halo."""

        def product(most_axes: int) -> Array:
            v = self.grid.window(halo)
            flows = (
                blocks.times(self.link(offset), lax.sub(v, self.grid.window(halo, offset)))
                for offset in self.grid.neighbours
                if np.count_nonzero(offset) <= most_axes
            )
            return total([blocks.times(self.row_sums(), v), *flows])

        if self.has_corners is None:
            return product(3)
        return lax.cond(self.has_corners, lambda: product(3), lambda: product(1))

    def noting_corners(self) -> "Stencil":
        """In 3-D most stencils have 7 of the 27 points. In 2-D, to skip corners gains nothing."""
        if len(self.grid.shape) < 3:
            return self
        corners = np.array([False, *(np.count_nonzero(step) > 1 for step in self.grid.offsets)])
        used = jnp.any(self.entries != 0, range(1, self.entries.ndim))
        return Stencil(self.grid, self.entries, any_in_batch(jnp.any(used & corners)))

    def centre(self) -> Float[Array, "c c ..."]:
        """The blocks on the diagonal."""
        return total([self.row_sums(), *self.links().values()])

    def row_sizes(self) -> Float[Array, "c ..."]:
        """The sum of the magnitudes in each row."""
        return total(map(lax.abs, [self.centre(), *self.links().values()])).sum(1)


def read(
    product: Callable[[Array], Array], like: Array, grid: Torus, periodic: Bool[Array, " axes"]
) -> Float[Array, "rows c c ..."]:
    """A stencil's entries, without a halo: from products with ones, and with each colour."""
    colours, count = grid.colours(periodic, [(0,) * len(grid.shape), *grid.offsets])
    colours = split_as(colours, None, *spec(like)[1:], beside=like)[:, None, None]
    rows = lax.broadcasted_iota(jnp.int32, (len(colours), *[1] * (like.ndim + 1)), 0)
    components = lax.broadcasted_iota(jnp.int32, (len(like), *[1] * len(grid.shape)), 0)

    def probe(number: Array, entries: Array) -> Array:
        k, column = lax.div(number, np.int32(len(like))), lax.rem(number, np.int32(len(like)))
        lit, chosen = colours == (k - 1).astype(colours.dtype), components == column
        image = product(((lit[0, 0] | (k == 0)) & chosen).astype(like.dtype))
        links = fusion.materialised(image, lax.neg)[None, :, None]
        wanted = ((lit & (rows > 0)) | (rows + k == 0)) & chosen[None, None]
        return jnp.where(wanted, jnp.where(rows > 0, 1, -1).astype(like.dtype) * links, entries)

    # Zeros, which are split as `like` is.
    blank = jnp.broadcast_to(like[:, None], (len(colours), len(like), *like.shape))
    return loops.repeat((count + 1) * len(like), probe, jnp.where(False, blank, 0))


def survey(product: Callable[[Array], Array], noise: Array) -> tuple[Bool[Array, " axes"], Array]:
    """Which axes are periodic, and the product with `noise`. Knowing that saves colours."""
    axes = jnp.arange(noise.ndim - 1, dtype=jnp.int32)

    def face(axis: Array, last: bool) -> Array:
        planes = (
            (axis == a) & (lax.broadcasted_iota(jnp.int32, noise.shape, a + 1) == (n - 1) * last)
            for a, n in enumerate(noise.shape[1:])
        )
        return functools.reduce(lax.bitwise_or, planes)

    def probe(axis: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        image = product(jnp.where(face(axis, False) | (axis == len(axes)), noise, 0))
        return found[0] | ((axes == axis) & jnp.any(face(axis, True) & (image != 0))), image

    return loops.repeat(len(axes) + 1, probe, (axes < 0, noise))
