"""Whole jobs with a Gaussian process: set-up, compiling, fitting and predicting, beside peers.

Each contender runs once, in a fresh process, on the same cores. Imports are not timed.
Options: --fit (the default), --kin40k, --satellite, --compiling, --write.
"""

import resource
import sys
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from gp_problems import (
    crps,
    encode,
    jax_cholesky,
    lapack,
    likelihood,
    load,
    model,
    satellite,
    start,
)
from harness import alone, compile_timed, record, timed
from scipy.stats import norm

from cgjax import gp

KEY = jax.random.key(0)


def twice(fit, X, y):
    """The seconds of the first and of a second call, and the exact likelihood of the result."""
    (theta, first), (_, again) = timed(fit), timed(fit)
    return f"{first:.1f}", f"{again:.1f}", f"{lapack(theta, X, y)[0]:.2f}"


def fit_cgjax(name):
    X, y = load(name)
    kernel, noise = model(start(X.shape[1]))
    return twice(lambda: encode(gp.fit(kernel, X, y, noise, key=KEY)), X, y)


def fit_dense(name):
    X, y = load(name)
    loss = jax.jit(jax.value_and_grad(lambda theta, X, y: -jax_cholesky(theta, X, y)))
    options = {"args": (X, y), "jac": True, "method": "L-BFGS-B"}
    return twice(lambda: scipy.optimize.minimize(loss, start(X.shape[1]), **options).x, X, y)


def fit_sklearn(name):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    X, y = load(name)
    *lengths, variance, noise = np.exp(start(X.shape[1]))
    kernel = kernels.Matern(lengths) * variance + kernels.WhiteKernel(noise)
    theta, seconds = timed(lambda: GaussianProcessRegressor(kernel).fit(X, y).kernel_.theta)
    return f"{seconds:.1f}", "", f"{lapack(theta, X, y)[0]:.2f}"


def small_fits():
    jobs = {"cgjax": fit_cgjax, "dense JAX, L-BFGS-B": fit_dense, "scikit-learn": fit_sklearn}
    rows = [
        [f"{name}: {label}", *alone(job, name)]
        for name in ("concrete", "airfoil")
        for label, job in jobs.items()
    ]
    header = ["fit", "first call, s", "again, s", "log likelihood"]
    record("gp-fit", header, rows, "scipy", "scikit-learn")


def accuracy(mean, variance, y):
    density = norm.logpdf(y, mean, np.sqrt(variance)).mean()
    return f"{np.sqrt(np.mean((y - mean) ** 2)):.4f}", f"{density:.3f}"


def kin40k_split():
    X, y = load("kin40k", 12_000)
    return X[:10_000], y[:10_000], X[10_000:], y[10_000:]


def kin40k_cgjax(few=None):
    """Fitted on all the rows, or on a `few` and then conditioned on all."""
    X, y, X_new, y_new = kin40k_split()

    def fit():
        post = gp.fit(gp.Matern32(np.ones(8)), X[:few], y[:few], 0.05, key=KEY)
        return gp.condition(post.kernel, X, y, post.noise_variance, key=KEY) if few else post

    post, fitting = timed(fit)
    (mean, variance), predicting = timed(post.predict, X_new)
    scores = accuracy(np.array(mean), np.array(variance + post.noise_variance), y_new)
    return [[f"cgjax, fitted on {few or len(y):,}", f"{fitting + predicting:.0f}", *scores]]


def kin40k_gpytorch(steps=4):
    """L-BFGS on 1,500 of the points, and then Adam on all. It predicts by Cholesky."""
    import gpytorch
    import torch
    from gpytorch import settings

    class Model(gpytorch.models.ExactGP):
        def __init__(self, X, y):
            floor = gpytorch.constraints.GreaterThan(1e-6)
            super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=floor))
            self.kernel = gpytorch.kernels.ScaleKernel(
                gpytorch.kernels.MaternKernel(1.5, ard_num_dims=8)
            )

        def forward(self, X):
            return gpytorch.distributions.MultivariateNormal(0 * X[:, 0], self.kernel(X))

    torch.manual_seed(0)
    X, y, X_new, y_new = map(torch.tensor, kin40k_split())
    process = Model(X[:1500], y[:1500]).double()
    process.kernel.base_kernel.lengthscale, process.likelihood.noise = 8**0.5, 0.05
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(process.likelihood, process)

    def loss():
        process.train().zero_grad()
        value = -likelihood(process(*process.train_inputs), process.train_targets)
        value.backward()
        return value

    def row(label, fitting):
        begun = time.perf_counter()
        with torch.no_grad(), settings.max_cholesky_size(len(y)):
            found = process.likelihood(process.eval()(X_new))
            scores = accuracy(found.mean.numpy(), found.variance.numpy(), y_new.numpy())
        return [label, f"{fitting + time.perf_counter() - begun:.0f}", *scores]

    with settings.max_cholesky_size(1500), warnings.catch_warnings(action="ignore"):
        search = torch.optim.LBFGS(process.parameters(), max_iter=30, line_search_fn="strong_wolfe")
        fitting = timed(search.step, loss)[1]
    process.set_train_data(X, y, strict=False)
    rows, adam = (
        [row("GPyTorch, fitted on 1,500", fitting)],
        torch.optim.Adam(process.parameters(), 0.3),
    )
    with settings.max_preconditioner_size(100), warnings.catch_warnings(action="ignore"):
        fitting += timed(lambda: [adam.step(loss).item() for _ in range(steps)])[1]
    return [*rows, row(f"and then {steps} steps on all", fitting)]


