import dataclasses
import gc
import weakref

import dense_gp
import equinox as eqx
import jax
import numpy as np
import pytest
from dense_gp import matern32, regression
from problems import normal, relative_error

from cgjax import gp

KEY = jax.random.key(0)
X, y = regression(120, 2)
NEW = np.r_[X[:3], X[:1], [[1e4, 0]], normal((254, 2), 5)]  # Seen, repeated, far; two batches.
MEAN, COVARIANCE = dense_gp.posterior(matern32, X, y - 2, 0.01, NEW)


@pytest.mark.parametrize("rank", [0, 500])
@pytest.mark.slow
def test_predictions_match_cholesky_at_any_rank(rank):
    post = gp.condition(gp.Matern32(), X, y, 0.01, key=KEY, mean=2, rank=rank)
    mean, variance = post.predict(NEW)
    np.testing.assert_allclose(mean, MEAN + 2, atol=1e-7)
    np.testing.assert_allclose(variance, np.diag(COVARIANCE), atol=1e-10)
    assert "converged" in post.message and "Posterior(status=CONVERGED" in repr(post)
    with pytest.raises(ValueError, match=r"`X_new` must have shape \(m, 2\)"):
        post.predict(np.ones(5))


def test_a_loose_solve_only_raises_the_variance():
    @jax.jit
    def variance(rtol):
        return gp.condition(gp.Matern32(), X, y, 0.01, key=KEY, rank=5, rtol=rtol).predict(NEW)[1]

    for rtol in (0.5, 0.1, 0.01):
        excess = variance(rtol) - np.diag(COVARIANCE)
        assert excess.min() > -1e-12 and excess.max() > 1e-4


def test_samples_have_the_posteriors_moments():
    post = gp.condition(gp.Matern32(), X, y, 0.01, key=KEY, mean=2)
    draws = np.asarray(post.sample(NEW[:8], 20_000, key=KEY))
    scale = np.sqrt(np.diag(COVARIANCE)[:8])
    assert abs((draws.mean(0) - 2 - MEAN[:8]) / scale).max() < 0.03
    assert abs((np.cov(draws.T) - COVARIANCE[:8, :8]) / np.outer(scale, scale)).max() < 0.04


@pytest.mark.slow
def test_predictions_are_differentiable():
    def ours(scale, noise, new):
        post = gp.condition(gp.Matern32(scale), X, y, noise, key=KEY, rank=0, rtol=1e-11)
        return sum(post.predict(new)).sum()

    def exact(scale, noise, new):
        mean, C = dense_gp.posterior(lambda a, b: matern32(a, b, scale), X, y, noise, new)
        return mean.sum() + C.trace()

    found, wanted = (jax.jit(jax.grad(f, range(3)))(1.5, 0.1, NEW[5:9]) for f in (ours, exact))
    assert relative_error(found, wanted) < 1e-7


def test_a_kernel_class_is_told_from_a_kernel():
    with pytest.raises(TypeError, match=r"Pass an instance: `RBF\(\)`"):
        gp.condition(gp.RBF, [0.0], [1.0], 0.1, key=jax.random.key(0))


@pytest.mark.parametrize("method", ["cholesky", "cg"])
@pytest.mark.slow
def test_each_method_predicts_exactly_and_again_from_what_it_kept(method, compiles):
    post = gp.condition(gp.Matern32(), X, y, 0.01, key=KEY, mean=2, method=method)
    np.testing.assert_allclose(post.predict(NEW), (MEAN + 2, np.diag(COVARIANCE)), atol=1e-7)
    # A copy with other noise must not see the factor of the first.
    noisier = eqx.tree_at(lambda p: p.noise_variance, post, 10 * post.noise_variance)
    wanted = np.diag(dense_gp.posterior(matern32, X, y, 0.1, NEW)[1])
    np.testing.assert_allclose(noisier.predict(NEW)[1], wanted, atol=1e-9)
    before, kept = len(compiles), weakref.ref(post._solver.M)
    post.predict(NEW + 1)
    assert len(compiles) == before and kept() is not None
    del post
    gc.collect()
    assert kept() is None


@pytest.mark.slow
def test_neighbors_keep_the_mean_and_only_raise_the_variance(capsys):
    noise = np.linspace(0.01, 0.1, 120)
    post = gp.condition(gp.Matern32([0.3, 3.0]), X, y, noise, key=KEY)
    mean, exact = post.predict(NEW)
    few, many = (post.predict(NEW, neighbors=count, progress=True) for count in (4, 60))
    np.testing.assert_array_equal(few[0], mean)
    assert (few[1] >= many[1] - 1e-12).all() and (many[1] >= exact - 1e-12).all()
    assert (many[1] < 1.05 * exact).all()
    near = np.argsort(np.linalg.norm((X - NEW[9]) / [0.3, 3], axis=1))[:4]
    local = dense_gp.posterior(
        matern32, X[near] / [0.3, 3], y[near], noise[near], NEW[9:10] / [0.3, 3]
    )
    assert few[1][9] == pytest.approx(float(local[1][0, 0]))
    np.testing.assert_array_equal(post.predict(NEW, neighbors=1000)[1], exact)
    jax.effects_barrier()
    assert "Predicting: 100%" in capsys.readouterr().err
    with pytest.raises(ValueError, match="`neighbors` must be at least 1"):
        post.predict(NEW, neighbors=0)


