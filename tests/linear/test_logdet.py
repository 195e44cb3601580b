import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal, relative_error, spd, with_spectrum

import cgjax
from cgjax.preconditioners import jacobi, nystrom, pivoted_cholesky

KEY = jax.random.key(0)
A = with_spectrum(0.1 + 100 / np.arange(1, 61) ** 2)


@pytest.mark.slow
def test_diagonal_operators_are_exact_whatever_their_range():
    run = jax.jit(
        lambda d: cgjax.logdet(lambda v: {"u": d * v["u"]}, like={"u": d}, key=KEY, rtol=1e-10)
    )
    for d in (np.full(30, 2.0), np.geomspace(1e-9, 1, 30), 1e100 * np.linspace(1, 9, 30)):
        est = run(d)
        assert est.value == pytest.approx(np.log(d).sum(), rel=1e-10) and est.stderr < 1e-9


@pytest.mark.slow
def test_calibrated_and_unbiased_with_any_preconditioner_and_steadier_with_a_good_one():
    E = A - 0.1 * np.eye(60)  # As a kernel's variance would change it.
    exact = np.linalg.slogdet(A)[1], np.trace(np.linalg.solve(A, E))
    spreads = []
    for build in (
        lambda A, key: None,
        lambda A, key: jacobi(A),
        lambda A, key: nystrom(A, 30, key=key),
        lambda A, key: pivoted_cholesky(A, 30, key=key, noise_variance=0.1),
    ):

        def f(t, key, build=build):
            first, second = jax.random.split(key)
            est = cgjax.logdet(
                A + t * E, key=first, max_steps=60, preconditioner=build(A + t * E, second)
            )
            return est.value, est.stderr

        run = jax.jit(jax.vmap(jax.value_and_grad(f, has_aux=True), (None, 0)))
        (values, stderr), slopes = run(0.0, jax.random.split(KEY, 200))
        scores = (values - exact[0]) / stderr
        assert abs(scores.mean()) < 0.25 and 0.85 < scores.std() < 1.3
        assert abs(slopes.mean() - exact[1]) < 4 * slopes.std() / 200**0.5
        spreads.append(np.array([values.std(), slopes.std()]))
    assert all((spread < 0.7 * spreads[0]).all() for spread in spreads[2:]), spreads


@pytest.mark.slow
def test_complex_value_and_forward_mode():
    H, E = spd(12, dtype=np.complex128), spd(12, seed=1, dtype=np.complex128)

    def f(t):
        P = pivoted_cholesky(H + t * E, key=KEY, noise_variance=0.5)
        return cgjax.logdet(H + t * E, key=KEY, preconditioner=P).value

    exact = np.linalg.slogdet(H)[1], np.trace(np.linalg.solve(H, E)).real
    np.testing.assert_allclose(jax.jit(lambda: jax.jvp(f, (0.0,), (1.0,)))(), exact, rtol=1e-8)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_refused(outer, inner):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(outer(inner(lambda t: cgjax.logdet(t * A, key=KEY).value)), 1.0)


def test_an_indefinite_operator_gives_no_number():
    with pytest.raises(cgjax.ConvergenceError, match="not positive definite") as caught:
        cgjax.logdet(A - np.eye(60), key=KEY)
    assert np.isnan(caught.value.result.value)


@pytest.mark.slow
def test_gaussian_logpdf_of_a_closure():
    d, y = np.linspace(1, 50, 40), normal(40)

    def ours(d, y):
        return cgjax.gp.gaussian_logpdf(lambda v: d * v, y, key=KEY, rtol=1e-10).value

    def exact(d, y):
        return jax.scipy.stats.norm.logpdf(y, scale=jnp.sqrt(d)).sum()

    found, wanted = (jax.jit(jax.value_and_grad(f, (0, 1)))(d, y) for f in (ours, exact))
    assert relative_error(found, wanted) < 1e-9


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": lambda v: v}, "`like`"),
        ({"key": 0}, "`key`"),
        ({"num_probes": 1}, "`num_probes`"),
        ({"preconditioner": np.eye(60)}, "log-determinant"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cgjax.logdet(**{"A": A, "key": KEY, **change})


@pytest.mark.parametrize("rtol", [None, 0.1])
def test_one_tiny_eigenvalue_among_many_is_found(rtol, float32):
    def estimate(tiny):
        d = jnp.ones(20_000).at[7].set(tiny)
        est = cgjax.logdet(lambda v: d * v, like=d, key=KEY, rtol=rtol)
        return est.value, est.stderr

    (value, stderr), slope = jax.value_and_grad(estimate, has_aux=True)(1e-5)
    assert abs(value - np.log(1e-5)) < 3 * stderr < 1 and slope == pytest.approx(1e5, rel=0.05)


@pytest.mark.slow
def test_a_nearly_singular_kernel_without_a_preconditioner_is_honest():
    t = np.linspace(0, 10, 400)
    K = np.exp(-((t[:, None] - t) ** 2) / 2) + 1e-6 * np.eye(400)
    y = np.linalg.cholesky(K) @ normal(400)
    exact = -(y @ np.linalg.solve(K, y) + np.linalg.slogdet(2 * np.pi * K)[1]) / 2
    for run in (
        lambda key: cgjax.gp.gaussian_logpdf(K, y, key=key),
        lambda key: cgjax.gp.log_marginal_likelihood(cgjax.gp.RBF(), t, y, 1e-6, key=key, rank=0),
    ):
        est = jax.jit(jax.vmap(run))(jax.random.split(KEY, 12))
        scores = np.asarray((est.value - exact) / est.stderr)
        assert abs(scores.mean()) < 1 and 0.4 < scores.std() < 1.8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_the_standard_error_does_not_depend_on_the_units(dtype):
    def estimate(c):
        return cgjax.gp.gaussian_logpdf((c**2 * A).astype(dtype), c * normal(60, 0, dtype), key=KEY)

    plain = estimate(1.0)
    for c in (1e-4, 3e4):
        est = estimate(c)
        assert float(est.stderr) == pytest.approx(float(plain.stderr), rel=5e-3)
        assert float(est.value) + 60 * np.log(c) == pytest.approx(float(plain.value), abs=0.03)


def test_an_operator_that_is_not_symmetric_gives_no_number():
    with pytest.raises(cgjax.ConvergenceError, match="not symmetric"):
        cgjax.logdet(A + np.eye(60, k=1) / 20, key=KEY)
