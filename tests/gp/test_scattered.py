import io
import pickle

import dense_gp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from dense_gp import matern32
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, relative_error
from scipy.spatial.distance import cdist

import cgjax
from cgjax import gp

KEY = jax.random.key(0)


def layout(name, n, rng):
    if name == "clustered":
        return rng.uniform(size=(20, 2))[rng.integers(20, size=n)] + 0.02 * rng.normal(size=(n, 2))
    if name == "repeated":
        return rng.uniform(size=(n // 20, 2))[rng.integers(n // 20, size=n)]
    return rng.uniform(size=(n, 2))


def simulated(X, lengthscale, noise, smooth=False):
    """Data from the model itself, and their exact likelihood."""
    r = cdist(X / lengthscale, X / lengthscale)
    K = np.exp(-(r**2) / 2) if smooth else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    lower, e = scipy.linalg.cholesky(K + noise * np.eye(len(X)), lower=True), normal(len(X), 7)
    return lower @ e, -np.sum(np.log(np.diag(lower) * (2 * np.pi) ** 0.5) + e**2 / 2)


@given(st.integers(1, 300), st.integers(1, 3), st.integers(1, 40), st.integers(1, 300))
def test_each_point_is_in_one_block_and_conditioned_only_on_earlier_ones(n, d, count, sites):
    rng = np.random.default_rng(n)
    points = gp.scattered(rng.normal(size=(sites, d))[rng.integers(sites, size=n)], count)
    blocks, (members, cell, _) = jax.tree.map(lambda u: np.array(u)[0], points.layouts)
    seen, count = set(), points.neighbors
    for near, own in zip(blocks[:, :count], blocks[:, count:], strict=True):
        near = near[near < n].tolist()
        assert len(set(near)) == len(near) >= min(count, len(seen)) / 2 and set(near) <= seen
        assert len(seen) > count or set(near) == seen
        seen |= set(own[own < n].tolist())
    assert len(seen) == n == np.sum(blocks[:, count:] < n)
    assert all(np.sum(members[cell[i]] == i) == 1 for i in range(n))


@pytest.mark.parametrize("name", ["uniform", "clustered", "repeated"])
def test_the_default_is_within_its_promise_and_states_its_error(name):
    X = layout(name, n := 2000, np.random.default_rng(0))
    points = gp.scattered(X)
    for kind, length, noise in [
        (gp.Matern32, 0.1, 1e-3),
        (gp.Matern32, 0.5, 1),
        (gp.RBF, 0.2, 0.1),
    ]:
        y, exact = simulated(X, length, noise, kind is gp.RBF)
        est = gp.log_marginal_likelihood(kind(length), points, y, noise, key=KEY)
        assert abs(est.value - exact) < min(0.005 * n, 3 * est.stderr) and est.stderr < 0.01 * n


@pytest.mark.slow
def test_more_neighbors_tighten_it_until_it_is_exact():
    X = layout("uniform", 600, np.random.default_rng(1))
    y, exact = simulated(X, 0.3, 0.1, smooth=True)
    rough, close, whole = (
        gp.log_marginal_likelihood(gp.RBF(0.3), gp.scattered(X, count), y, 0.1, key=KEY)
        for count in (12, 150, 600)
    )
    assert abs(rough.value - exact) > 5 * abs(close.value - exact) and rough.stderr > close.stderr
    assert abs(whole.value - exact) < 1e-8 and whole.stderr < 1e-8
    dense = gp.log_marginal_likelihood(
        gp.RBF(0.3), gp.scattered(X, 12), y, 0.1, key=KEY, method="cholesky"
    )
    assert abs(dense.value - exact) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("lengthscale", [[30.0, 3000.0], [300.0, 300.0]])
def test_raw_coordinates_in_float32_in_the_same_units_or_not(lengthscale, float32):
    X = np.random.default_rng(0).uniform(size=(1500, 2)) * [300, 30_000] + [4.1e6, 5.2e7]
    y, exact = simulated(X - X[0], np.array(lengthscale), 0.01)
    model = (gp.Matern32(lengthscale), gp.scattered(X, 48), y, 0.01)
    assert abs(gp.log_marginal_likelihood(*model, key=KEY).value - exact) < 0.005 * len(y)
    found = gp.condition(*model, key=KEY).predict(X[:50] + 1.5)
    wanted = gp.condition(model[0], X, *model[2:], key=KEY).predict(X[:50] + 1.5)
    assert np.abs(found[0] - wanted[0]).max() < 0.02 and relative_error(found[1], wanted[1]) < 0.02


@pytest.mark.slow
def test_both_derivatives_are_the_dense_ones_where_it_is_exact():
    X, y = dense_gp.regression(40, 2)
    points, noises = gp.scattered(X), np.linspace(0.5, 2, 40)

    def ours(t):
        model = (gp.Matern32(jnp.exp(t[:2]), jnp.exp(t[2])), points, y * t[4], t[3] * noises)
        return gp.log_marginal_likelihood(*model, key=KEY, mean=t[5]).value

    def dense(t):
        K = matern32(X, X, jnp.exp(t[:2]), jnp.exp(t[2]))
        return dense_gp.likelihood(K, y * t[4] - t[5], t[3] * noises)

    t = jnp.array([0.1, -0.2, 0.3, 0.1, 1.2, 0.4])
    found, wanted = (jax.jit(jax.jacfwd(jax.value_and_grad(f)))(t) for f in (ours, dense))
    assert all(relative_error(u, v) < 1e-9 for u, v in zip(found, wanted, strict=True))


@pytest.fixture(scope="module")
def survey():
    """Clusters, and a few points far from any."""
    rng = np.random.default_rng(0)
    X = np.vstack([layout("clustered", 590, rng), rng.uniform(2, 9, size=(10, 2))])
    y = simulated(X, 0.1, 0.01)[0] + 3
    post = gp.condition(gp.Matern32(0.1), gp.scattered(X, 96), y, 0.01, key=KEY, mean=3.0)
    return X, y, post


def test_predictions_are_close_and_their_variances_err_upward(survey):
    X, y, post = survey
    new = X[-150:] + 0.01 * normal((150, 2))
    mean, covariance = dense_gp.posterior(lambda a, b: matern32(a, b, 0.1), X, y - 3, 0.01, new)
    found, variance = post.predict(new)
    exact = np.diag(covariance)
    assert (np.abs(found - 3 - mean) < 0.3 * np.sqrt(exact)).all()
    assert (variance > exact * (1 - 1e-9)).all() and (variance < 1.02 * exact).all()
    joint = post.covariance(new)
    assert np.allclose(np.diag(joint), variance) and relative_error(joint, covariance) < 0.01
    assert np.linalg.eigvalsh(joint - covariance)[0] > -1e-10


@pytest.mark.slow
def test_a_prediction_does_not_depend_on_the_others_or_on_jit(survey):
    post, new = survey[2], np.random.default_rng(0).uniform(-0.5, 1.5, size=(8000, 2))
    by_tree = np.array(post.predict(new))
    traced = jax.jit(lambda post, new: post.predict(new))(post, new[:70])
    assert np.allclose(traced, by_tree[:, :70], atol=1e-10)
    slope = jax.grad(lambda x: post.predict_mean(x[None])[0])(x := survey[0][0] + 1e-3)
    ends = post.predict_mean(np.array([x - [1e-6, 0], x + [1e-6, 0]]))
    assert np.isclose(slope[0], (ends[1] - ends[0]) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_leaving_one_out_is_close_to_the_dense_formula(survey):
    X, y, post = survey
    inverse = np.linalg.inv(matern32(X, X, 0.1) + 0.01 * np.eye(len(X)))
    mean, variance = y - inverse @ (y - 3) / np.diag(inverse), 1 / np.diag(inverse) - 0.01
    found = post.leave_one_out()
    assert (np.abs(found[0] - mean) < 0.3 * variance**0.5).all()
    least, most, worst = np.quantile(found[1] / variance, [0, 0.95, 1])
    assert least > 1 - 1e-6 and most < 1.01 and worst < 1.1


@pytest.mark.slow
def test_a_fit_on_a_frame_reaches_the_dense_optimum_and_is_saved_whole():
    X = layout("clustered", 500, np.random.default_rng(2)) * 1000
    frame = pd.DataFrame(X + 5e5, columns=["east", "north"])
    z = pd.DataFrame({"depth": 200 + 10 * normal(500, 3), "wet": normal(500, 4) > 0})
    y = 5 * simulated(X, 100, 0.05)[0] + 0.3 * z["depth"] - 2 * z["wet"]
    post = gp.fit(gp.Matern32(), gp.scattered(frame, 96), y, 1.0, key=KEY, mean=gp.LinearMean(z))
    K = np.array(matern32(X, X, post.kernel.lengthscale, post.kernel.variance))
    K, H = K + post.noise_variance * np.eye(500), np.c_[np.ones(500), z.to_numpy(float)]
    K = np.array(K)
    best = np.linalg.solve(H.T @ np.linalg.solve(K, H), H.T @ np.linalg.solve(K, y))
    assert np.allclose(post.mean.coefficients, best[1:], rtol=0.01)

    def exact(t):
        return dense_gp.likelihood(
            matern32(X, X, *jnp.exp(t[:2])), y.values - H @ best, jnp.exp(t[2])
        )

    t = np.log([post.kernel.lengthscale, post.kernel.variance, post.noise_variance])
    hessian, slope = jax.jit(jax.jacfwd(lambda t: (jax.grad(exact)(t),) * 2, has_aux=True))(t)
    assert 0 < -slope @ np.linalg.solve(hessian, slope) / 2 < 0.2

    gp.save(file := io.BytesIO(), post)
    table = pd.concat([z, frame], axis=1).iloc[:9, ::-1]
    wanted = post.predict(frame[:9].values, covariates=z[:9].to_numpy(float))
    for other in (gp.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(post))):
        assert np.array_equal(other.predict(table, covariates=table), wanted)


@pytest.mark.slow
def test_failures_are_reported():
    points, y = gp.scattered(np.repeat(np.arange(10.0), 2)), normal(20)
    with pytest.raises(cgjax.ConvergenceError, match="NOT_POSITIVE_DEFINITE|STAGNATED"):
        gp.log_marginal_likelihood(gp.RBF(), points, y, 0.0, key=KEY)
    with pytest.raises(cgjax.ConvergenceError, match="not positive definite"):
        gp.condition(lambda x, z: 1 - jnp.sum((x - z) ** 2) / 20, points, y, 0.1, key=KEY).predict(
            [0.5]
        )
    for call in (gp.log_marginal_likelihood, gp.condition):
        run = jax.jit(lambda y, f=call: f(gp.RBF(), points, y, 0.1, key=KEY, on_failure="ignore"))
        assert run(y * np.nan).status == cgjax.Status.NON_FINITE


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="at most 3 columns"):
        gp.scattered(np.zeros((5, 4)))
    with pytest.raises(ValueError, match="`neighbors` must be at least 1"):
        gp.scattered([0, 1], 0)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(gp.scattered)(jnp.zeros(3))
