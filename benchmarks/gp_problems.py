"""The regression problems, and their exact likelihood by LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.spatial
import scipy.special
from harness import data

import cgjax

jax.config.update("jax_enable_x64", True)


def load(name, n=None):
    """Shuffled and standardised inputs and targets."""
    rows = np.loadtxt(data("regression", f"{name}.csv.gz"), delimiter=",")
    rows = np.random.default_rng(0).permutation(rows)[:n]
    rows = (rows - rows.mean(axis=0)) / np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
    return rows[:, :-1], rows[:, -1]


def satellite():
    """The training pixels and their temperatures, and then the test pixels and theirs."""
    rows = np.loadtxt(data("spatial", "satellite.csv.gz"), delimiter=",", skiprows=1)
    train, test = rows[rows[:, 3] == 1], rows[rows[:, 3] == 0]
    return train[:, :2], train[:, 2], test[:, :2], test[:, 2]


def crps(error, variance):
    """The mean continuous ranked probability score of normal predictions."""
    z = error / np.sqrt(2 * variance)
    terms = z * scipy.special.erf(z) + (np.exp(-(z**2)) - 0.5**0.5) / np.pi**0.5
    return np.mean(np.sqrt(2 * variance) * terms)


def start(d):
    """The logarithms of the lengthscales, the variance and the noise variance."""
    return np.log([*[d**0.5] * d, 1, 0.05])


def model(theta):
    positive = jnp.exp(theta)
    return cgjax.gp.Matern32(positive[:-2], positive[-2]), positive[-1]


def encode(post):
    return np.log([*post.kernel.lengthscale, post.kernel.variance, post.noise_variance])


def likelihood(theta, X, y, key, **options):
    kernel, noise = model(theta)
    est = cgjax.gp.log_marginal_likelihood(kernel, X, y, noise, key=key, **options)
    return est.value, est


def dense_kernel(theta, X, Z):
    X, Z = (u * 3**0.5 / jnp.exp(theta[:-2]) for u in (X, Z))
    squares = jnp.sum(X**2, axis=1)[:, None] + jnp.sum(Z**2, axis=1) - 2 * X @ Z.T
    s = jnp.sqrt(jnp.maximum(squares, 1e-30))
    return (1 + s) * jnp.exp(theta[-2] - s)


def jax_cholesky(theta, X, y):
    K = dense_kernel(theta, X, X) + jnp.exp(theta[-1]) * jnp.eye(len(y))
    return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, K)


def matern(theta, X, Z):
    """The kernel matrix, and the factor exp(−s)·variance that its derivative needs."""
    scale = 3**0.5 / np.exp(theta[:-2])
    s = scipy.spatial.distance.cdist(X * scale, Z * scale)
    decay = np.exp(theta[-2] - s)
    s += 1
    s *= decay
    return s, decay


def lapack(theta, X, y):
    """The value and the closed-form gradient, ½ tr((ααᵀ − K⁻¹) dK)."""
    n, noise = len(y), np.exp(theta[-1])
    K, decay = matern(theta, X, X)
    K.flat[:: n + 1] += noise
    factor, _ = scipy.linalg.lapack.dpotrf(K.T, lower=True, overwrite_a=True)
    alpha = scipy.linalg.cho_solve((factor, True), y, check_finite=False)
    value = -y @ alpha / 2 - np.log(factor.diagonal()).sum() - n / 2 * np.log(2 * np.pi)
    W, _ = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
    W = scipy.linalg.blas.dsyr(-1.0, alpha, a=W, lower=True, overwrite_a=True)  # lower triangle
    by_noise = -noise * np.trace(W) / 2
    W *= decay.T
    Z = X / np.exp(theta[:-2])
    by_lengthscale = -3 * ((W.sum(0) + W.sum(1)) @ Z**2 - 2 * np.sum(Z * (W @ Z), axis=0))
    return value, np.r_[by_lengthscale, (y @ alpha - n) / 2 - by_noise, by_noise]
