"""A Gaussian process conditioned on data: means, variances and samples."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cgjax._jax.cache import compiled, holds_user_code
from cgjax._jax.placement import gathered
from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax.core import arguments
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.result import BULKY, Result
from cgjax.core.vectors import LinearMap
from cgjax.gp import dense, means, variance
from cgjax.gp.data import as_data, as_mean, mean_at, trace_model
from cgjax.gp.resources import Method, Resources, choose
from cgjax.linear.driver.solution import Solution
from cgjax.linear.solve import check_controls
from cgjax.linear.staged import Controls, Request, solve_system
from cgjax.operators.base import Factored, matmul
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.lattice import Grid, as_inputs
from cgjax.operators.kernel_matrices.matrix import MEMORY_BUDGET, kernel_matrix
from cgjax.operators.kernel_matrices.points import Inputs, rounded
from cgjax.preconditioners.low_rank import LowRank, default_rank

# What each live posterior has factored. It is no leaf, since the stored layout has no room for it.
_factors: dict[int, dict[bool, LinearMap]] = {}


class _Solver(eqx.Module):
    """Format 1 always has a low-rank `M`, and Equinox and orbax load only into the same shapes.

    So where another preconditioner serves, `M` is a blank of that shape.
    """

    M: Factored | None
    controls: Controls
    resources: Resources


class Posterior(Result):
    """The result of `condition` and of `fit`.

    Attributes:
        kernel, noise_variance, mean: That of the model; after `fit`, as learned.
        status, num_steps, residual_norm, tolerance: That of the solve for the posterior mean.
        fit_values: After `fit`, the log marginal likelihood at each step, padded with NaN.
    """

    num_steps: Int[Array, "..."]
    residual_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]
    kernel: Callable = eqx.field(metadata=BULKY)
    noise_variance: Float[Array, "..."] = eqx.field(metadata=BULKY)
    mean: Any = eqx.field(metadata=BULKY)
    fit_values: Float[Array, " steps"] | None = eqx.field(metadata=BULKY)
    _X: Inputs = eqx.field(metadata=BULKY, repr=False)
    _weights: Float[Array, " n"] = eqx.field(metadata=BULKY, repr=False)
    _solver: _Solver = eqx.field(metadata=BULKY, repr=False)
    _ANSWER = ("_weights",)

    def _explain(self) -> str:
        sol = Solution(self.status, None, self.num_steps, self.residual_norm, self.tolerance, None)
        text = sol._explain()
        if self.num_steps == 0:
            text = text.replace("CG", "The solve", 1).replace(" after 0 steps", "")
        return text + ("" if self.converged else _HINT)

    def _new(self, X_new: ArrayLike | Grid) -> Inputs:
        X = rounded(self._X)
        inputs = gathered(as_inputs("X_new", X_new, lambda _: X.dtype, self._X))
        if rounded(inputs).shape[1] != X.shape[1]:
            raise ValueError(
                f"`X_new` must have shape (m, {X.shape[1]}), like `X`, but has {np.shape(X_new)}."
            )
        return offsets.checked("X_new", self.kernel, inputs, self._X)

    def _keep(self, exact: bool, factor: Any) -> None:
        # A user's code may read values that change, and a factor cannot follow them.
        if not is_traced(factor) and not holds_user_code(self.kernel):
            if id(self) not in _factors:
                weakref.finalize(self, _factors.pop, id(self))
            _factors.setdefault(id(self), {})[exact] = factor

    def _factor(self, exact: bool) -> Any:
        """The Cholesky factor if `exact`, and else the preconditioner."""
        resources = self._solver.resources
        if not exact and resources.is_low_rank and self._solver.M is not None:
            return self._solver.M
        if (factor := _factors.get(id(self), {}).get(exact)) is None:
            model = trace_model(self.kernel, None, self._X)[0], self.noise_variance, self._X
            factor = compiled(_factor, *model, None if exact else resources)
            self._keep(exact, factor)
        return factor

    def _query(self, X_new: Inputs) -> variance.Query:
        kernel = trace_model(self.kernel, None, X_new)[0]
        return variance.Query(kernel, self.noise_variance, self._X, X_new)

    def _checked(self, result: Any) -> Array:
        if (on_failure := self._solver.controls.forward.on_failure) == "nan":
            result = result._nan_unless(self.converged)
        # Through the result, so that compiled code cannot drop the report.
        return enforce(result, on_failure, _IN_VARIANCE).x

    def _covariance(self, X_new: Inputs, joint: bool, progress: bool = False) -> Array:
        controls, resources = self._solver.controls, self._solver.resources
        exact = resources.factors_for(len(rounded(X_new)), self._X)
        problem = (self._query(X_new), self._factor(exact), joint, progress)
        if exact:
            return self._checked(compiled(variance.by_factor, *problem))
        return self._checked(compiled(variance.by_solves, *problem, controls, resources))

    def predict_mean(self, X_new: ArrayLike | Grid) -> Float[Array, " m"]:
        """The posterior mean alone, which needs no solve.

        Args:
            X_new: The m points to predict at, in any form that `X` may take.
        """
        inputs, grid = self._new(X_new), self._solver.resources.grid
        model = trace_model(self.kernel, self.mean, inputs)
        nodes = None if grid is None else means.shared_lattice(grid, X_new)
        return compiled(means.posterior_mean, *model, self._X, self._weights, inputs, nodes)

    def predict(
        self, X_new: ArrayLike | Grid, *, neighbors: int | None = None, progress: bool = False
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The mean and the variance of the latent function. Add the noise for that of a new y.

        A variance is never negative, and a loose solve only raises it.

        Args:
            X_new: As for `Posterior.predict_mean`.
            neighbors: If given, each variance comes from only so many nearest training points. That
                is far quicker, and can only raise it. The mean stays exact.
            progress: Whether to show a progress bar for the variances.
        """
        arguments.check_flag("progress", progress)
        count = None if neighbors is None else arguments.static_count("neighbors", neighbors, 1)
        mean, inputs = self.predict_mean(X_new), self._new(X_new)
        if count is None or count >= len(self._weights):
            return mean, self._covariance(inputs, False, progress)
        query = self._query(inputs)
        known = variance.neighbors_on_grid(query, self._solver.resources.grid, count)
        return mean, self._checked(compiled(variance.by_neighbors, query, count, known, progress))

    def sample(
        self, X_new: ArrayLike | Grid, num_samples: int = 1, *, key: PRNGKeyArray
    ) -> Float[Array, "num_samples m"]:
        """Joint draws of the latent function at m points, in O(m³) beyond the solves.

        Args:
            X_new: As for `Posterior.predict_mean`.
            num_samples: The number of draws, which are the result's rows.
            key: For the draws.
        """
        covariance = self._covariance(self._new(X_new), joint=True)
        shape = (arguments.static_count("num_samples", num_samples), len(covariance))
        noise = jax.random.normal(arguments.as_key(key), shape, covariance.dtype)
        return self.predict_mean(X_new)[None] + matmul(noise, _square_root(covariance))


