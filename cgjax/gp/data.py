"""A regression problem's arguments, checked."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgjax._jax.cache import holds_user_code, is_eager, on_device
from cgjax._jax.closure import Closure
from cgjax._jax.placement import gathered
from cgjax.core import arguments
from cgjax.core.vectors import common_dtype
from cgjax.gp.covariates import LinearMean
from cgjax.gp.kernels import is_term
from cgjax.gp.responses import Likelihood, Observed
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.lattice import as_inputs
from cgjax.operators.kernel_matrices.points import (
    Inputs,
    Split,
    as_noise,
    can_take_split,
    check_kernel,
    pairwise,
    rounded,
)


def as_data(
    kernel: Any, X: Any, y: Any, noise_variance: Any, likelihood: Any
) -> tuple[Inputs, Array | Observed, Array]:
    """X, y and the noise, in the dtype of the data, which parameters never widen."""
    check_kernel(kernel)
    _check_likelihood(likelihood, noise_variance)
    y = arguments.as_array("y", y)

    def dtype_for(points: Array) -> Any:
        dtype = common_dtype(common_dtype(points, y), jnp.float32)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError("`X` and `y` must be real.")
        return dtype

    X = as_inputs("X", X, dtype_for)
    n, dtype = len(rounded(X)), rounded(X).dtype
    if y.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"`y` must have one value for each of the {n} rows of `X`, not shape {y.shape}."
        )
    arguments.check_finite("y", y)
    # Only X stays sharded, which tells the kernel matrix how to split its rows.
    y, noise = gathered((y, as_noise(noise_variance if likelihood is None else 1.0, n)))
    with jax.ensure_compile_time_eval():  # Labels that are concrete can then be checked under jit.
        y = y.reshape(-1).astype(dtype)
    data = y if likelihood is None else likelihood._checked(y)
    return offsets.checked("X", kernel, X, X), data, noise.astype(dtype)


def _check_likelihood(likelihood: Any, noise_variance: Any) -> None:
    if not isinstance(likelihood, Likelihood | None):
        raise TypeError(
            f"`likelihood` must be `gp.Bernoulli()`, `gp.Poisson()` or None, not {likelihood!r}."
        )
    if (likelihood is None) == (noise_variance is None):
        raise TypeError(
            "Pass either `noise_variance`, for a regression, or `likelihood=`, for labels or "
            "counts, but not both."
        )


def as_mean(mean: Any) -> Any:
    if mean is None or callable(mean) or isinstance(mean, LinearMean):
        return mean
    mean = arguments.as_array("mean", mean)
    if mean.shape != ():
        raise ValueError(f"`mean` must be one number or a function, but has shape {mean.shape}.")
    arguments.check_finite("mean", mean)
    return mean


def trace_model(kernel: Any, mean: Any, X: Inputs) -> tuple[Any, Any]:
    """The cache looks a user's functions up by their trace, so trace them, on single points."""
    if not holds_user_code((kernel, mean)) or not is_eager():
        return kernel, mean
    point = jax.ShapeDtypeStruct(rounded(X).shape[1:], rounded(X).dtype)

    def trace_term(k: Any) -> Any:
        if not holds_user_code(k) or (isinstance(X, Split) and can_take_split(k)):
            return k
        return Closure(lambda x, z: pairwise(on_device(k), x[None], z[None])[0, 0], point, point)

    kernel = jax.tree.map(trace_term, kernel, is_leaf=is_term)
    return kernel, Closure(on_device(mean), point) if holds_user_code(mean) else mean


def mean_at(mean: Any, X: Inputs) -> Float[Array, " n"]:
    if isinstance(mean, LinearMean):
        return mean._values(len(rounded(X)), rounded(X).dtype)
    mean, X = offsets.mean_on(mean, X), offsets.joined(X)
    if not callable(mean):
        return jnp.full(len(X), 0 if mean is None else mean, X.dtype)
    values = jax.vmap(mean)(gathered(X))
    if values.size != len(X):
        raise ValueError(f"`mean` must map a point to one number, not shape {values.shape[1:]}.")
    return values.reshape(-1).astype(X.dtype)
