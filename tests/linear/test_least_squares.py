import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, raw_regression, relative_error

import cgjax


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
@given(
    seed=st.integers(0, 10**6),
    damping=st.sampled_from([0.0, 0.3]),
    rank=st.sampled_from([3, 5]),
    power=st.sampled_from([-200, 0, 200]),
)
def test_agrees_with_lstsq_at_any_rank_and_scale(shape, seed, damping, rank, power):
    A, b = (
        normal((shape[0], rank), seed) @ normal((rank, shape[1]), seed + 1),
        normal(shape[0], seed + 2),
    )
    scale = 1.0 if damping else 10.0**power
    wanted = np.linalg.lstsq(
        np.r_[A, damping**0.5 * np.eye(shape[1])], np.r_[b, np.zeros(shape[1])], 1e-12
    )[0]
    assert (
        relative_error(scale * cgjax.least_squares(scale * A, b, damping=damping).x, wanted) < 1e-5
    )


def test_a_sparse_matrix_takes_the_steps_of_lsqr():
    A, b = scipy.sparse.random_array((40, 15), density=0.3, rng=0), normal(40)
    sol = cgjax.least_squares(A, b, damping=4.0, max_steps=3, history=True, on_failure="ignore")
    assert relative_error(sol.x, scipy.sparse.linalg.lsqr(A, b, damp=2.0, iter_lim=3)[0]) < 1e-10
    true = np.linalg.norm(A.T @ (b - A @ np.asarray(sol.x)) - 4 * sol.x)
    np.testing.assert_allclose([sol.residual_norm, sol.history.residual_norms[3]], true)
    assert sol.history.max_eigenvalue == pytest.approx(
        np.linalg.norm(A.toarray(), 2) ** 2 + 4, rel=0.2
    )


@pytest.mark.parametrize("shape", [(7, 3), (3, 7)])
@pytest.mark.slow
def test_derivatives_match_the_pseudo_inverse(shape):
    A, b, E = normal(shape, 0, complex), normal(shape[0], 1, complex), normal(shape, 2, complex)

    def ours(A, b):
        options = {"x0": jnp.ones(shape[1], complex), "rtol": 1e-11}
        return cgjax.least_squares(lambda x: A @ x, b, **options).x

    def derivatives(solve):
        gradient = jax.grad(lambda A, b: jnp.sum(solve(A, b) ** 3).real, (0, 1))
        return jax.jit(lambda: jax.jvp(gradient, (A, b), (E, b**2)))()

    assert (
        relative_error(derivatives(ours), derivatives(lambda A, b: jnp.linalg.pinv(A) @ b)) < 1e-7
    )


def test_the_gradient_in_the_damping():
    A, b = normal((7, 3)), normal(7, 1)
    found = jax.jit(jax.jacrev(lambda t: cgjax.least_squares(A, b, damping=t, rtol=1e-11).x))(0.5)
    inverse = np.linalg.inv(A.T @ A + 0.5 * np.eye(3))
    assert relative_error(found, -inverse @ inverse @ A.T @ b) < 1e-8


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"b": np.ones(3)}, "`b` must be one array"),
        ({"x0": np.ones(2)}, "`x0` must have shape"),
        ({"damping": -1}, "`damping`"),
        ({"preconditioner": np.eye(3)}, "wide"),
        ({"A": lambda x: np.ones((2, 3)) @ x}, "like `x0`"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cgjax.least_squares(**{"A": np.ones((2, 3)), "b": np.ones(2), **change})


@pytest.mark.slow
def test_a_real_guess_means_a_real_unknown(float32):
    b = [1 + 1j, 2j]
    for A in (
        lambda x: jnp.concatenate([x + 0, x]).astype(complex) * jnp.array([1, 1j]),
        [[1], [1j]],
    ):
        x = cgjax.least_squares(A, b, x0=jnp.zeros(1)).x
        assert x.dtype == np.float32 and x[0] == pytest.approx(1.5)
        assert cgjax.least_squares(A, b, x0=[0j]).x[0] == pytest.approx(1.5 + 0.5j)


def test_a_real_fourier_transform_as_the_operator():
    def fit(spectrum):
        return cgjax.least_squares(jnp.fft.rfft, spectrum, x0=np.zeros(9)).x

    x, dx = normal((2, 9))
    found = jax.jvp(fit, (np.fft.rfft(x),), (np.fft.rfft(dx),))
    assert relative_error(found, (x, dx)) < 1e-8


def test_a_column_gives_a_column():
    A, b = normal((7, 3)), normal((7, 1), 1)
    np.testing.assert_allclose(cgjax.least_squares(A, b).x, np.linalg.lstsq(A, b)[0])


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("degree", "limit"), [(1, 1e-4), (2, 0.01)])
def test_a_trend_in_calendar_years(degree, limit, noise, float32):
    t = np.arange(2000.0, 2021.0)
    y = 10 + 0.05 * (t - 2000) + (degree - 1) * 0.01 * (t - 2010) ** 2 + noise * normal(21)
    sol = cgjax.least_squares(np.vander(t, degree + 1), y)
    np.testing.assert_allclose(sol.x, np.polyfit(t, y, degree), rtol=limit)
    assert sol.error_estimate < 1 / 32


@given(seed=st.integers(0, 10**6))
def test_raw_columns_are_fitted_as_well_as_standardised_ones(seed):
    X, y = (u.astype(np.float32) for u in raw_regression(200, 8, seed))
    sizes = abs(X).max(0).astype(float)
    best = X / sizes @ np.linalg.lstsq(X / sizes, y.astype(float))[0]
    assert abs(X @ np.float64(cgjax.least_squares(X, y).x) - best).max() < 2e-3
