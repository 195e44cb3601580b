"""By default a small residual is not enough: x must be right, in float32 as users have it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    advection,
    laplacian,
    neumann,
    normal,
    poisson,
    relative_error,
    spd,
    with_spectrum,
)

import cgjax

METHODS = [
    "cg",
    *(pytest.param(m, marks=pytest.mark.slow) for m in ("minres", "bicgstab", "gmres")),
]
seeds = st.integers(0, 10**6)


@given(seed=seeds, digits=st.floats(1, 5))
def test_the_error_is_small_and_its_estimate_is_near(seed, digits):
    A = spd(100, 10**digits, seed, np.float32)
    b = (A.astype(float) @ normal(100, seed)).astype(np.float32)
    sol = cgjax.solve(A, b)
    error = relative_error(sol.x, np.linalg.solve(A.astype(float), b))
    assert error < 1e-3 and error / 3 < float(sol.error_estimate) < max(30 * error, 1e-4)


def test_the_estimate_shows_what_an_explicit_tolerance_hides(float32):
    A, x = spd(200, 1e5), normal(200)
    sol = cgjax.solve(A, A @ x, rtol=1e-5)
    assert 0.01 < relative_error(sol.x, x) < 3 * float(sol.error_estimate) < 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("warm", [False, True])
def test_a_plate_cools_in_steps_that_are_each_under_the_tolerance(method, warm, float32):
    wave, rate = np.cos(np.pi * (np.arange(32) + 0.5) / 32)[:, None] * np.ones(32), 2e-5 * 32**2

    def step(u, _):
        guess = u if warm else None
        return cgjax.solve(lambda v: v + rate * neumann(v), u, guess, method=method).x, None

    u = jax.lax.scan(step, jnp.asarray(300 + 10 * wave), length=10_000)[0]
    exact = 10 * (1 + rate * (2 - 2 * np.cos(np.pi / 32))) ** -10_000
    assert np.sum(np.float64(u) * wave) / np.sum(wave**2) == pytest.approx(exact, rel=0.03)


@pytest.mark.slow
def test_so_does_a_recycled_one(float32):
    wave = np.cos(np.pi * (np.arange(16) + 0.5) / 16)[:, None] * np.ones(16)

    def step(carry, _):
        sol = cgjax.solve(lambda v: v + 0.005 * neumann(v), carry[0], recycle=carry[1])
        return (sol.x, sol.recycle), None

    u = jnp.asarray(300 + 10 * wave)
    u = jax.lax.scan(step, (u, cgjax.recycler(u, 2)), length=3000)[0][0]
    exact = 10 * (1 + 0.005 * (2 - 2 * np.cos(np.pi / 16))) ** -3000
    assert np.sum(np.float64(u) * wave) / np.sum(wave**2) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(
    ("units", "options"),
    [(1.0, {}), (1e12, {}), pytest.param(1e-6, {"rtol": 1e-4}, marks=pytest.mark.slow)],
)
def test_a_field_and_a_cotangent_that_fade_into_underflow_are_zero(units, options, float32):
    def total(k, source):
        def step(u, _):
            b = units * (u + source)
            return cgjax.solve(lambda v: units * (v + k * poisson(v)), b, **options).x, None

        return jax.lax.scan(step, jnp.ones((8, 8)), length=150)[0].sum()

    run = jax.jit(jax.value_and_grad(total))
    assert np.all(np.abs(run(5.0, 0.0)) < 1e-25)
    steady = np.linalg.solve(laplacian(8).toarray(), np.ones(64)).sum()
    assert run(5.0, 1.0) == pytest.approx((steady / 5, -steady / 25), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("units", [1e-6, 1.0, 1e9])
def test_a_root_that_fades_into_underflow_is_zero(units, float32):
    def total(k, warm):
        def step(u, _):
            return cgjax.root(lambda v: units * (v + k * poisson(v) + v**3 - u), warm * u).x, None

        return jax.lax.scan(step, jnp.ones((8, 8)), length=200)[0].sum()

    run = jax.jit(jax.value_and_grad(total))
    assert np.all(np.abs([run(5.0, 0.0), run(5.0, 1.0)]) < 1e-25)


@pytest.mark.parametrize("size", [0.0, 1e-25, 1e25])
def test_b_and_the_guess_may_be_constants_of_any_size(size, float32):
    d = jnp.arange(1.0, 4.0)
    solve = jax.jit(lambda s: cgjax.solve(lambda v: s * d * v, jnp.full(3, size), jnp.zeros(3)).x)
    np.testing.assert_allclose(solve(2.0), size / 2 / np.arange(1, 4), rtol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_uneven_rows_cost_few_more_steps_than_even_ones(form):
    A, b, S = laplacian(12).toarray(), normal(144), 10 ** np.linspace(-5, 5, 144)[::-1]
    np.random.default_rng(0).shuffle(S)
    sol = cgjax.solve(form(S[:, None] * A * S), S * b)
    assert relative_error(S * sol.x, np.linalg.solve(A, b)) < 1e-8
    assert int(sol.num_steps) < 2 * int(cgjax.solve(A, b).num_steps)


@pytest.mark.parametrize("method", ["bicgstab", pytest.param("gmres", marks=pytest.mark.slow)])
@given(seed=seeds, powers=st.sampled_from([(1, 0), (0, 1), (1, 1), (1, -1)]))
def test_rows_and_columns_may_each_have_their_own_units(method, seed, powers):
    A, b = advection(7, 20.0), normal(49, seed)
    left, right = (10 ** np.random.default_rng(seed).uniform(-4, 4, 49)) ** np.c_[list(powers)]
    x = cgjax.solve(left[:, None] * A * right, left * b, method=method).x
    assert relative_error(right * x, np.linalg.solve(A, b)) < 1e-6


@given(seed=seeds)
def test_damped_curvature_of_raw_features_keeps_its_cluster_of_eigenvalues(seed):
    """Its rows are uneven, but weights would turn a few dozen steps into thousands."""
    rng = np.random.default_rng(seed)
    J = rng.standard_normal((8, 400)) * 10 ** rng.uniform(-1, 2, 400)
    A, b = J.T @ J + 0.1 * np.eye(400), rng.standard_normal(400)
    sol = cgjax.solve(A, b)
    assert sol.num_steps < 60 and relative_error(sol.x, np.linalg.solve(A, b)) < 1e-6


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_graph_with_uneven_degrees_gets_the_solution_of_least_norm(form):
    w = 10 ** np.random.default_rng(0).uniform(-1.2, 1.2, 100)
    links = (laplacian(10).toarray() < 0) * np.outer(w, w)
    links[:50, 50:] = links[50:, :50] = 0  # Two parts, and so two null vectors.
    L = np.diag(links.sum(1)) - links
    b = L @ normal(100)
    assert relative_error(cgjax.solve(form(L), b).x, np.linalg.lstsq(L, b, 1e-13)[0]) < 1e-5


@pytest.mark.parametrize("method", METHODS)
@given(seed=seeds, digits=st.floats(0, 3.5))
def test_no_floor_excuses_a_b_outside_the_range(method, seed, digits):
    b = normal((10, 10), seed)
    b = (b - b.mean() + 10**-digits).astype(np.float32)
    sol = cgjax.solve(jax.tree_util.Partial(neumann), b, method=method, on_failure="ignore")
    assert not sol.converged and sol.residual_norm <= 1.001 * np.linalg.norm(b)


def test_a_solve_with_damped_curvature_that_is_cut_short_is_plain_cg():
    rng = np.random.default_rng(0)
    J = rng.standard_normal((30, 400)) * 10 ** rng.uniform(-1, 2, 400)
    A, b = J.T @ J + 0.1 * np.eye(400), rng.standard_normal(400)
    found = cgjax.solve(A, b, max_steps=8, on_failure="ignore").x
    assert relative_error(found, jax.scipy.sparse.linalg.cg(A, b, maxiter=8)[0]) < 1e-6


def test_a_singular_matrix_that_rounding_leaves_barely_regular_is_no_exception():
    for seed in range(0, 40, 2):
        A = with_spectrum(np.r_[0, np.geomspace(1, 30, 63)], seed)
        sol = cgjax.solve(
            A, 0.01 * np.linalg.eigh(A)[1][:, 0] + A @ normal(64, seed) / 100, on_failure="ignore"
        )
        assert not sol.converged
