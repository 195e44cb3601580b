"""The levels of a grid, and the symmetric V-cycle over them.

A level costs over a second to compile. So only the finest have a program of their own: one loop
runs all the rest, each in arrays of the size of the first, down to a grid that is inverted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cgjax._jax import placement, shards
from cgjax.core import vectors as vec
from cgjax.operators.base import matmul
from cgjax.preconditioners.entries import RELAXATION
from cgjax.preconditioners.grids import coarsest, stencil
from cgjax.preconditioners.grids.stencil import Stencil
from cgjax.preconditioners.grids.torus import Torus
from cgjax.preconditioners.grids.transfer import Transfer, interpolation

_LOOP_SHARE = 1.5  # The loop may work on so many times the cells that one device has of the finest,
_FEW_CELLS = 2**15  # or on so many in all, which take under a millisecond.
_INVERSE_SHARE = 20  # Inverting takes n³ steps. So many for each fine cell cost less than a cycle.
_ROUNDING = 4  # In ε: the error of a short sum.


class Level(NamedTuple):
    """Each array has a halo."""

    entries: Float[Array, "rows ..."]  # of the stencil
    smoother: Float[Array, "..."]
    weights: Float[Array, "rows ..."]  # of the interpolation

    def down(self, grid: Torus, b: Array) -> Array:
        r = grid.window(b) - Stencil(grid, self.entries).times(self.smoother * b)
        return Transfer(grid, self.weights).restrict(r)

    def up(self, grid: Torus, b: Array, correction: Array) -> Array:
        b, smoother = grid.window(b), grid.window(self.smoother)
        x = grid.with_halo(smoother * b + Transfer(grid, self.weights).prolong(correction))
        return grid.window(x) + smoother * (b - Stencil(grid, self.entries).times(x))


class Hierarchy(NamedTuple):
    fine: tuple[Level, ...]
    looped: Level  # stacked
    inverse: Float[Array, "n n"]


def _halved(grid: Torus, times: int) -> Torus:
    return _halved(grid.coarser(), times - 1) if times else grid


def plan(grid: Torus, num_devices: int) -> tuple[int, int]:
    """How many levels have their own program, and how many are in the loop."""
    count = 1
    while _halved(grid, count).num_cells ** 3 > _INVERSE_SHARE * grid.num_cells:
        count += 1
    allowed = _LOOP_SHARE * grid.num_cells / num_devices
    allowed = allowed if grid.pieces else max(allowed, _FEW_CELLS)
    own = 0
    while own < count - 1 and (count - own) * _halved(grid, own).num_cells > allowed:
        own += 1
    return own, count - own


def _coarsen(A: Stencil, periodic: Array) -> tuple[Level, Array]:
    """A level, and the entries of PᵀAP."""
    diagonal, others = A.row_sizes()
    size = jnp.maximum(diagonal, (diagonal + others) / RELAXATION)
    smoother = A.grid.with_halo(1 / jnp.where(size > 0, size, jnp.inf))
    P, coarse = interpolation(A), A.grid.coarser()

    def galerkin(v: Array) -> Array:
        u = P.prolong(v)
        # With ones kept exact, a singular operator stays exactly singular.
        u = jnp.where(jnp.abs(u - 1) < _ROUNDING * v.ndim * vec.epsilon(u), 1, u)
        return P.restrict(A.times(A.grid.with_halo(u)))

    like = coarse.window(P.weights, row=0)
    return Level(A.entries, smoother, P.weights), stencil.read(galerkin, like, coarse, periodic)


def build(A: Stencil, periodic: Bool[Array, " axes"], own: int, looped: int) -> Hierarchy:
    fine = []
    for _ in range(own):
        level, entries = _coarsen(A, periodic)
        fine.append(level)
        A = Stencil(coarse := A.grid.coarser(), coarse.with_halo(entries))
    grid, entries = Torus(A.grid.shape), A.entries
    if A.grid.pieces:
        entries = grid.with_halo(
            placement.replicated(entries)[:, *[slice(1, None)] * len(grid.shape)]
        )

    def shrink(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Level]:
        depth, entries = carry
        level, entries = _coarsen(Stencil(Torus(grid.shape, depth=depth), entries), periodic)
        return (depth + 1, Torus(grid.shape, depth=depth + 1).with_halo(entries)), level

    (_, entries), levels = lax.scan(shrink, (jnp.int32(0), entries), length=looped)
    return Hierarchy(tuple(fine), levels, coarsest.inverse(Stencil(_halved(grid, looped), entries)))


def cycle(grid: Torus, levels: Hierarchy, b: Array) -> Array:
    if not levels.fine:
        return _looped_cycle(Torus(grid.shape), levels, placement.replicated(b))
    (level, *rest), b = levels.fine, grid.with_halo(b)
    correction = cycle(grid.coarser(), levels._replace(fine=tuple(rest)), level.down(grid, b))
    return level.up(grid, b, correction)


def _looped_cycle(grid: Torus, levels: Hierarchy, b: Array) -> Array:
    def down(carry: tuple[Array, Array], level: Level) -> tuple[tuple[Array, Array], Array]:
        depth, b = carry
        r = level.down(Torus(grid.shape, depth=depth), b)
        return (depth + 1, Torus(grid.shape, depth=depth + 1).with_halo(r)), b

    def up(carry: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], None]:
        (depth, x), (level, b) = carry, step
        return (depth - 1, level.up(Torus(grid.shape, depth=depth - 1), b, x)), None

    b = shards.varying_like(grid.with_halo(b), levels)
    (depth, b), visited = lax.scan(down, (jnp.int32(0), b), levels.looped)
    last = _halved(grid, len(visited))
    x = matmul(levels.inverse, last.window(b).ravel()).reshape(last.shape)
    x = jnp.pad(x, [(0, n - m) for m, n in zip(last.shape, grid.shape, strict=True)])
    (_, x), _ = lax.scan(up, (depth, x), (levels.looped, visited), reverse=True)
    return placement.replicated(x)
