"""The Jacobian of many parameters, by its products. Some of its rows precondition CG.

The rows of a network's Jacobian are far from independent. A few hundred then span the large
eigenvalues of JᵀJ, and the damping covers the rest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cgjax._jax import loops, rows
from cgjax._jax.closure import Closure
from cgjax._jax.transposition import adjoint_of
from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Scalar
from cgjax.linear.trust_region import truncated_cg
from cgjax.nonlinear.squares.dense import inverse_root, positive
from cgjax.nonlinear.squares.problem import Parameters, Residuals
from cgjax.operators.base import matmul

_PROBES = 16  # These give a norm to about a fifth, which as a scale costs CG few steps.
_ROUGH = 0.1  # The tolerance of the solve for the step's correction.
_GRAM_PRODUCTS = 12  # The rows' Gram matrix may take the operations of so many products with J.
_ROW_PRODUCTS = 16  # And so may the rows themselves. Both run far faster than products do.
_FEWEST_ROWS = 32  # Fewer do not repay their compiling.
_MOST_ENTRIES = 2**25  # Of the rows: 256 MiB in float64.
_LEAST_SHIFT = 8  # In ε·trace. Near 0.1, rounding makes Woodbury's inverse indefinite.


class Options(NamedTuple):
    rtol: float
    max_steps: Int[Array, ""]
    M: LinearMap | None = None  # the user's approximate inverse of JᵀJ
    num_rows: int | None = None


class Factor(NamedTuple):
    weights: Parameters
    damping: Scalar
    root: Float[Array, "k k"] | None  # L⁻¹, where LLᵀ is the shifted Gram matrix of the rows


def affordable_rows(J: Closure) -> int:
    (m,), n, work = J.output.shape, J.inputs[0].size, rows.work(J.trace)
    count = min(m, math.isqrt(_GRAM_PRODUCTS * work // n), _MOST_ENTRIES // n)
    if count >= _FEWEST_ROWS:
        count = min(count, int(_ROW_PRODUCTS * work // rows.work_of_one(J)))
    return count if count >= _FEWEST_ROWS else 0


def sampled_rows(J: Closure, count: int, seed: Int[Array, ""]) -> Float[Array, "k n"]:
    """One from each of `count` equal stretches, scaled so that RᵀR is JᵀJ on average."""
    (m,) = J.output.shape
    edges = np.arange(count + 1) * m // count
    draws = jnp.abs(vec.scramble(jnp.ones(count, jnp.float32), seed)) - 0.5  # uniform on [0, 1]
    offsets = (draws * np.diff(edges).astype(np.float32)).astype(jnp.int32)
    index = jnp.minimum(offsets + edges[:-1].astype(np.int32), edges[1:].astype(np.int32) - 1)
    return rows.take(J, index) * math.sqrt(m / count)


def typical_size(probe: LinearMap, like: Array) -> Array:
    """The root mean square of `probe(seed)`, entry by entry."""
    total = loops.repeat(_PROBES, lambda k, u: jnp.hypot(u, probe(k)), jnp.zeros_like(like))
    return total / math.sqrt(_PROBES)


class MatrixFree(NamedTuple):
    times: LinearMap
    transposed: LinearMap
    like: tuple[Parameters, Residuals]
    rows: Float[Array, "k n"] | None
    options: Options
    eps: float

    @classmethod
    def of(cls, J: Closure, options: Options, eps: float, seed: Int[Array, ""]) -> "MatrixFree":
        like = (*J.zeros(), vec.zeros_like(J.output))
        count = 0 if options.M is not None else options.num_rows
        count = affordable_rows(J) if count is None else min(count, like[1].size)
        sample = sampled_rows(J, count, seed) if count else None
        # With `jit`, each is traced and transposed once.
        return cls(jax.jit(J.__call__), jax.jit(adjoint_of(J, like[0])), like, sample, options, eps)

    @property
    def least_damping(self) -> float:
        return self.eps  # With less, CG would amplify rounding errors in a null space.

    def column_norms(self) -> Parameters:
        ones = jnp.ones_like(self.like[1])
        return typical_size(lambda k: self.transposed(vec.scramble(ones, k)), self.like[0])

    def rounding(self, x: Parameters, r: Residuals) -> Parameters:
        def probe(k: Array) -> Parameters:
            moved = self.times(vec.scramble(x, k))
            return self.transposed(moved + vec.scramble(jnp.abs(moved) + jnp.abs(r), k + _PROBES))

        return typical_size(probe, x)

    def factor(self, weights: Parameters, damping: Scalar) -> Factor:
        damping = jnp.maximum(damping, self.least_damping)
        if self.rows is None:
            return Factor(weights, damping, None)
        R = self.rows * weights[None]
        gram, identity = matmul(R, R.T), jnp.eye(len(R), dtype=R.dtype)
        shift = jnp.maximum(damping, _LEAST_SHIFT * self.eps * jnp.trace(gram))
        # A pivot is what a row adds to those before it. If that is more than the damping, the
        # rows that were left out hold as much, and the shift must stand in for them.
        pivots = jnp.diagonal(jnp.linalg.cholesky(gram + shift * identity)) ** 2
        shift = jnp.maximum(shift, jnp.min(pivots))
        root = inverse_root(gram + shift * identity)
        return Factor(weights, damping, jnp.where(jnp.isfinite(root).all(), root, 0))

    def solve(
        self, factor: Factor, b: Parameters, guess: Parameters | None
    ) -> tuple[Parameters, Int[Array, ""]]:
        weights, damping, root = factor

        def A(v: Parameters) -> Parameters:
            return weights * self.transposed(self.times(weights * v)) + damping * v

        def by_rows(v: Parameters) -> Parameters:
            """The inverse of RᵀR + shift·I, times the shift, by Woodbury's identity."""
            assert self.rows is not None and root is not None
            w = matmul(root, matmul(self.rows, weights * v))
            return v - weights * matmul(matmul(w, root), self.rows)

        def by_user(v: Parameters) -> Parameters:
            assert self.options.M is not None
            scales = jnp.where(weights == 0, 0, 1 / positive(weights))
            return scales * self.options.M(scales * v)

        M = by_user if self.options.M is not None else None if root is None else by_rows
        start, rtol = jnp.zeros_like(b), _ROUGH if guess is None else self.options.rtol
        if guess is not None:  # Its best multiple is never a worse start than zero.
            image = A(guess)
            curvature = vec.dot(guess, image)
            length = vec.ratio(vec.dot(b, guess), curvature, curvature > 0)
            start, b = length * guess, b - length * image
        radius = jnp.asarray(jnp.inf, b.dtype)
        cg = truncated_cg(A, M, b, radius, jnp.asarray(rtol, b.dtype), self.options.max_steps)
        return start + cg.state.x, cg.num_products
