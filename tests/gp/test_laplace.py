import io

import dense_gp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
from dense_gp import matern32
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, relative_error

import cgjax
from cgjax import gp

KEY, N = jax.random.key(0), 60
X, Z, NEW = normal((N, 2)), normal((N, 2), 1), normal((5, 2), 2)
LATENT, EXPOSURE = 2 * np.sin(2 * X[:, 0]) + 0.5 * Z[:, 0], np.exp(normal(N, 3))
LABELS = np.random.default_rng(0).uniform(size=N) < scipy.special.expit(LATENT)
COUNTS = np.random.default_rng(0).poisson(EXPOSURE * np.exp(LATENT))
CASES = {
    "labels": (LABELS, gp.Bernoulli, dense_gp.bernoulli(LABELS * 1.0)),
    "counts": (COUNTS, lambda: gp.Poisson(EXPOSURE), dense_gp.poisson(COUNTS * 1.0, EXPOSURE)),
}
THETA = np.array([0.1, 0.5, 0.3, -0.2, 0.1])


def model(t):
    return gp.Matern32(*jnp.exp(t[:2])), gp.LinearMean(Z, t[2:4], t[4])


def dense(t, log_density):
    K = matern32(X, X, *jnp.exp(t[:2]))
    return K, *dense_gp.laplace(K, Z @ t[2:4] + t[4], log_density)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "mark"), [("labels", np.asarray), ("counts", gp.scattered)])
def test_the_likelihood_and_both_its_derivatives_are_those_of_a_dense_laplace(case, mark):
    (y, kind, log_density), points = CASES[case], mark(X)

    def ours(t):
        kernel, mean = model(t)
        return gp.log_marginal_likelihood(kernel, points, y, likelihood=kind(), mean=mean, key=KEY)

    found, wanted = (
        jax.jit(jax.jacfwd(lambda t, f=f: (jax.value_and_grad(f)(t),) * 2, has_aux=True))(THETA)
        for f in (lambda t: ours(t).value, lambda t: dense(t, log_density)[1])
    )
    pairs = zip(*map(jax.tree.leaves, (found, wanted)), strict=True)
    assert all(relative_error(u, v) < 1e-6 for u, v in pairs)


@pytest.mark.parametrize("case", ["labels", pytest.param("counts", marks=pytest.mark.slow)])
def test_predictions_are_those_of_a_dense_laplace(case):
    (y, kind, log_density), (kernel, mean) = CASES[case], model(THETA)
    post = gp.condition(kernel, X, y, likelihood=kind(), mean=mean, key=KEY)
    K, _, a, W = dense(THETA, log_density)
    cross = matern32(NEW, X, *np.exp(THETA[:2]))
    mu = Z[:5] @ THETA[2:4] + THETA[4] + cross @ a
    v = np.exp(THETA[1]) - np.diag(cross @ np.linalg.solve(K + np.diag(1 / W), cross.T))
    assert np.allclose(post.predict(NEW, covariates=Z[:5]), (mu, v), atol=1e-7)

    f = np.array(mu)[:, None] + np.sqrt(v)[:, None] * scipy.stats.norm.ppf(
        np.arange(0.5, 1e5) / 1e5
    )
    extra = {"exposure": np.arange(1, 6)} if case == "counts" else {}
    wanted = extra["exposure"] * np.exp(f).mean(1) if extra else scipy.special.expit(f).mean(1)
    gp.save(file := io.BytesIO(), post)
    for p in (post, gp.load(io.BytesIO(file.getvalue()))):
        assert np.allclose(p.predict_response(NEW, covariates=Z[:5], **extra), wanted, rtol=1e-3)


@pytest.mark.slow
def test_a_prediction_has_the_derivative_of_the_mode():
    def ours(t):
        kernel, mean = model(t)
        post = gp.condition(kernel, X, LABELS, likelihood=gp.Bernoulli(), mean=mean, key=KEY)
        return post.predict_response(NEW, covariates=Z[:5]).sum()

    both, step = jax.jit(jax.value_and_grad(ours)), 1e-5 * normal(5)
    difference = (both(THETA + step)[0] - both(THETA - step)[0]) / 2
    assert np.isclose(both(THETA)[1] @ step, difference, rtol=1e-5, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["grid", "scattered"])
