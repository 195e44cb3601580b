"""`root`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from problems import general, mixing, normal, poisson, relative_error

import cgjax
from cgjax import Status

N = 8
b = normal(N)


def quiet(residual, x0, *args, **options):
    return cgjax.root(residual, x0, args, on_failure="ignore", **options)


def in_units(x, A, wanted, rows, columns):
    x = x / columns
    return rows * (A @ (x - wanted) + x**3 - wanted**3)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 3e-3)])
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 2, 6]))
def test_each_equation_and_each_variable_may_have_its_own_units(dtype, error, seed, decades):
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, N))
    wanted = 1 + normal(N, seed) ** 2
    inputs = (u.astype(dtype) for u in (columns, general(N, seed), wanted, rows, columns))
    sol = quiet(in_units, *inputs)
    assert sol.converged
    np.testing.assert_allclose(np.asarray(sol.x) / columns, wanted, rtol=error)


def bratu(u, strength):
    return poisson(u) - strength / (len(u) + 1) ** 2 * jnp.exp(u)


def test_bratus_problem_converges_as_newton_should_or_has_no_solution():
    inverse = np.linalg.inv(jax.jacfwd(poisson)(np.zeros((12, 12))).reshape(144, 144))
    solve = jax.jit(
        lambda u, t: quiet(
            bratu, u, t, preconditioner=lambda v: (inverse @ v.ravel()).reshape(12, 12)
        )
    )
    sol, step = solve(zero := np.zeros((12, 12)), 6.0), jax.jit(bratu)
    wanted = scipy.optimize.newton_krylov(lambda u: np.asarray(step(u, 6.0)), zero, f_tol=1e-13)
    assert sol.converged and sol.num_steps <= 6 and relative_error(sol.x, wanted) < 1e-9
    assert sol.residual_norm == pytest.approx(np.linalg.norm(step(sol.x, 6.0)), abs=1e-14)
    warm = solve(sol.x, 6.0)
    assert warm.converged and warm.num_steps <= 4 and "rounding floor" in warm.message
    none = solve(zero, 8.0)
    assert not none.converged and "no root" in none.message and none.num_steps < 60
    assert none.residual_norm < np.linalg.norm(step(zero, 8.0))


SCALAR = [
    (jnp.arctan, 30.0, 0.0),  # Full steps diverge.
    (lambda x: jnp.log(x) + 3, 50.0, np.exp(-3)),  # And here give NaN.
    (lambda x: x**2 - 2, 1e9, 2**0.5),  # The residual falls by 1e10 long before.
    (lambda x: (x - 1000) ** 2 - 1, 0.0, 999.0),
    (lambda x: x**2, 1.0, 0.0),  # The Jacobian is singular at the root.
    (lambda x: (1 + x) ** 30 - 1.1, 0.1, 1.1 ** (1 / 30) - 1),  # 1 + x rounds far more than x.
    (lambda x: x**2 + 1, 3.0, None),
    (lambda x: (x - 1000) ** 2 + 1, 0.0, None),
    (lambda x: jnp.abs(x - 1000) + 1, 0.0, None),
    (jnp.exp, 0.0, None),
    (lambda x: x**2 - 2, 0.0, Status.SINGULAR),
    (jnp.log, -1.0, Status.NON_FINITE),
    (lambda x: jnp.sqrt(x) - 1, 0.0, Status.NON_FINITE),
]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hard_equations_are_solved_or_said_not_to_be(dtype):
    solve = jax.jit(lambda k, x: quiet(lambda x: jax.lax.switch(k, [c[0] for c in SCALAR], x), x))
    for k, (residual, x0, wanted) in enumerate(SCALAR):
        sol = solve(k, x0 := dtype(x0))
        if isinstance(wanted, float):
            assert sol.converged and sol.x == pytest.approx(wanted, rel=1e-4, abs=1e-8), k
        else:
            assert not sol.converged and wanted in (None, sol.status), k
            assert np.isfinite(sol.x) and not abs(residual(sol.x)) > abs(residual(x0))


def test_an_explicit_tolerance_is_on_the_residual_alone():
    solve = jax.jit(lambda rtol, steps: quiet(lambda x: x**2 - 2, 1e3, rtol=rtol, max_steps=steps))
    sol = solve(1e-3, 100)
    assert sol.converged and sol.tolerance / 4 < sol.x**2 - 2 <= sol.tolerance == pytest.approx(
        999.998
    )
    assert solve(0.0, 100).status == Status.STAGNATED
    assert solve(1e-3, 2).status == Status.MAX_STEPS and solve(1e-3, 0).x == 1e3


def test_lists_as_scipy_takes_them():
    sol = cgjax.root(lambda x, c: [x[0] * x[1] - c, x[0] - x[1] - 1], [1, 1], 6)
    np.testing.assert_allclose(sol.x, [3, 2])


@pytest.mark.slow
def test_a_complex_pytree_that_is_not_holomorphic_to_second_order():
    @mixing
    def residual(x, t):
        return {"z": x["z"] + x["z"].conj() / 2 - (3 + 1j) * x["s"], "s": x["s"] ** 3 - t}

    def total(t):
        sol = cgjax.root(lambda x: residual(x, t), {"z": 0j, "s": 1.0}, rtol=1e-11)
        return (sol.x["z"] ** 2).imag

    def orders(f):
        return jax.jit(lambda t: jax.jvp(jax.value_and_grad(f), (t,), (1.0,)))(1.5)

    assert relative_error(orders(total), orders(lambda t: 8 * t ** (2 / 3))) < 1e-8


@pytest.mark.slow
def test_a_residual_with_only_one_mode_of_differentiation():
    @jax.custom_vjp
    def reverse_only(x):
        return x**3

    reverse_only.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

    def forward_only(x):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]

    for cube in (reverse_only, forward_only):
        assert cgjax.root(lambda x, cube=cube: cube(x) - 8, 1.0).x == pytest.approx(2)
