"""Inputs as people have them: with offsets, as dates, as columns, and in data frames."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from problems import normal

import cgjax
from cgjax import gp

KEY = jax.random.key(0)
STEPS = np.arange(60)
Y = np.sin(STEPS / 5) + 0.1 * normal(60)


def exact(X, X_new, lengthscale, y=Y):
    """The likelihood, the mean and the variance, by dense algebra in float64."""

    def k(X, Z):
        gaps = (X[:, None] - Z[None]).reshape(len(X), len(Z), -1) / lengthscale
        return np.exp(-np.sum(gaps**2, axis=-1) / 2)

    K, cross = k(X, X) + 0.1 * np.eye(len(X)), k(X_new, X)
    value = -(y @ np.linalg.solve(K, y) + np.linalg.slogdet(2 * np.pi * K)[1]) / 2
    return (
        value,
        cross @ np.linalg.solve(K, y),
        1 - np.sum(cross.T * np.linalg.solve(K, cross.T), 0),
    )


def check(kernel, X, X_new, wanted, y=Y, atol=3e-4):
    value = gp.log_marginal_likelihood(kernel, X, y, 0.1, key=KEY).value
    found = gp.condition(kernel, X, y, 0.1, key=KEY).predict(X_new)
    assert float(value) == pytest.approx(wanted[0], abs=100 * atol)
    np.testing.assert_allclose(found, wanted[1:], atol=atol)


CITY = np.array([40.7, -74.0]) + 0.01 * normal((70, 2))
BURSTS = 1.4e9 + 1e8 * (STEPS // 20) + 20 * STEPS
OFFSETS = {
    "months": (2015 + STEPS / 12, 2019 + STEPS[:10] / 365, 0.4),
    "a city": (CITY[:60], CITY[60:], 0.005),
    "integer timestamps": (3 * 10**9 + 7 * STEPS, 3 * 10**9 + 3 + STEPS[:10], 30.0),
    "bursts years apart": (BURSTS, BURSTS[25:35] + 7, 100.0),
    "a zoom": (STEPS / 6, 5 + 1e-6 * STEPS[:10], 1.0),
    "only the new points round": (2.0**30 + 128 * STEPS, 2.0**30 + 60 + 500 * STEPS[:10], 500.0),
}


@pytest.mark.parametrize("name", OFFSETS)
@pytest.mark.slow
def test_an_offset_changes_nothing(name, float32):
    X, X_new, lengthscale = OFFSETS[name]
    check(gp.RBF(lengthscale), X, X_new, exact(X, X_new, lengthscale))


@pytest.mark.slow
def test_dates_count_in_days(float32):
    dates = pd.date_range("2024-03-01", periods=70, freq="7h")
    days = np.arange(70) * 7 / 24
    wanted = exact(days[:60], days[60:], 1.5)
    check(gp.RBF(1.5), dates[:60].to_numpy(), list(dates[60:]), wanted)
    frame = pd.DataFrame({"when": dates.tz_localize("UTC").tz_convert("Asia/Tokyo"), "floor": 3})
    check(gp.RBF(1.5), frame[:60], frame[60:], wanted, y=pd.Series(Y))


@pytest.mark.slow
def test_timestamps_under_jit_and_in_an_operator_and_a_mean_and_a_fit(float32):
    t = 1_700_000_000 + 7 * STEPS

    @jax.jit
    def value(t):
        return gp.log_marginal_likelihood(gp.RBF(30.0), t, Y, 0.1, key=KEY).value

    assert float(value(t)) == pytest.approx(exact(t, t, 30.0)[0], abs=0.03)
    K = cgjax.operators.kernel(gp.RBF(30.0), t)
    np.testing.assert_allclose(K @ np.eye(60)[0], np.exp(-((7 * STEPS / 30) ** 2) / 2), atol=1e-6)
    post = gp.condition(gp.RBF(30.0), t, Y + 7 * STEPS, 0.1, key=KEY, mean=lambda x: x - 1.7e9)
    np.testing.assert_allclose(post.predict_mean(t), exact(t, t, 30.0)[1] + 7 * STEPS, atol=1e-3)
    fits = [gp.fit(gp.RBF(30.0), X, Y, 0.1, key=KEY).predict_mean(X) for X in (t, t - t[0])]
    np.testing.assert_allclose(*fits, atol=5e-3)


@pytest.mark.slow
def test_a_kernel_of_ones_own_is_refused_only_if_it_would_feel_the_rounding(float32):
    def own(scale):
        return lambda x, z: jnp.exp(-jnp.sum((x - z) ** 2) / (2 * scale**2))

    X, X_new, lengthscale = OFFSETS["months"]
    check(own(lengthscale), X, X_new, exact(X, X_new, lengthscale), atol=2e-3)
    for X in (1.7e9 + 60 * STEPS, pd.Series(1.7e9 + 60 * STEPS)):
        with pytest.raises(ValueError, match="Subtract the offset"):
            gp.log_marginal_likelihood(gp.RBF() + own(300.0), X, Y, 0.1, key=KEY)


def test_a_column_of_noise_and_a_sum_of_kernels():
    X = STEPS / 6
    value = gp.log_marginal_likelihood(
        sum([gp.RBF(1, 0.25), gp.RBF(1, 0.75)]), X, Y, np.full((60, 1), 0.1), key=KEY
    ).value
    assert value == pytest.approx(exact(X, X, 1.0)[0])


def test_a_function_inside_a_kernel_is_read_afresh():
    def term(x, z):
        return level * jnp.ones(())

    kernel = gp.RBF() + term
    for level in (1.0, 5.0):
        assert (cgjax.operators.kernel(kernel, [0.0]) @ [1.0])[0] == 1 + level
        found = gp.condition(kernel, [0.0], [1.0], 1.0, key=KEY).predict_mean([0.0])
        assert found[0] == pytest.approx((1 + level) / (2 + level))


@pytest.mark.parametrize(
    "kernel", [gp.Matern52(), gp.Matern32(), gp.RBF()], ids=["5/2", "3/2", "rbf"]
)
@pytest.mark.parametrize("d", [1, 5])
@pytest.mark.slow
def test_the_hessian_of_a_variance_at_a_training_point(kernel, d):
    X = normal((12, d))
    post = gp.condition(kernel, X, Y[:12], 0.1, key=KEY)
    gradient = jax.jit(jax.grad(lambda x: post.predict(x[None])[1][0]))
    wanted = [(gradient(X[3] + 1e-6 * e) - gradient(X[3] - 1e-6 * e)) / 2e-6 for e in np.eye(d)]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(gradient))(X[3]), wanted, atol=1e-3)
