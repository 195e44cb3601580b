import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from problems import counted, normal, relative_error, rosenbrock, spd

import cgjax
from cgjax import Status
from cgjax.nonlinear.beta import FORMULAS

A, b = spd(20, 1e3), normal(20)
x = np.linalg.solve(A, b)
START = np.array([-1.2, 1.0])


@Partial
def quadratic(x, scale=np.array(1.0), offset=np.array(0.0)):  # noqa: B008
    return scale * (x @ A @ x / 2 - b @ x) + offset


def on_quadratic(x0, scale=1.0, offset=0.0, **options):
    args = np.array(scale), np.array(offset)
    return cgjax.minimize(quadratic, x0, args, on_failure="ignore", **options)


def own_beta(grad, previous_grad, previous_direction):
    y = grad - previous_grad
    return grad @ y / (previous_direction @ y)


@pytest.mark.parametrize("method", [*FORMULAS, "daniel", own_beta])
@pytest.mark.slow
def test_exact_steps_give_linear_cg_and_inexact_ones_solve_rosenbrock(method):
    def both(x, bend):
        return quadratic(x) * (1 - bend) + bend * rosenbrock(x[:4])

    options = {"method": method, "line_search": "curvature"}
    run = jax.jit(
        lambda t, k: cgjax.minimize(both, 0 * b, t, max_steps=k, on_failure="ignore", **options)
    )
    for k in (2, 7):
        assert relative_error(run(0.0, k).x, scipy.sparse.linalg.cg(A, b, maxiter=k)[0]) < 1e-9
    np.testing.assert_allclose(run(1.0, 5000).x[:4], 1, atol=1e-6)


def test_formulas_off_a_quadratic():
    g, old, d = normal((3, 5))
    d, y = -old + 0.1 * d, g - old
    products = cgjax.nonlinear.beta.Products(g @ g, old @ old, g @ d, g @ y, d @ y, y @ y, d @ d)
    expected = {
        "fletcher-reeves": g @ g / (old @ old),
        "polak-ribiere": max(g @ y / (old @ old), 0),
        "hestenes-stiefel": g @ y / (d @ y),
        "dai-yuan": g @ g / (d @ y),
        "hager-zhang": (y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y),
        "dai-kou": (y - d * (y @ y) / (d @ y)) @ g / (d @ y),
    }
    assert {name: f(products) for name, f in FORMULAS.items()} == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {"line_search": "hager-zhang", "restart": "powell"},
        {"line_search": "strong-wolfe", "restart": "periodic"},
        {"line_search": "armijo", "restart": "never"},
        {"line_search": "curvature", "method": "daniel"},
        {"line_search": "armijo", "memory": 3},
    ],
    ids=str,
)
def test_each_line_search_copes_with_offsets_tiny_objectives_and_nan(options):
    def fun(x, scale, offset, barrier):
        return quadratic(x, scale, offset) + barrier * jnp.sum(
            jnp.where(barrier > 0, -jnp.log(1 + barrier * x), 0)
        )

    fun, calls = counted(fun)
    run = jax.jit(lambda gtol, *a: cgjax.minimize(fun, 0 * b, a, gtol=gtol, **options))
    sol = run(1e-8, 1.0, 1e9, 0.0)
    jax.effects_barrier()
    assert abs(A @ sol.x - b).max() <= 1.01e-8 and sol.num_evals == len(calls)
    assert relative_error(run(1e-16, 1e-8, 0.0, 0.0).x, x) < 1e-6
    sol = run(1e-6, 1e3, 0.0, 10.0)  # The first trial is where the logarithm is NaN.
    assert abs(1e3 * (A @ sol.x - b) - 100 / (1 + 10 * sol.x)).max() < 2e-6


def test_a_restart_every_step_is_steepest_descent():
    expected = 0 * b
    for _ in range(3):
        r = b - A @ expected
        expected += r @ r / (r @ A @ r) * r
    assert relative_error(on_quadratic(0 * b, restart=1, max_steps=3).x, expected) < 1e-8


@pytest.mark.parametrize("beta", [-1e6, np.nan])
def test_a_useless_beta_still_descends(beta):
    sol = cgjax.minimize(
        lambda x: jnp.cosh(x * np.array([1.0, 2.0])).sum(), START, method=lambda *_: beta
    )
    assert abs(sol.x).max() < 1e-7


