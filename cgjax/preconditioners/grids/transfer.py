"""Interpolation from every second cell of a grid, with weights that follow the operator.

J. E. Dendy, Black box multigrid (1982).

A cell's parity says on which axes its index is odd. With its stencil summed over the other axes,
it has only neighbours with fewer odd indices, and takes the value that satisfies its equation.
"""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cgjax.operators.base import total
from cgjax.preconditioners.grids.stencil import Stencil
from cgjax.preconditioners.grids.torus import Offset, Torus


def _corners(parity: Offset) -> Iterator[Offset]:
    """The coarse cells round a fine one, counted from that at half its index."""
    return itertools.product(*(range(odd + 1) for odd in parity))


def _rows(ndim: int) -> dict[tuple[Offset, Offset], int]:
    pairs = ((parity, corner) for parity in _corners((1,) * ndim) for corner in _corners(parity))
    return {pair: row for row, pair in enumerate(pairs)}


class Transfer(eqx.Module):
    grid: Torus  # the fine one
    weights: Float[Array, "rows ..."]  # on coarse cells with a halo, by parity and corner

    def prolong(self, x: Array) -> Array:
        coarse, rows = self.grid.coarser(), _rows(x.ndim)
        halo = coarse.with_halo(x)

        def cells(parity: Offset) -> Array:
            if (axis := len(parity)) < x.ndim:
                pairs = jnp.stack([cells((*parity, 0)), cells((*parity, 1))], axis + 1)
                return lax.collapse(pairs, axis, axis + 2)
            return total(
                lax.mul(coarse.window(self.weights, row=rows[parity, k]), coarse.window(halo, k))
                for k in _corners(parity)
            )

        return lax.slice(cells(()), [0] * x.ndim, self.grid.shape)

    def restrict(self, r: Array) -> Array:
        """The transpose of `prolong`."""
        coarse, halo = self.grid.coarser(), self.grid.with_halo(r)

        def term(parity: Offset, corner: Offset, row: int) -> Array:
            start = [odd - 2 * k for odd, k in zip(parity, corner, strict=True)]
            weights = coarse.window(self.weights, [-k for k in corner], row)
            return lax.mul(weights, coarse.window(halo, start, stride=2))

        return total(term(*key, row) for key, row in _rows(r.ndim).items())


def interpolation(A: Stencil) -> Transfer:
    coarse, ndim = A.grid.coarser(), len(A.grid.shape)
    origin, *parities = _corners((1,) * ndim)
    found: dict[Offset, Array] = {}
    for parity in parities:
        found[parity] = _weights(A, parity, found)
    # The smoother solves a cell without links, whose diagonal may be in any units.
    _, links = A.window(stride=2, shape=coarse.shape)
    linked = total(map(lax.abs, links.values())) > 0
    rows = (lax.collapse(_part(w, origin, coarse.shape), 0, ndim) for w in found.values())
    weights = jnp.concatenate([linked[None].astype(A.entries.dtype), *rows])
    return Transfer(A.grid, coarse.with_halo(weights))


def _weights(A: Stencil, parity: Offset, known: dict[Offset, Array]) -> Array:
    """Of the cells of this parity, by corner. Along even axes, they go one past the last cell."""
    shape = tuple(n + 1 - odd for n, odd in zip(A.grid.coarser().shape, parity, strict=True))
    sums, links = A.window(parity, stride=2, shape=shape)
    zero, corner_axes = jnp.zeros_like(sums), range(len(shape))
    steps: dict[Offset, list[Array]] = {}
    for offset, w in links.items():
        # A positive entry is no reason for two cells to move together.
        step = tuple(s * odd for s, odd in zip(offset, parity, strict=True))
        steps.setdefault(step, []).append(lax.max(w, zero))
    pulls = {step: total(terms) for step, terms in steps.items()}
    across, along = pulls.pop((0,) * len(shape), zero), total(pulls.values())
    # A cell with links only across these axes would otherwise be pinned to zero.
    spare = lax.select(along > 0, zero, across)
    diagonal = total([along, spare, lax.max(sums, zero)])
    exists, share = diagonal > 0, spare / len(pulls)
    for axis in np.flatnonzero(parity).tolist():
        exists &= lax.broadcasted_iota(jnp.int32, shape, axis) < A.grid.sizes[axis] >> 1

    def through(step: Offset) -> Array:
        ahead = tuple(int(s > 0) for s in step)
        side = np.zeros([1 + abs(s) for s in step] + [1] * len(step), sums.dtype)
        side[ahead] = 1
        pull = lax.mul(side, lax.expand_dims(lax.add(pulls[step], share), corner_axes))
        theirs = tuple(odd - abs(s) for odd, s in zip(parity, step, strict=True))
        return lax.mul(pull, _part(known[theirs], ahead, shape)) if any(theirs) else pull

    full = (*(1 + odd for odd in parity), *shape)
    mixed = total(jnp.broadcast_to(through(step), full) for step in pulls)
    return mixed / lax.expand_dims(jnp.where(exists, diagonal, jnp.inf), corner_axes)


def _part(weights: Array, start: Offset, shape: tuple[int, ...]) -> Array:
    corners = weights.shape[: len(shape)]
    return lax.slice(
        weights, [0] * len(shape) + [*start], [*corners, *np.add(start, shape).tolist()]
    )
