"""A Gaussian process conditioned on data: means, variances and samples."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cgjax._jax.cache import compiled, holds_user_code
from cgjax._jax.placement import gathered
from cgjax._jax.transforms import is_traced
from cgjax.core import arguments
from cgjax.core.failure import enforce
from cgjax.core.result import BULKY, Result
from cgjax.gp import dense, features, inverse, laplace, means, responses, variance
from cgjax.gp.covariates import for_new_points
from cgjax.gp.data import trace_model
from cgjax.gp.solver import Factorisation, Solver
from cgjax.linear.messages import explain, in_python
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.frames import matched
from cgjax.operators.kernel_matrices.lattice import as_inputs
from cgjax.operators.kernel_matrices.points import Inputs, Marked, rounded

Moments = tuple[Float[Array, " m"], Float[Array, " m"]]  # means and variances
OF_CONDITION = ("rtol", "max_steps")  # The arguments that advice may name. `fit` has neither.


class Posterior(Result):
    """The result of `condition` and of `fit`.

    Attributes:
        kernel, noise_variance, mean: That of the model; after `fit`, as learned. For labels
            and counts, the noise is that of each point's pseudo-datum.
        status, num_steps, residual_norm, tolerance: That of the solve for the posterior mean.
        fit_values: After `fit`, the log marginal likelihood at each step, padded with NaN.
    """

    num_steps: Int[Array, "..."]
    residual_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]
    kernel: Callable = eqx.field(metadata=BULKY)
    noise_variance: Float[Array, "..."] = eqx.field(metadata=BULKY)
    mean: Any = eqx.field(metadata=BULKY)
    fit_values: Float[Array, " steps"] | None
    _X: Inputs = eqx.field(metadata=BULKY, repr=False)
    _weights: Float[Array, " n"] = eqx.field(metadata=BULKY, repr=False)
    _solver: Solver = eqx.field(metadata=BULKY, repr=False)
    _likelihood: str | None = eqx.field(static=True, default=None, repr=False)  # unless Gaussian
    _ANSWER = ("_weights",)

    def _explain(self) -> str:
        if self._likelihood and not self.converged:
            return laplace.explain(self.status)
        text = explain(self, "CG" if self.num_steps else "The solve", in_python(self._accepted))
        return text.replace(" after 0 steps", "") + ("" if self.converged else _HINT)

    @property
    def _accepted(self) -> tuple[str, ...]:
        return OF_CONDITION if self.fit_values is None else ()

    def _new(self, X_new: ArrayLike | Marked) -> Inputs:
        X, X_new = rounded(self._X), matched("X_new", X_new, self._solver.columns)
        inputs = gathered(as_inputs("X_new", X_new, lambda _: X.dtype, self._X))
        if rounded(inputs).shape[1] != X.shape[1]:
            raise ValueError(
                f"`X_new` must have shape (m, {X.shape[1]}), like `X`, but has {np.shape(X_new)}. "
                "Each point is a row, even if there is only one."
            )
        return offsets.checked("X_new", self.kernel, inputs, self._X)

    def _built(self, exact: bool) -> Any:
        """A Cholesky factor if `exact`, and else a preconditioner, where `_solver` has none.

        That is so for many variances on a grid, and in a pickle of format 2.
        """
        if (M := vars(self).get("_memo", {}).get(exact)) is None:
            M = self._solver.build(self.kernel, self.noise_variance, self._X, exact)
            if not is_traced(M) and not holds_user_code(self.kernel):
                vars(self).setdefault("_memo", {})[exact] = M
        return M

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    def _query(self, X_new: Inputs) -> variance.Query:
        kernel = trace_model(self.kernel, None, X_new)[0]
        return variance.Query(kernel, self.noise_variance, self._X, X_new)

    def _checked(self, result: Any) -> Array:
        if (on_failure := self._solver.controls.forward.on_failure) == "nan":
            result = result._nan_unless(self.converged)
        # Through the result, so that compiled code cannot drop the report.
        return enforce(result, on_failure, _IN_VARIANCE).x

    def _solving(
        self, count: int, by_factor: Callable, by_solves: Callable, *problem: Any
    ) -> Array:
        """One of the two, as suits so many right-hand sides."""
        solver = self._solver
        if not solver.resources.factors_for(count, self._X):
            M = self._built(exact=False) if solver.M is None else solver.M
            settings = solver.solve_controls.accepting(self._accepted), solver.resources
            return self._checked(compiled(by_solves, *problem, M, *settings))
        held = solver.M
        current = isinstance(held, Factorisation) and held.is_of(self.kernel, self.noise_variance)
        factor = self._built(exact=True) if current is False else held.factor
        unsure = current if is_traced(current) else None
        return self._checked(compiled(by_factor, *problem, factor, unsure))

    def _covariance(self, X_new: Inputs, joint: bool, progress: bool = False) -> Array:
        ways = (variance.by_factor, variance.by_solves)
        return self._solving(len(rounded(X_new)), *ways, self._query(X_new), joint, progress)

    def _by_neighbors(self, X_new: Inputs, count: int, progress: bool, leave_out: bool) -> Array:
        query = self._query(X_new)
        known = variance.neighbors_on_grid(query, self._solver.resources.grid, count)
        problem = (query, count, known, progress, leave_out)
        return self._checked(compiled(variance.by_neighbors, *problem))

    def _mean(self, X_new: Any, inputs: Inputs, mean: Any) -> Float[Array, " m"]:
        model, grid = trace_model(self.kernel, mean, inputs), self._solver.resources.grid
        X_new = matched("X_new", X_new, self._solver.columns)
        nodes = None if grid is None else means.shared_lattice(grid, X_new)
        return compiled(means.posterior_mean, *model, self._X, self._weights, inputs, nodes)

    def _moments(self, X_new: Any, mean: Any, count: int | None, progress: bool) -> Moments:
        means = self._mean(X_new, inputs := self._new(X_new), mean)
        if count is None or count >= len(self._weights):
            return means, self._covariance(inputs, False, progress)
        return means, self._by_neighbors(inputs, count, progress, False)

    def _left_out(self, count: int | None, progress: bool) -> Moments:
        n, query = len(self._weights), self._query(self._X)
        if count is None or count >= n - 1:
            ways = (inverse.left_out_by_factor, inverse.left_out_by_solves)
            variances = self._solving(n, *ways, query, progress)
        else:
            variances = self._by_neighbors(self._X, count + 1, progress, True)
        mean = trace_model(None, self.mean, self._X)[1]
        fitted = compiled(inverse.fitted, query, mean, self._weights, self._solver.resources)
        return fitted - variances * self._weights, variances

    def _weights_for(self, y: Array) -> Array:
        return self._solving(1, inverse.by_factor, inverse.by_solve, self._query(self._X), y)

    def predict_mean(
        self, X_new: ArrayLike | Marked, *, covariates: ArrayLike | None = None
    ) -> Float[Array, " m"]:
        """The posterior mean of the latent function alone, which is much quicker.

        Args:
            X_new: The m points to predict at, in any form that `X` may take. If both are data
                frames, columns are matched by name, and others are ignored.
            covariates: Those of the new points, if the mean is a `LinearMean`.
        """
        return self._mean(X_new, self._new(X_new), for_new_points(self.mean, covariates))

    def predict(
        self,
        X_new: ArrayLike | Marked,
        *,
        covariates: ArrayLike | None = None,
        neighbors: int | None = None,
        progress: bool = False,
    ) -> Moments:
        """The mean and the variance of the latent function. Add the noise for that of a new y.

        A variance is never negative, and a loose solve only raises it.

        Args:
            X_new, covariates: As for `Posterior.predict_mean`.
            neighbors: If given, each variance comes from only so many nearest training points. That
                is far quicker, and can only raise it. The mean stays exact. `scattered` points
                have their own neighbours, and ignore it.
            progress: Whether to show a progress bar for the variances.
        """
        mean = for_new_points(self.mean, covariates)
        return self._moments(X_new, mean, *_options(neighbors, progress))

    def predict_response(
        self,
        X_new: ArrayLike | Marked,
        *,
        covariates: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        neighbors: int | None = None,
        progress: bool = False,
    ) -> Float[Array, " m"]:
        """The expected y: a label's probability, a count's mean, or in a regression the mean.

        Args:
            X_new, covariates, neighbors, progress: As for `Posterior.predict`.
            exposure: That of the new counts. The default is 1, which gives a rate.
        """
        kind = responses.BY_NAME.get(self._likelihood or "")
        if exposure is not None and kind is not responses.Poisson:
            raise TypeError("`exposure` is for a model whose `likelihood` is `gp.Poisson()`.")
        if kind is None:
            return self.predict_mean(X_new, covariates=covariates)
        likelihood = kind() if exposure is None else kind(exposure)
        moments = self.predict(X_new, covariates=covariates, neighbors=neighbors, progress=progress)
        return compiled(kind._response, likelihood, *moments)

    def covariance(self, X_new: ArrayLike | Marked) -> Float[Array, "m m"]:
        """The joint covariance of the latent function, with `predict`'s variances on its diagonal.

        Args:
            X_new: As for `Posterior.predict_mean`.
        """
        covariance = self._covariance(self._new(X_new), joint=True)
        return (covariance + covariance.T) / 2

    def leave_one_out(self, *, neighbors: int | None = None, progress: bool = False) -> Moments:
        """For each training point, what `predict` would give there without that point's datum.

        The parameters stay as they are. For labels and counts, so do the others' pseudo-data.

        Args:
            neighbors: As for `Posterior.predict`, but the mean then errs a little too. Without it,
                a posterior that is too large for Cholesky takes n solves.
            progress: Whether to show a progress bar.
        """
        return self._left_out(*_options(neighbors, progress))

    def sample(
        self,
        X_new: ArrayLike | Marked,
        num_samples: int = 1,
        *,
        key: PRNGKeyArray,
        covariates: ArrayLike | None = None,
    ) -> Float[Array, "num_samples m"]:
        """Joint draws of the latent function at m points, in O(m³) beyond the solves.

        Args:
            X_new, covariates: As for `Posterior.predict_mean`.
            num_samples: The number of draws, which are the result's rows.
            key: For the draws.
        """
        mean = self.predict_mean(X_new, covariates=covariates)
        covariance = self._covariance(self._new(X_new), joint=True)
        shape = (arguments.static_count("num_samples", num_samples), len(covariance))
        noise = jax.random.normal(arguments.as_key(key), shape, covariance.dtype)
        return mean[None] + matmul(noise, dense.square_root(covariance))

    def sample_function(self, *, key: PRNGKeyArray) -> "Draw":
        """One draw of the latent function, to call as `predict_mean` is. It takes one solve.

        It is a pytree, is the same at every call, and is differentiable in its points. The kernel
        must be made of ours. (Wilson et al., Efficiently sampling functions from Gaussian process
        posteriors, 2020.)

        Args:
            key: For the draw.
        """
        features.check_ours(self.kernel)
        problem = (self.kernel, self.noise_variance, self._X, arguments.as_key(key))
        prior, y = compiled(features.simulated, *problem)
        update = dataclasses.replace(self, _weights=self._weights - self._weights_for(y))
        return Draw(prior, update)


class Draw(eqx.Module):
    """A draw from the prior, and the posterior mean for the data less those that it would give."""

    _prior: features.PriorDraw
    _update: Posterior

    def __call__(
        self, X_new: ArrayLike | Marked, *, covariates: ArrayLike | None = None
    ) -> Float[Array, " m"]:
        prior = compiled(features.PriorDraw.__call__, self._prior, self._update._new(X_new))
        return prior + self._update.predict_mean(X_new, covariates=covariates)


def _options(neighbors: Any, progress: Any) -> tuple[int | None, bool]:
    arguments.check_flag("progress", progress)
    count = None if neighbors is None else arguments.static_count("neighbors", neighbors, 1)
    return count, progress


_IN_VARIANCE = "In the solves for the predictive variances: "
_HINT = (
    " For a Gaussian process, a larger noise variance helps most, or a `mean` near the average of "
    "`y` if that is far from zero."
)
