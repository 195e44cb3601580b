"""Predictive variances: by a Cholesky factor, by CG, or from the nearest training points alone."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cgjax._jax import loops
from cgjax._jax.cache import compiled, is_eager
from cgjax._jax.transforms import any_in_batch, is_traced, stop_gradient
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Flag, LinearMap
from cgjax.gp.dense import Cholesky, as_factor_of, cholesky, entries
from cgjax.gp.resources import Resources
from cgjax.linear.controls import Controls
from cgjax.linear.refinement import FLOOR_CAP
from cgjax.linear.solution import Solution
from cgjax.linear.solve import Request, solve_system
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.lattice import Grid
from cgjax.operators.kernel_matrices.matrix import KernelMatrix, kernel_matrix
from cgjax.operators.kernel_matrices.neighbors import nearest, nearest_on_host
from cgjax.operators.kernel_matrices.points import Inputs, Points, pairwise, pointwise, rounded

_SOLVES = 256  # New points in one block solve.
_ENTRIES = 2**23  # in the largest array of a batch
_LOCAL_ENTRIES = 2**19  # in a batch of neighbours' matrices, which then stays in a CPU's cache


class Query(NamedTuple):
    kernel: Callable
    noise: Array
    X: Inputs
    X_new: Inputs

    def unpacked(self) -> tuple[KernelMatrix, Points]:
        K = kernel_matrix(self.kernel, offsets.alike(self.X, self.X_new), self.noise)
        return K, offsets.joined(self.X_new)

    def matrix(self, resources: Resources) -> KernelMatrix:
        """For many products."""
        X = offsets.alike(self.X, self.X_new)
        return resources.stored(resources.matrix(self.kernel, X, self.noise))


class Direct(Result):
    """Variances or a covariance from Cholesky factors."""

    x: Array = eqx.field(metadata=BULKY)

    def _explain(self) -> str:
        if self.status == Status.NON_FINITE:
            return "A variance is not finite. Look for NaN or infinity in the data and the kernel."
        return (
            "The kernel matrix is not positive definite, so the kernel is no covariance function."
        )


def direct(covariance: Array, definite: Flag) -> Direct:
    status = first_status(
        (~jnp.isfinite(covariance).all(), Status.NON_FINITE),
        (~definite.all(), Status.NOT_POSITIVE_DEFINITE),
        otherwise=Status.CONVERGED,
    )
    return Direct(status, covariance)


def by_factor(
    query: Query, joint: bool, progress: bool, factor: Cholesky, current: Flag | None
) -> Direct:
    K, Z = query.unpacked()
    return with_factor(lambda factor: _by_factor(K, Z, factor, joint, progress), K, factor, current)


def with_factor(use: Callable, K: KernelMatrix, factor: Cholesky, current: Flag | None) -> Direct:
    """`current` says whether `factor` is that of `K`. None means that it is."""

    def reusing() -> Direct:
        return use(as_factor_of(entries(K), stop_gradient(factor)))

    def refactoring() -> Direct:
        return use(cholesky(entries(K)))

    # Both branches go all the way, since one that gave a factor would copy it.
    return reusing() if current is None else lax.cond(any_in_batch(~current), refactoring, reusing)


def _by_factor(K: KernelMatrix, Z: Points, factor: Cholesky, joint: bool, progress: bool) -> Direct:
    def explain(Z: Points) -> Array:
        whitened = factor.whiten(pairwise(K.k, Z, K.X).T).T
        return whitened if joint else jnp.sum(whitened**2, axis=1)

    explained = in_batches(explain, Z, batch_size(K), progress)
    if joint:
        return direct(pairwise(K.k, Z, Z) - matmul(explained, explained.T), factor.definite)
    return direct(jnp.maximum(pointwise(K.k, Z) - explained, 0), factor.definite)


def batch_size(K: KernelMatrix) -> int:
    """Of right-hand sides for a Cholesky factor."""
    return max(_SOLVES, _ENTRIES // len(K.X))


def by_solves(
    query: Query,
    joint: bool,
    progress: bool,
    M: LinearMap | None,
    controls: Controls,
    resources: Resources,
) -> Solution:
    K, Z = query.matrix(resources), offsets.joined(query.X_new)

    def explain(z: Array, solve: Callable) -> tuple[Any, Solution]:
        sol = solve(k := pairwise(K.k, z[None], K.X)[0])
        v, r = sol.x, k - K(sol.x)
        # 2kᵀv − vᵀKv falls short of kᵀK⁻¹k by the squared error of v, whatever v is.
        return (k, v, r) if joint else vec.dot(v, k + r), sol

    explained, sol = with_solves(explain, Z, K, progress, M, controls, resources)
    if joint:
        k, v, r = explained
        covariance = pairwise(K.k, Z, Z) - matmul(k, v.T) - matmul(v, r.T)
    else:
        covariance = jnp.maximum(pointwise(K.k, Z) - explained, 0)
    return dataclasses.replace(sol, x=covariance)


def with_solves(
    use: Callable,
    rows: Array,
    K: KernelMatrix,
    progress: bool,
    M: LinearMap | None,
    controls: Controls,
    resources: Resources,
) -> tuple[Any, Solution]:
    """`use(row, solve)` for each row. It gives a result, and the one `Solution` behind it."""
    controls = controls.with_floor_cap(jnp.asarray(FLOOR_CAP, K.X.dtype))  # x may be inexact.

    def one(row: Array) -> tuple[Any, Solution]:
        result, sol = use(row, lambda b: solve_system(Request(K, M, b, None, controls)))
        return result, dataclasses.replace(sol, x=None, _accepted=controls.forward.accepted)

    # An FFT gains nothing from more columns, and each takes a padded lattice.
    return in_batches(jax.vmap(one), rows, _SOLVES if resources.grid is None else 8, progress)


def neighbors_on_grid(query: Query, grid: Grid | None, count: int) -> np.ndarray | None:
    """From a k-d tree, if all is concrete. On a large grid, to search all pairs would dominate."""
    if grid is None or is_traced((query, grid)) or not is_eager():
        return None
    lattice = grid.lattice
    scale = np.array(lattice.spacing) * np.asarray(compiled(_reach, query, grid))

    def scaled(X: Inputs) -> np.ndarray:
        return (offsets.on_host(X) - lattice.origin) / scale

    return nearest_on_host(scaled(query.X), scaled(query.X_new), count)


def _reach(query: Query, grid: Grid) -> Float[Array, " d"]:
    """Along each axis, the cells in which the kernel falls by a tenth."""
    dtype, d = rounded(query.X).dtype, len(grid.lattice.spacing)
    cells = np.logspace(-3, 8, 1000)
    steps = np.eye(d)[:, None] * cells[None, :, None] * grid.lattice.spacing
    lags = jnp.asarray(np.vstack([np.zeros(d), steps.reshape(-1, d)]), dtype)
    values = pairwise(query.kernel, lags[:1], lags)[0]
    drops = values[0] - values[1:].reshape(d, -1)
    fallen = (drops > drops.max() / 10).at[:, -1].set(True)
    return jnp.asarray(cells, dtype)[jnp.argmax(fallen, axis=1)]


def by_neighbors(
    query: Query, count: int, known: Array | None, progress: bool, leave_out: bool = False
) -> Direct:
    """Fewer data can only leave more variance. The neighbours are searched for unless `known`.

    To `leave_out` each training point's own datum, it must be asked for all, with one more each.
    """
    K, Z = query.unpacked()
    fixed = stop_gradient(K)
    diagonal = pointwise(fixed.k, fixed.X)

    def explain(row: tuple) -> tuple[Array, Flag]:
        i, z, own, near = row
        if near is None:
            covariances = pairwise(fixed.k, stop_gradient(z)[None], fixed.X)[0]
            near = nearest(covariances, stop_gradient(own), diagonal, count)
        if leave_out:
            near = near[jnp.argsort(near == i)[:-1]]
        X = K.X[near]
        factor = cholesky(pairwise(K.k, X, X) + jnp.diag(K.noise[near]))
        return jnp.sum(factor.whiten(pairwise(K.k, z[None], X)[0]) ** 2), factor.definite

    limit = min(_LOCAL_ENTRIES // count**2, _ENTRIES // (len(K.X) if known is None else 1))
    rows = (jnp.arange(len(Z), dtype=jnp.int32), Z, prior := pointwise(K.k, Z), known)
    explained, definite = in_batches(
        jax.checkpoint(jax.vmap(explain)), rows, max(limit, 1), progress
    )
    return direct(jnp.maximum(prior - explained, 0), definite)


def left_out(covariances: Array, units: Array, solved: Array) -> Array:
    """The variance at training point i without its datum, from kᵢ, eᵢ and K⁻¹eᵢ, along rows.

    It is 1/(K⁻¹)ᵢᵢ less the noise, in a form that does not cancel where the noise is large.
    """
    return jnp.maximum(jnp.sum(covariances * solved, axis=-1) / jnp.sum(units * solved, axis=-1), 0)


def in_batches(fun: Callable, rows: Any, limit: int, progress: bool, unit: str = "points") -> Any:
    if not progress:
        return loops.in_batches(fun, rows, limit)
    index = jnp.arange(1, len(jax.tree.leaves(rows)[0]) + 1, dtype=jnp.int32)
    count, none = jnp.int32(-(-len(index) // limit)), jnp.int32(0)
    bar = Progress("Predicting", f"{unit} left", count)

    def shown(batch: tuple) -> Any:
        done, rows = batch
        bar.update(done[0] // len(done), len(index) + 1 - done[0], none)
        return fun(rows)

    results = loops.in_batches(shown, (index, rows), limit)
    # It depends on the results, so that it cannot run before them.
    bar.close(count, 0 * stop_gradient(jax.tree.leaves(results)[0]).ravel()[-1], none)
    return results
