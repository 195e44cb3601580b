"""Covariances, leaving one out, draws of whole functions, and error bars on parameters."""

import dense_gp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_gp import matern32
from problems import normal, relative_error

import cgjax
from cgjax import gp

KEY, SLOW = jax.random.key(0), pytest.mark.slow
(X, Y), NEW = dense_gp.regression(50, 2), normal((6, 2), 5)
NOISE = np.geomspace(1e-4, 10, 50)


@pytest.mark.parametrize("options", [{}, pytest.param({"rank": 20}, marks=SLOW)])
def test_the_covariance_and_leaving_one_out_are_the_dense_ones(options):
    post = gp.condition(gp.Matern32(), X, Y, NOISE, key=KEY, mean=0.5, **options)
    wanted = dense_gp.posterior(matern32, X, Y, NOISE, NEW)[1]
    assert np.allclose(post.covariance(NEW), wanted, atol=1e-9)
    mean, variance = dense_gp.left_out(matern32(X, X), Y - 0.5, NOISE)
    assert np.allclose(post.leave_one_out(), (mean + 0.5, variance), atol=1e-6)


@SLOW
def test_leaving_one_out_by_neighbors_on_a_grid_errs_upward_and_little():
    cells = np.argwhere(np.ones((12, 12))).astype(float)
    y = np.sin(cells[:, 0] / 2) + 0.1 * normal(144)
    post = gp.condition(gp.Matern32(2.0), gp.grid(cells), y, 0.01, key=KEY, method="cg")
    mean, variance = dense_gp.left_out(matern32(cells, cells, 2.0), y, 0.01)
    found = post.leave_one_out(neighbors=30)
    assert (found[1] >= variance).all() and (found[1] < 1.02 * variance).all()
    assert np.abs(found[0] - mean).max() < 0.01


@SLOW
@pytest.mark.parametrize(
    ("kernel", "noise", "mark", "options"),
    [
        (gp.Matern52([1.0, 2.0], 3.0), 1e-4, np.asarray, {}),
        (gp.RBF(), 1e-6, gp.scattered, {}),
        (gp.Matern12(2.0) * gp.Periodic(1.5, 1.0, 2.0) + gp.Linear(3.0) + 0.5, 0.1, np.asarray, {}),
        (gp.Matern32(), NOISE, np.asarray, {"rank": 20}),
    ],
)
def test_drawn_functions_have_the_dense_mean_and_covariance_and_are_normal(
    kernel, noise, mark, options
):
    post = gp.condition(kernel, mark(X), Y, noise, key=KEY, mean=0.5, **options)
    new, count = np.vstack([NEW, NEW[:1] + 0.05, 10 + NEW[:1]]), 600

    @jax.jit
    def draws(post, keys):
        return jax.lax.map(lambda key: post.sample_function(key=key)(new), keys)

    mean, covariance = dense_gp.posterior(kernel.pairwise, X, Y - 0.5, noise, new)
    errors = np.array(draws(post, jax.random.split(KEY, count))) - 0.5 - np.array(mean)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), errors.T)
    assert np.abs(whitened.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(whitened @ whitened.T / count - np.eye(len(new))).max() < 5.5 / count**0.5
    assert abs(np.mean(whitened**4) - 3) < 0.6  # Too few high frequencies would give heavy tails.


@SLOW
def test_a_drawn_function_is_the_same_at_every_call_and_can_be_minimised(float32):
    t = 2e6 + np.linspace(-2, 2, 15)
    f = gp.condition(gp.RBF(), t, (t - 2e6 - 0.4) ** 2, 1e-3, key=KEY).sample_function(key=KEY)
    fine = np.linspace(-1, 1, 201)
    values = f(2e6 + fine)
    assert np.allclose(f(2e6 + fine[7:9]), values[7:9], atol=1e-4)
    assert abs(fine[np.argmin(values)] - 0.4) < 0.1

    f = gp.condition(gp.RBF(), t - 2e6, (t - 2e6 - 0.4) ** 2, 1e-3, key=KEY).sample_function(
        key=KEY
    )
    best = cgjax.minimize(lambda x: f(x)[0], jnp.zeros(1), bounds=(-1, 1))
    assert abs(best.x[0] - fine[np.argmin(values)]) < 0.011


def test_a_kernel_with_no_known_spectrum_is_refused():
    post = gp.condition(lambda x, z: x @ z, [1.0], [1.0], 0.1, key=KEY)
    with pytest.raises(TypeError, match="use `sample`"):
        post.sample_function(key=KEY)


def ours(t, key=KEY, points=X, y=Y, **options):
    kernel = gp.Matern32(jnp.exp(t[0]), jnp.exp(t[1]))
    return gp.log_marginal_likelihood(kernel, points, y, t[2], key=key, mean=t[3], **options).value


def dense(t, points=X, y=Y):
    return dense_gp.likelihood(matern32(points, points, *jnp.exp(t[:2])), y - t[3], t[2])


THETA = np.array([0.2, -0.1, 0.1, 0.3])


@SLOW
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_the_hessian_of_a_function_of_the_likelihood_is_the_dense_one(outer):
    found, wanted = (
        jax.jit(outer(jax.grad(lambda t, f=f: f(t) ** 2)))(THETA) for f in (ours, dense)
    )
    assert relative_error(found, wanted) < 1e-9


@SLOW
def test_mixed_second_derivatives_hold_outside_jit_and_a_third_is_refused():
    def mixed(f):
        return jax.jacfwd(lambda t: jax.grad(lambda y: f(t, y=y))(Y))(THETA)

    assert relative_error(mixed(ours), jax.jit(lambda: mixed(dense))()) < 1e-9
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        jax.eval_shape(jax.jacfwd(jax.hessian(ours)), THETA)


@SLOW
@pytest.mark.parametrize("mark", [np.asarray, gp.grid])
def test_by_cg_the_hessian_is_unbiased(mark):
    cells = np.argwhere(np.ones((12, 12))) / 4
    y, points = np.sin(cells[:, 0]) + 0.3 * normal(144), mark(cells)
    hessian = jax.jit(jax.hessian(lambda t, key: ours(t, key, points, y, method="cg")))
    found = np.array([hessian(THETA, key) for key in jax.random.split(KEY, 12)])
    wanted = jax.jit(jax.hessian(lambda t: dense(t, cells, y)))(THETA)
    assert (np.abs(found.mean(axis=0) - wanted) < 5 * found.std(axis=0) / 12**0.5 + 1e-2).all()
    assert relative_error(found[0], wanted) < 0.05
