"""Steps in float32 give the answers of float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from problems import general, laplacian, normal, penalised, relative_error, saddle, spd

import cgjax
from cgjax._jax.jaxprs import equations
from cgjax._jax.narrowing import in_single_precision

A, b = spd(30, 100), normal(30)


def mixed(A, b, *x0, **options):
    return cgjax.solve(A, b, *x0, precision="mixed", **options)


@given(seed=st.integers(0, 10**6), digits=st.floats(0, 4), power=st.sampled_from([-60, 0, 7, 60]))
def test_it_meets_the_tolerance_of_float64_in_any_units(seed, digits, power):
    A, b = 10.0**power * spd(30, 10**digits, seed), normal(30, seed)
    sol = mixed(A, b)
    assert sol.x.dtype == np.float64 and relative_error(A @ sol.x, b) <= 1.001e-10


def test_a_system_too_hard_for_float32_goes_on_in_float64():
    for condition in (1e6, 1e8, 1e9):
        hard = spd(30, condition)
        assert relative_error(mixed(hard, b).x, np.linalg.solve(hard, b)) < 1e-6
    assert not mixed(-A, b, on_failure="ignore").converged
    assert mixed(A, np.nan * b, on_failure="ignore").status == cgjax.Status.NON_FINITE
    assert not mixed(A, 0 * b).x.any()


@pytest.mark.slow
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_sparse_matrix_is_multiplied_in_float32_and_takes_few_more_steps(shuffled):
    order = np.random.default_rng(0).permutation(1600) if shuffled else np.arange(1600)
    L, c = scipy.sparse.csr_array(laplacian(40))[order][:, order], normal(1600)
    op, M = cgjax.operators.sparse(L), cgjax.preconditioners.jacobi(L)
    sol = mixed(op, c, preconditioner=M, history=True)
    assert relative_error(sol.x, scipy.sparse.linalg.spsolve(L.tocsc(), c)) < 1e-8
    assert int(sol.num_steps) < 1.25 * int(cgjax.solve(op, c).num_steps)
    assert sol.history.condition_number == pytest.approx(np.linalg.cond(L.toarray()), rel=0.01)
    program = jax.make_jaxpr(in_single_precision(op, c))(c.astype(np.float32))
    products = [e.outvars[0].aval.dtype for e in equations(program) if e.primitive.name == "mul"]
    assert np.float32 in products and np.float64 not in products


def test_an_operation_with_no_narrow_form_runs_as_it_was_traced():
    def f(v):
        looped = jax.lax.fori_loop(0, 2, lambda _, u: A @ u, v)
        return jnp.fft.ifft(2 * jnp.fft.fft(looped)).real + jnp.linalg.solve(A, v).at[0].add(v[1])

    found = in_single_precision(f, b)(b.astype(np.float32))
    assert found.dtype == np.float32 and relative_error(found, f(b)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "A"),
    [("cg", spd(26, 50, dtype=complex)), ("minres", saddle()), ("bicgstab", general())],
)
def test_each_method_with_a_guess_columns_and_a_gradient(method, A):
    B = normal((26, 2), dtype=A.dtype)
    X = cgjax.solve_block(A, B, B, method=method, precision="mixed").x
    assert relative_error(X, np.linalg.solve(A, B)) < 1e-8

    def gradient(solve):
        return jax.jit(
            jax.grad(lambda s: jnp.sum(solve(A + s * np.eye(26, dtype=A.dtype)) ** 2).real)
        )

    shift = np.asarray(0.01, A.dtype)
    found = gradient(lambda A: mixed(A, B[:, 0], method=method).x)(shift)
    assert relative_error(found, gradient(lambda A: jnp.linalg.solve(A, B[:, 0]))(shift)) < 1e-7


@pytest.mark.slow
def test_huge_rows_hide_nothing():
    A, b = penalised(12, 1e20)
    assert relative_error(mixed(A, b).x, scipy.sparse.linalg.spsolve(A.tocsc(), b)) < 1e-8


def test_float32_stays_as_it_is_and_bad_options_are_named(float32):
    np.testing.assert_array_equal(mixed(A, b).x, cgjax.solve(A, b).x)
    with pytest.raises(ValueError, match="`precision` must be one of 'full', 'mixed'"):
        cgjax.solve(A, b, precision="highest")
    with pytest.raises(ValueError, match='`recycle` needs `precision="full"`'):
        mixed(A, b, recycle=cgjax.recycler(b))


def test_uneven_rows_whose_weights_float32_cannot_hold():
    S = np.geomspace(1e50, 1e60, 30)
    assert relative_error(S * mixed(S[:, None] * A * S, S * b).x, np.linalg.solve(A, b)) < 1e-8
