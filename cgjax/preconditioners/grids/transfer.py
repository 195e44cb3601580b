"""Interpolation from every second cell of a grid, with weights that follow the operator.

J. E. Dendy, Black box multigrid (1982).

A cell's parity says on which axes its index is odd. With its stencil summed over the other axes,
it has only neighbours with fewer odd indices, and takes the value that satisfies its equation.
Each component of a field is interpolated from itself alone.
"""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cgjax.operators.base import total
from cgjax.preconditioners.grids import blocks
from cgjax.preconditioners.grids.stencil import Stencil
from cgjax.preconditioners.grids.torus import Offset, Torus

_LEAST_SHARE = 1e-9  # Of a diagonal link that always counts, for a stencil that has no others.


def _corners(parity: Offset) -> Iterator[Offset]:
    """The coarse cells round a fine one, counted from that at half its index."""
    return itertools.product(*(range(odd + 1) for odd in parity))


def _rows(ndim: int) -> dict[tuple[Offset, Offset], int]:
    pairs = ((parity, corner) for parity in _corners((1,) * ndim) for corner in _corners(parity))
    return {pair: row for row, pair in enumerate(pairs)}


class Transfer(eqx.Module):
    grid: Torus  # the fine one
    weights: Float[Array, "rows c ..."]  # on coarse cells with a halo, by parity and corner

    @jax.jit
    def prolong(self, x: Array) -> Array:
        coarse, rows = self.grid.coarser(), _rows(x.ndim - 1)
        halo = coarse.with_halo(x)

        def cells(parity: Offset) -> Array:
            if (axis := 1 + len(parity)) < x.ndim:
                pairs = jnp.stack([cells((*parity, 0)), cells((*parity, 1))], axis + 1)
                return lax.collapse(pairs, axis, axis + 2)
            return total(
                lax.mul(coarse.window(self.weights, row=rows[parity, k]), coarse.window(halo, k))
                for k in _corners(parity)
            )

        return lax.slice(cells(()), [0] * x.ndim, (len(x), *self.grid.shape))

    @jax.jit
    def restrict(self, r: Array) -> Array:
        """The transpose of `prolong`."""
        coarse, halo = self.grid.coarser(), self.grid.with_halo(r)

        def term(parity: Offset, corner: Offset, row: int) -> Array:
            start = [odd - 2 * k for odd, k in zip(parity, corner, strict=True)]
            weights = coarse.window(self.weights, [-k for k in corner], row)
            return lax.mul(weights, coarse.window(halo, start, stride=2))

        return total(term(*key, row) for key, row in _rows(r.ndim - 1).items())


def _uncoupled(A: Stencil) -> Stencil:
    """For each component a scalar stencil: the energy as it moves, and drags the others along.

    Components that are tightly coupled so get the same weights, and can still move together.
    """
    if A.num_components == 1:
        return A
    U = blocks.inverse_root(A.centre())
    inverse = blocks.product(blocks.transposed(U), U)
    own = blocks.diagonal(inverse)
    dragged = inverse / jnp.where(own > 0, own, jnp.inf)[None]

    def energy(w: Array) -> Array:
        return total(jnp.unstack(dragged * blocks.product(w, dragged)))

    # A pull towards another component does not tie a cell to zero.
    sums = blocks.schur_complements(A.row_sums())
    links = jax.vmap(energy)(A.grid.window(A.entries)[1:])
    return Stencil(A.grid, A.grid.with_halo(jnp.concatenate([sums[None], links])[:, :, None]))


