"""The verdict of a solve is never wrong, whatever the scale, the start or the fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import neumann, normal, poisson, relative_error, spd, with_spectrum

import cgjax
from cgjax import Status

A, b = spd(), normal(20)
x = np.linalg.solve(A, b)


def attempt(A, b, x0=None, **options):
    return cgjax.solve(A, b, x0, on_failure="ignore", **options)


@given(
    seed=st.integers(0, 10**6), digits=st.floats(0, 12), rtol=st.sampled_from([1e-6, 1e-10, 1e-13])
)
def test_converged_means_the_true_residual(seed, digits, rtol):
    A, b = spd(20, 10**digits, seed), normal(20, seed)
    sol = attempt(A, b, rtol=rtol)
    true = float(np.linalg.norm(b - A.astype(np.longdouble) @ np.asarray(sol.x)))
    rounding = np.finfo(float).eps * np.linalg.norm(abs(A) @ abs(sol.x))
    assert abs(sol.residual_norm - true) <= rounding + 1e-15
    assert sol.converged == (sol.residual_norm <= rtol * np.linalg.norm(b))
    assert sol.converged or (sol.status == Status.STAGNATED and true < 2 * rounding)


def test_goes_on_from_the_true_residual_when_the_recurrence_has_drifted():
    x0 = 1e12 * normal(20, 1)
    drifted, info = scipy.sparse.linalg.cg(A, b, x0, rtol=1e-12)
    assert info == 0 and relative_error(A @ drifted, b) > 1e-5
    sol = cgjax.solve(A, b, x0, rtol=1e-12)
    assert relative_error(A @ sol.x, b) < 1.1e-12


def test_stagnates_soon_with_a_good_answer(float32):
    ones = jnp.ones((64, 64))
    sol, reference = attempt(poisson, ones, rtol=1e-7), cgjax.solve(poisson, ones)
    assert sol.status == Status.STAGNATED and "float64" in sol.message
    assert sol.num_steps < 2 * reference.num_steps
    assert sol.residual_norm < 1.1 * reference.residual_norm


def test_float32_poisson_passes_with_defaults_and_then_needs_no_steps(float32):
    ones = jnp.ones((256, 256))
    sol = cgjax.solve(poisson, ones)
    assert "rounding floor" in sol.message and sol.residual_norm < 1e-3 * 256
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(256, 256))
    exact = scipy.sparse.linalg.spsolve(scipy.sparse.kronsum(line, line).tocsc(), np.ones(256**2))
    assert relative_error(sol.x, exact) < 1e-4
    assert cgjax.solve(poisson, ones, sol.x).num_steps == 0


def test_the_floor_covers_rounding_inside_a_dense_product(float32):
    points = np.linspace(0, 1, 1500)
    K = (np.exp(-8 * (points[:, None] - points) ** 2) + 1e-2 * np.eye(1500)).astype(np.float32)
    y = normal(1500, dtype=np.float32)
    assert relative_error(cgjax.solve(K, y).x, np.linalg.solve(K.astype(float), y)) < 1e-2


def test_a_poor_guess_does_not_pass_as_the_floor_of_a_badly_scaled_matrix(float32):
    d = np.array([1e6, 1.0], np.float32)
    sol = cgjax.solve(np.diag(d), np.ones(2, np.float32), np.array([1e-6, 1.01], np.float32))
    np.testing.assert_allclose(sol.x, 1 / d, rtol=2e-5)


def test_a_long_plateau_is_not_stagnation():
    n = 3000
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    norms = cgjax.solve(line, np.ones(n), rtol=1e-8, history=True).history.residual_norms
    assert norms[1:1400].min() > norms[0]


@jax.jit
def scaled(s_b, s_A, s_M, s_cotangent):
    def solve(b):
        sol = attempt(lambda v: s_A * poisson(v), b, preconditioner=lambda v: s_M * v)
        return sol.x, sol

    b = normal((24, 24), dtype=np.float32)
    _, pullback, sol = jax.vjp(solve, s_b * b, has_aux=True)
    return sol, pullback(s_cotangent * b)[0]


@settings(max_examples=100)
@given(st.lists(st.sampled_from([-20, -13, 0, 7, 20]), min_size=4, max_size=4))
@pytest.mark.slow
def test_scale_changes_nothing(powers):
    p_b, p_A, _, p_cotangent = powers
    reference, _ = scaled(*np.ones(4, np.float32))
    sol, gradient = scaled(*(10.0 ** np.array(powers)).astype(np.float32))
    if abs(p_b - p_A) <= 30:
        assert sol.converged and abs(sol.num_steps - reference.num_steps) <= 2
        assert relative_error(np.float64(sol.x) * 10.0 ** (p_A - p_b), reference.x) < 1e-4
    if abs(p_cotangent - p_A) <= 30:
        unscaled = np.float64(gradient) * 10.0 ** (p_A - p_cotangent)
        assert relative_error(unscaled, reference.x) < 1e-4


@pytest.mark.parametrize("power", [-25, 25])
def test_an_answer_out_of_range_is_not_converged(power):
    sol, _ = scaled(*np.float32([10.0**power, 10.0**-power, 1, 1]))
    assert not sol.converged


def test_an_exact_start_takes_no_steps():
    sol = cgjax.solve(A, b, x)
    assert sol.num_steps == 0 and np.array_equal(sol.x, x)


@pytest.mark.parametrize("guess", [1.0, 1e300, np.nan])
def test_zero_b_gives_zero(guess):
    sol = cgjax.solve(A, 0 * b, np.full(20, guess))
    assert sol.num_steps == 0 and not sol.x.any()


@pytest.mark.parametrize("n", [20, 80])  # A tiny solve is compiled in another way.
def test_a_solve_from_zero_that_takes_no_step_says_why(n):
    units, b = np.logspace(0, 6, n), normal(n)
    A, spoilt = spd(n) * np.outer(units, units), np.r_[np.nan, np.ones(n - 1)]
    solve = jax.jit(lambda A, b, atol, limit: attempt(A, b, atol=atol, max_steps=limit))
    for status, matrix, rhs, atol, limit in [
        (Status.CONVERGED, A, 0 * b, 0.0, 0),
        (Status.CONVERGED, A, b, 2 * np.linalg.norm(b), 9),
        (Status.MAX_STEPS, A, b, 0.0, 0),
        (Status.NON_FINITE, A * spoilt, 0 * b, 0.0, 9),
        (Status.NON_FINITE, A, b * spoilt, 0.0, 0),
        (Status.NON_FINITE, A, np.inf * b, np.inf, 9),
    ]:
        sol = solve(matrix, rhs, float(atol), limit)
        assert (sol.status, sol.num_steps) == (status, 0)
        np.testing.assert_array_equal(sol.x, np.nan if status == Status.NON_FINITE else 0)


def test_a_guess_of_the_wrong_scale_costs_nothing():
    assert cgjax.solve(A, 1e-200 * b, 1e200 * b).num_steps <= cgjax.solve(A, b).num_steps + 2


def test_zero_tolerances():
    exact = cgjax.solve(2 * np.eye(20), b, rtol=0)
    assert exact.num_steps == 1 and np.array_equal(exact.x, b / 2)
    sol = attempt(A, b, rtol=0)
    assert sol.status == Status.STAGNATED and relative_error(sol.x, x) < 1e-13


def test_atol_alone():
    sol = cgjax.solve(A, 1e6 * b, rtol=0, atol=1e3)
    assert 1e-3 < np.linalg.norm(1e6 * b - A @ sol.x) <= 1e3


def test_the_last_allowed_step_may_converge():
    steps = int(cgjax.solve(A, b).num_steps)
    assert cgjax.solve(A, b, max_steps=steps).converged
    assert attempt(A, b, max_steps=steps - 1).status == Status.MAX_STEPS


@pytest.mark.parametrize("steps", [0, 1, 5])
def test_the_step_limit_keeps_the_iterate(steps):
    sol = attempt(A, b, max_steps=steps)
    assert (sol.status, sol.num_steps) == (Status.MAX_STEPS, steps)
    np.testing.assert_allclose(sol.x, scipy.sparse.linalg.cg(A, b, maxiter=steps)[0], atol=1e-12)


@pytest.mark.parametrize("low", [-100.0, -1.0, -1e-3])
def test_an_indefinite_operator_or_preconditioner_is_named(low):
    bad = with_spectrum(np.r_[low, np.linspace(1, 10, 19)])
    for sol, status in [
        (attempt(bad, b), Status.NOT_POSITIVE_DEFINITE),
        (attempt(A, b, preconditioner=bad), Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE),
    ]:
        assert sol.status == status and "check_operator" in sol.message
        assert np.isfinite(sol.x).all() and sol.residual_norm <= np.linalg.norm(b) * (1 + 1e-12)


def test_a_non_symmetric_or_affine_operator_is_not_solved():
    for operator in (np.eye(20) + 3 * np.eye(20, k=1), lambda v: A @ v + 1):
        sol = attempt(operator, b)
        assert not sol.converged and "check_operator" in sol.message


@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("place", range(4))
def test_non_finite_input_spoils_its_own_lane_only(place, poison):
    lanes = [np.stack([value] * 3) for value in (A, b, np.ones(20), np.eye(20))]
    lanes[place][1].flat[3] = poison
    sol = solve_lanes(*lanes)
    assert sol.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert np.isnan(sol.x[1]).all() and relative_error(sol.x[::2], [x, x]) < 1e-8


solve_lanes = jax.jit(jax.vmap(lambda A, b, x0, M: attempt(A, b, x0, preconditioner=M)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), outside=st.sampled_from([0, 1e-4, 1e-3, 1e-2, 1]))
@pytest.mark.slow
def test_singular_systems_converge_only_if_consistent(dtype, seed, outside):
    dense = with_spectrum(np.r_[0, np.linspace(1, 10, 19)], seed)
    null = np.linalg.eigh(dense)[1][:, 0]
    b = dense @ normal(20, seed)
    b = (b / np.linalg.norm(b) + outside * null).astype(dtype)
    grid = normal((32, 32), seed)
    grid = (grid - grid.mean() + outside).astype(dtype)
    for sol in (attempt(dense.astype(dtype), b), attempt(jax.tree_util.Partial(neumann), grid)):
        assert sol.converged == (outside == 0)
        assert np.isfinite(sol.x).all()


@pytest.mark.slow
def test_real_matrices_keep_up_with_scipy(data):
    paths = sorted((data / "matrices").glob("*.mtx.gz"))
    assert len(paths) == 17
    for path in paths:
        K = scipy.io.mmread(path, spmatrix=False).tocsr()
        ones, steps = np.ones(K.shape[0], K.dtype), []
        M = scipy.sparse.diags_array(1 / K.diagonal())
        peer, _ = scipy.sparse.linalg.cg(K, ones, rtol=1e-8, M=M, callback=steps.append)
        sol = attempt(K, ones, rtol=1e-8, preconditioner=cgjax.preconditioners.jacobi(K))
        if sol.converged:
            assert relative_error(K @ np.asarray(sol.x), ones) <= 1e-8, path.name
            assert int(sol.num_steps) <= 1.1 * len(steps) + 2, path.name
        else:
            assert sol.status == Status.STAGNATED, path.name
            assert relative_error(K @ peer, ones) > 1e-8, path.name