def kin40k():
    header = ["fit and predict", "seconds", "test RMSE", "test log-density"]
    ours = alone(kin40k_cgjax, 1500) + alone(kin40k_cgjax)
    record("gp-kin40k", header, ours + alone(kin40k_gpytorch), "gpytorch")


def compile_one(job, n, d, mark):
    X, y = np.argwhere(np.ones((n // 100, 100))) * 1.0, np.zeros(n)
    X = np.tile(X, d // 2) if mark is None else getattr(gp, mark)(X)

    def fit(theta, X, y, key):
        kernel, noise = model(theta)
        return gp.fit(kernel, X, y, noise, key=key)

    fun = fit if job == "fit" else jax.value_and_grad(likelihood, has_aux=True)
    return f"{compile_timed(fun, start(d), X, y, KEY)[1]:.1f}"


def compiling():
    cases = {
        "1,000 with 8 inputs": (1000, 8, None),
        "10,000 with 8 inputs": (10_000, 8, None),
        "10,000 with 2 inputs": (10_000, 2, None),
        "10,000 on a grid": (10_000, 2, "grid"),
        "10,000 scattered": (10_000, 2, "scattered"),
    }
    rows = [
        [name, *(alone(compile_one, job, *case) for job in ("likelihood", "fit"))]
        for name, case in cases.items()
    ]
    record("gp-compiling", ["points", "likelihood and gradient, s", "`fit`, s"], rows)


class Trend(eqx.Module):
    weights: jax.Array

    def __call__(self, x):
        return self.weights[0] + self.weights[1:] @ x


def on_satellite(predict):
    X, y, X_new, y_new = satellite()
    cpu = time.process_time()
    (mean, variance), seconds = timed(predict, X, y, X_new)
    cpu, peak = time.process_time() - cpu, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error, variance = y_new - np.array(mean), np.array(variance)
    covered = np.mean(error**2 < 1.96**2 * variance)
    scores = abs(error).mean(), np.sqrt(np.mean(error**2)), crps(error, variance), covered
    return f"{seconds:.0f}", f"{cpu:.0f}", f"{peak * 1024 / 1e9:.1f}", *(f"{s:.3f}" for s in scores)


def satellite_cgjax(terms):
    def predict(X, y, X_new):
        kernel = gp.Matern12() if terms == 1 else gp.Matern12() + gp.Matern32()
        post = gp.fit(kernel, gp.grid(X), y, 0.1, key=KEY, mean=Trend(jnp.zeros(3)))
        mean, variance = post.predict(X_new, neighbors=32)
        return mean, variance + post.noise_variance

    return on_satellite(predict)


def satellite_gpboost():
    import gpboost

    def predict(X, y, X_new):
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
        process = gpboost.GPModel(gp_coords=X, **options)
        # On targets that are not centred, its optimiser stops far from the maximum.
        process.fit(y - y.mean(), X=np.c_[np.ones(len(X)), X])
        trend = np.c_[np.ones(len(X_new)), X_new]
        found = process.predict(gp_coords_pred=X_new, X_pred=trend, predict_var=True)
        return found["mu"] + y.mean(), found["var"]

    return on_satellite(predict)


def image():
    rows = [
        ["cgjax, `Matern12()`", *alone(satellite_cgjax, 1)],
        ["GPBoost", *alone(satellite_gpboost)],
        ["cgjax, `Matern12() + Matern32()`", *alone(satellite_cgjax, 2)],
    ]
    header = ["method", "seconds", "CPU-seconds", "peak GB", "MAE", "RMSE", "CRPS", "95% coverage"]
    record("gp-satellite", header, rows, "gpboost")


if __name__ == "__main__":
    parts = {"--kin40k": kin40k, "--satellite": image, "--compiling": compiling}
    next((part for flag, part in parts.items() if flag in sys.argv), small_fits)()
