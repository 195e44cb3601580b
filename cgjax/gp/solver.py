"""What a posterior keeps in order to solve with its kernel matrix again."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cgjax._jax.cache import compiled, holds_user_code
from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax.core.failure import OnFailure
from cgjax.core.vectors import Flag
from cgjax.gp import dense
from cgjax.gp.data import trace_model
from cgjax.gp.resources import Resources, ScatteredResources
from cgjax.linear.controls import Controls, Settings
from cgjax.operators.kernel_matrices.frames import Columns
from cgjax.operators.kernel_matrices.matrix import kernel_matrix
from cgjax.operators.kernel_matrices.points import Inputs

# Users store these three classes. A new field that is not static needs a migration.


class StoredSettings(eqx.Module):
    """The fields of `Settings` that a user can give."""

    rtol: Any
    atol: Any
    max_steps: Any
    on_failure: OnFailure = eqx.field(static=True)
    truncate: bool = eqx.field(static=True)
    zero_is_default: bool = eqx.field(static=True, default=False)


class Factorisation(eqx.Module):
    """A Cholesky factor and its model, since a user may replace the posterior's."""

    factor: dense.Cholesky
    kernel: Callable
    noise: Array

    def is_of(self, kernel: Callable, noise: Array) -> bool | Flag:
        """It is traced only if it must be."""
        models = (self.kernel, self.noise), (kernel, noise)
        if not eqx.tree_equal(*(jax.tree.map(np.shape, model) for model in models)):
            return False
        pairs = zip(*map(jax.tree.leaves, models), strict=True)
        same = [_equal(*stop_gradient((u, v))) for u, v in pairs if u is not v]
        return jnp.stack(same).all() if is_traced(same) else all(same)


class Solver(eqx.Module):
    M: Any
    """A `Factorisation` or a preconditioner, as `resources.method` says; `Cells`; or None."""
    controls: Controls  # of `StoredSettings`
    resources: Resources
    columns: Columns = eqx.field(static=True, default=None)  # of `X`, if it was a data frame

    @classmethod
    def new(cls, controls: Controls, resources: Resources, columns: Columns = None) -> "Solver":
        if isinstance(resources, ScatteredResources):  # Predictions need only its cells.
            resources = Resources(0, resources.memory_budget, 0, "auto", None)
        return cls(None, _converted(controls, StoredSettings), resources, columns)

    @property
    def solve_controls(self) -> Controls:
        return _converted(self.controls, Settings)

    def can_hold(self, kernel: Callable) -> bool:
        """A user's code may read values that change. That costs a preconditioner only steps."""
        return self.resources.method != "cholesky" or not holds_user_code(kernel)

    def holding(self, M: Any, kernel: Callable, noise: Array) -> "Solver":
        if not self.can_hold(kernel):
            return self
        if self.resources.method != "cholesky":
            return dataclasses.replace(self, M=M)
        # Copies, since one buffer in two places could not be donated.
        model = jax.tree.map(
            lambda u: u if is_traced(u) else jax.device_put(u, may_alias=False), (kernel, noise)
        )
        return dataclasses.replace(self, M=Factorisation(M, *model))

    def build(self, kernel: Callable, noise: Array, X: Inputs, exact: bool) -> Any:
        """A new Cholesky factor if `exact`, and else a new preconditioner."""
        model = trace_model(kernel, None, X)[0], noise, X
        return compiled(_build, *stop_gradient(model), None if exact else self.resources)


def _converted(controls: Controls, kind: type) -> Controls:
    names = [field.name for field in dataclasses.fields(StoredSettings)]
    parts = (controls.forward, controls.backward)
    return Controls(*(kind(**{name: getattr(part, name) for name in names}) for part in parts))


def _equal(u: Array, v: Array) -> Any:
    return jnp.all(u == jnp.asarray(v, u.dtype)) if is_traced((u, v)) else np.array_equal(u, v)


def _build(kernel: Callable, noise: Array, X: Inputs, resources: Resources | None) -> Any:
    if resources is None:
        return dense.cholesky(dense.entries(stop_gradient(kernel_matrix(kernel, X, noise))))
    K = stop_gradient(resources.matrix(kernel, X, noise))
    return resources.precondition(K, K, jax.random.key(0))  # Any key gives the same answers.
