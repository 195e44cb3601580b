"""The posterior on scattered points."""

from typing import Any

from jaxtyping import Array, Float

from cgjax._jax.cache import compiled
from cgjax.gp import cells
from cgjax.gp.data import mean_at, trace_model
from cgjax.gp.prediction import Moments, Posterior
from cgjax.operators.kernel_matrices.points import Inputs

_READY = "The data and the kernel are finite. Each prediction makes and checks its own solves."


class LocalPosterior(Posterior):
    """Its solver holds `Cells`. Each solves for itself, so the weights are y less the mean."""

    def _explain(self) -> str:
        return _READY if self.converged else super()._explain()

    def _with_prior(self, found: Any, mean: Any, X: Inputs) -> Moments:
        means, variances = self._checked(found)
        return means + compiled(mean_at, trace_model(None, mean, X)[1], X), variances

    def _nearest(self, inputs: Inputs) -> Any:
        return cells.nearest_by_tree(self._solver.M, self._X, inputs)

    def _at(self, inputs: Inputs, mean: Any, progress: bool) -> Moments:
        problem = (self._query(inputs), self._solver.M, self._weights, self._nearest(inputs))
        return self._with_prior(compiled(cells.moments, *problem, progress), mean, inputs)

    def _mean(self, X_new: Any, inputs: Inputs, mean: Any) -> Float[Array, " m"]:
        return self._at(inputs, mean, False)[0]

    def _moments(self, X_new: Any, mean: Any, count: int | None, progress: bool) -> Moments:
        return self._at(self._new(X_new), mean, progress)

    def _covariance(self, X_new: Inputs, joint: bool, progress: bool = False) -> Array:
        problem = (self._query(X_new), self._solver.M, self._nearest(X_new))
        return self._checked(compiled(cells.covariance, *problem))

    def _left_out(self, count: int | None, progress: bool) -> Moments:
        problem = (self._query(self._X), self._solver.M, self._weights, progress)
        return self._with_prior(compiled(cells.leave_one_out, *problem), self.mean, self._X)

    def _weights_for(self, y: Array) -> Array:
        return y
