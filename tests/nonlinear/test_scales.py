"""Variables of very different sizes, under the default tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, raw_regression, relative_error, spd

import cgjax

METHODS = pytest.mark.parametrize("options", [{}, {"memory": 11}, {"method": "newton-cg"}], ids=str)


def loss(w, X, y):
    z = X @ w
    return jnp.sum(jax.nn.softplus(z) - y * z)


def excess(w, X, y):
    """Over the least loss, which Newton's method finds in float64 on orthonormal columns."""
    Q, u = np.linalg.qr(X)[0], np.zeros(X.shape[1])
    for _ in range(30):
        p = scipy.special.expit(Q @ u)
        u -= np.linalg.solve(Q.T * (p * (1 - p)) @ Q, Q.T @ (p - y))
    found, least = (np.sum(np.logaddexp(0, z) - y * z) for z in (X @ np.float64(w), Q @ u))
    return found - least


@METHODS
@pytest.mark.parametrize("shape", [(40, 4), (400, 4), (500, 50)])
@pytest.mark.slow
def test_logistic_regression_on_raw_columns(options, shape, float32):
    for seed in range(3 if shape[1] > 4 else 1):
        X, y = raw_regression(*shape, seed)
        sol = cgjax.minimize(loss, np.zeros(shape[1]), (X, y), **options)
        assert excess(sol.x, X, y) < 1e-4
    if shape == (40, 4):
        assert sol.fun == pytest.approx(22.63080, abs=1e-4)


def test_the_optimiser_on_raw_columns(float32):
    (X, y), opt = raw_regression(400, 4), cgjax.nonlinear_cg()

    def step(_, carry):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(w, X, y, state=state)
        extra = {"value": value, "grad": grad, "value_fn": loss, "X": X, "y": y}
        updates, state = opt.update(grad, state, w, **extra)
        return w + updates, state

    w, state = jax.lax.fori_loop(0, 1000, step, (jnp.zeros(4), opt.init(jnp.zeros(4))))
    assert state.status == cgjax.Status.CONVERGED and excess(w, X, y) < 1e-4


def in_units(x, S, A, b):
    return (S * x) @ A @ (S * x) / 2 - b @ (S * x)


@METHODS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 10**6), decades=st.floats(0, 5))
@pytest.mark.slow
def test_the_units_of_each_variable_only_scale_the_answer(options, dtype, seed, decades):
    S = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 6)
    A, b = spd(6, 10, seed), normal(6, seed)
    args = tuple(u.astype(dtype) for u in (S, A, b))
    sol = cgjax.minimize(jax.tree_util.Partial(in_units), np.zeros(6, dtype), args, **options)
    assert relative_error(S * np.float64(sol.x), np.linalg.solve(A, b)) < 1e-2


@METHODS
def test_a_variable_whose_gradient_is_under_the_tolerance_from_the_start(options, float32):
    sol = cgjax.minimize(lambda x: (x[0] - 1) ** 2 + (1e-7 * x[1] - 1) ** 2, [0, 0], **options)
    np.testing.assert_allclose(sol.x, [1, 1e7], rtol=1e-3)


def test_columns_in_any_units_take_few_more_steps_than_standardised_ones(float32):
    Z = normal((2000, 50))
    y = 1.0 * (Z @ normal(50, 1) / 3 + np.random.default_rng(2).logistic(size=2000) > 0)
    X = Z * 10 ** np.random.default_rng(3).uniform(-2, 3, 50)
    even, raw = (cgjax.minimize(lambda *a: loss(*a) / 2000, np.zeros(50), (u, y)) for u in (Z, X))
    assert raw.num_steps <= 3 * even.num_steps and excess(raw.x, X, y) < 1e-3


@pytest.mark.parametrize("options", [{}, {"bounds": (-1e3, 1e3)}], ids=str)
def test_a_polynomial_fit_does_not_converge_high_in_its_valley(options, float32):
    t = np.linspace(0.5, 1.8, 35)
    V = t[:, None] ** (2 * np.arange(7))
    y = V @ (30 * (-1.0) ** np.arange(7) / (1 + np.arange(7)) ** 2) + np.sin(5 * t)
    sol = cgjax.minimize(lambda w, V, y: jnp.sum((V @ w - y) ** 2), np.ones(7), (V, y), **options)
    least = np.linalg.lstsq(V, y)[1][0]
    assert np.sum((V @ np.float64(sol.x) - y) ** 2) < 1.1 * least
