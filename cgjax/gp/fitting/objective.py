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
from cgjax.gp.data import mean_at
from cgjax.gp.fitting.unknowns import Unknowns
from cgjax.gp.resources import Resources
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

    def at(self, params: Array) -> tuple[KernelMatrix, Array]:
        """The kernel matrix, and y less its mean."""
        kernel, mean, noise = self.unknowns.decode(params)
        noise = noise[self.rows] if noise.ndim and self.rows is not None else noise
        return self.resources.matrix(kernel, self.X, noise), self.y - mean_at(mean, self.X)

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
    weights: Float[Array, " n"] | None  # K⁻¹y there, roughly
    stopped_short: Flag | bool = (
        False  # whether failures of the likelihood kept it from the maximum
    )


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


def zeros_of(fun: Callable, *args: Any) -> Any:
    """Zeros in place of `fun(*args)`, so that a loop can begin with that call."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fun, *args))