_IN_VARIANCE = "In the solves for the predictive variances: "
_HINT = " For a Gaussian process, a larger noise variance helps most."


def condition(
    kernel: Callable,
    X: ArrayLike | Grid,
    y: ArrayLike,
    noise_variance: ArrayLike,
    *,
    key: PRNGKeyArray,
    mean: Any = None,
    method: Method = "auto",
    rank: int | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int | None = None,
    memory_budget: int = MEMORY_BUDGET,
    on_failure: OnFailure = "raise",
) -> Posterior:
    """Condition a Gaussian process on data. Predictions are differentiable.

    Args:
        kernel, X, y, noise_variance, key, mean, rank, memory_budget: As for
            `log_marginal_likelihood`.
        method: "cholesky", "cg", or "auto", which is Cholesky while two copies of the matrix fit in
            `memory_budget`; on a grid, up to 3,000 points.
        rtol, max_steps, on_failure: As for `cgjax.solve`. It covers the solves for variances too.

    Example:
        >>> import jax, cgjax
        >>> post = cgjax.gp.condition(cgjax.gp.RBF(), [0.0], [2.0], 1.0, key=jax.random.key(0))
        >>> print(*(f"{v[0]:.2f}" for v in post.predict([0.0])))
        1.00 0.50
    """
    inputs, y, noise = as_data(kernel, X, y, noise_variance)
    mean, resources = (
        as_mean(mean),
        choose(kernel, X, inputs, method, rank, memory_budget).for_posterior(inputs),
    )
    controls = check_controls(len(y), rtol, 0.0, max_steps, None, False, False, on_failure)
    problem = (*trace_model(kernel, mean, inputs), noise, inputs, y, arguments.as_key(key))
    solved = compiled(solve_weights, *problem, controls, resources)
    return enforce(assembled(solved, kernel, mean, noise, inputs, controls, resources), on_failure)


