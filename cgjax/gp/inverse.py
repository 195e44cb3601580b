"""A posterior's other uses of K⁻¹: for new targets, and to leave each datum out.

C. E. Rasmussen and C. K. I. Williams, Gaussian Processes for Machine Learning (2006), 5.4.2.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgjax.core.vectors import Flag, LinearMap
from cgjax.gp import variance
from cgjax.gp.data import mean_at
from cgjax.gp.dense import Cholesky
from cgjax.gp.resources import Resources
from cgjax.gp.variance import Direct, Query, direct, left_out
from cgjax.linear.controls import Controls
from cgjax.linear.solution import Solution
from cgjax.operators.kernel_matrices.matrix import KernelMatrix


def by_factor(query: Query, y: Array, factor: Cholesky, current: Flag | None) -> Direct:
    K = query.unpacked()[0]
    return variance.with_factor(lambda C: direct(C(y), C.definite), K, factor, current)


def by_solve(
    query: Query, y: Array, M: LinearMap | None, controls: Controls, resources: Resources
) -> Solution:
    def use(y: Array, solve: Callable) -> tuple[Array, Solution]:
        return (sol := solve(y)).x, sol

    K = query.matrix(resources)
    x, sol = variance.with_solves(use, y[None], K, False, M, controls, resources)
    return dataclasses.replace(jax.tree.map(lambda u: u[0], sol), x=x[0])


def fitted(query: Query, mean: Any, weights: Array, resources: Resources) -> Float[Array, " n"]:
    """The posterior mean at the training points."""
    K = resources.matrix(query.kernel, query.X, jnp.zeros_like(query.noise))
    return mean_at(mean, query.X) + K(weights)


def _rows(K: KernelMatrix, indices: Array) -> tuple[Array, Array]:
    """Of the kernel, and of the identity."""
    return K.covariances(indices), jax.nn.one_hot(indices, len(K.X), dtype=K.X.dtype)


def left_out_by_factor(
    query: Query, progress: bool, factor: Cholesky, current: Flag | None
) -> Direct:
    K = query.unpacked()[0]

    def use(factor: Cholesky) -> Direct:
        def some(indices: Array) -> Array:
            covariances, units = _rows(K, indices)
            return left_out(covariances, units, factor(units.T).T)

        found = variance.in_batches(some, jnp.arange(len(K.X)), variance.batch_size(K), progress)
        return direct(found, factor.definite)

    return variance.with_factor(use, K, factor, current)


def left_out_by_solves(
    query: Query, progress: bool, M: LinearMap | None, controls: Controls, resources: Resources
) -> Solution:
    K = query.matrix(resources)

    def use(i: Array, solve: Callable) -> tuple[Array, Solution]:
        covariances, unit = (u[0] for u in _rows(K, i[None]))
        return left_out(covariances, unit, (sol := solve(unit)).x), sol

    x, sol = variance.with_solves(use, jnp.arange(len(K.X)), K, progress, M, controls, resources)
    return dataclasses.replace(sol, x=x)
