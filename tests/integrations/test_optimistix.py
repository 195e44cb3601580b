import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import normal, relative_error, spd

import cgjax
from cgjax.integrations.optimistix import NonlinearCG

SOLVER = NonlinearCG(1e-8, 1e-8)


def quadratic(y, args):
    A, b = args
    return y @ A @ y / 2 - b @ y


def rosenbrock(y, a):
    return (a - y[0]) ** 2 + 100 * (y[1] - y[0] ** 2) ** 2


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), power=st.integers(-12, 12))
def test_a_quadratic_in_any_units(seed, power):
    A, b = 10.0**power * spd(8, 100, seed), 10.0**power * normal(8, seed)
    sol = optx.minimise(quadratic, SOLVER, jnp.zeros(8), (A, b))
    assert relative_error(sol.value, np.linalg.solve(A, b)) < 1e-6


def test_the_tolerances_govern_the_work():
    def run(tol):
        sol = optx.minimise(rosenbrock, NonlinearCG(tol, tol), jnp.array([-1.2, 1.0]), 1.0)
        return sol.stats["num_evals"], np.abs(sol.value - 1).max()

    loose, tight = (run(jnp.array(tol)) for tol in (1e-2, 0.0))
    assert loose[0] < tight[0] and tight[1] < 1e-12


def test_an_unbounded_objective_is_a_failure():
    def falling(y, k):
        return jnp.stack([y.sum(), -jnp.sum(y**2), y[0] ** 2 - y[1]])[k]

    for k in range(3):
        sol = optx.minimise(falling, SOLVER, jnp.ones(2), jnp.array(k), throw=False)
        assert sol.result == optx.RESULTS.nonlinear_divergence
        assert sol.stats["status"] == cgjax.Status.UNBOUNDED


@pytest.mark.slow
def test_the_other_failures():
    def result(fun, **options):
        return optx.minimise(
            fun, SOLVER, jnp.array([-1.2, 1.0]), 1.0, throw=False, **options
        ).result

    @jax.custom_jvp
    def misleading(y):
        return jnp.sum(y**2)

    misleading.defjvps(lambda dy, _, y: -2 * y @ dy)
    assert result(lambda y, _: misleading(y)) == optx.RESULTS.stagnation
    assert result(lambda y, _: jnp.log(y).sum()) == optx.RESULTS.nonfinite
    assert result(rosenbrock, max_steps=3) == optx.RESULTS.nonlinear_max_steps_reached


@pytest.mark.slow
def test_a_short_step_is_no_success():
    # The first step solves for the stiff variable, and moves by less than the tolerance.
    A, b = np.diag([1e12, 1.0]), np.array([1e2, 1.0])
    sol = optx.minimise(quadratic, NonlinearCG(1e-14, 1e-6), jnp.zeros(2), (A, b))
    assert sol.value[1] == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"memory": 5}, {"method": "dai-kou", "restart": 4}])
def test_pytrees_aux_lanes_and_derivatives(options, float32):
    def fun(y, a):
        return rosenbrock([y["p"], y["q"][0]], a), y["p"] + a

    def found(a):
        solver, start = NonlinearCG(1e-6, 1e-6, **options), {"p": -1.2, "q": jnp.ones(1)}
        sol = optx.minimise(fun, solver, start, a, has_aux=True, max_steps=2000)
        return sol.value["q"][0], sol.aux

    a = jnp.array([0.5, 1.0])
    (q, aux), slope = jax.vmap(jax.value_and_grad(found, has_aux=True))(a)
    np.testing.assert_allclose([q, aux, slope], [a**2, 2 * a, 2 * a], rtol=2e-3)


@pytest.mark.slow
def test_least_squares_and_the_best_so_far():
    A, b = normal((9, 3)), normal(9)
    for solver in (SOLVER, optx.BestSoFarMinimiser(SOLVER)):
        sol = optx.least_squares(lambda y, _: A @ y - b, solver, jnp.zeros(3))
        assert relative_error(sol.value, np.linalg.lstsq(A, b)[0]) < 1e-6


def test_bad_arguments():
    with pytest.raises(ValueError, match="`line_search`"):
        NonlinearCG(1e-6, 1e-6, line_search="exact")
    with pytest.raises(ValueError, match="takes no bounds"):
        optx.minimise(rosenbrock, SOLVER, jnp.ones(2), 1.0, options={"lower": 0.0})


def test_forward_mode_passes_through_a_while_loop():
    def fun(y, _):
        doubled = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, y))[1]
        return jnp.sum((doubled - jnp.array([2.0, 6.0])) ** 2), y[0]

    def run(mode):
        options = {"options": {"autodiff_mode": mode}, "has_aux": True}
        return optx.minimise(fun, NonlinearCG(1e-8, 1e-8), jnp.zeros(2), **options)

    np.testing.assert_allclose([*(sol := run("fwd")).value, sol.aux], [1, 3, 1], rtol=1e-7)
    with pytest.raises(ValueError, match="`autodiff_mode` must be one of"):
        run("forward")
