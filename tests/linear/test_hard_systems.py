"""Huge rows, singular operators, and rounding floors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from problems import counted, neumann, normal, penalised, relative_error

import cgjax
from cgjax import Status


def quiet(A, b, *x0, **options):
    return cgjax.solve(A, b, *x0, on_failure="ignore", **options)


@pytest.mark.slow
def test_only_a_batch_with_uneven_rows_takes_more_than_two_probes():
    d = np.linspace(1, 3, 500)

    def extra_products(D):
        product, calls = counted(lambda d, v: d * v)
        sol = jax.jit(jax.vmap(lambda d: cgjax.solve(lambda v: product(d, v), d * normal(500))))(D)
        jax.effects_barrier()
        return len(calls) - int(sol.num_steps.max())

    assert extra_products(np.stack([d, 2 * d])) <= 3  # Two probes, and the true residual.
    assert extra_products(np.stack([d, np.where(d > 2, 1e12, d)])) >= 12


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_one_hot_edge_by_a_penalty(dtype):
    """The cold edges have huge rows that are not done, which a step along the residual follows."""
    jitted = jax.jit(cgjax.solve)
    for penalty in (1e6, 1e12, 1e20):
        A, _ = penalised(10, penalty)
        b = np.where(np.arange(100) < 10, A.diagonal(), 0)
        problem = A.toarray().astype(dtype), b.astype(dtype)
        eager, compiled = cgjax.solve(*problem), jitted(*problem)
        assert eager.num_steps == compiled.num_steps
        for sol in (eager, compiled):
            error = relative_error(sol.x, scipy.sparse.linalg.spsolve(A.tocsc(), b))
            assert error < (1e-3 if dtype == np.float32 else 1e-8)


@given(seed=st.integers(0, 10**6), digits=st.integers(4, 14), count=st.sampled_from([1, 5, 199]))
def test_any_number_of_small_rows_are_solved(seed, digits, count):
    rng = np.random.default_rng(seed)
    d = rng.uniform(1, 9, 200) * np.where(np.arange(200) < count, 1, 10.0**digits)
    assert relative_error(cgjax.solve(np.diag(d), d).x, np.ones(200)) < 1e-8


def periodic(u):
    return 4 * u - sum(jnp.roll(u, k, axis) for k in (1, -1) for axis in (0, 1))


@pytest.mark.parametrize("axis", [0, 1])
def test_the_pressure_step_of_a_fluid_solver(axis, float32):
    wave = np.moveaxis(np.sin(np.arange(32) * np.pi / 16)[:, None] * np.ones(32), 0, axis)
    b = (0.7 + 1e-4 * wave).astype(np.float32)
    x = cgjax.solve(periodic, b, null_space=np.ones((32, 32))).x
    assert relative_error(x, 1e-4 * wave / (2 - 2 * np.cos(np.pi / 16))) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"rtol": 1e-6}, marks=pytest.mark.slow),
        pytest.param({"preconditioner": Partial(jnp.multiply, 0.25)}, marks=pytest.mark.slow),
    ],
    ids=lambda options: "".join(options),
)
def test_a_singular_system_keeps_its_best_iterate_and_names_the_cure(options, float32):
    for seed, mean in enumerate([1e-4, 1e-3, 1e-2]):
        b = normal((32, 32), seed)
        b = (b - b.mean() + mean).astype(np.float32)
        sol = quiet(Partial(neumann), b, **options)
        assert sol.status == Status.SINGULAR and sol.num_steps < 1000
        assert "singular" in sol.message and "null_space" in sol.message
        assert "bicgstab" not in sol.message
        # No x leaves less than the mean's part. CG's least is within a few times that.
        assert np.linalg.norm(b - neumann(sol.x)) < 10 * 32 * mean


@pytest.mark.parametrize(
    "method", ["cg", *(pytest.param(m, marks=pytest.mark.slow) for m in ("minres", "bicgstab"))]
)
def test_a_huge_null_vector_in_the_guess_does_not_raise_the_floor(method, float32):
    b = normal((32, 32))
    b = (b - b.mean()).astype(np.float32)
    for size in (1e4, 1e5, 1e7):
        sol = cgjax.solve(Partial(neumann), b, np.full_like(b, size), method=method)
        assert relative_error(neumann(sol.x), b) < 1e-4


@pytest.mark.parametrize("preconditioned", [False, True])
def test_a_floor_that_leaves_x_undetermined_is_a_failure(preconditioned, float32):
    t = np.linspace(0, 1, 400)
    b, verdicts = (100 + normal(400)).astype(np.float32), []
    for variance in (3e3, 2e5):
        A = (variance * np.exp(-((t[:, None] - t) ** 2)) + np.eye(400)).astype(np.float32)
        M = np.linalg.inv(A.astype(float) + np.eye(400)).astype(A.dtype) if preconditioned else None
        sol = cgjax.solve(A, b, preconditioner=M, on_failure="ignore")
        assert sol.tolerance < sol.residual_norm < np.linalg.norm(b) / 32
        error = relative_error(sol.x, np.linalg.solve(A.astype(float), b))
        verdicts.append((bool(sol.converged), bool(error < 1 / 32)))
    assert verdicts == [(True, True), (False, False)]
