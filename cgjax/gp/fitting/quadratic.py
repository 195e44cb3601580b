"""The quadratic model of minus the likelihood, with curvature H, and steps on it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar
from cgjax.gp.fitting.unknowns import Unknowns
from cgjax.operators.base import matmul

_DAMPING = 0.02  # In nats. It stops a parameter that no longer matters, so that it can come back.
_MEAN_REACH = 100  # The mean may move so many times further, as the loss is nearly quadratic in it.
_NOISE_REACH = 2  # And the noise, which often has many decades to fall.
_FLATTEST = 0.2  # One step can correct the curvature to no less than this share of it.


def secant(H: Array, moved: Array, change: Array) -> Array:
    """Powell's damped BFGS update. The information is the Hessian only on average over the data."""
    image = matmul(H, moved)
    predicted = vec.dot(moved, image)
    predicted = jnp.where(predicted > 0, predicted, jnp.inf)
    ratio = vec.dot(moved, change) / predicted
    share = (1 - _FLATTEST) / (1 - jnp.minimum(ratio, _FLATTEST))
    change, found = share * change + (1 - share) * image, jnp.maximum(ratio, _FLATTEST) * predicted
    return H + jnp.outer(change, change / found) - jnp.outer(image, image / predicted)


def _units(unknowns: Unknowns, H: Array, n: int) -> Float[Array, " p"]:
    """1 for a logarithm. For another, what moves every point by its standard deviation."""
    natural = jnp.sqrt(n / jnp.where(jnp.diag(H) > 0, jnp.diag(H), n))
    natural *= jnp.asarray(np.where(unknowns.in_mean, _MEAN_REACH, 1), H.dtype)
    return jnp.where(unknowns.logarithmic, 1, natural).at[-1].set(_NOISE_REACH)


def length(unknowns: Unknowns, H: Array, moved: Array, n: int) -> Scalar:
    return jnp.abs(moved / _units(unknowns, H, n)).max()


def step(unknowns: Unknowns, H: Array, grad: Array, radius: Scalar, n: int) -> tuple[Array, Scalar]:
    """The least damped step that moves no parameter past `radius`, and its predicted gain."""
    units = _units(unknowns, H, n)
    H, grad = H * jnp.outer(units, units), grad * units

    def damped(damping: Scalar) -> Array:
        # Unlike an eigendecomposition, Cholesky keeps small curvatures exact beside large ones.
        shift = damping + 4 * vec.epsilon(H) * jnp.diag(H)
        return -cho_solve((jnp.linalg.cholesky(H + jnp.diag(shift)), True), grad)

    steps = jax.vmap(damped)(jnp.asarray(_DAMPING * 2.0 ** np.arange(64), H.dtype))
    inside = (jnp.abs(steps).max(axis=1) <= radius).at[-1].set(True)
    best = steps[jnp.argmax(inside)]
    return best * units, -vec.dot(best, grad + matmul(H, best) / 2)
