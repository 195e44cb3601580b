"""The cells of an array as a grid whose edges wrap round.

Under `jit` only the coefficients tell whether an edge is periodic, so every edge is treated as if
it were. Across one that is not, the couplings are zero.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from cgjax._jax import fusion

Offset: TypeAlias = tuple[int, ...]
_OFF_THE_EDGE = -2  # In place of a colour.
_HALO = 4  # One cell before, and three after: interpolation looks past the next coarse cell.


class Torus(eqx.Module):
    """Arrays of this `shape`, whose first corner holds the grid after `depth` halvings.

    A traced depth lets one program serve grids of several sizes.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    pieces: tuple[int, ...] = eqx.field(static=True, default=())  # of each axis, over devices
    depth: Int[Array, ""] | None = None

    @property
    def offsets(self) -> list[Offset]:
        """Of one of each pair of opposite neighbours."""
        return self.neighbours[: 3 ** len(self.shape) // 2]

    @property
    def neighbours(self) -> list[Offset]:
        return [step for step in itertools.product((1, 0, -1), repeat=len(self.shape)) if any(step)]

    @property
    def sizes(self) -> list:
        return [self._halved(np.int32(n)) for n in self.shape]

    def _halved(self, n: Any) -> Any:
        return n if self.depth is None else ((n - 1) >> self.depth) + 1

    def coarser(self) -> "Torus":
        """The cells whose indices are all even."""
        return Torus(tuple((n + 1) // 2 for n in self.shape), self.pieces, self.depth)

    @jax.jit
    def with_halo(self, x: Array) -> Array:
        """The grid in `x`, continued beyond its edges. Its axes are the last of `x`."""
        lead = x.shape[: x.ndim - len(self.shape)]
        if self.pieces:
            # Devices can pass slices to their neighbours, but cannot share a gather. And JAX
            # splits only an axis that divides evenly.
            ends = zip(self.shape, self.pieces, strict=True)
            widths = [(1, _HALO - 1 + -(n + _HALO) % p) for n, p in ends]
            return jnp.pad(x, [(0, 0)] * len(lead) + widths, "wrap")

        def gather(x: Array) -> Array:
            shape = (*lead, *(n + _HALO for n in self.shape))
            dtype = jnp.int32 if x.size < 2**31 else jnp.int64
            flat = jnp.zeros((1,) * x.ndim, dtype)
            for axis, size in enumerate([None] * len(lead) + self.sizes):
                i = _indices(shape, axis)
                if size is not None:
                    i = lax.min(_wrapped(i - 1, size), size - 1)
                flat = flat * x.shape[axis] + i.astype(dtype)
            return x.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)

        # One kernel, where `pad` compiles to two for each axis.
        return fusion.materialised(x, gather)

    def window(
        self,
        halo: Array,
        start: Sequence[int] = (),
        row: int | None = None,
        stride: int = 1,
        shape: Sequence[int] = (),
    ) -> Array:
        """From an array with a halo, or one `row` of it, the cells from `start` on."""
        lead = halo.shape[: halo.ndim - len(self.shape)]
        first = [1 + s for s in start or [0] * len(self.shape)]
        ends = [s + (n - 1) * stride + 1 for s, n in zip(first, shape or self.shape, strict=True)]
        first, ends = [0] * len(lead) + first, [*lead, *ends]
        strides = [1] * len(lead) + [stride] * len(self.shape)
        if row is None:
            return lax.slice(halo, first, ends, strides)
        return lax.squeeze(lax.slice(halo, [row, *first[1:]], [row + 1, *ends[1:]], strides), [0])

    def colours(
        self, periodic: Bool[Array, " axes"], offsets: Sequence[Offset]
    ) -> tuple[Int[Array, "offsets ..."], Int[Array, ""]]:
        """Numbers for the cells such that none sees one twice, and how many there are.

        Row k holds the colour of each cell's neighbour at offset k.
        """
        size = self._halved(np.array(self.shape, np.int32).reshape(-1, 1, 1))
        wraps = periodic.reshape(-1, 1, 1) & (size > 2)  # Or else both ways lead to one cell.
        # A ring is cut into runs of three, after none, one or two runs of four. Five is one run.
        head = jnp.where(wraps, 4 * (size % 3), 0)
        run = jnp.where(size == 5, np.int32(5), 4)
        counts = jnp.minimum(size, jnp.where(head > 0, run, 3)).ravel()
        i: Any = np.array(offsets, np.int32).T[..., None] + _indices((1, 1, max(self.shape)), 2)
        outside, i = ~wraps & ((i < 0) | (i >= size)), _wrapped(i, size)
        lines = lax.rem(jnp.where(i < head, i, i - head), jnp.where(i < head, run, 3))
        lines = jnp.where(outside, _OFF_THE_EDGE * 5 ** len(self.shape), lines)
        colour, count = jnp.int32(0), jnp.int32(1)
        for axis, n in enumerate(self.shape):
            others = [a + 1 for a in range(len(self.shape)) if a != axis]
            colour += count * jnp.expand_dims(lines[axis, :, :n], others)
            count *= counts[axis]
        return jnp.maximum(colour, _OFF_THE_EDGE).astype(jnp.int8), count

    @property
    def num_cells(self) -> int:
        return math.prod(self.shape)


def _indices(shape: Sequence[int], axis: int) -> Array:
    return lax.broadcasted_iota(
        jnp.int32, [n if a == axis else 1 for a, n in enumerate(shape)], axis
    )


def _wrapped(i: Array, size: Any) -> Array:
    return jnp.where(i < 0, i + size, jnp.where(i < size, i, i - size))
