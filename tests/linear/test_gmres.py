"""What only GMRES has: restarts and Arnoldi's breakdown. `test_methods.py` has the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from problems import advection, counted, general, normal, relative_error, spd

import cgjax
from cgjax import Status

N = 100
b, first = normal(N), np.eye(N)[0]


def gmres(A, b, **options):
    return cgjax.solve(A, b, method="gmres", on_failure="ignore", **options)


@pytest.mark.parametrize("dtype", [float, complex])
def test_each_residual_is_scipys_across_restarts(dtype):
    A = advection(10, 30.0) + 0.3 * general(N, dtype=dtype)
    norms = []
    scipy.sparse.linalg.gmres(
        A, b.astype(dtype), restart=7, rtol=1e-8, callback=norms.append, callback_type="pr_norm"
    )
    product, calls = counted(lambda v: A @ v.astype(dtype))
    sol = gmres(product, b.astype(dtype), restart=7, rtol=1e-8, history=True)
    jax.effects_barrier()
    assert sol.converged and sol.num_steps == len(norms) > 21 and len(norms) % 7
    assert len(calls) == len(norms) + (2 if dtype is complex else 1)
    found = np.asarray(sol.history.residual_norms)[1 : len(norms) + 1] / np.linalg.norm(b)
    np.testing.assert_allclose(found, norms, rtol=1e-5)


@pytest.mark.parametrize("degree", [1, 3, 30])
def test_a_lucky_breakdown_gives_the_exact_answer(degree):
    A = np.eye(N)
    A[:degree, :degree] = np.roll(np.eye(degree), 1, 0)
    sol = gmres(A, first, rtol=0.0)
    assert sol.converged and sol.num_steps == degree and sol.residual_norm == 0


def test_stagnation_names_a_restart_length_that_works():
    shift = np.roll(np.eye(N), 1, 0)
    sol = gmres(shift, first)
    assert sol.status == Status.STAGNATED and sol.num_steps <= 60 and sol.residual_norm == 1
    assert sol.message.startswith("GMRES(30) stagnated") and "`restart=120`" in sol.message
    np.testing.assert_array_equal(gmres(shift, first, restart=120).x, shift.T @ first)


def test_a_preconditioner_on_the_right_leaves_the_true_residual_least():
    A, M = advection(10, 30.0), np.diag(np.geomspace(1, 30, N))
    sol = gmres(A, b, preconditioner=M, max_steps=4)
    Z = M @ np.stack([np.linalg.matrix_power(A @ M, j) @ b for j in range(4)], axis=1)
    assert relative_error(sol.x, Z @ np.linalg.lstsq(A @ Z, b)[0]) < 1e-8


@pytest.mark.slow
def test_each_lane_restarts_by_itself_in_mixed_precision_too():
    As = np.stack([np.eye(N), general(N), advection(10, 5.0)])
    for precision in ("full", "mixed"):
        sol = jax.vmap(lambda A, p=precision: gmres(A, jnp.asarray(b), restart=9, precision=p))(As)
        assert sol.converged.all() and relative_error(sol.x, np.linalg.solve(As, b)) < 1e-8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"restart": 5}, '`restart` is for `method="gmres"`'),
        ({"method": "gmres", "restart": 0}, "`restart` must be at least 1"),
        ({"method": "gmres", "recycle": cgjax.recycler(b)}, "recycle"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cgjax.solve(np.eye(N), b, **options)


@pytest.mark.parametrize("condition", [1e3, 1e4, 1e5])
def test_a_whole_basis_reaches_the_rounding_floor_of_float32(condition, float32):
    A = spd(64, condition, dtype=np.float32)
    sol = gmres(A, b[:64])
    assert sol.converged and relative_error(sol.x, np.linalg.solve(A.astype(float), b[:64])) < 5e-3
