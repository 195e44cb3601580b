"""Eigenvectors of MA from CG's directions, in a window of fixed size and with no further products.

As in eigCG, a full window is folded into its Ritz vectors while CG runs on: A. Stathopoulos and
K. Orginos, Computing and deflating eigenvalues while solving multiple right hand side linear
systems with an application to quantum chromodynamics (2010). Ours are harmonic Ritz vectors, from
the true Gram matrix, so that directions which have lost their conjugacy give no eigenvector twice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from cgjax._jax import loops
from cgjax.core import stacks
from cgjax.core import vectors as vec
from cgjax.core.stacks import Geometry, Stack
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.subspace import rayleigh_ritz

_ROOM = 4  # In `size`: that many vectors from each end, and as many new ones again.


class Basis(NamedTuple):
    """Vectors z with their images: stacks, or one of each."""

    z: Vector
    Az: Vector
    MAz: Vector  # None without a preconditioner


class Window(NamedTuple):
    rows: Basis  # zero from `used` on
    used: Int[Array, ""]

    @classmethod
    def holding(cls, kept: Basis, size: int) -> "Window":
        count = stacks.length(kept)
        blank = stacks.zeros(_ROOM * size - count, jax.tree.map(lambda u: u[0], kept))
        return cls(stacks.joined(kept, blank), jnp.int32(count))

    @property
    def size(self) -> int:
        return stacks.length(self.rows) // _ROOM

    def extended(self, new: Basis, wanted: Flag, geometry: Geometry) -> "Window":
        """With one more vector if that is `wanted`, and with room for the next."""
        rows = jax.tree.map(lambda rows, u: rows.at[self.used].set(u), self.rows, new)

        def fold(window: Window) -> Window:
            spectrum = _spectrum(window.rows, geometry)
            ends = spectrum.ends(self.size, 2 * self.size)
            return Window.holding(stacks.combined(ends, window.rows), self.size)

        window = Window(rows, self.used + wanted.astype(jnp.int32))
        return loops.in_place_if(window.used == _ROOM * self.size, fold, window)

    def best(self, geometry: Geometry) -> tuple[Stack, Stack, Scalar]:
        """The vectors whose removal leaves the least condition number, their images, and the
        geometric middle of what is left.
        """
        spectrum = _spectrum(self.rows, geometry)
        values, first, last = spectrum.values, spectrum.first, len(spectrum.values) - 1
        floor = vec.epsilon(self.rows) * values[last]
        small = jnp.arange(self.size + 1, dtype=jnp.int32)
        lows, highs = (
            jnp.maximum(values[jnp.clip(index, first, last)], floor)
            for index in (first + small, last - self.size + small)
        )
        choice = jnp.argmin(vec.ratio(highs, lows, lows > 0)).astype(jnp.int32)
        W, AW = stacks.combined(spectrum.ends(choice, self.size), self.rows[:2])
        middle = jnp.sqrt(jnp.abs(lows[choice])) * jnp.sqrt(jnp.abs(highs[choice]))
        return W, AW, jnp.where(values[last] > 0, middle, 0)


class _Spectrum(NamedTuple):
    values: Float[Array, " k"]  # rising
    coefficients: Inexact[Array, "k k"]  # of the Ritz vectors, in rows
    first: Int[Array, ""]  # those before it stand for empty or dependent rows

    def ends(self, small: Int[Array, ""] | int, count: int) -> Inexact[Array, "count k"]:
        """So many vectors, `small` of them from the low end and the rest from the high."""
        place, offset = jnp.arange(count, dtype=jnp.int32), len(self.values) - count
        index = jnp.where(place < small, self.first + place, offset + place)
        exists = jnp.where(place < small, index < offset + small, index >= self.first)
        return jnp.where(exists[:, None], self.coefficients[jnp.minimum(index, offset + place)], 0)


def _spectrum(rows: Basis, geometry: Geometry) -> _Spectrum:
    """Rayleigh–Ritz for MA, which is Hermitian in the inner product of A."""
    F = geometry.inner(rows.Az, rows.Az if rows.MAz is None else rows.MAz)
    return _Spectrum(*rayleigh_ritz(geometry.inner(rows.z, rows.Az), F))
