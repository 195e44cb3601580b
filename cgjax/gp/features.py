"""A draw from a kernel's prior, as a sum of random features.

A. Rahimi and B. Recht, Random features for large-scale kernel machines (2007).

A feature φ has mean zero and E[φ(x)φ(z)] = k(x, z). So independent ones add as their kernels do,
and multiply as they do.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cgjax._jax import loops
from cgjax._jax.placement import gathered
from cgjax.gp import kernels
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.points import Inputs, rounded

_COUNT = 4096  # features
_BATCH = 64  # points at a time, whose features then stay in a CPU's cache
_SMOOTHNESS = {kernels.Matern12: 0.5, kernels.Matern32: 1.5, kernels.Matern52: 2.5}
_LOG_RADII, _SPACING = np.linspace(-14, 14, 2801, retstep=True)  # frequency times lengthscale
# What dense data leave unknown has rare, high frequencies. Drawn by this power of their density
# and weighted down, they are in every draw, and not just in a few.
_TEMPERING = 1 / 3


class PriorDraw(eqx.Module):
    kernel: Callable
    origin: Inputs  # one point, from which a stationary kernel's phases count
    key: PRNGKeyArray

    def __call__(self, X: Inputs) -> Float[Array, " n"]:
        gaps = offsets.centred(X, self.origin)
        features = _features(self.kernel, self.key, gaps)

        @jax.checkpoint
        def total(batch: tuple) -> Array:
            return features(*batch).sum(axis=1) / math.sqrt(_COUNT)

        return loops.in_batches(total, (rounded(X), gaps), _BATCH)


def simulated(
    kernel: Callable, noise: Array, X: Inputs, key: PRNGKeyArray
) -> tuple[PriorDraw, Array]:
    """A draw, and the noisy data that it gives at `X`."""
    prior_key, noise_key = jax.random.split(key)
    prior = PriorDraw(kernel, jax.tree.map(lambda u: u[:1], X := gathered(X)), prior_key)
    f = prior(X)
    return prior, f + jnp.sqrt(noise) * jax.random.normal(noise_key, f.shape, f.dtype)


def check_ours(kernel: Any) -> None:
    for term in jax.tree.leaves(kernel, is_leaf=kernels.is_term):
        if type(term) not in kernels.BY_NAME.values():
            raise TypeError(
                "`sample_function` needs the kernel's spectrum, which is known only for those of "
                "`cgjax.gp`. With a kernel of your own, use `sample` at the points that you need."
            )


def _features(k: Any, key: PRNGKeyArray, like: Array) -> Callable[[Array, Array], Array]:
    """A function of points and of their gaps from the origin, with a column for each feature."""
    if isinstance(k, kernels.Combination):
        pairs = zip(k._parts, jax.random.split(key), strict=True)
        left, right = (_features(part, key, like) for part, key in pairs)
        join = jnp.add if isinstance(k, kernels.Sum) else jnp.multiply
        return lambda X, gaps: join(left(X, gaps), right(X, gaps))
    k, d, dtype = k._for(like), like.shape[1], like.dtype
    sd = jnp.sqrt(k.variance)
    if isinstance(k, kernels.Constant):
        levels = sd * jax.random.normal(key, (1, _COUNT), dtype)
        return lambda X, _: jnp.broadcast_to(levels, (len(X), _COUNT))
    length = k.lengthscale.reshape(1, -1)
    if isinstance(k, kernels.Linear):
        slopes = sd * jax.random.normal(key, (d, _COUNT), dtype)
        return lambda X, _: matmul(X / length, slopes)
    if isinstance(k, kernels.Periodic):  # It is an RBF on a circle for each input.
        waves, rate = _waves(None, 2 * d, key, dtype), 2 * jnp.pi / k.period.reshape(1, -1)
        return lambda _, gaps: (
            sd * waves(jnp.hstack([f(gaps * rate) / length for f in (jnp.cos, jnp.sin)]))
        )
    waves = _waves(_SMOOTHNESS.get(type(k)), d, key, dtype)
    return lambda _, gaps: sd * waves(gaps / length)


def _waves(nu: float | None, d: int, key: PRNGKeyArray, dtype: Any) -> Callable[[Array], Array]:
    """The features of a standard Matérn kernel of this smoothness, or of an RBF."""
    squares = np.exp(2 * _LOG_RADII)
    log_density = d * _LOG_RADII - (
        squares / 2 if nu is None else (nu + d / 2) * np.log1p(squares / (2 * nu))
    )
    density = np.exp(log_density - log_density.max())
    shares = np.cumsum(density**_TEMPERING)
    weights = density ** (1 - _TEMPERING) * shares[-1] / density.sum()
    uniform_key, normal_key = jax.random.split(key)
    quantiles, jitter, phases = jax.random.uniform(uniform_key, (3, _COUNT), dtype)
    chosen = jnp.searchsorted(jnp.asarray(shares / shares[-1], dtype), quantiles)
    radii = jnp.exp(jnp.asarray(_LOG_RADII, dtype)[chosen] + float(_SPACING) * (jitter - 0.5))
    directions = jax.random.normal(normal_key, (d, _COUNT), dtype)
    frequencies = directions * (radii / jnp.linalg.norm(directions, axis=0))[None]
    amplitudes = jnp.sqrt(2 * jnp.asarray(weights, dtype)[chosen])[None]
    return lambda U: amplitudes * jnp.cos(matmul(U, frequencies) + 2 * jnp.pi * phases[None])
