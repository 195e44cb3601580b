"""A mean that is linear in covariates, which are given beside the points."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from cgjax.core import arguments
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices.frames import Columns, columns_of, in_days, matched
from cgjax.operators.kernel_matrices.points import as_points


class LinearMean(eqx.Module):
    """intercept + covariates @ coefficients, to pass as `mean`. `fit` learns both.

    Predictions then need `covariates=` for the new points.

    Args:
        covariates: Of shape (n, k) or (n,), with a row for each row of `X`, in any units.
        coefficients: One for each column. The default is zero.
        intercept: One number.
    """

    covariates: Float[Array, "n k"]
    coefficients: Float[Array, " k"]
    intercept: Float[Array, ""]
    columns: Columns = eqx.field(static=True, repr=False)

    def __init__(
        self,
        covariates: ArrayLike,
        coefficients: ArrayLike | None = None,
        intercept: ArrayLike = 0.0,
    ) -> None:
        self.covariates, self.columns = _as_table(covariates), columns_of(covariates)
        count = self.covariates.shape[1]
        given = {
            "coefficients": ([0.0] * count if coefficients is None else coefficients, (count,)),
            "intercept": (intercept, ()),
        }
        for name, (value, shape) in given.items():
            array = arguments.as_array(name, value)
            if array.squeeze().shape != tuple(size for size in shape if size != 1):
                raise ValueError(f"`{name}` must have shape {shape}, but has {array.shape}.")
            arguments.check_finite(name, array)
            setattr(self, name, array.reshape(shape))

    def _values(self, n: int, dtype: Any) -> Float[Array, " n"]:
        if len(self.covariates) != n:
            raise ValueError(
                f"`covariates` must have a row for each of the {n} points, but has shape "
                f"{self.covariates.shape}."
            )
        mean = jax.tree.map(lambda u: jnp.asarray(u, dtype), self)
        return mean.intercept + matmul(mean.covariates, mean.coefficients)

    def _with(self, **fields: Any) -> "LinearMean":
        other = object.__new__(LinearMean)
        vars(other).update(
            {f.name: getattr(self, f.name) for f in dataclasses.fields(self)} | fields
        )
        return other


def _as_table(covariates: Any) -> Float[Array, "n k"]:
    return as_points("covariates", in_days("covariates", covariates))


def for_rows(mean: Any, rows: Array) -> Any:
    """The mean for some of the training points."""
    return mean._with(covariates=mean.covariates[rows]) if isinstance(mean, LinearMean) else mean


def for_new_points(mean: Any, covariates: Any) -> Any:
    if not isinstance(mean, LinearMean):
        if covariates is not None:
            raise TypeError("`covariates` is for a model whose `mean` is a `gp.LinearMean`.")
        return mean
    if covariates is None:
        raise TypeError("The mean is a `gp.LinearMean`, so pass the new points' `covariates=`.")
    table = _as_table(matched("covariates", covariates, mean.columns, "the `LinearMean`"))
    if table.shape[1] != (count := len(mean.coefficients)):
        raise ValueError(
            f"`covariates` must have shape (m, {count}), like the mean's, but has {table.shape}."
        )
    return mean._with(covariates=table)