def test_on_many_points_a_fit_comes_close_to_the_dense_optimum(how):
    rng, cells = np.random.default_rng(0), np.argwhere(np.ones((26, 24))).astype(float)
    f = 1.5 * np.sin(cells[:, 0] / 3) * np.cos(cells[:, 1] / 4) - 0.5
    if how == "grid":
        y, kind, points = rng.poisson(np.exp(f)), gp.Poisson(), gp.grid(cells)
        log_density = dense_gp.poisson(y * 1.0, 1.0)
    else:
        y, kind = rng.uniform(size=len(f)) < scipy.special.expit(f), gp.Bernoulli()
        points, log_density = gp.scattered(cells, 96), dense_gp.bernoulli(y * 1.0)
    post = gp.fit(gp.Matern32(), points, y, likelihood=kind, mean=0.0, key=KEY, method="cg")

    @jax.jit
    def exact(t):
        K = matern32(cells, cells, *jnp.exp(t[:2]))
        value, a, _ = dense_gp.laplace(K, t[2], log_density, steps=9)
        return value, t[2] + K @ a

    t = np.array([np.log(post.kernel.lengthscale), np.log(post.kernel.variance), post.mean])
    value, mode = exact(t)
    assert abs(np.nanmax(post.fit_values) - value) < 0.005 * len(y)
    assert all(exact(t + step)[0] < value + 0.2 for step in np.r_[np.eye(3), -np.eye(3)] * 0.4)
    assert np.abs(post.predict_mean(cells) - mode).max() < (1e-6 if how == "grid" else 0.25)


@pytest.mark.slow
def test_by_cg_the_likelihood_and_its_gradient_are_within_their_errors():
    y, kind, log_density = CASES["labels"]

    def ours(t, key):
        (kernel, mean), options = model(t), {"rank": 10, "num_probes": 400, "key": key}
        est = gp.log_marginal_likelihood(kernel, X, y, likelihood=kind(), mean=mean, **options)
        return est.value, est

    (value, est), gradient = jax.jit(jax.value_and_grad(ours, has_aux=True))(THETA, KEY)
    wanted = jax.jit(jax.value_and_grad(lambda t: dense(t, log_density)[1]))(THETA)
    assert abs(value - wanted[0]) < 4 * est.stderr < 0.5
    assert np.abs(gradient - wanted[1]).max() < 0.15


@pytest.mark.slow
def test_an_optimiser_of_ones_own_finds_what_scoring_does_in_float32(float32):
    fits = [
        gp.fit(gp.RBF(), X, COUNTS, likelihood=gp.Poisson(EXPOSURE), key=KEY, optimizer=optimizer)
        for optimizer in (None, optax.adam(0.1))
    ]
    assert abs(np.nanmax(fits[0].fit_values) - np.nanmax(fits[1].fit_values)) < 0.1


@pytest.mark.slow
@given(st.integers(0, 1000), st.floats(-3, 4), st.floats(-1, 2), st.floats(-8, 8), st.booleans())
def test_the_mode_is_found_from_far_away(seed, log_variance, log_length, mean, counts):
    rng, kernel = np.random.default_rng(seed), gp.Matern32(10**log_length, 10**log_variance)
    f = rng.normal() * 3 + rng.uniform(0, 5) * np.sin(2 * X[:, 0])
    y, kind = (rng.poisson(np.exp(f)), gp.Poisson()) if counts else (f > 0, gp.Bernoulli())
    mode = gp.condition(kernel, X, y, likelihood=kind, mean=mean, key=KEY).predict_mean(X)
    rate = np.exp(mode) if counts else scipy.special.expit(mode)
    W, K = rate * (1 if counts else 1 - rate), np.array(kernel.pairwise(X, X))
    newton = np.linalg.solve(np.eye(N) + K * np.array(W), mean + K @ (y * 1.0 - rate) - mode)
    assert np.abs(newton).max() < 1e-4


