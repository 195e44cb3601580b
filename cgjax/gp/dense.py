"""Cholesky factors, for the problems that are too small for CG to win."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from cgjax._jax import loops
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient
from cgjax._jax.transposition import linear_solve
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, Scalar
from cgjax.linear.controls import Settings
from cgjax.linear.logdet import Estimate, with_derivative
from cgjax.linear.solution import Solution
from cgjax.operators.base import Operator, matmul
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.points import pairwise

_GROWTH = 16  # of the shift, from one try to the next
_ROUNDING_SHIFT = 64  # In ε·trace. A matrix that needs more is indefinite, not just singular.
_NEGLIGIBLE = 1e-4  # nats for each point: a rounding error below this is reported as none
HOPELESS = 0.1  # and one above this, as a failure
_AT_ONCE = 2000  # points. Blocks halve the work and bound the temporaries, but take more compiling.
_TEMPORARIES = 128  # in the gradient of a kernel, at most. Three terms on eight inputs have 35.
_SPLIT = 768  # An inverse larger than this is quicker by blocks.


class Cholesky(Operator):
    """The inverse of A + shift·I, where the shift is zero unless the factorisation needs it."""

    lower: Float[Array, "n n"]
    shift: Scalar  # relative to the trace

    def __call__(self, v: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        return cho_solve((self.lower, True), v)

    def whiten(self, v: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        return solve_triangular(self.lower, v, lower=True)

    @property
    def definite(self) -> Flag:
        return self.shift <= _ROUNDING_SHIFT * vec.epsilon(self.lower)


def entries(K: KernelMatrix) -> Float[Array, "n n"]:
    if (n := len(K.X)) <= _AT_ONCE:
        return pairwise(K.k, K.X, K.X) + jnp.diag(K.noise)
    return K.store(sys.maxsize).stored[:n, :n] + jnp.diag(K.noise)  # type: ignore[index]


def lower_factor(A: Array) -> Array:
    # LAPACK reads by columns, and so takes the transpose with no copy.
    return lax.linalg.cholesky(A.T, symmetrize_input=False)


@jax.custom_jvp
def cholesky(A: Float[Array, "n n"]) -> Cholesky:
    """A shift only adds noise, so it can only raise a predictive variance."""
    trace, identity = jnp.abs(jnp.diag(A)).sum(), jnp.eye(len(A), dtype=bool)
    trace = jnp.where(trace == 0, 1, trace)

    def failed(carry: tuple) -> Flag:
        factor, shift = carry
        return (shift == 0) | (
            ~(factor.lower[-1, -1] > 0) & (shift < _GROWTH) & jnp.isfinite(trace)
        )

    def attempt(carry: tuple) -> tuple:
        shift = carry[1]
        factor = Cholesky(lower_factor(jnp.where(identity, A + shift * trace, A)), shift)
        return factor, jnp.maximum(_GROWTH * shift, 4 * vec.epsilon(A) / len(A) ** 0.5)

    zero = jnp.zeros_like(trace)
    return loops.while_loop(failed, attempt, (Cholesky(jnp.zeros_like(A), zero), zero))[0]


@cholesky.defjvp
def _cholesky_jvp(primals: tuple, tangents: tuple) -> tuple[Cholesky, Cholesky]:
    return _with_tangent(cholesky(*primals), tangents[0])


@jax.custom_jvp
def as_factor_of(A: Float[Array, "n n"], factor: Cholesky) -> Cholesky:
    """`cholesky(A)`, when that is known already. Only a derivative needs `A` to be computed."""
    return factor


@as_factor_of.defjvp
def _as_factor_jvp(primals: tuple, tangents: tuple) -> tuple[Cholesky, Cholesky]:
    return _with_tangent(as_factor_of(*primals), tangents[0])


def _with_tangent(factor: Cholesky, dA: Array) -> tuple[Cholesky, Cholesky]:
    inner = factor.whiten(factor.whiten(dA).T)
    change = matmul(factor.lower, jnp.tril(inner) - jnp.diag(jnp.diag(inner)) / 2)
    return factor, Cholesky(change, jnp.zeros_like(factor.shift))


def solve(K: KernelMatrix, y: Float[Array, " n"], settings: Settings) -> tuple[Solution, Cholesky]:
    """K⁻¹y, judged by its true residual as any solve is, and the factor without derivatives."""
    fixed, b = entries(stop_gradient(K)), stop_gradient(y)
    factor, eps = cholesky(fixed), vec.epsilon(y)

    def refined(_: Any, v: Array) -> Array:
        return (x := factor(v)) + factor(v - matmul(fixed, x))

    x = linear_solve(K, y, refined, refined, True)
    norm, size = vec.norm(b - matmul(fixed, stop_gradient(x))), vec.norm(b)
    tolerance = settings.rtol * size
    floor = _ROUNDING_SHIFT * eps * jnp.trace(fixed) * vec.norm(stop_gradient(x))
    assert settings.floor_cap is not None
    cap = jnp.minimum(settings.floor_cap, jnp.where(factor.shift == 0, 1, eps ** (1 / 3)))
    floor = jnp.minimum(floor, cap * size)
    status = first_status(
        (~jnp.isfinite(norm), Status.NON_FINITE),
        (~factor.definite, Status.NOT_POSITIVE_DEFINITE),
        ((norm <= tolerance) | (settings.by_default & (norm <= floor)), Status.CONVERGED),
        otherwise=Status.STAGNATED,
    )
    return Solution(status, x, jnp.int32(0), norm, tolerance, norm / size), factor


def exactly(
    K: KernelMatrix, y: Float[Array, " n"], memory_budget: int
) -> tuple[Estimate, Array, Cholesky]:
    """log det K + yᵀK⁻¹y with its first derivatives; and, with none, K⁻¹y and the factor."""
    A, fixed, n = entries(stop_gradient(K)), stop_gradient(y), len(y)
    factor = Cholesky(lower_factor(A), jnp.zeros((), A.dtype))
    weights, pivots = factor(fixed), jnp.diag(factor.lower)
    value = 2 * jnp.log(pivots).sum() + vec.dot(fixed, weights)

    rounding = _rounding(factor, jnp.diag(A), weights)
    status = first_status(
        (~(jnp.isfinite(A).all() & jnp.isfinite(fixed).all()), Status.NON_FINITE),
        (~(pivots[-1] > 0), Status.NOT_POSITIVE_DEFINITE),
        (~jnp.isfinite(value), Status.NON_FINITE),
        (rounding > HOPELESS * jnp.maximum(n, vec.dot(fixed, weights)), Status.STAGNATED),
        otherwise=Status.CONVERGED,
    )
    stderr = jnp.where(rounding < _NEGLIGIBLE * n, 0, rounding)

    def surrogate(solved: tuple[Array, Array]) -> Scalar:
        lower, weights = solved
        slopes = _inverse(lower) - jnp.outer(weights, weights)
        total = _weighted_sum(K, slopes, memory_budget) + vec.dot(jnp.diag(slopes), K.noise)
        return total + 2 * vec.dot(weights, y)

    solved = (factor.lower, weights)
    value = with_derivative(value, Closure(surrogate, solved), solved)
    return Estimate(status, value, stderr, jnp.int32(0), jnp.zeros_like(stderr)), weights, factor


def _weighted_sum(K: KernelMatrix, slopes: Float[Array, "n n"], memory_budget: int) -> Scalar:
    """Of the kernel's entries. Its backward pass holds many arrays of their size, so go by rows."""
    if _TEMPORARIES * slopes.size * slopes.dtype.itemsize <= memory_budget:
        return jnp.sum(slopes * pairwise(K.k, K.X, K.X))

    @jax.checkpoint
    def sums(rows: Array) -> Array:
        return jnp.sum(slopes[rows] * pairwise(K.k, K.X[rows], K.X), axis=1)

    n = len(slopes)
    return loops.in_batches(sums, jnp.arange(n), -(-n // _TEMPORARIES)).sum()


def _rounding(factor: Cholesky, diagonal: Array, weights: Array) -> Scalar:
    """Errors of ε in the entries move the two terms by ε‖K⁻¹‖ and ε‖K⁻¹y‖², and bias the first."""
    eps, root = vec.epsilon(weights), jnp.sqrt(diagonal)
    signs = jnp.asarray(np.random.default_rng(0).choice([-1, 1], len(root)), root.dtype)
    # Frobenius' norm by one probe, and by the pivots, which cannot miss a lone small eigenvalue.
    sizes = jnp.stack([root * factor(root * signs), diagonal / jnp.diag(factor.lower) ** 2])
    size = jnp.linalg.norm(eps * sizes, axis=1).max()
    return 2 * size + len(root) * size**2 + eps * vec.dot(diagonal * weights, weights)


def _inverse(lower: Array, depth: int = 2) -> Array:
    """(LLᵀ)⁻¹. By blocks it skips the zeros of the triangles, which is half of the work."""
    if len(lower) <= _SPLIT or not depth:
        return cho_solve((lower, True), jnp.eye(len(lower), dtype=lower.dtype))
    h = len(lower) // 2
    first, last = _inverse(lower[:h, :h], depth - 1), _inverse(lower[h:, h:], depth - 1)
    gain = solve_triangular(lower[:h, :h], lower[h:, :h].T, lower=True, trans=1)
    cross = matmul(gain, last)
    return jnp.block([[first + matmul(cross, gain.T), -cross], [-cross.T, last]])


@jax.custom_jvp
def square_root(C: Array) -> Array:
    """The symmetric root. Cholesky would fail, as C is singular to rounding at close points."""
    values, V = jnp.linalg.eigh(C)
    return matmul(V * jnp.sqrt(jnp.maximum(values, 0))[None], V.T)


@square_root.defjvp
def _square_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Differentiating eigh would divide by the gaps between eigenvalues, which are often zero.
    values, V = jnp.linalg.eigh(primals[0])
    roots = jnp.sqrt(jnp.maximum(values, jnp.finfo(V.dtype).eps * values[-1]))
    inner = matmul(matmul(V.T, tangents[0]), V) / (roots[:, None] + roots[None])
    return square_root(*primals), matmul(matmul(V, inner), V.T)
