import dense_gp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from dense_gp import matern32, regression

import cgjax
from cgjax import gp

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
