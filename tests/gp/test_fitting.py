import warnings

import dense_gp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import tinygp
from dense_gp import matern32, regression
from problems import normal

import cgjax
from cgjax import gp
from cgjax.gp.fitting import scoring

KEY = jax.random.key(0)
X, y = regression(200, 2)


@jax.jit
@jax.value_and_grad
def exact_loss(theta):
    p = jnp.exp(theta)
    return -dense_gp.likelihood(matern32(X, X, p[:2], p[2]), y, p[3])


@pytest.mark.parametrize("optimizer", [cgjax.nonlinear_cg(), optax.adam(0.1)], ids=["cg", "adam"])
@pytest.mark.slow
def test_reaches_the_exact_optimum_through_noisy_gradients(optimizer, capsys):
    options = {"optimizer": optimizer, "rank": 15, "num_steps": 200, "progress": True}
    post = gp.fit(gp.Matern32(np.ones(2)), X, y, 1.0, key=KEY, **options)
    best = scipy.optimize.minimize(exact_loss, np.zeros(4), jac=True).fun
    found = np.log([*post.kernel.lengthscale, post.kernel.variance, post.noise_variance])
    assert exact_loss(found)[0] < best + 0.5
    assert np.isnan(post.fit_values[-1]) and abs(np.nanmax(post.fit_values) + best) < 5
    jax.effects_barrier()
    assert "Fitting: 100%" in capsys.readouterr().err


@pytest.mark.slow
def test_a_fit_that_blows_up_says_so_and_keeps_its_last_good_model():
    with pytest.raises(cgjax.ConvergenceError, match="smaller learning rate") as caught:
        gp.fit(gp.Matern32(np.ones(2)), X, y, 1.0, key=KEY, optimizer=optax.sgd(1e6), rank=15)
    post = caught.value.result.posterior
    assert post.noise_variance == pytest.approx(1) and post.converged


def test_a_derivative_through_the_fit_is_refused():
    def prediction(y):
        return gp.fit(gp.RBF(), [0.0, 1.0], y, 0.1, key=jax.random.key(0)).predict_mean([0.5])[0]

    with pytest.raises(NotImplementedError, match="`fit` has no derivatives"):
        jax.grad(prediction)(np.ones(2))


def best_exact(X, y, with_mean, noise=None):
    """Minus the likelihood as a function of a posterior, less its least value by SciPy."""
    X, level, scale = X.reshape(len(X), -1), y.mean(), y.std()

    def loss(theta):
        K = np.asarray(matern32(X, X, np.exp(theta[0]))) * np.exp(theta[1])
        K = K + (noise or np.exp(theta[2])) * np.eye(len(y))
        r = y - with_mean * (level + scale * theta[3])
        return (np.linalg.slogdet(K)[1] + r @ np.linalg.solve(K, r)) / 2

    start = [np.log(X.std()), np.log(y.var() if with_mean else level**2), np.log(y.var() / 20), 0]
    least = scipy.optimize.minimize(loss, start, method="L-BFGS-B", options={"eps": 1e-5}).fun

    def excess(post):
        positive = [post.kernel.lengthscale, post.kernel.variance, post.noise_variance]
        mean = (float(post.mean) - level) / scale if with_mean else 0
        return loss([*np.log(np.array(positive, float)), mean]) - least

    return excess


T = np.repeat(np.linspace(0, 6, 50), 3)
WAVE = np.sin(2 * T) + 0.1 * normal(150)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_units_change_the_fit_only_by_their_scaling(x64):
    def fitted(a, b, c, d):
        post = gp.fit(gp.Matern32(), a * T + b, c * WAVE + d, 0.1, key=KEY, mean=0.0)
        kernel, variances = post.kernel, np.array([post.kernel.variance, post.noise_variance])
        return [kernel.lengthscale / a, *(variances / c**2), (post.mean - d) / c + 1]

    with jax.enable_x64(x64):
        wanted = fitted(1, 0, 1, 0)
        for units in [(1, 0, 1e4, 0), (1e-5, 0, 1e-4, 0), (1e4, 0, 1, 1000), (1, 1e6, 30, -500)]:
            # Along the ridge of lengthscale and variance, 3% is 0.001 nats: float32's rounding.
            np.testing.assert_allclose(fitted(*units), wanted, rtol=1e-5 if x64 else 0.03)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("mean", [0.0, None])
@pytest.mark.slow
def test_raw_targets_with_repeated_inputs_reach_the_best_likelihood(mean, x64):
    targets = 1000 + 50 * WAVE
    with jax.enable_x64(x64):
        post = gp.fit(gp.Matern32(), T, targets, 0.1, key=KEY, mean=mean)
    assert best_exact(T, targets, mean is not None)(post) < (0.05 if x64 else 1)
    values = np.asarray(post.fit_values)
    assert np.isnan(values[25]) and np.nanmax(values) > values[0]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["neighbors", "grid", "rank"])
