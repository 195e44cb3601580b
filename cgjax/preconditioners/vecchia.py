"""A low-rank part, and a sparse inverse Cholesky factor of what it leaves.

A. V. Vecchia, Estimation and model identification for continuous spatial processes (1988).
E. Kaminetz and R. J. Webber, Everything is Vecchia (arXiv 2603.05709).

Row i of the factor B regresses point i on its nearest earlier neighbours. The low-rank part LᵀL is
that of the kernel without its noise, and P = LᵀL + (BᵀB)⁻¹ = B⁻¹(I + GᵀG)B⁻ᵀ with G = LBᵀ.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cgjax._jax import fusion, loops, shards
from cgjax._jax.transforms import any_in_batch, stop_gradient
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar
from cgjax.operators.base import Whitener, matmul, total
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.neighbors import Pattern, nearest
from cgjax.operators.kernel_matrices.points import pairwise, pointwise
from cgjax.preconditioners.cholesky import levelled, partial_cholesky
from cgjax.preconditioners.low_rank import LowRank

_ROWS = 128  # At a time, so that their blocks stay in a CPU's cache.
_JITTER = 4  # In ε for each term of a block's entries: the least noise that outweighs rounding.
# The mean fall in the log-variance that pays for the neighbours, less so many times the part due
# to the farther half. They pay on data with up to four dimensions that matter, and not with six.
_WORTHWHILE, _TAIL = 0.25, 12
_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Vecchia(Whitener):
    pattern: Pattern
    weights: Float[Array, "n m+1"]  # B's entries for the neighbours, and then its diagonal
    inner: LowRank | None  # I + GᵀG
    used: Bool[Array, ""] | None  # whether the neighbours are, if that was left to the data

    def _unless_diagonal(self, full: Callable[[], Array], diagonal: Array) -> Array:
        return full() if self.used is None else loops.cond(self.used, full, diagonal)

    def _sparse(self, v: Array) -> Array:
        """Bv."""
        full = functools.partial(_by_columns, self.weights, self.pattern.neighbors, v)
        return self._unless_diagonal(full, self.weights[:, -1] * v)

    def _sparse_transposed(self, v: Array) -> Array:
        def full() -> Array:
            shares = self.weights[:, :-1] * v[:, None]
            return own.at[self.pattern.neighbors].add(shares, **_IN_BOUNDS)

        return self._unless_diagonal(full, own := self.weights[:, -1] * v)

    def _sparse_solve(self, b: Array) -> Array:
        """B⁻¹b, by forward substitution in dense blocks."""
        order, size = self.pattern.order, min(_ROWS, len(b))
        position, slots = _positions(order), jnp.arange(size, dtype=order.dtype)[:, None]

        def substitute(block: Array, x: Array) -> Array:
            # The last block may overlap the one before, so what is known there is left out.
            first = jnp.minimum(block * size, len(b) - size)
            rows = lax.dynamic_slice_in_dim(order, first, size)
            weights, places = self.weights[rows], position[self.pattern.neighbors[rows]]
            known = jnp.sum(jnp.where(places < first, weights[:, :-1], 0) * x[places], axis=1)
            inside = jnp.where(places < first, size, places - first)
            lower = jnp.diag(weights[:, -1]).at[slots, inside].add(weights[:, :-1], mode="drop")
            new = solve_triangular(lower, b[rows] - known, lower=True)
            return lax.dynamic_update_slice_in_dim(x, new, first, 0)

        def full() -> Array:
            return loops.repeat(-(-len(b) // size), substitute, jnp.zeros_like(b))[position]

        return self._unless_diagonal(full, b / self.weights[:, -1])

    def _whiten(self, v: Array, adjoint: bool) -> Array:
        if adjoint:
            return self._sparse_transposed(v if self.inner is None else self.inner._whiten(v, True))
        v = self._sparse(v)
        return v if self.inner is None else self.inner._whiten(v, False)

    def _energy(self, z: Array) -> Scalar:
        fixed = stop_gradient(self)
        a = z if fixed.inner is None else fixed.inner._whiten(z, True)
        s = fixed._sparse_solve(a if fixed.inner is None else fixed.inner._forward(a))
        own = self.weights[:, -1] * s

        def full() -> Array:  # One gather: this runs once, and its derivative is quick to compile.
            near = s.at[self.pattern.neighbors].get(**_IN_BOUNDS)
            return own + jnp.sum(self.weights[:, :-1] * near, axis=1)

        inner = 0 if self.inner is None else self.inner._energy(z)
        return inner - 2 * vec.dot(a, self._unless_diagonal(full, own))

    def least_eigenvalue(self, noise: Array) -> Scalar | float:
        """A lower bound for P⁻¹K, if K has this noise and P was built from it."""
        if self.used is None or self.inner is None:
            return 0.0
        return jnp.where(
            self.used, 0, self.inner.least_eigenvalue(noise * self.weights[:, -1] ** 2)
        )

    def logdet(self) -> Scalar:
        sparse = -2 * jnp.log(self.weights[:, -1]).sum()
        return sparse if self.inner is None else sparse + self.inner.logdet()


@jax.jit
def _by_columns(weights: Array, neighbors: Array, v: Array) -> Array:
    """Bv. Outlined from what follows, XLA fuses these gathers into one pass."""

    def product(v: Array) -> Array:
        pairs = zip(weights.T[:-1], neighbors.T, strict=True)
        return total([weights[:, -1] * v, *(w * v.at[i].get(**_IN_BOUNDS) for w, i in pairs)])

    return fusion.outlined(product)(v)


def _positions(order: Int[Array, " n"]) -> Int[Array, " n"]:
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))


def vecchia(K: KernelMatrix, pattern: Pattern) -> Vecchia:
    """On a given pattern and with no low-rank part. It has first derivatives in what `K` holds."""
    none = jnp.zeros((len(K.X), 0), K.X.dtype)
    return Vecchia(pattern, _regress(K, none, _indices(K), pattern.neighbors)[0], None, None)


def vecchia_of_rest(
    K: KernelMatrix, stored: KernelMatrix, rank: int, count: int, optional: bool, key: PRNGKeyArray
) -> Vecchia:
    """With a low-rank part, and `count` neighbours found in `stored`, a constant copy of `K`.

    If they are `optional`, a trial on a few points decides whether they are worth their cost.
    """
    order_key, pivot_key = jax.random.split(key)
    L, index = partial_cholesky(K, K.noise, rank, pivot_key), _indices(K)
    order = jnp.argsort(jax.random.bits(order_key, index.shape, jnp.uint32)).astype(jnp.int32)

    def search(rows: Array) -> Array:
        return _earlier(stored, _positions(order), rows, count)

    def regressed() -> tuple:
        weights, G = _regress(K, L.T, index, neighbors := search(index))
        return neighbors, weights, G.T

    if optional:
        trial, scale = order[:: -(-len(order) // _ROWS)], lax.rsqrt(levelled(K, K.noise, L))
        used = any_in_batch(_are_worthwhile(*stop_gradient((K, L)), trial, search(trial)))
        own = jnp.broadcast_to(index[:, None], (len(index), count))
        plain = own, jnp.pad(scale[:, None], ((0, 0), (count, 0))), L * scale[None]
        neighbors, weights, G = loops.cond(used, regressed, plain)
    else:
        used, (neighbors, weights, G) = None, regressed()
    return Vecchia(Pattern(order, neighbors), weights, LowRank(G, jnp.ones_like(K.noise)), used)


def _are_worthwhile(K: KernelMatrix, L: Array, rows: Array, neighbors: Array) -> Flag:
    """Whether these neighbours explain much that L leaves, and the nearer half most of that."""
    nearer = neighbors.at[:, neighbors.shape[1] // 2 :].set(rows[:, None])
    weights = _regress(K, L.T, jnp.tile(rows, 2), jnp.vstack([nearer, neighbors]))[0][:, -1]
    left = K.diagonal()[rows] - jnp.sum(L[:, rows] ** 2, axis=0)
    half, whole = jnp.log(jnp.maximum(left[None] * weights.reshape(2, -1) ** 2, 1)).mean(axis=1)
    return whole - _TAIL * (whole - half) > _WORTHWHILE


def _indices(K: KernelMatrix) -> Int[Array, " n"]:
    return shards.varying_like(jnp.arange(len(K.X), dtype=jnp.int32), K)


def _earlier(K: KernelMatrix, position: Array, rows: Array, count: int) -> Int[Array, "rows count"]:
    diagonal = pointwise(K.k, K.X)

    def one(i: Array, row: Array) -> Array:
        found = nearest(row, diagonal[i], diagonal, count, position < position[i])
        return jnp.where(position[found] < position[i], found, i)

    return loops.in_batches(lambda i: jax.vmap(one)(i, K.covariances(i)), rows, _ROWS)


def _regress(K: KernelMatrix, L: Float[Array, "n rank"], rows: Array, neighbors: Array) -> tuple:
    """These rows of B, and of Gᵀ."""
    rank, count = L.shape[1], neighbors.shape[1]
    least = _JITTER * (rank + count) * vec.epsilon(K.X) * stop_gradient(K.diagonal())
    noise, identity = jnp.maximum(K.noise, least), jnp.eye(count + 1, dtype=bool)

    def one(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        i, points = pair[0], jnp.append(pair[1], pair[0])
        real = (points != i) | identity[-1]
        X, low = K.X[points], L[points]
        block = pairwise(K.k, X, X) - (matmul(low, low.T) if rank else 0)
        block = jnp.where(real[:, None] & real[None], block, 0)
        weights = _last_row_of_inverse_factor(block + jnp.where(identity, noise[points][None], 0))
        return weights, matmul(weights, low)

    return loops.in_batches(jax.checkpoint(jax.vmap(one)), (rows, neighbors), _ROWS)


def _factored(C: Array) -> tuple[Array, Array]:
    """The Cholesky factor and the last row of its inverse. Where it fails, the diagonal serves."""
    lower = lax.linalg.cholesky(C, symmetrize_input=False)
    lower = jnp.where(lower[-1, -1] > 0, lower, jnp.diag(jnp.sqrt(jnp.abs(jnp.diag(C)))))
    last = jnp.zeros_like(C[0]).at[-1].set(1)
    return lower, solve_triangular(lower, last, lower=True, trans=1)


@jax.custom_jvp
def _last_row_of_inverse_factor(C: Array) -> Array:
    return _factored(C)[1]


@_last_row_of_inverse_factor.defjvp
def _last_row_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The row is C⁻¹e, normalised. That takes two triangular solves, where Cholesky's rule is cubic.
    lower, row = _factored(*primals)
    change = jnp.sum(tangents[0] * row[None], axis=1)
    return row, row * (jnp.sum(row * change) / 2) - cho_solve((lower, True), change)
