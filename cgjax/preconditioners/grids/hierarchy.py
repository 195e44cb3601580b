"""The levels of a grid, and the symmetric V-cycle over them.

A level costs about a second to compile. So only the finest have a program of their own: one loop
runs all the rest, each in arrays of the size of the first, down to a grid that is factored.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cgjax._jax import loops, placement, shards
from cgjax.core import vectors as vec
from cgjax.preconditioners.grids import blocks, coarsest, smoother, stencil
from cgjax.preconditioners.grids.stencil import Stencil
from cgjax.preconditioners.grids.torus import Torus
from cgjax.preconditioners.grids.transfer import Transfer, interpolation

_LOOP_SHARE = 0.6  # The loop may work on so many times the cells that one device has of the finest,
_FEW_CELLS = 2**15  # or on so many in all, which take under a millisecond.
# A coarse grid cannot tell small features apart, so the last is as large as is cheap to factor.
_FACTOR_SHARE = 64  # That is so many steps for each entry of the finest stencil,
_FEW_STEPS = 2**18  # or so many in all.
_SMALL_BLOCK = 32  # A smaller one takes as long.
_ROUNDING = 4  # In ε: the error of a short sum.


class Level(NamedTuple):
    entries: Float[Array, "rows c c ..."]  # of the stencil, with a halo
    scaling: Float[Array, "c c ..."]  # of the smoother
    weights: Float[Array, "rows c ..."]  # of the interpolation, with a halo
    has_corners: Array | None = None

    def _smooth(self, grid: Torus, b: Array, x: Array, first: int, num_sweeps: Array) -> Array:
        def sweep(k: Array, x: Array) -> Array:
            halo = grid.with_halo(x)
            r = b - Stencil(grid, self.entries, self.has_corners).times(halo)
            length = smoother.step_length(first + k, num_sweeps, b)
            return grid.window(halo) + length * blocks.times(self.scaling, r)

        return loops.repeat(num_sweeps - first, sweep, x)

    def down(self, grid: Torus, b: Array, num_sweeps: Array) -> tuple[Array, Array]:
        """A smoothed solution, and its residual on the next grid."""
        x = smoother.step_length(0, num_sweeps, b) * blocks.times(self.scaling, b)
        x = self._smooth(grid, b, x, 1, num_sweeps)
        r = b - Stencil(grid, self.entries, self.has_corners).times(grid.with_halo(x))
        return x, Transfer(grid, self.weights).restrict(r)

    def up(self, grid: Torus, b: Array, x: Array, correction: Array, num_sweeps: Array) -> Array:
        x += Transfer(grid, self.weights).prolong(correction)
        return self._smooth(grid, b, x, 0, num_sweeps)


class Hierarchy(NamedTuple):
    fine: tuple[Level, ...]
    looped: Level | None  # stacked
    last: coarsest.Factor
    num_sweeps: Int[Array, ""]


def _halved(grid: Torus, times: int) -> Torus:
    return _halved(grid.coarser(), times - 1) if times else grid


def plan(grid: Torus, num_components: int, num_devices: int) -> tuple[int, int]:
    """How many levels have their own program, and how many are in the loop."""

    def factoring(depth: int) -> int:
        count, size = coarsest.block_shape((num_components, *_halved(grid, depth).shape))
        return count * max(size, _SMALL_BLOCK) ** 3

    num_entries = (1 + len(grid.offsets)) * num_components**2 * grid.num_cells
    count = 1
    while factoring(count) > max(_FACTOR_SHARE * num_entries, _FEW_STEPS):
        count += 1
    allowed = _LOOP_SHARE * grid.num_cells / num_devices
    allowed = allowed if grid.pieces else max(allowed, _FEW_CELLS)
    own = 0
    while (count - own) * _halved(grid, own).num_cells > allowed:
        own += 1
    return own, count - own


def _coarsen(A: Stencil, periodic: Array) -> tuple[Level, Array]:
    """A level, and the entries of PᵀAP."""
    P, coarse = interpolation(A), A.grid.coarser()

    def galerkin(v: Array) -> Array:
        u = P.prolong(v)
        # With ones kept exact, a singular operator stays exactly singular.
        u = jnp.where(jnp.abs(u - 1) < _ROUNDING * len(coarse.shape) * vec.epsilon(u), 1, u)
        return P.restrict(A.times(A.grid.with_halo(u)))

    entries = stencil.read(galerkin, coarse.window(P.weights, row=0), coarse, periodic)
    return Level(A.entries, smoother.scaling(A), P.weights, A.has_corners), entries


def build(A: Stencil, periodic: Bool[Array, " axes"], own: int, looped: int) -> Hierarchy:
    fine: list[Level] = []
    num_sweeps = smoother.num_sweeps(A)
    for _ in range(own):
        level, entries = _coarsen(A if fine else A.noting_corners(), periodic)
        fine.append(level)
        A = Stencil(coarse := A.grid.coarser(), coarse.with_halo(entries))
    grid, entries = Torus(A.grid.shape), A.entries
    if A.grid.pieces:
        entries = grid.with_halo(grid.window(placement.replicated(entries)))
    if not looped:
        return Hierarchy(tuple(fine), None, coarsest.factor(Stencil(grid, entries)), num_sweeps)

    def shrink(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Level]:
        depth, entries = carry
        level, entries = _coarsen(Stencil(Torus(grid.shape, depth=depth), entries), periodic)
        return (depth + 1, Torus(grid.shape, depth=depth + 1).with_halo(entries)), level

    (_, entries), levels = lax.scan(shrink, (jnp.int32(0), entries), length=looped)
    last = coarsest.factor(Stencil(_halved(grid, looped), entries))
    return Hierarchy(tuple(fine), levels, last, num_sweeps)


def cycle(grid: Torus, levels: Hierarchy, b: Array) -> Array:
    if not levels.fine:
        return _looped_cycle(Torus(grid.shape), levels, placement.replicated(b))
    level, *rest = levels.fine
    x, r = level.down(grid, b, levels.num_sweeps)
    correction = cycle(grid.coarser(), levels._replace(fine=tuple(rest)), r)
    return level.up(grid, b, x, correction, levels.num_sweeps)


def _looped_cycle(grid: Torus, levels: Hierarchy, b: Array) -> Array:
    if levels.looped is None:
        return placement.replicated(levels.last.solve(b))

    def padded(x: Array) -> Array:
        return jnp.pad(x, [(0, n - m) for m, n in zip(x.shape, b.shape, strict=True)])

    def down(carry: tuple[Array, Array], level: Level) -> tuple[tuple[Array, Array], tuple]:
        depth, b = carry
        x, r = level.down(Torus(grid.shape, depth=depth), b, levels.num_sweeps)
        return (depth + 1, padded(r)), (b, x)

    def up(carry: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], None]:
        (depth, correction), (level, (b, x)) = carry, step
        x = level.up(Torus(grid.shape, depth=depth - 1), b, x, correction, levels.num_sweeps)
        return (depth - 1, x), None

    start = jnp.int32(0), shards.varying_like(b, levels)
    (depth, r), visited = lax.scan(down, start, levels.looped)
    last = _halved(grid, len(levels.looped.entries))
    x = levels.last.solve(lax.slice(r, [0] * r.ndim, (len(r), *last.shape)))
    (_, x), _ = lax.scan(up, (depth, padded(x)), (levels.looped, visited), reverse=True)
    return placement.replicated(x)