def interpolation(A: Stencil) -> Transfer:
    A, coarse, ndim = _uncoupled(A), A.grid.coarser(), len(A.grid.shape)
    origin, *parities = _corners((1,) * ndim)
    found: dict[Offset, Array] = {}
    for parity in parities:
        found[parity] = _weights(A, parity, found)
    # The smoother is enough for a cell without links, whose diagonal may be in any units.
    links = A.links(stride=2, shape=coarse.shape).values()
    linked = total(lax.abs(blocks.diagonal(w)) for w in links) > 0
    rows = (lax.collapse(_part(w, origin, coarse.shape), 0, ndim) for w in found.values())
    weights = jnp.concatenate([linked[None].astype(A.entries.dtype), *rows])
    return Transfer(A.grid, coarse.with_halo(weights))


def _pulls(A: Stencil, parity: Offset, shape: tuple[int, ...]) -> tuple[dict[Offset, Array], Array]:
    """The links of these cells summed over the even axes, and the total of those along odd ones.

    Summing takes a diagonal neighbour to move with the one beside it. Two stiff regions with a
    thin gap between them do not, so such a link counts only as far as those two are linked.
    """

    def link(offset: Offset, start: Offset = parity) -> Array:
        # A positive entry is no reason for two cells to move together.
        w = blocks.diagonal(A.link(offset, start, stride=2, shape=shape))
        return lax.max(w, w.dtype.type(0))

    steps: dict[Offset, list[Array]] = {}
    along = []
    for offset in A.grid.neighbours:
        w, step = link(offset), tuple(s * odd for s, odd in zip(offset, parity, strict=True))
        if any(step):
            along.append(w)
        if any(step) and step != offset:
            beside = link(_plus(offset, step, -1), _plus(parity, step))
            w = lax.clamp(lax.mul(w, w.dtype.type(_LEAST_SHARE)), lax.add(beside, beside), w)
        steps.setdefault(step, []).append(w)
    return {step: total(terms) for step, terms in steps.items()}, total(along)


def _plus(a: Offset, b: Offset, sign: int = 1) -> Offset:
    return tuple(i + sign * j for i, j in zip(a, b, strict=True))


def _weights(A: Stencil, parity: Offset, known: dict[Offset, Array]) -> Array:
    """Of the cells of this parity, by corner. Along even axes, they go one past the last cell."""
    shape = tuple(n + 1 - odd for n, odd in zip(A.grid.coarser().shape, parity, strict=True))
    sums = blocks.diagonal(A.row_sums(parity, stride=2, shape=shape))
    zero, corner_axes = jnp.zeros_like(sums), range(len(shape))
    pulls, along = _pulls(A, parity, shape)
    # A cell with links only across these axes would otherwise be pinned to zero.
    spare = lax.select(along > 0, zero, pulls.pop((0,) * len(shape), zero))
    behind = tuple(-odd for odd in parity)  # The one neighbour that is never beyond an edge.
    pulls[behind] += spare
    diagonal = total(pulls.values()) * (1 + lax.max(sums, zero) / (along + spare))
    exists = diagonal > 0
    for axis in np.flatnonzero(parity).tolist():
        exists &= lax.broadcasted_iota(jnp.int32, sums.shape, axis + 1) < A.grid.sizes[axis] >> 1

    def through(step: Offset) -> Array:
        ahead = tuple(int(s > 0) for s in step)
        side = np.zeros([1 + abs(s) for s in step] + [1] * sums.ndim, sums.dtype)
        side[ahead] = 1
        pull = lax.mul(side, lax.expand_dims(pulls[step], corner_axes))
        theirs = tuple(odd - abs(s) for odd, s in zip(parity, step, strict=True))
        return lax.mul(pull, _part(known[theirs], ahead, shape)) if any(theirs) else pull

    full = (*(1 + odd for odd in parity), *sums.shape)
    mixed = total(jnp.broadcast_to(through(step), full) for step in pulls)
    return mixed / lax.expand_dims(jnp.where(exists, diagonal, jnp.inf), corner_axes)


def _part(weights: Array, start: Offset, shape: tuple[int, ...]) -> Array:
    lead = weights.shape[: -len(shape)]
    return lax.slice(weights, [0] * len(lead) + [*start], [*lead, *np.add(start, shape).tolist()])
