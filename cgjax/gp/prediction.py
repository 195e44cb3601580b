"""A Gaussian process conditioned on data: means, variances and samples."""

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
from cgjax.gp import dense, means, variance
from cgjax.gp.data import trace_model
from cgjax.gp.solver import Factorisation, Solver
from cgjax.linear.driver.messages import explain, in_python
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.frames import matched
from cgjax.operators.kernel_matrices.lattice import Grid, as_inputs
from cgjax.operators.kernel_matrices.points import Inputs, rounded

OF_CONDITION = ("rtol", "max_steps")  # The arguments that advice may name. `fit` has neither.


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
    fit_values: Float[Array, " steps"] | None
    _X: Inputs = eqx.field(metadata=BULKY, repr=False)
    _weights: Float[Array, " n"] = eqx.field(metadata=BULKY, repr=False)
    _solver: Solver = eqx.field(metadata=BULKY, repr=False)
    _ANSWER = ("_weights",)

    def _explain(self) -> str:
        text = explain(self, "CG" if self.num_steps else "The solve", in_python(self._accepted))
        return text.replace(" after 0 steps", "") + ("" if self.converged else _HINT)

    @property
    def _accepted(self) -> tuple[str, ...]:
        return OF_CONDITION if self.fit_values is None else ()

    def _new(self, X_new: ArrayLike | Grid) -> Inputs:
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

    def _covariance(self, X_new: Inputs, joint: bool, progress: bool = False) -> Array:
        solver, problem = self._solver, (self._query(X_new), joint, progress)
        if not solver.resources.factors_for(len(rounded(X_new)), self._X):
            M = self._built(exact=False) if solver.M is None else solver.M
            settings = solver.solve_controls.accepting(self._accepted), solver.resources
            return self._checked(compiled(variance.by_solves, *problem, M, *settings))
        held = solver.M
        current = isinstance(held, Factorisation) and held.is_of(self.kernel, self.noise_variance)
        factor = self._built(exact=True) if current is False else held.factor
        unsure = current if is_traced(current) else None
        return self._checked(compiled(variance.by_factor, *problem, factor, unsure))

    def predict_mean(self, X_new: ArrayLike | Grid) -> Float[Array, " m"]:
        """The posterior mean alone, which needs no solve.

        Args:
            X_new: The m points to predict at, in any form that `X` may take. If both are data
                frames, columns are matched by name, and others are ignored.
        """
        X_new = matched("X_new", X_new, self._solver.columns)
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
        return self.predict_mean(X_new)[None] + matmul(noise, dense.square_root(covariance))


_IN_VARIANCE = "In the solves for the predictive variances: "
_HINT = (
    " For a Gaussian process, a larger noise variance helps most, or a `mean` near the average of "
    "`y` if that is far from zero."
)
