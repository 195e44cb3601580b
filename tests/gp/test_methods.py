"""Cholesky, CG with neighbours, and the choice between them."""

import dense_gp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_gp import matern32
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, relative_error

import cgjax
from cgjax import gp
from cgjax.operators.kernel_matrices.matrix import kernel_matrix
from cgjax.preconditioners.vecchia import vecchia_of_rest

KEY = jax.random.key(0)


def rough(n, d=2):
    """A draw from a process whose lengthscale is too short for low rank."""
    X = np.random.default_rng(0).uniform(size=(n, d))
    K = np.asarray(matern32(X[:, :2], X[:, :2], 0.1)) + 1e-3 * np.eye(n)
    return X, np.linalg.cholesky(K) @ normal(n)


def ours(theta, X, y, key, **options):
    kernel = gp.Matern32(jnp.exp(theta[:-2]), jnp.exp(theta[-2]))
    est = gp.log_marginal_likelihood(kernel, X, y, jnp.exp(theta[-1]), key=key, **options)
    return est.value, est


@jax.jit
@jax.value_and_grad
def exact(theta, X, y):
    p = jnp.exp(theta)
    return dense_gp.likelihood(matern32(X, X, p[:-2], p[-2]), y, p[-1])


THETA = np.log([0.1, 1, 1e-3])


@pytest.mark.slow
def test_few_points_are_factored_unless_the_user_says_otherwise():
    X, y = rough(900)  # Enough for the inverse to go by blocks.
    (value, est), gradient = jax.value_and_grad(ours, has_aux=True)(THETA, X, y, KEY)
    wanted = exact(THETA, X, y)
    assert est.stderr == 0 and est.num_steps == 0 and est.converged
    assert abs(value - wanted[0]) < 1e-8 and relative_error(gradient, wanted[1]) < 1e-9

    def is_factored(n, **options):
        program = jax.make_jaxpr(lambda X: ours(THETA, X, X[:, 0], KEY, **options)[0])
        return "random_bits" not in str(program(np.ones((n, 2))))

    assert is_factored(3000) and not is_factored(3001) and is_factored(3001, method="cholesky")
    for options in ({"rank": 5}, {"method": "cg"}, {"memory_budget": 1000}):
        assert not is_factored(50, **options)
    with pytest.raises(ValueError, match="`rank` is that of CG"):
        is_factored(50, method="cholesky", rank=3)
    with pytest.raises(ValueError, match="`method` must be one of"):
        is_factored(50, method="dense")


@pytest.mark.slow
def test_neighbors_cut_the_steps_and_both_variances_and_stay_calibrated():
    X, y = rough(600)
    (wanted, slopes), keys, found = exact(THETA, X, y), jax.random.split(KEY, 60), []
    for options in ({"method": "cg"}, {"rank": 128}):
        f = jax.value_and_grad(lambda t, k, o=options: ours(t, X, y, k, **o), has_aux=True)
        found.append(jax.lax.map(lambda key, f=f: f(THETA, key), keys))
    ((values, est), gradients), ((_, plain), noisy) = found
    scores = (values - wanted) / est.stderr
    assert abs(scores.mean()) < 0.45 and 0.7 < scores.std() < 1.4
    assert (abs(gradients.mean(0) - slopes) < 4 * gradients.std(0) / 60**0.5).all()
    assert est.num_steps.max() <= 6 and plain.num_steps.min() > 30
    assert est.stderr.max() < plain.stderr.min() / 5
    assert (gradients.std(0) < noisy.std(0) / 4).all()


@jax.jit
def by_cg(theta, X, y):
    return jax.value_and_grad(ours, has_aux=True)(theta, X, y, KEY, method="cg")


@pytest.mark.parametrize("layout", ["sorted", "repeated", "all equal"])
@pytest.mark.slow
def test_neighbors_on_awkward_inputs(layout):
    X, y = rough(300)
    X = {"sorted": np.sort(X, axis=0), "repeated": np.repeat(X[:60], 5, 0), "all equal": 0 * X}
    theta = np.log([0.1, 1, 1e-2])
    (value, est), gradient = by_cg(theta, X[layout], y)
    wanted = exact(theta, X[layout], y)
    assert est.converged and est.num_steps <= 8 and abs(value - wanted[0]) < 4 * est.stderr + 1e-6
    assert est.stderr < 1 and relative_error(gradient, wanted[1]) < 0.02


def test_neighbors_report_a_nan():
    X, y = rough(300)
    X[7, 0] = np.nan
    with pytest.raises((RuntimeError, ValueError), match="NON_FINITE"):
        jax.block_until_ready(by_cg(THETA, X, y))


