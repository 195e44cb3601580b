"""In float32, a posterior is right to 1% of the targets' deviation, or it is a failure."""

import jax
import numpy as np
import pytest
from problems import normal

import cgjax
from cgjax import gp

KEY = jax.random.key(0)
# Raw columns and a nearly linear trend, which draw the variance and the lengthscale upwards.
X = normal((260, 6)) * [1, 3, 10, 30, 100, 300]
y = 20 + X @ [3, 1, 0.3, 0.1, 0.03, 0.01] + normal(260, 1)


def error_of(post):
    """The worst of 60 predictions, against a dense solve in float64."""
    kernel, mean = post.kernel, float(post.mean)
    s = np.linalg.norm(X[:, None] - X[:200], axis=-1) * 5**0.5 / float(kernel.lengthscale)
    K = float(kernel.variance) * (1 + s + s**2 / 3) * np.exp(-s)
    weights = np.linalg.solve(K[:200] + float(post.noise_variance) * np.eye(200), y[:200] - mean)
    return np.abs(post.predict_mean(X[200:]) - (mean + K[200:] @ weights)).max() / y.std()


@pytest.mark.filterwarnings("error")
def test_a_fit_on_raw_columns_stays_where_float32_can_solve(float32):
    post = gp.fit(gp.Matern52(), X[:200], y[:200], 0.1, key=KEY, mean=0.0)
    assert post.kernel.variance > 20 * y.var() and error_of(post) < 0.01


@pytest.mark.parametrize("method", ["cholesky", pytest.param("cg", marks=pytest.mark.slow)])
def test_a_mean_far_from_the_data_does_not_excuse_a_useless_floor(method, float32):
    def conditioned(variance):
        model = {"key": KEY, "mean": 600.0, "method": method, "on_failure": "ignore"}
        return gp.condition(gp.Matern52(3000.0, variance), X[:200], y[:200], 10.0, **model)

    assert (good := conditioned(1e4)).converged and error_of(good) < 0.01
    assert (bad := conditioned(1e6)).status == cgjax.Status.STAGNATED and error_of(bad) > 0.01