@given(st.floats(-20, 20), st.floats(-3, 2))
def test_a_probability_is_that_of_quadrature(mean, log_sd):
    def integrand(t):
        return scipy.special.expit(mean + sd * t) * np.exp(-(t**2) / 2) / (2 * np.pi) ** 0.5

    sd = 10**log_sd
    bends = np.clip((np.array([-20, 0, 20]) - mean) / sd, -12, 12)
    wanted = scipy.integrate.quad(integrand, -13, 13, points=bends, epsabs=0, limit=200)[0]
    found = jax.jit(gp.Bernoulli._response)(gp.Bernoulli(), np.array([mean]), np.array([sd**2]))
    assert np.isclose(found[0], wanted, rtol=1e-5, atol=0)


def test_the_density_of_large_counts_survives_float32(float32):
    y = np.array([0, 1, 29, 30, 1000, 1e6])
    f = np.log(y + 0.5).astype(np.float32)
    found = jax.jit(gp.Poisson._log_density)(gp.Poisson(), y, f)
    assert np.allclose(found, scipy.stats.poisson.logpmf(y, np.exp(f.astype(float))), atol=1e-3)


def test_labels_in_any_form_give_the_same():
    forms = [LABELS * 1, 2.0 * LABELS - 1, LABELS.tolist(), pd.Series(LABELS), LABELS[:, None]]
    kernel, mean = model(THETA)
    first, *others = (
        gp.condition(kernel, X, y, likelihood=gp.Bernoulli(), mean=mean, key=KEY).noise_variance
        for y in [LABELS, *forms]
    )
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        ([0, 1, 2], {"likelihood": gp.Bernoulli()}, "`y` is 2 at index 2, but must hold labels"),
        ([-1, 0, 1], {"likelihood": gp.Bernoulli()}, "`y` is 0 at index 1"),
        ([0, 0.5, 1], {"likelihood": gp.Bernoulli()}, "must hold labels"),
        (["a", "b", "a"], {"likelihood": gp.Bernoulli()}, "`y` must hold numbers"),
        ([0, -1, 2], {"likelihood": gp.Poisson()}, "`y` is -1 at index 1, but must hold counts"),
        ([0, 1.5, 2], {"likelihood": gp.Poisson()}, "with an `exposure`"),
        ([0, 1, 2], {"likelihood": gp.Poisson([1, 2])}, "`exposure` must be one number or"),
        ([0, 1, 1], {"likelihood": gp.Bernoulli}, r"must be `gp.Bernoulli\(\)`"),
        ([0, 1, 1], {"likelihood": gp.Bernoulli(), "noise_variance": 1}, "not both"),
        ([0, 1, 1], {}, "either `noise_variance`"),
        ([0, 1, 1], {"noise_variance": 1, "mean": gp.LinearMean([1, 2])}, "each of the 3 points"),
    ],
)
def test_bad_input_is_named_even_under_jit(y, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jax.jit(lambda: gp.fit(gp.RBF(), [0, 1, 2], y, key=KEY, **options))()


def test_bad_arguments_of_a_prediction_are_named():
    kernel, mean = model(THETA)
    post = gp.condition(kernel, X, LABELS, likelihood=gp.Bernoulli(), mean=mean, key=KEY)
    with pytest.raises(TypeError, match="pass the new points' `covariates=`"):
        post.predict(NEW)
    with pytest.raises(ValueError, match=r"`covariates` must have shape \(m, 2\)"):
        post.predict(NEW, covariates=np.ones(5))
    with pytest.raises(ValueError, match="each of the 5 points"):
        post.predict(NEW, covariates=Z)
    with pytest.raises(TypeError, match="`exposure` is for"):
        post.predict_response(NEW, covariates=Z[:5], exposure=2)
    with pytest.raises(ValueError, match="`exposure` must be finite and positive"):
        gp.Poisson([1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("call", [gp.condition, gp.log_marginal_likelihood])
def test_a_bad_label_that_is_traced_is_a_failure(call):
    options = {"likelihood": gp.Bernoulli(), "key": KEY, "on_failure": "ignore"}
    run = jax.jit(lambda y: call(gp.RBF(), [0, 1, 2], y, **options))
    assert run(jnp.array([1.0, -1, 1])).converged
    result = run(jnp.array([0.0, 2, 1]))
    assert result.status == cgjax.Status.NON_FINITE and "does not allow" in result.message