@pytest.mark.slow
def test_neighbors_give_the_gradients_in_the_data():
    X, y = rough(300)
    found = jax.jit(jax.grad(lambda *a: ours(THETA, *a, KEY, method="cg")[0], (0, 1)))(X, y)
    wanted = jax.grad(lambda *a: exact(THETA, *a)[0], (0, 1))(X, y)
    assert all(relative_error(u, v) < 0.02 for u, v in zip(found, wanted, strict=True))


@pytest.mark.slow
def test_with_many_inputs_the_data_decide_on_neighbors():
    X, y = rough(1500, 8)
    flat, full = (np.log([*scales, 1, 1e-3]) for scales in ([0.03] * 2 + [50] * 6, [1] * 8))

    @jax.jit
    def used(theta):
        K = kernel_matrix(gp.Matern32(jnp.exp(theta[:-2])), jnp.asarray(X), jnp.exp(theta[-1]))
        return vecchia_of_rest(K, K, 500, 24, True, KEY).used

    assert used(flat) and not used(full)
    for theta, most in ((flat, 6), (full, 60)):
        (value, est), gradient = by_cg(theta, X, y)
        wanted = exact(theta, X, y)
        assert est.num_steps <= most and abs(value - wanted[0]) < 4 * est.stderr
        assert relative_error(gradient, wanted[1]) < 0.02


@jax.jit
def dense_parts(scale, X, key):
    """The whitener W, log det P, and two sides of the identity that makes the gradient unbiased."""
    identity = jnp.eye(len(X))

    def build(scale):
        K = kernel_matrix(gp.Matern32(scale), X, jnp.asarray(0.01))
        return vecchia_of_rest(K, jax.lax.stop_gradient(K), 3, 4, False, key)

    def both(scale):
        return build(scale).logdet(), jax.vmap(build(scale)._energy)(identity).sum()

    P = build(scale)
    W, transposed = (
        jax.vmap(lambda v, a=a: P._whiten(v, a), 1, 1)(identity) for a in (False, True)
    )
    return W, transposed, P.logdet(), jax.jacfwd(both)(scale)


@given(st.integers(0, 1000), st.floats(0.05, 2))
@pytest.mark.slow
def test_the_preconditioner_knows_its_determinant_and_its_derivative(seed, scale):
    # More than one block of the forward substitution, and the last overlaps.
    W, transposed, logdet, slopes = dense_parts(scale, normal((150, 2), seed), jax.random.key(seed))
    np.testing.assert_allclose(transposed, W.T, atol=1e-10)
    assert logdet == pytest.approx(-2 * np.linalg.slogdet(W)[1], abs=1e-8)
    assert slopes[0] == pytest.approx(float(slopes[1]), rel=1e-7, abs=1e-8)


def test_interpolation_with_no_noise_works_though_the_matrix_is_singular_to_rounding():
    t = np.linspace(0, 3, 80)
    mean, variance = gp.condition(gp.RBF(), t, np.sin(t), 0.0, key=KEY).predict(t[:-1] + 0.01)
    np.testing.assert_allclose(mean, np.sin(t[:-1] + 0.01), atol=1e-6)
    assert 0 <= variance.min() and variance.max() < 1e-10
    with pytest.raises(cgjax.ConvergenceError, match="larger noise variance"):
        gp.condition(gp.RBF(), t, normal(80), 0.0, key=KEY)


def test_an_indefinite_kernel_is_reported():
    def box(x, z):
        return jnp.where(jnp.abs(x - z).sum() < 1, 1.0, 0.0)

    t = np.linspace(0, 5, 40)
    for entry in (gp.log_marginal_likelihood, gp.condition):
        result = entry(box, t, t, 0.01, key=KEY, on_failure="ignore")
        assert result.status == cgjax.Status.NOT_POSITIVE_DEFINITE
    with pytest.warns(cgjax.ConvergenceWarning) as caught:
        gp.condition(box, t, t, 0.01, key=KEY, on_failure="warn").predict(t, neighbors=30)
    assert "no covariance function" in str(caught[-1].message)


@pytest.mark.slow
def test_a_gradient_by_cholesky_stays_within_a_small_budget_and_is_the_same():
    (X, y), kernel = dense_gp.regression(600, 8), gp.RBF(3.0) + gp.Periodic() * gp.Matern52()
    budget = 8 * 600**2 * 8

    def gradient(**options):
        return jax.jit(
            jax.grad(lambda k: gp.log_marginal_likelihood(k, X, y, 0.1, key=KEY, **options).value)
        )

    small = gradient(memory_budget=budget).lower(kernel).compile()
    assert small.memory_analysis().temp_size_in_bytes <= budget
    jax.tree.map(np.testing.assert_allclose, small(kernel), gradient()(kernel))
