"""`condition`: from a model and its data to a posterior."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cgjax._jax.cache import compiled
from cgjax.core import arguments
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.status import Status
from cgjax.gp import blocks, laplace, weights
from cgjax.gp.data import as_data, as_mean, mean_at, trace_model
from cgjax.gp.local import LocalPosterior
from cgjax.gp.prediction import OF_CONDITION, Posterior
from cgjax.gp.resources import MEMORY_BUDGET, Method, Resources, choose
from cgjax.gp.responses import Likelihood, Observed
from cgjax.gp.solver import Solver
from cgjax.linear.controls import Controls
from cgjax.linear.solution import Solution
from cgjax.operators.kernel_matrices.frames import columns_of
from cgjax.operators.kernel_matrices.points import Inputs, Marked, rounded
from cgjax.operators.kernel_matrices.scattered import Cells, ScatteredMatrix


def condition(
    kernel: Callable,
    X: ArrayLike | Marked,
    y: ArrayLike,
    noise_variance: ArrayLike | None = None,
    *,
    key: PRNGKeyArray,
    likelihood: Likelihood | None = None,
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
        kernel, X, y, noise_variance, key, likelihood, mean, rank, memory_budget: As for
            `log_marginal_likelihood`.
        method: "cholesky", "cg", or "auto", which is Cholesky while it fits in
            `memory_budget`; on a grid or with a `likelihood`, up to 3,000 points.
        rtol, max_steps, on_failure: As for `cgjax.solve`. It covers the solves for variances too.

    Example:
        >>> import jax, cgjax
        >>> post = cgjax.gp.condition(cgjax.gp.RBF(), [0.0], [2.0], 1.0, key=jax.random.key(0))
        >>> print(*(f"{v[0]:.2f}" for v in post.predict([0.0])))
        1.00 0.50
    """
    inputs, data, noise = as_data(kernel, X, y, noise_variance, likelihood)
    mean, n = as_mean(mean), len(rounded(inputs))
    resources = for_posterior(choose(kernel, X, inputs, method, rank, memory_budget), inputs, data)
    controls = Controls.checked(n, rtol, 0.0, max_steps, on_failure).accepting(OF_CONDITION)
    problem = (*trace_model(kernel, mean, inputs), noise, inputs, data, arguments.as_key(key))
    found = compiled(conditioned, *problem, controls, resources)
    solver = Solver.new(controls, resources, columns_of(X))
    return enforce(assembled(found, kernel, mean, noise, inputs, solver, likelihood), on_failure)


def for_posterior(resources: Resources, X: Inputs, data: Array | Observed) -> Resources:
    """Newton's method makes several solves, so a larger Cholesky factor does not pay there."""
    return resources if isinstance(data, Observed) else resources.for_posterior(X)


class Conditioned(NamedTuple):
    solution: Solution
    M: Any  # what later solves need: a Cholesky factor, a preconditioner or `Cells`
    pseudo_noise: Array | None = None


def assembled(
    found: Conditioned,
    kernel: Callable,
    mean: Any,
    noise: Array,
    X: Inputs,
    solver: Solver,
    likelihood: Likelihood | None,
    fit_values: Array | None = None,
) -> Posterior:
    sol, noise = found.solution, noise if found.pseudo_noise is None else found.pseudo_noise
    solver = solver.holding(found.M, kernel, noise)
    verdict = (sol.status, sol.num_steps, sol.residual_norm, sol.tolerance)
    kind = LocalPosterior if isinstance(found.M, Cells) else Posterior
    name = None if likelihood is None else type(likelihood).__name__
    return kind(*verdict, kernel, noise, mean, fit_values, X, sol.x, solver, name)


def conditioned(
    kernel: Callable,
    mean: Any,
    noise: Array,
    X: Inputs,
    y: Array | Observed,
    key: PRNGKeyArray,
    controls: Controls,
    resources: Resources,
    guess: Array | None = None,
) -> Conditioned:
    """The `guess` is of the weights, or for labels and counts, of the mode."""
    K, prior = resources.matrix(kernel, X, noise), mean_at(mean, X)

    def regress(K: Any, y: Array, guess: Array | None, M: Any = None) -> Conditioned:
        if isinstance(K, ScatteredMatrix):  # Each cell solves for itself, when it predicts.
            return Conditioned(blocks.verdict(K, y, y), K.layout.cells)
        return Conditioned(*weights.solve(K, y, key, controls, resources, guess, M))

    if not isinstance(y, Observed):
        return regress(K, y - prior, guess)
    problem = laplace.Problem(K, prior, y, key, controls, resources)
    mode = laplace.find_mode(problem, guess)
    K, targets = problem.regression(laplace.with_derivative(problem, mode))
    sol, M, _ = regress(K, targets, mode.weights, mode.M)
    status = jnp.where(mode.status == Status.CONVERGED, sol.status, mode.status)
    return Conditioned(dataclasses.replace(sol, status=status), M, K.noise)
