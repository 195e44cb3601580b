"""Which method a Gaussian process uses for its kernel matrix, and what it may spend."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from cgjax._jax import placement
from cgjax.core import arguments
from cgjax.operators.kernel_matrices.lattice import NEIGHBORS, Grid
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.points import Inputs, rounded
from cgjax.operators.kernel_matrices.scattered import Scattered, matrix_of
from cgjax.operators.kernel_matrices.toeplitz import matrix_on, usable_grid
from cgjax.preconditioners.cholesky import factorise
from cgjax.preconditioners.low_rank import LowRank, default_rank
from cgjax.preconditioners.vecchia import Vecchia, vecchia, vecchia_of_rest

Method: TypeAlias = Literal["auto", "cholesky", "cg"]

_CROSSOVER = 3000  # points, for a value and its gradient, as docs/performance.md measures it
_POINTS_PER_VARIANCE = 100  # A factorisation costs as much as n/100 solves by CG.
_FEW_INPUTS = 4  # With more, neighbours may be little nearer than the rest, and need a trial.
_RANK_WITH_NEIGHBORS = 128  # It takes the long waves, which noise hides from the neighbours.
MEMORY_BUDGET = 2**32
# The peak of each path, in copies of the kernel matrix, which `benchmarks/gp_memory.py` measures.
# CG's excess is for its preconditioner and its vectors.
_COPIES = {"gradient": 8, "factor": 4.5, "cg": 2.25}


class Resources(eqx.Module):
    """A user's settings, checked, and the choices that follow from the data's shape."""

    rank: int = eqx.field(static=True)
    memory_budget: int = eqx.field(static=True)
    neighbors: int = eqx.field(static=True)
    method: Method = eqx.field(static=True)  # "auto" is CG, but may factor for many variances
    grid: Grid | None  # if the product is an FFT

    def factors_for(self, count: int, X: Inputs) -> bool:
        """Whether so many variances are best found by Cholesky."""
        pays = count * _POINTS_PER_VARIANCE >= len(rounded(X))
        fits = _fits("factor", X, self.memory_budget)
        return self.method == "cholesky" or (self.method == "auto" and pays and fits)

    def factored(self) -> "Resources":
        return Resources(0, self.memory_budget, 0, "cholesky", None)

    def for_posterior(self, X: Inputs) -> "Resources":
        """A solve to full accuracy takes CG many steps, so Cholesky wins as long as it fits."""
        fits = (
            self.method == "auto" and self.grid is None and _fits("factor", X, self.memory_budget)
        )
        return self.factored() if fits else self

    def matrix(self, kernel: Callable, X: Inputs, noise: Array) -> KernelMatrix:
        return matrix_on(kernel, X, noise, self.grid)

    def stored(self, K: KernelMatrix) -> KernelMatrix:
        return K.store(int(self.memory_budget / _COPIES["cg"]))

    def precondition(
        self, K: KernelMatrix, stored: KernelMatrix, key: PRNGKeyArray
    ) -> LowRank | Vecchia | None:
        """With derivatives in `K`. `stored` is a constant copy, which may be quicker to read."""
        if not self.neighbors:
            return factorise(K, K.noise, self.rank, key) if self.rank else None
        if self.grid is not None:
            return vecchia(K, self.grid.pattern)
        optional = self.rank > _RANK_WITH_NEIGHBORS
        return vecchia_of_rest(K, stored, self.rank, self.neighbors, optional, key)


class ScatteredResources(Resources):
    """Small Cholesky factors serve, so nothing is stored or preconditioned."""

    points: Scattered

    def for_posterior(self, X: Inputs) -> Resources:
        return self

    def matrix(self, kernel: Callable, X: Inputs, noise: Array) -> KernelMatrix:
        return matrix_of(kernel, X, noise, self.points)

    def stored(self, K: KernelMatrix) -> KernelMatrix:
        return K


def choose(
    kernel: Callable, given: Any, X: Inputs, method: Any, rank: Any, memory_budget: Any
) -> Resources:
    """For `X`, as the user has `given` it. Only shapes count, so `jit` changes nothing."""
    arguments.check_choice("method", method, ("auto", "cholesky", "cg"))
    budget, (n, d) = arguments.static_count("memory_budget", memory_budget), rounded(X).shape
    if rank is not None and method == "cholesky":
        raise ValueError('`rank` is that of CG\'s preconditioner. Leave it out with "cholesky".')
    if isinstance(given, Scattered) and method != "cholesky":
        return ScatteredResources(0, budget, 0, "auto", None, given)
    sharded = placement.row_sharding(rounded(X)) is not None
    small = n <= _CROSSOVER and _fits("gradient", X, budget) and not sharded
    if method == "cholesky" or (method == "auto" and rank is None and small):
        return Resources(0, budget, 0, "cholesky", None)
    grid = None if sharded else usable_grid(kernel, given, X)
    if rank is not None:
        return Resources(min(arguments.static_count("rank", rank), n), budget, 0, "cg", grid)
    if grid is not None:  # A low-rank part would cost many times the FFTs.
        return Resources(0, budget, NEIGHBORS, method, grid)
    if sharded:
        return Resources(default_rank(n), budget, 0, "cg", None)
    rank = min(_RANK_WITH_NEIGHBORS, n) if d <= _FEW_INPUTS else default_rank(n)
    return Resources(rank, budget, min(NEIGHBORS, n), method, None)


def _fits(what: str, X: Inputs, budget: int) -> bool:
    return _COPIES[what] * len(rounded(X)) ** 2 * rounded(X).dtype.itemsize <= budget
