"""A Gaussian process conditioned on data: means, variances and samples."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.cache import compiled
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.placement import gathered
from cgjax.core.result import BULKY, Result
from cgjax.core.staging import constant
from cgjax.gp.data import as_data, as_mean, mean_at, trace_model
from cgjax.gp.likelihood import Resources
from cgjax.linear.engine.solution import Solution
from cgjax.linear.solve import Controls, check_controls, solve_system
from cgjax.operators import offsets
from cgjax.operators.base import Factored, matmul
from cgjax.operators.kernel_matrix import MEMORY_BUDGET, kernel_matrix
from cgjax.operators.points import Inputs, as_points, in_days, pairwise, pointwise, rounded

_BATCH = 256  # New points in one block solve.


class _Solver(eqx.Module):
    M: Factored | None
    controls: Controls
    resources: Resources


class Posterior(Result):
    """The result of `condition` and of `fit`.

    Attributes:
        kernel, noise_variance, mean: The model; after `fit`, as learned.
        status, num_steps, residual_norm, tolerance: Of the solve for the posterior mean.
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

    def _explain(self) -> str:
        sol = Solution(self.status, None, self.num_steps, self.residual_norm, self.tolerance, None)
        return sol._explain() + ("" if self.converged else _HINT)

    def _new(self, X_new: ArrayLike) -> Inputs:
        given, X = in_days(X_new), rounded(self._X)
        points = gathered(as_points("X_new", given)).astype(X.dtype)
        if points.shape[1] != X.shape[1]:
            raise ValueError(
                f"`X_new` must have shape (m, {X.shape[1]}), like `X`, but has {np.shape(given)}."
            )
        inputs = offsets.keep_offset(given, points, beside=self._X)
        return offsets.checked("X_new", self.kernel, inputs, self._X)

    def _covariance(self, X_new: Inputs, joint: bool) -> Array:
        model = (
            trace_model(self.kernel, None, X_new)[0],
            self.noise_variance,
            self._X,
            self._solver,
        )
        covariance, sol = compiled(_covariance, *model, X_new, joint)
        policy = self._solver.controls.forward.on_failure
        # Through the solution, so that compiled code cannot drop the report.
        return enforce(eqx.tree_at(lambda s: s.x, sol, covariance), policy, _IN_VARIANCE).x

    def predict_mean(self, X_new: ArrayLike) -> Float[Array, " m"]:
        """The posterior mean alone, which needs no solve."""
        inputs = self._new(X_new)
        model = trace_model(self.kernel, self.mean, inputs)
        return compiled(_mean, *model, self._X, self._weights, inputs)

    def predict(self, X_new: ArrayLike) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The mean and the variance of the latent function. Add the noise for that of a new y.

        Each variance takes a solve. It is never negative, and a loose solve only raises it.
        """
        return self.predict_mean(X_new), self._covariance(self._new(X_new), joint=False)

    def sample(
        self, X_new: ArrayLike, num_samples: int = 1, *, key: PRNGKeyArray
    ) -> Float[Array, "num_samples m"]:
        """Joint draws of the latent function at m points, in O(m³) beyond the solves."""
        covariance = self._covariance(self._new(X_new), joint=True)
        shape = (arguments.static_count("num_samples", num_samples), len(covariance))
        noise = jax.random.normal(arguments.as_key(key), shape, covariance.dtype)
        return self.predict_mean(X_new)[None] + matmul(noise, _square_root(covariance))


_IN_VARIANCE = "In the solves for the predictive variances: "
_HINT = " For a Gaussian process, a larger noise variance or `rank` helps most."


def condition(
    kernel: Callable,
    X: ArrayLike,
    y: ArrayLike,
    noise_variance: ArrayLike,
    *,
    key: PRNGKeyArray,
    mean: Any = None,
    rank: int | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int | None = None,
    memory_budget: int = MEMORY_BUDGET,
    on_failure: OnFailure = "raise",
) -> Posterior:
    """Condition a Gaussian process on data. Predictions are differentiable.

    `rtol`, `max_steps` and `on_failure` are those of `cgjax.solve`, and cover the solves for
    variances too. The rest are as for `log_marginal_likelihood`.

    Example:
        >>> import jax, cgjax
        >>> post = cgjax.gp.condition(cgjax.gp.RBF(), [0.0], [2.0], 1.0, key=jax.random.key(0))
        >>> print(*(f"{v[0]:.2f}" for v in post.predict([0.0])))
        1.00 0.50
    """
    inputs, y, noise = as_data(kernel, X, y, noise_variance)
    mean, resources = as_mean(mean), Resources(len(y), rank, memory_budget)
    controls = check_controls(len(y), rtol, 0.0, max_steps, None, False, False, on_failure)
    problem = (*trace_model(kernel, mean, inputs), noise, inputs, y, arguments.as_key(key))
    sol, M = compiled(_condition, *problem, controls, resources)
    verdict = (sol.status, sol.num_steps, sol.residual_norm, sol.tolerance)
    post = Posterior(
        *verdict, kernel, noise, mean, None, inputs, sol.x, _Solver(M, controls, resources)
    )
    return enforce(post, on_failure)


def _condition(
    kernel: Callable,
    mean: Any,
    noise: Array,
    X: Inputs,
    y: Array,
    key: PRNGKeyArray,
    controls: Controls,
    resources: Resources,
) -> tuple[Solution, Factored | None]:
    K = kernel_matrix(kernel, X, noise)
    M = constant(resources.precondition(K, key))
    return solve_system(
        K.store(resources.memory_budget), M, y - mean_at(mean, X), None, controls
    ), M


def _mean(kernel: Callable, mean: Any, X: Inputs, weights: Array, X_new: Inputs) -> Array:
    prior, kernel = mean_at(mean, X_new), offsets.kernel_on(kernel, X_new)
    X, X_new = offsets.joined(offsets.alike(gathered(X), X_new)), offsets.joined(X_new)

    @jax.checkpoint
    def at(x: Array) -> Array:
        return matmul(pairwise(kernel, x[None], X)[0], weights)

    return prior + lax.map(at, X_new, batch_size=_BATCH)


def _covariance(
    kernel: Callable, noise: Array, X: Inputs, solver: _Solver, X_new: Inputs, joint: bool
) -> tuple[Array, Solution]:
    K = kernel_matrix(kernel, offsets.alike(X, X_new), noise).store(solver.resources.memory_budget)
    kernel, X_new = offsets.kernel_on(kernel, X_new), offsets.joined(X_new)

    def explain(x: Array) -> tuple[Any, Solution]:
        k = pairwise(kernel, x[None], K.X)[0]
        sol = solve_system(K, solver.M, k, None, solver.controls)
        v, r = sol.x, k - K(sol.x)
        # 2kᵀv − vᵀKv falls short of kᵀK⁻¹k by the squared error of v, whatever v is.
        explained = (k, v, r) if joint else vec.dot(v, k + r)
        return explained, eqx.tree_at(lambda s: s.x, sol, jnp.zeros(()))

    # Equal batches, so that the solve is compiled once.
    count = -(-len(X_new) // _BATCH)
    size = -(-len(X_new) // count)
    padded = jnp.pad(X_new, ((0, count * size - len(X_new)), (0, 0)), mode="edge")
    outputs = lax.map(jax.vmap(explain), padded.reshape(count, size, -1))
    explained, sol = jax.tree.map(lambda u: u.reshape(-1, *u.shape[2:])[: len(X_new)], outputs)
    if not joint:
        return jnp.maximum(pointwise(kernel, X_new) - explained, 0), sol
    k, v, r = explained
    return pairwise(kernel, X_new, X_new) - matmul(k, v.T) - matmul(v, r.T), sol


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
