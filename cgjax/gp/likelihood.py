"""Gaussian log-densities, with the solve and the log-determinant from one batched CG."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cgjax._jax.cache import compiled
from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.gp import blocks, laplace
from cgjax.gp.data import as_data, as_mean, mean_at, trace_model
from cgjax.gp.dense import exactly
from cgjax.gp.hessian import twice_differentiable
from cgjax.gp.resources import MEMORY_BUDGET, Method, Resources, choose  # Pickles need `Resources`.
from cgjax.gp.responses import Likelihood, Observed
from cgjax.linear.controls import Controls
from cgjax.linear.logdet import NUM_PROBES, Estimate, Sampling, as_factored, estimate, if_symmetric
from cgjax.operators.base import Factored, Whitener
from cgjax.operators.coerce import as_operand, as_operator
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.points import Inputs, Marked
from cgjax.operators.kernel_matrices.scattered import ScatteredMatrix
from cgjax.operators.tracing import compiled_system, trace_system


def gaussian_logpdf(
    A: Any,
    y: Vector,
    *,
    key: PRNGKeyArray,
    preconditioner: Any = None,
    num_probes: int = NUM_PROBES,
    rtol: ArrayLike | None = None,
    max_steps: int = 2000,
    on_failure: OnFailure = "raise",
) -> Estimate:
    """Estimate log N(y; 0, A) for any real positive definite operator `A`.

    Args:
        A: The covariance, in any form that `solve` takes.
        y: A vector that `A` acts on. For a mean other than zero, subtract it.
        key, preconditioner, num_probes, rtol, max_steps, on_failure: As for `cgjax.logdet`.
    """
    check_policy(on_failure)
    A = as_operator("A", A)
    y, sampling = as_operand("y", y, A), Sampling(num_probes, rtol, max_steps)
    options = (as_factored(preconditioner), arguments.as_key(key), sampling)
    return enforce(compiled_system(_logpdf, A, None, y, *options, b_name="y"), on_failure)


def _logpdf(
    A: LinearMap, _: None, y: Vector, P: Factored | None, key: PRNGKeyArray, sampling: Sampling
) -> Estimate:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(y))):
        raise TypeError("`A` and `y` must be real. For complex ones, use `logdet` and `solve`.")
    return density(if_symmetric(estimate(A, A, P, y, True, key, sampling)[0], A, y), vec.size(y))


def density(total: Estimate, n: int) -> Estimate:
    """From log det A + yᵀA⁻¹y."""
    value = -(total.value + n * math.log(2 * math.pi)) / 2
    return dataclasses.replace(total, value=value, stderr=total.stderr / 2)


def log_marginal_likelihood(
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
    num_probes: int = NUM_PROBES,
    rtol: ArrayLike | None = None,
    max_steps: int = 2000,
    memory_budget: int = MEMORY_BUDGET,
    on_failure: OnFailure = "raise",
) -> Estimate:
    """log p(y | X), summed over the data: exact if there are few, else with a standard error.

    `.value` has first and second derivatives in the kernel, the noise, the mean, `X` and `y`.

    Args:
        kernel: One of ours, or any function `k(x, z)` of two points of shape (d,). With one input,
            it may take two scalars.
        X: The inputs, of shape (n, d) or (n,), a `grid` or `scattered` points. Dates count as
            days since 1970.
        y: The targets, of shape (n,) or (n, 1).
        noise_variance: One number, or one for each point. Leave it out with a `likelihood`.
        key: For the probes and the preconditioner.
        likelihood: `Bernoulli()` for labels or `Poisson()` for counts, by Laplace's approximation.
        mean: A constant, a function of one point, or a `LinearMean`. The default is zero.
        method: "cholesky", "cg", or "auto", which is Cholesky up to 3,000 points. On `scattered`
            points, only "cholesky" has an effect: it makes the result exact.
        rank: If given, CG runs with a pivoted Cholesky preconditioner of this rank; 0 means none.
        num_probes, max_steps, on_failure: As for `cgjax.logdet`.
        rtol: The loosest that the solves may be. In float64 the default is n/10⁶, kept between
            1e-4 and 1e-2. Otherwise it is that of `logdet`.
        memory_budget: In bytes. "auto" chooses Cholesky, and CG stores the kernel matrix, only if
            the peak stays within it.

    Example:
        >>> import jax, cgjax
        >>> kernel, key = cgjax.gp.RBF(), jax.random.key(0)
        >>> est = cgjax.gp.log_marginal_likelihood(kernel, [0.0], [0.0], 1.0, key=key)
        >>> print(f"{est.value:.4f}")
        -1.2655
    """
    check_policy(on_failure)
    inputs, data, noise = as_data(kernel, X, y, noise_variance, likelihood)
    settings = (
        choose(kernel, X, inputs, method, rank, memory_budget),
        Sampling(num_probes, rtol, max_steps),
        on_failure,
    )
    model = (*trace_model(kernel, as_mean(mean), inputs), noise, inputs, data)
    return enforce(compiled(marginal, *model, arguments.as_key(key), *settings), on_failure)


def marginal(
    kernel: Callable,
    mean: Any,
    noise: Array,
    X: Inputs,
    y: Array | Observed,
    key: PRNGKeyArray,
    resources: Resources,
    sampling: Sampling,
    on_failure: OnFailure = "nan",
) -> Estimate:
    """The policy is for the solves that differentiate a mode."""
    K, prior = resources.matrix(kernel, X, noise), mean_at(mean, X)
    if not isinstance(y, Observed):
        return _gaussian(K, y - prior, key, resources, sampling)
    controls = Controls.checked(len(prior), None, 0.0, None, on_failure).accepting(())
    mode = laplace.find_mode(problem := laplace.Problem(K, prior, y, key, controls, resources))
    settings = (key, resources, sampling, mode.M)
    return laplace.likelihood(problem, mode, lambda K, y: (_gaussian(K, y, *settings), None))[0]


def _gaussian(
    K: KernelMatrix,
    y: Array,
    key: PRNGKeyArray,
    resources: Resources,
    sampling: Sampling,
    M: Any = None,
) -> Estimate:
    """log N(y; 0, K). CG builds a preconditioner unless it is given one."""
    if isinstance(K, ScatteredMatrix):
        return density(blocks.estimate(K, y), len(y))

    def once(K: KernelMatrix, y: Array) -> Estimate:
        if resources.method == "cholesky":
            return density(exactly(K, y, resources.memory_budget)[0], len(y))
        pivot_key, probe_key = jax.random.split(key)
        # Only the solves use the stored matrix, so the backward pass holds nothing of size n².
        stored = resources.stored(stop_gradient(K))
        P = resources.precondition(K, stored, pivot_key) if M is None else M
        least = 0.0 if P is None else P.least_eigenvalue(K.noise)
        return sampled(K, stored, P, y, probe_key, sampling, least)[0]

    return twice_differentiable(once, K, y, key, resources, sampling)


def sampled(
    K: KernelMatrix,
    stored: KernelMatrix,
    P: Whitener | None,
    y: Array,
    key: PRNGKeyArray,
    sampling: Sampling,
    least: Scalar | float = 0.0,
    guess: Array | None = None,
) -> tuple[Estimate, Array]:
    """The likelihood by CG, and K⁻¹y."""
    if sampling.rtol is None and P is not None and vec.epsilon(y) < 1e-10:
        # Whitened, 1e-2 already errs less than the probes do. A small problem can afford more.
        rtol = min(max(len(y) / 1e6, 1e-4), 1e-2)
        sampling = Sampling(sampling.num_probes, rtol, sampling.max_steps)
    product = trace_system(stored, stop_gradient(y), "y")[0]
    total, weights = estimate(K, product, P, y, True, key, sampling, least, guess)
    return density(total, len(y)), weights
