"""A kernel matrix as an operator, stored or computed block by block."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int

from cgjax._jax import loops, placement, shards
from cgjax._jax.cache import compiled
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import is_plain_function
from cgjax.core import arguments
from cgjax.core.vectors import promoted
from cgjax.operators.base import Matrix, matmul, on_diagonal
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.points import Inputs, Points, pairwise, pointwise

MEMORY_BUDGET = 2**31
_BLOCK = 512  # A square block of this side, and its temporaries, stay in a CPU's cache.
_ENTRIES = 6_000_000  # at once. A kernel's backward pass may hold 35 arrays of that size.


class KernelMatrix(Matrix):
    """K + diag(noise). Only the blocks on and below the diagonal are ever computed."""

    k: Callable
    X: Points
    noise: Float[Array, " n"]
    stored: Float[Array, "padded padded"] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.X),) * 2

    def diagonal(self) -> Float[Array, " n"]:
        return pointwise(self.k, self.X) + self.noise

    def rows(self, indices: Int[Array, " m"]) -> Float[Array, "m n"]:
        def of(points: Points) -> Array:
            return pairwise(self.k, points, self.X)

        points, n = self.X[indices], len(self.X)
        if len(points) * n <= _ENTRIES:
            return of(points) + on_diagonal(indices, self.noise)
        block = loops.in_batches(jax.checkpoint(of), points, max(_BLOCK**2 // n, 1))
        return block + on_diagonal(indices, self.noise)

    def covariances(self, indices: Int[Array, " m"]) -> Float[Array, "m n"]:
        """Rows without the noise, read from memory if they are there."""
        if self.stored is None:
            return pairwise(self.k, self.X[indices], self.X)
        return self.stored[indices, : len(self.X)]

    def __call__(self, v: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        v = arguments.as_array("v", v)
        if v.ndim == 2:
            return jax.vmap(self, 1, 1)(v)
        n, (v, noise) = len(self.X), promoted(placement.gathered(v), self.noise)
        pieces = _blocks(v, "constant")
        if self.stored is not None:
            return matmul(self.stored, pieces.reshape(-1))[:n] + noise * v

        def shares(i: Array, j: Array, compute: Callable[[], Array]) -> tuple[Array, Array]:
            block = compute()
            return (
                matmul(block, pieces[j]),
                matmul(jnp.where(i == j, 0, pieces[i]), block),
            )

        def add(total: Array, pair: tuple[Array, Array], i: Array, j: Array) -> Array:
            return total.at[i].add(pair[0]).at[j].add(pair[1])

        return self._sweep(shares, add, jnp.zeros_like(pieces)).reshape(-1)[:n] + noise * v

    def _sweep(self, use: Callable, gather: Callable, total: Array) -> Array:
        X = _blocks(self.X, "edge")

        @jax.checkpoint  # The backward pass computes each block again, and keeps none.
        def visit(i: Array, j: Array) -> Any:
            return use(i, j, lambda: pairwise(self.k, X[i], X[j]))

        pairs = tuple(index.astype(np.int32) for index in np.tril_indices(len(X)))
        total = shards.varying_like(total, self)
        return lax.scan(lambda total, ij: (gather(total, visit(*ij), *ij), None), total, pairs)[0]

    def store(self, memory_budget: int) -> "KernelMatrix":
        """The same operator, with its entries held in memory if they fit in so many bytes."""
        count, side = _layout(len(self.X))
        if (count * side) ** 2 * self.X.dtype.itemsize > memory_budget:
            return self

        def both_ways(i: Array, j: Array, compute: Callable[[], Array]) -> tuple[Array, Array]:
            return (block := compute()), block.T

        def place(total: Array, pair: tuple[Array, Array], i: Array, j: Array) -> Array:
            total = lax.dynamic_update_slice(total, pair[1], (j * side, i * side))
            return lax.dynamic_update_slice(total, pair[0], (i * side, j * side))

        empty = jnp.zeros((count * side,) * 2, self.X.dtype)
        return dataclasses.replace(self, stored=self._sweep(both_ways, place, empty))


class SplitKernelMatrix(KernelMatrix):
    """Each device of a mesh computes, or stores, its own rows. All of them hold `X` whole."""

    sharding: NamedSharding = eqx.field(static=True)

    def __call__(self, v: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        # A sharding without devices means something only in compiled code.
        return compiled(_times, self, arguments.as_array("v", v))

    def _own_rows(self) -> Points:
        padding = -len(self.X) % placement.num_shards(self.sharding)
        return placement.constrained(jnp.pad(self.X, ((0, padding), (0, 0)), "edge"), self.sharding)

    def _columns(self, rows: Points, Z: Points) -> Array:
        return placement.constrained(pairwise(self.k, rows, Z), self.sharding)

    def store(self, memory_budget: int) -> "KernelMatrix":
        rows, blocks = self._own_rows(), _blocks(self.X, "edge")
        count, side, _ = blocks.shape
        size = len(rows) * count * side * self.X.dtype.itemsize
        if size > memory_budget * placement.num_shards(self.sharding):
            return self

        def place(j: Array, total: Array) -> Array:
            block = self._columns(rows, blocks[j])
            return lax.dynamic_update_slice_in_dim(total, block, j * side, axis=1)

        empty = jnp.broadcast_to(jnp.zeros_like(rows[:, :1]), (len(rows), count * side))
        stored = lax.fori_loop(0, count, place, placement.constrained(empty, self.sharding))
        return dataclasses.replace(self, stored=stored)


def _times(K: SplitKernelMatrix, v: Array) -> Array:
    whole, noise = promoted(placement.gathered(v), K.noise)
    pieces = _blocks(whole, "constant")
    if K.stored is not None:
        total = matmul(K.stored, pieces.reshape(-1, *v.shape[1:]))
    else:
        rows = K._own_rows()
        share = jax.checkpoint(lambda Z, piece: matmul(K._columns(rows, Z), piece))
        zero = jnp.zeros((len(rows), *v.shape[1:]), pieces.dtype)
        start = placement.constrained(zero, K.sharding)
        blocks = (_blocks(K.X, "edge"), pieces)
        total = lax.scan(lambda total, pair: (total + share(*pair), None), start, blocks)[0]
    product = placement.gathered(total)[: len(v)] + noise.reshape(-1, *[1] * (v.ndim - 1)) * whole
    return placement.placed_like(product, v)


def _blocks(x: Array, padding: str) -> Array:
    """The rows of `x` in equal blocks, along a new first axis."""
    count, side = _layout(len(x))
    widths = [(0, count * side - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, widths, padding).reshape(count, side, *x.shape[1:])


def _layout(n: int) -> tuple[int, int]:
    """The number of blocks along a side, and their size."""
    count = -(-n // _BLOCK)
    return count, -(-n // count)


def kernel_matrix(k: Callable, X: Inputs, noise: Array) -> KernelMatrix:
    """The operator, not stored, from checked arguments."""
    k, X = offsets.kernel_on(k, X), offsets.joined(X)
    sharding = placement.row_sharding(X)
    X, noise = placement.gathered((X, noise))
    X = shards.varying_like(X, k, noise)
    if is_plain_function(k):
        k = Closure(k, X[0], X[0])
    # A negative value that was traced must not pass, even if K outweighs it.
    noise = jnp.where(noise >= 0, noise, jnp.nan).astype(X.dtype)
    fields = (k, X, jnp.broadcast_to(noise, len(X)), None)
    return KernelMatrix(*fields) if sharding is None else SplitKernelMatrix(*fields, sharding)
