"""MINRES, BiCGStab and GMRES, against dense solves and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    advection,
    counted,
    general,
    laplacian,
    mixing,
    normal,
    penalised,
    relative_error,
    saddle,
    scipy_steps,
    with_spectrum,
)

import cgjax
from cgjax import Status

MATRICES = {"minres": saddle, "bicgstab": general, "gmres": general}
both = pytest.mark.parametrize("method", MATRICES)
N = 26
b = normal(N)


def quiet(A, b, *x0, **options):
    return cgjax.solve(A, b, *x0, on_failure="ignore", **options)


@both
@given(seed=st.integers(0, 10**6), units=st.tuples(*[st.integers(-140, 140)] * 2))
def test_it_matches_a_dense_solve_in_any_units(method, seed, units):
    A, c = MATRICES[method](seed=seed), normal(N, seed)
    plain, scaled = (
        quiet(A, c, method=method),
        quiet(A * 8.0 ** units[0], c * 8.0 ** units[1], method=method),
    )
    assert plain.converged and relative_error(plain.x, np.linalg.solve(A, c)) < 1e-8
    assert plain.residual_norm == pytest.approx(np.linalg.norm(c - A @ plain.x), abs=1e-13)
    assert scaled.num_steps == plain.num_steps
    np.testing.assert_allclose(scaled.x * 8.0 ** (units[0] - units[1]), plain.x, atol=1e-9)


@both
@pytest.mark.slow
def test_float32_with_a_preconditioner_in_extreme_units(method, float32):
    A = MATRICES[method]()
    M = np.diag(1 / np.linalg.norm(A, axis=1))
    for a, m in itertools.product([1e-30, 1, 1e30], repeat=2):
        sol = cgjax.solve(a * A, b, method=method, preconditioner=m * M)
        assert relative_error(np.float64(sol.x) * a, np.linalg.solve(A, b)) < 1e-4


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize(
    ("method", "matrices"),
    [
        ("minres", [saddle(80, 20), laplacian(10).toarray() - 0.7 * np.eye(100)]),
        ("bicgstab", [general(100), advection(10, 5.0), advection(10, 100.0)]),
    ],
)
def test_steps_stay_near_scipys(method, matrices, preconditioned):
    for A in matrices:
        M = np.diag(1 / np.linalg.norm(A, axis=1)) if preconditioned else None
        sol = cgjax.solve(A, c := normal(100), method=method, preconditioner=M, rtol=1e-8)
        assert int(sol.num_steps) <= 1.2 * scipy_steps(method, A, c, M, 1e-8)


@pytest.mark.parametrize(("method", "per_step"), [("minres", 1), ("bicgstab", 2), ("gmres", 1)])
@pytest.mark.slow
def test_products_and_history(method, per_step):
    A = MATRICES[method]()
    product, calls = counted(lambda v: A @ v)
    sol = cgjax.solve(product, b, method=method, rtol=1e-8, history=True)
    jax.effects_barrier()
    assert len(calls) == per_step * sol.num_steps + 1
    norms = np.asarray(sol.history.residual_norms)
    assert (
        norms[0] == pytest.approx(np.linalg.norm(b)) and norms[sol.num_steps] == sol.residual_norm
    )
    assert np.isnan(norms[sol.num_steps + 1 :]).all() and np.isnan(sol.history.condition_number)
    short = quiet(A, b, method=method, max_steps=5)
    assert short.status == Status.MAX_STEPS and short.message.lower().startswith(method)
    assert short.residual_norm == pytest.approx(norms[:6].min())


@both
def test_complex_pytrees_with_a_guess_and_a_preconditioner(method):
    A, c = MATRICES[method](dtype=complex), normal(N, 1, complex)

    def parts(v):
        return {"u": v[:20].reshape(4, 5), "w": v[20:]}

    def on_parts(matrix):
        return lambda v: parts(matrix @ jnp.concatenate([v["u"].ravel(), v["w"]]))

    values, V = np.linalg.eigh(A)
    M = (V / abs(values)) @ V.conj().T if method == "minres" else np.linalg.inv(A) * (1 + 2j)
    sol = cgjax.solve(on_parts(A), parts(c), parts(c), method=method, preconditioner=on_parts(M))
    assert sol.num_steps <= 2 and relative_error(sol.x, parts(np.linalg.solve(A, c))) < 1e-9


@pytest.mark.parametrize("method", ["bicgstab", "gmres"])
@pytest.mark.slow
def test_complex_coefficients_are_taken_only_where_they_hold(method):
    A, B, c = general(dtype=complex), 0.3 * general(seed=1, dtype=complex), normal(N, 1, complex)
    solve = jax.jit(lambda t: cgjax.solve(lambda v: A @ v + t * B @ v.conj(), c, method=method))
    most = N if method == "gmres" else 1.2 * scipy_steps(method, A, c, None, 1e-10)
    assert int(solve(0j).num_steps) <= most
    x = solve(1 + 0j).x
    assert relative_error(A @ x + B @ x.conj(), c) < 1e-9

    @mixing
    def mixed(v):
        return 2 * v[0] + v[1].imag, A @ v[1] + 0.3j * v[0]

    assert relative_error(mixed(cgjax.solve(mixed, (b, c), method=method).x), (b, c)) < 1e-9


@pytest.mark.parametrize(
    ("method", "dtype"), [("minres", float), ("bicgstab", float), ("bicgstab", complex)]
)
@pytest.mark.parametrize("modes", list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2)))
@pytest.mark.slow
def test_second_derivatives_match_a_dense_solve(method, dtype, modes):
    A, E, c = MATRICES[method](dtype=dtype), normal((N, N), 2, dtype), normal(N, 3, dtype)
    M = np.linalg.inv(np.triu(A)) if method == "bicgstab" else None

    def hessian(solve):
        def loss(t):
            t = t.astype(dtype)
            return jnp.sum(solve(A + t[0] * E, c * jnp.exp(t[1])) ** 3).real

        return jax.jit(modes[0](modes[1](loss)))(jnp.zeros(2))

    found = hessian(lambda A, c: cgjax.solve(A, c, method=method, preconditioner=M).x)
    assert relative_error(found, hessian(jnp.linalg.solve)) < 1e-7


@pytest.mark.parametrize("method", ["bicgstab", "gmres"])
def test_a_gradient_transposes_the_preconditioner_too(method):
    A = advection(5, 50.0)
    options = {"method": method, "preconditioner": np.linalg.inv(A), "max_steps": 1}
    gradient = jax.jit(jax.grad(lambda c: cgjax.solve(A, c, **options).x @ b[:25]))(b[:25])
    assert relative_error(gradient, np.linalg.solve(A.T, b[:25])) < 1e-9


@pytest.mark.slow
def test_bicgstab_can_be_transposed_and_then_differentiated():
    A, E = general(), normal((N, N), 1)

    def pulled(t, solve):
        return jax.linear_transpose(lambda c: solve(A + t * E, c), b)(b)[0]

    def ours(A, c):
        return cgjax.solve(A, c, method="bicgstab").x

    x, dx = jax.jvp(lambda t: pulled(t, ours), (0.0,), (1.0,))
    assert relative_error(x, np.linalg.solve(A.T, b)) < 1e-9
    assert relative_error(dx, -np.linalg.solve(A.T, E.T @ x)) < 1e-8


@pytest.mark.slow
def test_operators_that_jax_cannot_transpose_as_they_stand():
    A = general()

    def scanned(v):
        return jax.lax.fori_loop(0, 2, lambda _, u: A @ u, v)

    def looped(v):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, A @ c[1]), (0, v))[1]

    def jacobian(mode, product):
        return np.asarray(jax.jit(mode(lambda c: cgjax.solve(product, c, method="bicgstab").x))(b))

    assert relative_error(jacobian(jax.jacrev, scanned), np.linalg.inv(A @ A)) < 1e-8
    assert relative_error(jacobian(jax.jacfwd, looped), np.linalg.inv(A @ A)) < 1e-8
    with pytest.raises(RuntimeError, match="no `while_loop`"):
        jacobian(jax.jacrev, looped)


def test_a_breakdown_restarts():
    rotation = np.kron(np.eye(N // 2), [[0, 1], [-1, 0]])  # rᴴAr = 0 at once, and in every step
    assert relative_error(cgjax.solve(rotation, b, method="bicgstab").x, rotation.T @ b) < 1e-9
    chain, first = np.eye(N) - 0.5 * np.eye(N, k=-1), np.eye(N)[0]  # ρ = 0 after one step
    assert (
        relative_error(cgjax.solve(chain, first, method="bicgstab").x, 0.5 ** np.arange(N)) < 1e-9
    )


@both
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_a_singular_system_converges_only_if_it_is_consistent(method, dtype):
    A = with_spectrum(np.linspace(0, 5, N) if method != "minres" else np.arange(-5.0, N - 5))
    null, c = np.linalg.svd(A)[2][-1], A @ b
    assert quiet(A.astype(dtype), c.astype(dtype), method=method).converged
    for share in (1e-3, 1e-2, 1):
        outside = c + share * np.linalg.norm(c) * null
        sol = quiet(A.astype(dtype), outside.astype(dtype), method=method)
        assert not sol.converged and float(sol.residual_norm) <= np.linalg.norm(outside)


@both
def test_bad_input_has_a_status(method):
    A = MATRICES[method]()
    assert quiet(A, np.nan * b, method=method).status == Status.NON_FINITE
    assert quiet(np.where(A == A.max(), np.inf, A), b, method=method).status == Status.NON_FINITE
    zero = quiet(A, 0 * b, method=method)
    assert zero.converged and not np.any(zero.x)
    with pytest.raises(cgjax.ConvergenceError, match="broke down") as failure:
        cgjax.solve(0 * A, b, method=method)
    assert failure.value.result.status == Status.BREAKDOWN
    assert np.isfinite(failure.value.result.x).all()


@pytest.mark.slow
def test_minres_needs_a_definite_preconditioner_and_a_symmetric_operator():
    A = saddle()
    for M in (-np.eye(N), np.linalg.inv(A)):
        sol = quiet(A, b, method="minres", preconditioner=M)
        assert sol.status == Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
    sol = quiet(A + np.triu(A), b, method="minres")
    assert not sol.converged and 'method="bicgstab"' in sol.message


@both
@pytest.mark.slow
def test_huge_rows_hide_nothing(method):
    A, c = penalised(8, 1e20)
    assert (
        relative_error(cgjax.solve(A, c, method=method).x, scipy.sparse.linalg.spsolve(A, c)) < 1e-7
    )


@both
@pytest.mark.slow
def test_blocks_and_null_spaces(method):
    A, B = MATRICES[method](), normal((N, 3)) * [1, 0, 1e-9]
    sol = cgjax.solve_block(A, B, method=method)
    assert sol.num_steps[1] == 0 and relative_error(sol.x[:, 2], np.linalg.solve(A, B[:, 2])) < 1e-8
    centre = np.eye(N) - 1 / N
    L = centre @ A @ centre

    def solve(c):
        return cgjax.solve(L, c, method=method, null_space=np.ones(N)).x

    assert relative_error(jax.jit(jax.jacrev(solve))(b), np.linalg.pinv(L, 1e-10)) < 1e-7


@pytest.mark.slow
def test_a_renumbered_sparse_matrix_that_is_not_symmetric():
    order = np.random.default_rng(0).permutation(3600)
    A = scipy.sparse.csr_array(laplacian(60) + 2 * scipy.sparse.tril(laplacian(60)))[order][
        :, order
    ]
    c = normal(3600)
    gradient = jax.grad(lambda c: cgjax.solve(A, c, method="bicgstab").x @ normal(3600, 1))(c)
    assert relative_error(A.T @ gradient, normal(3600, 1)) < 1e-9


@pytest.mark.parametrize(
    ("A", "method"),
    [
        (saddle(), "minres"),
        (general() - 2 * np.tril(general(), -1), "bicgstab"),
        (np.eye(N) + 2 * (general() - general().T), "bicgstab"),
    ],
)
def test_cgs_failure_names_a_method_that_works(A, method):
    with pytest.raises(cgjax.ConvergenceError, match=f'method="{method}"'):
        cgjax.solve(A, b)
    assert relative_error(cgjax.solve(A, b, method=method).x, np.linalg.solve(A, b)) < 1e-8


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="`method` must be one of 'cg', 'minres', 'bicgstab'"):
        cgjax.solve(general(), b, method="lsqr")