@pytest.mark.parametrize("memory", [0, 4])
def test_preconditioner(memory):
    sol = on_quadratic(0 * b, preconditioner=np.linalg.inv(A + np.eye(20)), memory=memory)
    assert sol.converged and sol.num_steps < 20 and relative_error(sol.x, x) < 1e-6
    sol = on_quadratic(0 * b, preconditioner=-np.eye(20), memory=memory)
    assert sol.status == Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE and not sol.x.any()


def test_memory_helps_an_ill_conditioned_problem():
    H = spd(10, 1e6)
    plain, limited = (
        cgjax.minimize(lambda x: x @ H @ x / 2 - x.sum(), np.zeros(10), memory=m) for m in (0, 11)
    )
    assert 2 * limited.num_evals < plain.num_evals
    assert relative_error(limited.x, np.linalg.solve(H, np.ones(10))) < 1e-7


@Partial
def logistic(w, X, y):
    return jnp.mean(jax.nn.softplus(-y * (X @ w))) + 1e-3 * w @ w


@given(seed=st.integers(0, 10**6))
def test_agrees_with_newton_on_logistic_regression(seed):
    X, y = normal((40, 5), seed) * np.geomspace(0.1, 10, 5), np.sign(normal(40, seed + 1))
    w = np.zeros(5)
    for _ in range(20):
        p = scipy.special.expit(-y * (X @ w))
        H = X.T * (p * (1 - p)) @ X / 40 + 2e-3 * np.eye(5)
        w -= np.linalg.solve(H, 2e-3 * w - X.T @ (y * p) / 40)
    np.testing.assert_allclose(cgjax.minimize(logistic, np.zeros(5), (X, y)).x, w, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_default_tolerance_at_any_scale(scale):
    sol = on_quadratic(0 * b, scale)
    assert sol.converged and relative_error(sol.x, x) < 1e-5 and sol.num_evals < 500
    at_minimum = on_quadratic(x, min(scale, 1.0))
    assert at_minimum.converged and at_minimum.num_steps == 0


def test_a_tolerance_out_of_reach_stalls_at_the_minimum():
    sol = on_quadratic(0 * b, gtol=0.0)
    assert sol.status == Status.STAGNATED and sol.num_evals < 500
    assert relative_error(sol.x, x) < 1e-12


def test_a_long_rise_of_the_gradient_under_a_large_constant_is_no_stall():
    H, c = spd(200, 1e5), normal(200)
    sol = cgjax.minimize(lambda x: x @ H @ x / 2 - c @ x + 1e6, np.zeros(200), gtol=1e-8)
    assert relative_error(sol.x, np.linalg.solve(H, c)) < 1e-6


def test_float32_rosenbrock(float32):
    run = jax.jit(lambda x0, s: cgjax.minimize(lambda x: s * rosenbrock(x), x0))
    for seed, scale in enumerate([1, 1, 1, 1e-20, 1e20]):
        sol = run(START + 0.1 * seed, np.float32(scale))
        assert sol.x.dtype == np.float32 and sol.num_evals < 500
        np.testing.assert_allclose(sol.x, 1, atol=2e-3)


def test_float32_ends_at_the_floor_of_a_large_sum(float32):
    X, y = normal((5000, 20)), normal(5000, 1)
    sol = cgjax.minimize(lambda w: jnp.sum((X @ w - y) ** 2), np.zeros(20))
    assert "rounding floor" in sol.message and sol.num_evals < 200
    assert relative_error(sol.x, np.linalg.lstsq(X, y)[0]) < 1e-5


FAULTS = [
    (lambda x: x.sum(), Status.UNBOUNDED),
    (lambda x: -x @ x, Status.UNBOUNDED),
    (lambda x: -jnp.exp(x).sum(), Status.UNBOUNDED),
    (lambda x: (x[0] - x[1]) ** 2 + x[1], Status.UNBOUNDED),
    (lambda x: jax.lax.stop_gradient(2 * x @ x) - x @ x, Status.STAGNATED),  # a wrong gradient
    (lambda x: jnp.abs(normal((9, 2), 0, x.dtype) @ x - 1).sum(), Status.STAGNATED),
    (lambda x: jnp.log(x).sum(), Status.NON_FINITE),
    (lambda x: jnp.sqrt(x[1] - 1), Status.NON_FINITE),  # only the gradient
    (lambda x: jnp.sum(x**2) + jnp.where(x[0] > 5e-3, -jnp.inf, 0), Status.CONVERGED),
]


@jax.jit
def faulty(index, x0):
    funs = [lambda x, f=f: f(x).astype(x.dtype) for f, _ in FAULTS]
    return cgjax.minimize(lambda x: jax.lax.switch(index, funs, x), x0, on_failure="ignore")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("index", range(len(FAULTS)))
def test_each_fault_gets_its_status_promptly_with_the_best_point(index, dtype):
    fun, status = FAULTS[index]
    x0 = START.astype(dtype)
    sol = faulty(index, x0)
    assert sol.status == status and sol.num_evals < 1000 and sol.message
    if status == Status.NON_FINITE:
        assert sol.num_evals == 1 and np.array_equal(sol.x, x0)
    else:
        assert np.isfinite(sol.fun) and sol.fun <= fun(x0) + 1e-6
        np.testing.assert_allclose(sol.fun, fun(sol.x), rtol=1e-5, atol=1e-12)


def test_limits_history_and_progress(capsys):
    traces = []

    def fun(x):
        traces.append(None)
        return rosenbrock(x)

    options = {"history": True, "progress": True, "on_failure": "ignore", "max_steps": 12}
    run = jax.jit(jax.vmap(lambda x0, ftol: cgjax.minimize(fun, x0, ftol=ftol, **options)))
    sol = run(np.stack([START, START, np.ones(2), START * np.nan]), np.array([0, 0.1, 0, 0]))
    expected = [Status.MAX_STEPS, Status.SMALL_DECREASE, Status.CONVERGED, Status.NON_FINITE]
    assert sol.status.tolist() == expected and sol.converged.tolist() == [False, True, True, False]
    assert sol.num_steps[0] == 12 and sol.num_evals[2] == 1 and len(traces) == 1
    values = sol.history.values[0]
    assert (
        values[0] == pytest.approx(24.2)
        and values[12] == sol.fun[0]
        and (np.diff(values) < 0).all()
    )
    np.testing.assert_allclose(sol.grad[0], scipy.optimize.rosen_der(np.asarray(sol.x[0])))
    jax.effects_barrier()
    assert "Minimising: 100%" in capsys.readouterr().err


def test_the_program_holds_the_objective_once():
    program = jax.jit(lambda x: cgjax.minimize(lambda x: jnp.sin(x).sum(), x).x).lower(START)
    assert program.as_text().count("stablehlo.cosine") == 1


@pytest.mark.slow
def test_an_equinox_model_with_aux_and_a_failure_that_keeps_it():
    model = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    X = np.linspace(-1, 1, 16)[:, None]

    def loss(model):
        fit = jax.vmap(model)(X)
        return jnp.mean((fit - X**2) ** 2), {"fit": fit, "name": "square"}

    with pytest.raises(cgjax.ConvergenceError, match="step limit after 100 steps") as caught:
        cgjax.minimize(loss, model, has_aux=True, max_steps=100)
    sol = caught.value.result
    assert sol.fun < 1e-3 and sol.aux["name"] == "square"
    np.testing.assert_allclose(sol.aux["fit"], jax.vmap(sol.x)(X))


def test_complex_parameters_and_python_numbers():
    H, c = spd(5, dtype=np.complex128), normal(5, 1, np.complex128)

    def fun(p):
        return (p["z"].conj() @ (H @ p["z"] / 2 - c)).real + (p["t"] - 3) ** 2

    sol = cgjax.minimize(fun, {"z": np.zeros(5, complex), "t": 1})
    assert relative_error(sol.x, {"z": np.linalg.solve(H, c), "t": 3}) < 1e-7


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"method": "bfgs"}, "`method` must be one of"),
        ({"method": lambda g, *_: g}, "`method` must return a scalar"),
        ({"line_search": "wolfe"}, "`line_search`"),
        ({"restart": 0}, "`restart`"),
        ({"memory": -1}, "`memory`"),
        ({"gtol": -1}, "`gtol`"),
        ({"x0": "start"}, "`x0`"),
        ({"fun": lambda x: x}, "real scalar"),
        ({"fun": lambda x: (x[0], x)}, "has_aux=True"),
        ({"has_aux": True}, "must return a pair"),
        ({"preconditioner": np.eye(3)}, "`preconditioner`"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cgjax.minimize(**{"fun": rosenbrock, "x0": START, **change})
