"""Vecchia's approximation on scattered points: p(y) as a product over blocks of p(own | near).

A. V. Vecchia, Estimation and model identification for continuous spatial processes (1988).
M. L. Stein, Z. Chi and L. J. Welty, Approximating likelihoods for large spatial data sets (2004).

One Cholesky factor L of a block's covariance C, with the neighbours first, gives its term: the last
entries of L⁻¹y are the own points' standardised errors of prediction.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient, with_gradient_at_once
from cgjax._jax.transposition import linear_solve
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Scalar
from cgjax.gp.dense import HOPELESS, lower_factor
from cgjax.linear.logdet import Estimate
from cgjax.linear.solution import Solution
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.points import pairwise
from cgjax.operators.kernel_matrices.scattered import ScatteredMatrix

_SAMPLE = 256  # blocks, which give the information well enough to choose a step
_ROUNDING = 4  # In ε: the error of a conditional variance, as a share of the unconditional one.


def covariance(K: KernelMatrix, rows: Int[Array, " size"]) -> Float[Array, "size size"]:
    """Of these points. Each n among them gives a row of the identity."""
    X, real = K.X.at[rows].get(mode="clip"), rows < len(K.X)
    noise = K.noise.at[rows].get(mode="fill", fill_value=1)
    return jnp.where(real[:, None] & real[None], pairwise(K.k, X, X), 0) + jnp.diag(noise)


def entries(v: Float[Array, "n ..."], rows: Int[Array, " size"]) -> Float[Array, "size ..."]:
    return v.at[rows].get(mode="fill", fill_value=0)


def estimate(K: ScatteredMatrix, y: Float[Array, " n"]) -> Estimate:
    """log det K + yᵀK⁻¹y. The standard error is an estimate of what the approximation loses."""
    blocks, n = K.layout.blocks, len(y)
    order = jnp.arange(blocks.shape[1], dtype=blocks.dtype)

    def term(block: tuple) -> tuple[Scalar, Array]:
        rows, *data = block
        # Gathered first, so that a block's gradient is no larger than the block.
        part = KernelMatrix(K.k, data[0], data[1], None)
        own = jnp.where(rows < n, order, len(order))
        return with_gradient_at_once(
            Closure(lambda: _conditional(K.neighbors, covariance(part, own), data[2]))
        )

    data = (K.X.at[blocks].get(mode="clip"), entries(K.noise, blocks), entries(y, blocks))
    values, errors = lax.map(term, (blocks, *data))
    # The first blocks have all earlier points as neighbours, and so are exact.
    exact = K.neighbors // (len(order) - K.neighbors) + 1
    value, loss, rounding = values.sum(), errors[exact:, 0].sum(), errors[:, 1].sum()
    status = first_status(
        (~vec.all_finite(stop_gradient((K.diagonal(), y))), Status.NON_FINITE),
        (~jnp.isfinite(value), Status.NOT_POSITIVE_DEFINITE),
        (rounding > HOPELESS * n, Status.STAGNATED),
        otherwise=Status.CONVERGED,
    )
    # A loss of so much on average varies by its square root from one set of data to the next.
    stderr = jnp.sqrt(loss**2 + 4 * loss + rounding**2 / n)
    return Estimate(status, value, stderr, jnp.int32(0), jnp.zeros_like(stderr))


def _factored(count: int, C: Array, y: Array) -> tuple[Array, Array, tuple[Scalar, Array]]:
    """L, L⁻¹y, and the block's term with its errors from truncation and from rounding."""
    L = lower_factor(C)
    e, pivots = solve_triangular(L, y, lower=True), jnp.diag(L)[count:]
    value = jnp.sum(2 * jnp.log(pivots) + e[count:] ** 2)
    # What the farther half of the neighbours adds is about what all the other points would.
    far = slice(count // 2, count)
    shift = solve_triangular(L[count:, count:], matmul(L[count:, far], e[far]), lower=True)
    rounding = _ROUNDING * vec.epsilon(y) * jnp.sum(jnp.diag(C)[count:] / pivots**2)
    return L, e, (value, lax.stop_gradient(jnp.stack([jnp.sum(shift**2), rounding])))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _conditional(count: int, C: Array, y: Array) -> tuple[Scalar, Array]:
    """−2 log p(own | the first `count`), less its constant."""
    return _factored(count, C, y)[2]


@_conditional.defjvp
def _conditional_jvp(count: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # With B the own rows of L⁻¹, C⁻¹ less the neighbours' own inverse is BᵀB, which is of low rank.
    (L, e, result), (dC, dy) = _factored(count, *primals), tangents
    units = jnp.eye(len(e), len(e) - count, -count, dtype=e.dtype)
    near = e.at[count:].set(0)
    solved = solve_triangular(L, jnp.column_stack([units, near]), lower=True, trans=1)
    BT, near = solved[:, :-1], solved[:, -1]
    own = matmul(BT, e[count:])
    slopes = matmul(BT, BT.T) - jnp.outer(own, own + 2 * near)
    change = jnp.sum(slopes * dC) + 2 * jnp.sum(own * dy)
    return result, (change, jnp.zeros_like(result[1]))


def solve(K: ScatteredMatrix, y: Float[Array, " n"]) -> Solution:
    """The approximation to K⁻¹y: the sum over the blocks of C⁻¹y, less that of the neighbours."""
    count, blocks = K.neighbors, K.layout.blocks

    def inverse(C: Array, L: Array, y: Array) -> Array:
        def solver(_: Callable, v: Array) -> Array:
            return cho_solve((L, True), v)

        return linear_solve(lambda v: matmul(C, v), y, solver, solver, True)

    @jax.checkpoint
    def share(rows: Array, y: Array) -> Array:
        L = lower_factor(stop_gradient(C := covariance(K, rows)))
        near = inverse(C[:count, :count], L[:count, :count], y[:count])
        return inverse(C, L, y).at[:count].add(-near)

    shares = lax.map(lambda block: share(*block), (blocks, entries(y, blocks)))
    x = jnp.zeros_like(y).at[blocks].add(shares, mode="drop")
    return verdict(K, y, x)


def verdict(K: KernelMatrix, y: Array, x: Array) -> Solution:
    """For an `x` that direct solves have made of `y`."""
    status = first_status(
        (~vec.all_finite(stop_gradient((K.diagonal(), y))), Status.NON_FINITE),
        (~vec.all_finite(stop_gradient(x)), Status.NOT_POSITIVE_DEFINITE),
        otherwise=Status.CONVERGED,
    )
    zero = jnp.zeros((), y.dtype)
    return Solution(status, x, jnp.int32(0), zero, zero, zero)


def information(at: Callable, params: Float[Array, " p"]) -> Float[Array, "p p"]:
    """Fisher's, on average over the data, where `at(params)` gives the matrix and y."""

    def effects(params: Array) -> Array:
        K, y = at(params)
        count, blocks = K.neighbors, K.layout.blocks
        sample = blocks[:: -(-len(blocks) // _SAMPLE)]

        def effect(rows: Array) -> Array:
            C, part = covariance(K, rows), entries(y, rows)
            L = lower_factor(stop_gradient(C))
            # The own points' errors show the conditional variance, and the others its mean.
            e = solve_triangular(L, stop_gradient(part), lower=True).at[count:].multiply(0.5**0.5)
            weights = solve_triangular(L, e, lower=True, trans=1)
            return solve_triangular(L, matmul(C, weights) - part, lower=True)[count:]

        return lax.map(effect, sample).ravel() * (len(blocks) / len(sample)) ** 0.5

    V = jax.jacfwd(effects)(params)
    return matmul(V.T, V)