@pytest.mark.parametrize("neighbors", [None, 20])
def test_factored_predictions_have_the_derivatives_of_finite_differences(neighbors):
    def total(p):
        post = gp.condition(gp.Matern32(p[0]), X, p[1] * y, p[2], key=KEY)
        return sum(post.predict(p[3] * NEW[5:9], neighbors=neighbors)).sum()

    f, p = jax.jit(jax.value_and_grad(total)), np.array([1.5, 1, 0.1, 1])
    wanted = [(f(p + 1e-6 * e)[0] - f(p - 1e-6 * e)[0]) / 2e-6 for e in np.eye(4)]
    np.testing.assert_allclose(f(p)[1], wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_matrix_that_is_factored_by_blocks():
    X, y = regression(2100, 2)
    mean, C = dense_gp.posterior(matern32, X, y, 0.01, NEW[:9])
    post = gp.condition(gp.Matern32(), X, y, 0.01, key=KEY)
    np.testing.assert_allclose(post.predict(NEW[:9]), (mean, np.diag(C)), atol=1e-8)


def size(post):
    return sum(u.size * u.dtype.itemsize for u in jax.tree.leaves(post))


def test_a_large_posterior_holds_little_more_than_its_preconditioner():
    post = jax.eval_shape(
        lambda X: gp.condition(gp.RBF(), X, X[:, 0], 0.1, key=KEY), np.ones((20_000, 2))
    )
    assert size(post) - size(post._solver.M) < 0.5e6 and size(post) < 30e6


@pytest.mark.parametrize("method", ["cholesky", pytest.param("cg", marks=pytest.mark.slow)])
def test_under_jit_a_posterior_uses_the_factor_that_it_holds(method):
    post = gp.condition(gp.Matern32(), X, y, 0.01, key=KEY, method=method, on_failure="nan")
    variance = jax.jit(lambda post: post.predict(NEW[:8])[1])
    np.testing.assert_allclose(variance(post), np.diag(COVARIANCE)[:8], atol=1e-9)
    # Were it built again, damage to it would not show.
    damaged = jax.tree.map(
        lambda u: u * np.nan if u.dtype == float and u.ndim else u, post._solver.M
    )
    assert np.isnan(variance(eqx.tree_at(lambda p: p._solver.M, post, damaged))[:4]).all()
    longer = eqx.tree_at(lambda p: p.kernel.lengthscale, post, 2 * post.kernel.lengthscale)
    wanted = dense_gp.posterior(lambda a, b: matern32(a, b, 2.0), X, y, 0.01, NEW[:8])[1]
    np.testing.assert_allclose(variance(longer), np.diag(wanted), atol=1e-9)


@pytest.mark.slow
def test_a_held_factor_has_the_derivatives_of_a_new_one():
    post = gp.condition(gp.Matern32(1.5), X, y, 0.1, key=KEY)

    def held(scale):
        return eqx.tree_at(lambda p: p.kernel.lengthscale, post, scale).predict(NEW[5:9])[1].sum()

    def made(scale):
        return gp.condition(gp.Matern32(scale), X, y, 0.1, key=KEY).predict(NEW[5:9])[1].sum()

    def exact(scale):
        return dense_gp.posterior(lambda a, b: matern32(a, b, scale), X, y, 0.1, NEW[5:9])[
            1
        ].trace()

    scale = jax.numpy.asarray(1.5)
    for f in (held, made):
        assert relative_error(jax.grad(f)(scale), jax.grad(exact)(scale)) < 1e-8
        for order in (jax.grad, jax.hessian):
            assert relative_error(jax.jit(order(f))(scale), order(exact)(scale)) < 1e-7
    scales = np.array([1.5, 3.0])
    assert relative_error(jax.vmap(held)(scales), jax.vmap(exact)(scales)) < 1e-9
    other = eqx.tree_at(lambda p: p.kernel, post, gp.RBF(1.5))
    wanted = gp.condition(gp.RBF(1.5), X, y, 0.1, key=KEY).predict(NEW)[1]
    np.testing.assert_allclose(jax.jit(lambda p: p.predict(NEW)[1])(other), wanted, atol=1e-9)


@pytest.mark.slow
def test_a_batch_of_posteriors_is_restored_and_one_can_be_donated():
    def make(y):
        return gp.condition(gp.Matern32(), X, y, 0.01, key=KEY, mean=2)

    def read(like):  # a file that has no factor
        jax.tree.map(lambda *_: None, like, bare)
        return bare

    posts = jax.vmap(make)(np.stack([y, y]))
    bare = dataclasses.replace(posts._solver, M=None)
    bare = dataclasses.replace(posts, _solver=bare)
    assert relative_error(gp.restore(read, posts)._solver.M, posts._solver.M) < 1e-12
    post = gp.condition(gp.Matern32(), X, y, 0.01, key=KEY, mean=2)
    assert jax.jit(lambda p: p, donate_argnums=0)(post).converged
