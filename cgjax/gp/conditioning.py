"""`condition`: from a model and its data to a posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cgjax._jax.cache import compiled
from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.vectors import Scalar
from cgjax.gp import dense
from cgjax.gp.data import as_data, as_mean, mean_at, trace_model
from cgjax.gp.prediction import OF_CONDITION, Posterior
from cgjax.gp.resources import MEMORY_BUDGET, Method, Resources, choose
from cgjax.gp.solver import Solver
from cgjax.linear.controls import Controls, default_rtol
from cgjax.linear.driver.solution import Solution
from cgjax.linear.staged import Request, solve_system
from cgjax.operators.kernel_matrices.frames import columns_of
from cgjax.operators.kernel_matrices.lattice import Grid
from cgjax.operators.kernel_matrices.points import Inputs

_USEFUL_ERROR = 0.01  # in the posterior mean, as a share of the targets' standard deviation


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
        method: "cholesky", "cg", or "auto", which is Cholesky while it fits in
            `memory_budget`; on a grid, up to 3,000 points.
        rtol, max_steps, on_failure: As for `cgjax.solve`. It covers the solves for variances too.

    Example:
        >>> import jax, cgjax
        >>> post = cgjax.gp.condition(cgjax.gp.RBF(), [0.0], [2.0], 1.0, key=jax.random.key(0))
        >>> print(*(f"{v[0]:.2f}" for v in post.predict([0.0])))
        1.00 0.50
    """
    inputs, y, noise = as_data(kernel, X, y, noise_variance)
    mean = as_mean(mean)
    resources = choose(kernel, X, inputs, method, rank, memory_budget).for_posterior(inputs)
    controls = Controls.checked(len(y), rtol, 0.0, max_steps, on_failure).accepting(OF_CONDITION)
    problem = (*trace_model(kernel, mean, inputs), noise, inputs, y, arguments.as_key(key))
    solved = compiled(solve_weights, *problem, controls, resources)
    solver = Solver.new(controls, resources, columns_of(X))
    return enforce(assembled(solved, kernel, mean, noise, inputs, solver), on_failure)


class Solved(NamedTuple):
    solution: Solution
    M: Any  # the Cholesky factor or the preconditioner that it used


def assembled(
    solved: Solved,
    kernel: Callable,
    mean: Any,
    noise: Array,
    X: Inputs,
    solver: Solver,
    fit_values: Array | None = None,
) -> Posterior:
    sol, solver = solved.solution, solver.holding(solved.M, kernel, noise)
    verdict = (sol.status, sol.num_steps, sol.residual_norm, sol.tolerance)
    return Posterior(*verdict, kernel, noise, mean, fit_values, X, sol.x, solver)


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
    controls = controls.with_floor_cap(_useful_share(stop_gradient(y)))
    if resources.method == "cholesky":
        return Solved(*dense.solve(K, y, controls.forward.resolve(y)))
    K = resources.stored(K)
    M = resources.precondition(stop_gradient(K), stop_gradient(K), key)
    return Solved(solve_system(Request(K, M, y, guess, controls)), M)


def _useful_share(y: Array) -> Scalar:
    """Of ‖y‖, for the residual, which is the error of the posterior mean at the training points.

    An offset in y must not excuse that error, so it is measured against what varies.
    """
    varying = vec.norm(y - y.mean()) / vec.norm(y)
    return _USEFUL_ERROR * jnp.where(varying > default_rtol(y), varying, 1)