def test_scoring_by_cg_reaches_the_best_likelihood(how, capsys, monkeypatch):
    monkeypatch.setattr(scoring, "_PILOT_POINTS", 100)  # So that these few points have one.
    t = np.arange(400) * 50.0
    targets = 1000 + 50 * (np.sin(t / 400) + 0.1 * normal(400))
    options = {"rank": 10} if how == "rank" else {"method": "cg"}
    points = gp.grid(t) if how == "grid" else t
    post = gp.fit(gp.Matern32(), points, targets, 0.1, key=KEY, mean=0.0, progress=True, **options)
    assert best_exact(t, targets, True)(post) < 0.5 and np.isnan(post.fit_values[20])
    jax.effects_barrier()
    assert "Fitting: 100%" in capsys.readouterr().err


@pytest.mark.slow
def test_what_is_fixed_stays_as_it_was_and_the_rest_is_learned():
    post = gp.fit(gp.Matern32(), T, WAVE, 0.05, key=KEY, mean=0.0, fixed="noise_variance")
    assert post.noise_variance == 0.05 and best_exact(T, WAVE, True, 0.05)(post) < 0.05
    kernel = gp.RBF(2.0) + gp.Periodic(period=np.pi)
    post = gp.fit(kernel, T, WAVE, 0.1, key=KEY, mean=0.5, fixed=["period", "kernel.left", "mean"])
    assert post.kernel.right.period == np.pi and post.mean == 0.5
    assert (post.kernel.left.lengthscale, post.kernel.left.variance) == (2, 1)
    assert post.kernel.right.variance != 1 and post.noise_variance == pytest.approx(0.01, rel=0.3)
    with pytest.raises(ValueError, match="'noise', but the parameters are kernel.lengthscale"):
        gp.fit(gp.RBF(), T, WAVE, 0.1, key=KEY, fixed="noise")
    with pytest.raises(ValueError, match='fixed="noise_variance"'):
        gp.fit(gp.RBF(), T, WAVE, 0.0, key=KEY)


@pytest.mark.slow
def test_a_python_number_that_cannot_be_learned_is_named_and_an_array_is_learned():
    def fitted(scale, **options):
        kernel = tinygp.kernels.ExpSquared(scale=scale).evaluate
        return gp.fit(kernel, T, WAVE, 0.1, key=KEY, **options)

    with pytest.warns(UserWarning, match=r"kernel.*scale.*jnp.asarray"):
        stuck = fitted(0.25)
    with warnings.catch_warnings(action="error"):
        fitted(0.25, fixed="scale")
        learned = fitted(jnp.asarray(0.25))
    ours = gp.fit(gp.RBF(), T, WAVE, 0.1, key=KEY, fixed="variance")
    best = np.nanmax(ours.fit_values)
    assert np.nanmax(stuck.fit_values) + 10 < best < np.nanmax(learned.fit_values) + 0.05


class Trend(eqx.Module):
    weights: jax.Array

    def __call__(self, x):
        return self.weights[0] + self.weights[1] * x[0]


@pytest.mark.slow
def test_a_trend_on_offset_inputs_is_that_of_generalised_least_squares():
    years, targets = 2000 + T, 300 + 5 * T + WAVE
    post = gp.fit(gp.Matern32(), years, targets, 0.1, key=KEY, mean=Trend(jnp.zeros(2)))
    K = post.kernel.pairwise(*[jnp.asarray(years[:, None])] * 2) + post.noise_variance * np.eye(150)
    basis = np.linalg.solve(np.linalg.cholesky(K), np.c_[np.ones(150), years, targets])
    wanted = np.linalg.lstsq(basis[:, :2], basis[:, 2])[0]
    assert np.sum((basis[:, :2] @ (post.mean.weights - wanted)) ** 2) < 0.02


@pytest.mark.parametrize(
    "targets", [np.sin(T), 0 * T, 0 * T + 5], ids=["exact", "zero", "constant"]
)
@pytest.mark.filterwarnings("ignore:The fit stopped short")  # These have no maximum.
def test_data_with_no_noise_or_no_variation(targets):
    post = gp.fit(gp.Matern32(), T, targets, 0.1, key=KEY, mean=0.0)
    np.testing.assert_allclose(post.predict_mean(T), targets, atol=1e-3)


@pytest.mark.slow
def test_no_steps_change_nothing():
    post = gp.fit(gp.Matern32(0.3, 2.0), T, WAVE, 0.1, key=KEY, num_steps=0)
    assert (post.kernel.lengthscale, post.kernel.variance) == (0.3, 2)
    assert post.noise_variance == pytest.approx(0.1, rel=1e-12) and post.fit_values.shape == (1,)


def test_an_offset_that_hides_the_noise_in_float32_is_pointed_out(float32):
    with pytest.warns(UserWarning, match="`mean=0.0`"):
        gp.fit(gp.Matern32(), T, 1000 + WAVE, 0.1, key=KEY)


@pytest.mark.slow
def test_a_start_that_fails_is_retried_and_a_fit_that_rounding_stops_says_so(float32):
    t = np.linspace(0, 1, 600)
    targets, kernel = np.sin(3 * t) + 1e-3 * normal(600), gp.RBF(0.5)
    options = {"key": KEY, "rank": 20}
    assert not gp.log_marginal_likelihood(
        kernel, t, targets, 2e-5, **options, on_failure="ignore"
    ).converged
    with pytest.warns(UserWarning, match="short of a maximum"):
        post = gp.fit(kernel, t, targets, 2e-5, **options)
    np.testing.assert_allclose(post.predict_mean(t), np.sin(3 * t), atol=0.01)
