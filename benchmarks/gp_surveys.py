"""Gaussian processes on `gp.scattered` points: two surveys beside GPBoost, growth, and accuracy.

Each job runs once, in a fresh process, with set-up and compiling. Both libraries have the
exponential kernel and their default optimisers. The forest's heights are centred for both.
Options: --growth, --accuracy, --write.
"""

import resource
import sys

import jax
import numpy as np
import pandas as pd
import scipy.linalg
from gp_problems import crps
from harness import alone, data, record, timed
from scipy.spatial.distance import cdist

from cgjax import gp

KEY = jax.random.key(0)
GPBOOST = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
CLIMATE = ["min", "max", "sup", "wip", "aet", "def"]


def survey(name, target, covariates=()):
    """Points, covariates and targets to train on, and then to test on."""
    table = pd.read_csv(data("spatial", f"{name}.csv.gz"))
    parts = (table[table["train"] == flag] for flag in (1, 0))
    return [part[c].to_numpy() for part in parts for c in (["x", "y"], list(covariates), target)]


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f}"


def forest(library):
    X, _, y, X_new, _, y_new = survey("forest", "height")
    y, y_new = y - y.mean(), y_new - y.mean()
    if library == "cgjax":
        post, fitting = timed(lambda: gp.fit(gp.Matern12(), gp.scattered(X), y, 1.0, key=KEY))
        (mean, variance), predicting = timed(post.predict, X_new)
        variance += post.noise_variance
    else:
        import gpboost

        process, fitting = timed(lambda: gpboost.GPModel(gp_coords=X, **GPBOOST).fit(y))
        found, predicting = timed(lambda: process.predict(gp_coords_pred=X_new, predict_var=True))
        mean, variance = found["mu"], found["var"]
    error = y_new - np.array(mean)
    scores = f"RMSE {np.mean(error**2) ** 0.5:.3f}, CRPS {crps(error, np.array(variance)):.3f}"
    return fitting, predicting, peak(), scores


def hemlock(library):
    X, Z, y, X_new, Z_new, y_new = survey("hemlock", "present", CLIMATE)
    if library == "cgjax":
        model = {"likelihood": gp.Bernoulli(), "mean": gp.LinearMean(Z), "key": KEY}
        post, fitting = timed(lambda: gp.fit(gp.Matern12(), gp.scattered(X), y, **model))
        p, predicting = timed(lambda: np.array(post.predict_response(X_new, covariates=Z_new)))
    else:
        import gpboost

        Z, Z_new = (np.c_[np.ones(len(u)), u] for u in (Z, Z_new))
        model = {"gp_coords": X, "likelihood": "bernoulli_logit", **GPBOOST}
        process, fitting = timed(lambda: gpboost.GPModel(**model).fit(y, X=Z))
        p, predicting = timed(lambda: process.predict(gp_coords_pred=X_new, X_pred=Z_new)["mu"])
    return fitting, predicting, peak(), f"log loss {-np.log(np.where(y_new, p, 1 - p)).mean():.4f}"


def surveys():
    rows = []
    for job in (forest, hemlock):
        for library in ("cgjax", "GPBoost"):
            fitting, predicting, *rest = alone(job, library)
            seconds = (f"{s:.0f}" for s in (fitting, predicting, fitting + predicting))
            rows.append([f"{job.__name__}: {library}", *seconds, *rest])
    header = ["job", "fit, s", "predict, s", "both, s", "peak GB", "test score"]
    record("gp-surveys", header, rows, "gpboost")


def of_size(n):
    """Uniform points at one density, with predictions at a tenth as many."""
    rng = np.random.default_rng(0)
    X, X_new = (rng.uniform(size=(m, 2)) * n**0.5 for m in (n, n // 10))
    y = np.sin(X[:, 0] / 3) * np.cos(X[:, 1] / 4) + 0.3 * rng.normal(size=n)
    points, marking = timed(gp.scattered, X)

    def likelihood(kernel):
        return gp.log_marginal_likelihood(kernel, points, y, 0.1, key=KEY).value

    kernel = gp.Matern32(5.0)
    gradient = timed(jax.value_and_grad(likelihood), kernel)[1]
    predicting = timed(lambda: gp.condition(kernel, points, y, 0.1, key=KEY).predict(X_new))[1]
    return f"{n:,}", *(f"{s:.1f}" for s in (marking, gradient, predicting)), peak()


def growth():
    header = [
        "points",
        "`scattered`, s",
        "likelihood and gradient, s",
        "predict n/10, s",
        "peak GB",
    ]
    record("gp-growth", header, [alone(of_size, n) for n in (10**4, 10**5, 10**6)])


def accuracy(n=6000):
    """The worst of two models for each kernel, on data drawn from the model, against LAPACK."""
    rng = np.random.default_rng(0)
    centres, trees = rng.uniform(size=(n // 20, 2)), survey("forest", "height")[0]
    layouts = {
        "uniform": rng.uniform(size=(n, 2)),
        "20 clusters": centres[rng.integers(20, size=n)] + 0.02 * rng.normal(size=(n, 2)),
        "repeated 20 times": np.repeat(centres, 20, axis=0),
        "the forest's": trees[rng.permutation(len(trees))[:n]],
        "uniform in 3-D": rng.uniform(size=(n, 3)),
    }
    profiles = {
        gp.Matern12: lambda r: np.exp(-r),
        gp.Matern32: lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
        gp.RBF: lambda r: np.exp(-(r**2) / 2),
    }
    rows = []
    for name, X in layouts.items():
        points, distances, width = gp.scattered(X), cdist(X, X), np.ptp(X, axis=0).max()
        rows.append([name])
        for kind, profile in profiles.items():
            errors = []
            for length, noise in [(0.1 * width, 0.01), (0.3 * width, 0.3)]:
                K = profile(distances / length)
                K.flat[:: n + 1] += noise
                L, e = scipy.linalg.cholesky(K.T, True, True, False), rng.normal(size=n)
                exact = -np.sum(np.log(np.diag(L) * (2 * np.pi) ** 0.5) + e**2 / 2)
                est = gp.log_marginal_likelihood(kind(length), points, L @ e, noise, key=KEY)
                errors.append((abs(est.value - exact) / n, est.stderr / n))
            rows[-1].append("{:.4f} ({:.4f})".format(*max(errors)))
    record("gp-accuracy", ["6,000 points", *(f"`{k.__name__}`" for k in profiles)], rows, "scipy")


if __name__ == "__main__":
    parts = {"--growth": growth, "--accuracy": accuracy}
    next((part for flag, part in parts.items() if flag in sys.argv), surveys)()
