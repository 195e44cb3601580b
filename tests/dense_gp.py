"""Gaussian processes by Cholesky, with the kernel written out, to test against."""

import jax
import jax.numpy as jnp
import numpy as np
from problems import normal


def matern32(X, Z, lengthscale=1.0, variance=1.0):
    squares = jnp.sum(
        ((X[:, None] - Z[None]) / jnp.reshape(jnp.asarray(lengthscale), (1, 1, -1))) ** 2, axis=-1
    )
    s = jnp.sqrt(3 * squares + 1e-300)
    return variance * (1 + s) * jnp.exp(-s)


def likelihood(K, y, noise):
    covariance = K + jnp.diag(jnp.broadcast_to(noise, len(y)))
    return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance)


def posterior(k, X, y, noise, X_new):
    gain = jnp.linalg.solve(k(X, X) + jnp.diag(jnp.broadcast_to(noise, len(X))), k(X, X_new)).T
    return gain @ y, k(X_new, X_new) - gain @ k(X, X_new)


def regression(n, d, seed=0):
    X = normal((n, d), seed)
    return X, np.sin(2 * X[:, 0]) + 0.3 * X[:, -1] + 0.2 * normal(n, seed + 1)


def bernoulli(y):
    return lambda f: y * f - jnp.logaddexp(0, f)


def poisson(y, exposure):
    return lambda f: jax.scipy.stats.poisson.logpmf(y, exposure * jnp.exp(f))


def laplace(K, mean, log_density, steps=30):
    """Rasmussen and Williams' algorithm 3.1, unrolled: the likelihood, K⁻¹(f − mean), and W."""
    slope = jax.grad(lambda f: log_density(f).sum())

    def newton(a, _):
        f = mean + K @ a
        W = -jax.grad(lambda f: slope(f).sum())(f)
        B = jnp.eye(len(K)) + W[:, None] * K
        step = jnp.linalg.solve(B, slope(f) - a)
        value = log_density(f).sum() - a @ K @ a / 2 - jnp.linalg.slogdet(B)[1] / 2
        return a + step / jnp.maximum(jnp.abs(K @ step).max(), 1), (value, a, W)

    return [u[-1] for u in jax.lax.scan(newton, jnp.zeros(len(K)), length=steps)[1]]


def left_out(K, y, noise):
    """The latent mean and variance at each point, by deleting it and solving again."""
    K, y, noise = np.asarray(K), np.asarray(y), np.broadcast_to(noise, len(y))
    rows = []
    for i in range(len(y)):
        rest = np.arange(len(y)) != i
        gain = np.linalg.solve(K[rest][:, rest] + np.diag(noise[rest]), K[rest, i])
        rows.append((gain @ y[rest], K[i, i] - gain @ K[rest, i]))
    return np.array(rows).T
