"""The likelihood as a function of the unknowns, and what the two ways of maximising it share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cgjax._jax.placement import gathered
from cgjax.core import vectors as vec
from cgjax.core.status import Status
from cgjax.core.vectors import Flag, Scalar
from cgjax.gp import laplace
from cgjax.gp.covariates import for_rows
from cgjax.gp.data import mean_at
from cgjax.gp.fitting.unknowns import Unknowns
from cgjax.gp.resources import Resources
from cgjax.gp.responses import Observed
from cgjax.linear.controls import Controls
from cgjax.linear.logdet import Estimate, Sampling
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.points import Inputs


class Objective(NamedTuple):
    unknowns: Unknowns
    X: Inputs
    y: Array
    key: PRNGKeyArray
    resources: Resources
    sampling: Sampling
    rows: Int[Array, " n"] | None = None  # of the whole data, if these are a part
    observed: Observed | None = None  # Labels or counts. `y` is then only their first pseudo-data.
    mode: laplace.Mode | None = None

    def _prior(self, params: Array) -> tuple[KernelMatrix, Array]:
        kernel, mean, noise = self.unknowns.decode(params)
        if self.rows is not None:
            mean, noise = for_rows(mean, self.rows), noise[self.rows] if noise.ndim else noise
        return self.resources.matrix(kernel, self.X, noise), mean_at(mean, self.X)

    def _latent(self, params: Array) -> laplace.Problem:
        assert self.observed is not None
        controls = Controls.checked(len(self.y), None, 0.0, None, "nan")
        return laplace.Problem(
            *self._prior(params), self.observed, self.key, controls, self.resources
        )

    def with_mode(self, params: Array, start: Array | None) -> "Objective":
        if self.observed is None:
            return self
        return self._replace(mode=laplace.find_mode(self._latent(params), start))

    def at(self, params: Array) -> tuple[KernelMatrix, Array]:
        """The kernel matrix, and y less its mean. A mode is held fixed."""
        if self.mode is not None:
            return self._latent(params).regression(self.mode.f)
        K, prior = self._prior(params)
        return K, self.y - prior

    def evaluate(self, params: Array, gaussian: Callable) -> tuple["Evaluation", Any]:
        """`gaussian(K, y)` gives the likelihood of a regression, and anything else."""

        def likelihood(params: Array) -> tuple[Estimate, Any]:
            if self.mode is None:
                return gaussian(*self.at(params))
            return laplace.likelihood(self._latent(params), self.mode, gaussian)

        return evaluate(likelihood, params, len(self.y))

    def on(self, rows: Int[Array, " m"]) -> "Objective":
        """Of a few of the data, by Cholesky."""
        X, y = jax.tree.map(lambda u: u[rows], gathered((self.X, self.y)))
        return self._replace(X=X, y=y, resources=self.resources.factored(), rows=rows)


class Evaluation(NamedTuple):
    """The loss, which is minus the likelihood for each point, at some parameters."""

    params: Float[Array, " p"]
    value: Scalar
    grad: Float[Array, " p"]
    estimate: Estimate


class Outcome(NamedTuple):
    params: Float[Array, " p"]  # the last at which the likelihood could be computed
    values: Float[Array, " steps"]
    num_values: Int[Array, ""]
    last: Estimate
    guess: Float[Array, " n"] | None  # of K⁻¹y there, or of the mode
    stopped_short: Flag | bool = False  # Failures of the likelihood kept it from the maximum.


def evaluate(
    likelihood: Callable[[Array], tuple[Estimate, Any]], params: Array, n: int
) -> tuple[Evaluation, Any]:
    def loss(params: Array) -> tuple[Scalar, tuple]:
        est, extra = likelihood(params)
        return -est.value / n, (est, extra)

    (value, (est, extra)), grad = jax.value_and_grad(loss, has_aux=True)(params)
    status = jnp.where(est.converged & ~vec.all_finite(grad), Status.NON_FINITE.value, est.status)
    return Evaluation(params, value, grad, dataclasses.replace(est, status=status)), extra


def rise(old: Evaluation, new: Evaluation, room: Scalar) -> Scalar:
    """The change in the loss, as an optimiser should see it.

    The stochastic gradient is not the derivative of the estimated value, and near the optimum they
    disagree on which way is down. So of all changes within `room` of the estimate, this is the one
    closest to the integral of the gradient.
    """
    integral = vec.dot(new.grad + old.grad, new.params - old.params) / 2
    measured = new.value - old.value
    return jnp.clip(integral, measured - room, measured + room)