class Solved(NamedTuple):
    solution: Solution
    M: Any  # to be stored
    factor: LinearMap | None  # any other that the solve used


def assembled(
    solved: Solved,
    kernel: Callable,
    mean: Any,
    noise: Array,
    X: Inputs,
    controls: Controls,
    resources: Resources,
    fit_values: Array | None = None,
) -> Posterior:
    sol, solver = solved.solution, _Solver(solved.M, controls, resources)
    verdict = (sol.status, sol.num_steps, sol.residual_norm, sol.tolerance)
    post = Posterior(*verdict, kernel, noise, mean, fit_values, X, sol.x, solver)
    if solved.factor is not None and not is_traced(sol):  # A kept factor has no derivatives.
        post._keep(resources.method == "cholesky", solved.factor)
    return post


def solve_weights(
    kernel: Callable,
    mean: Any,
    noise: Array,
    X: Inputs,
    y: Array,
    key: PRNGKeyArray,
    controls: Controls,
    resources: Resources,
    guess: Array | None = None,
) -> Solved:
    K, y = resources.matrix(kernel, X, noise), y - mean_at(mean, X)
    factor: Any
    if resources.method == "cholesky":
        sol, factor = dense.solve(K, y, controls.forward.resolve(y))
    else:
        K = K.store(resources.memory_budget)
        factor = resources.precondition(stop_gradient(K), stop_gradient(K), key)
        sol = solve_system(Request(K, factor, y, guess, controls))
    if resources.is_low_rank:
        return Solved(sol, factor, None)
    blank = LowRank._blank(default_rank(len(y)), y) if resources.grid is None else None
    return Solved(sol, blank, factor)


def _factor(kernel: Callable, noise: Array, X: Inputs, resources: Resources | None) -> Any:
    if resources is None:
        return dense.cholesky(dense.entries(kernel_matrix(kernel, X, noise)))
    K = stop_gradient(resources.matrix(kernel, X, noise))
    return resources.precondition(K, K, jax.random.key(0))  # Any key gives the same answers.


@jax.custom_jvp
def _square_root(C: Array) -> Array:
    """The symmetric root. Cholesky would fail, as C is singular to rounding at close points."""
    values, V = jnp.linalg.eigh(C)
    return matmul(V * jnp.sqrt(jnp.maximum(values, 0))[None], V.T)


@_square_root.defjvp
def _square_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Differentiating eigh would divide by the gaps between eigenvalues, which are often zero.
    values, V = jnp.linalg.eigh(primals[0])
    roots = jnp.sqrt(jnp.maximum(values, jnp.finfo(V.dtype).eps * values[-1]))
    inner = matmul(matmul(V.T, tangents[0]), V) / (roots[:, None] + roots[None])
    return _square_root(*primals), matmul(matmul(V, inner), V.T)
