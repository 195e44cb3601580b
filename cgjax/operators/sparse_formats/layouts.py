"""Ways to lay out a sparse matrix so that a product is slices or gathers, and never a scatter.

Each layout keeps the values in one flat array of slots, with zeros in the padding.
"""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, UInt32

from cgjax._jax import fusion
from cgjax._jax.placement import gathered
from cgjax.core.arguments import as_array
from cgjax.core.vectors import promoted
from cgjax.operators.base import Operator, total
from cgjax.operators.sparse_formats.ordering import take

LANES = 4  # rows summed together: one waits for each addition, and more than eight run slower
MOST_UNROLLED = 20  # gathers in one expression: more take longer to compile and run no faster


class Diagonals(eqx.Module):
    """Slot (k, i) holds the entry (i, i + offsets[k])."""

    offsets: tuple[int, ...] = eqx.field(static=True)

    def multiply(self, values: Array, v: Array) -> Array:
        bands = values.reshape(len(self.offsets), -1)
        height = bands.shape[1]
        before, after = max(-self.offsets[0], 0), max(height + self.offsets[-1] - len(v), 0)
        if before or after:
            v = fusion.materialised(v, lambda v: jnp.pad(v, (before, after)))
        starts = (before + offset for offset in self.offsets)
        return total(bands[k] * v[start : start + height] for k, start in enumerate(starts))


class Groups(eqx.Module):
    """Rows of about one length are next to each other, and are padded to it.

    A long row is cut into pieces, so a short unrolled sum serves rows of every length. The slots
    take `lanes` rows at a time, and hold their first entries, then their second, and so on. If
    those rows are the unknowns of one node, as in elasticity, they share their columns.
    """

    columns: UInt32[Array, "terms #lanes"]
    lanes: int = eqx.field(static=True)
    groups: tuple[tuple[int, int, int], ...] = eqx.field(static=True)  # rows, pieces, width

    def multiply(self, values: Array, v: Array) -> Array:
        heights = [-(-rows // self.lanes) * pieces for rows, pieces, _ in self.groups]
        v = v if len(v) else jnp.zeros(1, v.dtype)  # The padding reads entry 0.
        widths = {width for *_, width in self.groups}

        def by_piece(v: Array) -> list[Array]:
            table, sums, end = values.reshape(-1, self.lanes), [], 0
            if len(widths) == 1:  # Then one sum serves all groups.
                return [row_sums(table, self.columns, v, slice(0, len(table), *widths))]
            for height, (*_, width) in zip(heights, self.groups, strict=True):
                start, end = end, end + height * width
                sums.append(row_sums(table, self.columns, v, slice(start, end, width)))
            return sums

        sums, parts, start = fusion.materialised(v, by_piece), [], 0
        for height, (rows, pieces, _) in zip(heights, self.groups, strict=True):
            part = slice(start, start + height, pieces)
            parts.append(_joined(sums[0], part).ravel()[:rows])
            sums, start = (sums, start + height) if len(widths) == 1 else (sums[1:], 0)
        return jnp.concatenate(parts)


def _terms(table: Array, part: slice) -> list[Array]:
    # Each straight from the table: XLA would copy a part that was cut out first.
    starts = (min(part.start + k, part.stop) for k in range(part.step))
    return [lax.slice_in_dim(table, start, part.stop, part.step) for start in starts]


def row_sums(values: Array, columns: Array, v: Array, part: slice) -> Array:
    """The products with `v` of the rows in this part of the tables. Its step is their width."""
    last = np.uint32(len(v) - 1)  # One bound here spares the two that XLA would check.

    def term(entries: Array, indices: Array) -> Array:
        # Gathered once and then broadcast, a shared entry of v is twice as slow.
        return lax.mul(entries, take(v, jnp.broadcast_to(lax.min(indices, last), entries.shape)))

    return total(map(term, _terms(values, part), _terms(columns, part)))


def _joined(sums: Array, part: slice) -> Array:
    """The sums of so many pieces as the part's step."""
    if part.step > MOST_UNROLLED:
        return sums[part.start : part.stop].reshape(-1, part.step, sums.shape[1]).sum(axis=1)
    return total(_terms(sums, part))


Layout: TypeAlias = Diagonals | Groups


class Packed(Operator):
    """A matrix in a layout. Its product has the rows in the layout's order."""

    layout: Layout
    values: Inexact[Array, " slots"]
    width: int = eqx.field(static=True)

    def __call__(self, v: Inexact[Array, "n ..."]) -> Inexact[Array, "m ..."]:
        v, n = gathered(as_array("v", v)), self.width
        if v.ndim not in (1, 2) or len(v) != n:
            raise ValueError(f"`v` must have shape ({n},) or ({n}, k), not {v.shape}.")
        if v.ndim == 2:
            return jax.vmap(self, 1, 1)(v)
        return self.layout.multiply(*promoted(self.values, v))
