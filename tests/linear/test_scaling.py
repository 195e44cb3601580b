"""Rows and variables of very different sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from hypothesis import example, given
from hypothesis import strategies as st
from problems import normal, penalised, raw_regression, relative_error, spd

import cgjax
from cgjax.preconditioners import fsai, jacobi

PENALTY = [[1e10, -1], [-1, 2]], [1e10, 0]


@pytest.mark.slow
def test_a_huge_row_does_not_hide_the_other(float32):
    np.testing.assert_allclose(cgjax.solve(*PENALTY).x, [1, 0.5], rtol=1e-5)
    np.testing.assert_allclose(cgjax.solve(*PENALTY, [1, 0]).x, [1, 0.5], rtol=1e-5)
    X = cgjax.solve_block(PENALTY[0], [[1e10, 0], [0, 2]]).x
    np.testing.assert_allclose(X, [[1, 0], [0.5, 1]], atol=1e-5)


def test_an_explicit_tolerance_is_the_plain_norm(float32):
    for options in ({"rtol": 1e-5}, {"atol": 1e5}):
        assert cgjax.solve(*PENALTY, **options).num_steps == 1


def test_out_of_steps_with_hidden_rows_is_a_failure_that_says_so(float32):
    with pytest.raises(cgjax.ConvergenceError, match="some rows are huge"):
        cgjax.solve(*PENALTY, max_steps=1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("build", [None, jacobi, fsai])
def test_boundary_values_by_a_penalty_and_their_gradient(build, dtype):
    run = jax.jit(
        jax.value_and_grad(
            lambda b, A, M: ((x := cgjax.solve(A, b, preconditioner=M).x).sum(), x), has_aux=True
        )
    )
    for penalty, boundary in [(1e4, 1), (1e10, 1), (1e10, 0), (1e20, 1), (1e30, 1)]:
        A, b = penalised(24, penalty, boundary)
        solve = scipy.sparse.linalg.factorized(A.tocsc())
        A = A.astype(dtype)
        (_, x), gradient = run(b.astype(dtype), cgjax.operators.sparse(A), build and build(A))
        limit = 1e-3 if dtype == np.float32 else 1e-8
        assert relative_error(x, solve(b)) < limit
        assert relative_error(gradient, solve(np.ones(576))) < limit


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 10**6), decades=st.floats(0, 6))
@example(seed=2653, decades=3.0308939149031566)  # It needs a refinement on evened rows.
def test_a_diagonal_scaling_only_scales_the_answer(dtype, seed, decades):
    S = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 30)
    A, b = spd(30, 30, seed), normal(30, seed)
    x = cgjax.solve((S[:, None] * A * S).astype(dtype), (S * b).astype(dtype)).x
    assert relative_error(S * np.float64(x), np.linalg.solve(A, b)) < 5e3 * (
        1e-5 if dtype == np.float32 else 1e-10
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 10**6), digits=st.integers(3, 25))
def test_one_huge_entry_of_b_still_passes(dtype, seed, digits):
    A, b = spd(30, 30, seed, dtype), normal(30, seed, dtype)
    b[seed % 30] = 10.0**digits
    exact = np.linalg.solve(A.astype(float), b)
    assert relative_error(cgjax.solve(A, b).x, exact) < 1e-3
    assert cgjax.solve(A, b, exact.astype(dtype)).num_steps == 0


def test_the_history_keeps_the_spectrum_of_the_operator_itself(float32):
    A, b = penalised(12, 1e10)
    sol = cgjax.solve(A, b, history=True)
    assert 1e9 < sol.history.max_eigenvalue < 3.1e10
    assert np.isfinite(sol.history.residual_norms).sum() == int(sol.num_steps) + 1


def test_least_squares_with_raw_columns(float32):
    X, y = raw_regression(200, 4)
    X[:, 1] -= 1990
    w = cgjax.least_squares(X, y).x
    np.testing.assert_allclose(X @ np.float64(w), X @ np.linalg.lstsq(X, y)[0], atol=2e-3)


def test_gauss_newton_steps_go_on_after_the_fit_has_converged(float32):
    t = np.linspace(0, 4, 3000)
    y = 2 * np.exp(-0.7 * t) + 0.1 * normal(3000)

    def residual(p):
        return p[0] * jnp.exp(-p[1] * t) - y

    @jax.jit
    def step(p):
        r, J = jax.linearize(residual, p)
        return p - cgjax.least_squares(J, r, x0=jnp.zeros(2)).x

    p = jnp.ones(2)
    for _ in range(20):
        p = step(p)
    best = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [1, 1]).x
    np.testing.assert_allclose(p, best, rtol=1e-4)
