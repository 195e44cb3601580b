"""`nonlinear_least_squares` against SciPy, dense algebra and NIST's certified values."""

import runpy
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, relative_error

import cgjax
from cgjax import Status
from cgjax import nonlinear_least_squares as fit

NIST = runpy.run_path(Path(__file__).parents[3] / "benchmarks" / "nist_problems.py")
t, TRUTH, START = np.linspace(0, 4, 40), np.array([2.0, 1.3, 0.5]), np.ones(3)
exact = TRUTH[0] * np.exp(-TRUTH[1] * t) + TRUTH[2]
y = exact + 0.02 * normal(40)
slow = pytest.mark.slow


def decay(p, y=y, t=t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def by_scipy(residual, x0=START, **options):
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    f, J = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    return scipy.optimize.least_squares(f, x0, J, **tight, **options)


@given(seed=st.integers(0, 10**6), powers=st.tuples(*[st.integers(-60, 60)] * 4))
def test_units_change_nothing(seed, powers):
    data, (gain, *units) = exact + 0.02 * normal(40, seed), 10.0 ** np.array(powers)

    def model(t, a, k, c):
        return a * np.exp(-k * t) + c

    x, covariance = scipy.optimize.curve_fit(model, t, data, START, ftol=1e-15, xtol=1e-15)
    units = np.array(units)
    sol = fit(lambda p: gain * decay(p / units, data), units)
    np.testing.assert_allclose(sol.x / units, x, rtol=1e-6)
    np.testing.assert_allclose(sol.covariance() / np.outer(units, units), covariance, rtol=1e-4)
    np.testing.assert_allclose(sol.residual / gain, model(t, *x) - data, atol=1e-6)
    assert sol.fun == pytest.approx(np.sum(sol.residual**2) / 2) and sol.num_steps < 12


def test_ordinary_inputs_give_the_same_fit_and_compile_once(compiles):
    clean = fit(decay, START, (y, t))
    compiles.clear()
    for args in [(list(y), t.tolist()), (pd.Series(y, index=t), pd.Series(t))]:
        np.testing.assert_array_equal(fit(decay, START, args).x, clean.x)
    assert not compiles
    np.testing.assert_array_equal(fit(decay, [1, 1, 1], (y, t)).x, clean.x)
    assert "converged" in clean.message and "CONVERGED" in repr(clean)


def test_frames_and_columns():
    def output(residual, args):
        return jax.eval_shape(lambda p: fit(residual, p, args).residual, START).shape

    frame = pd.DataFrame({"t": t, "y": y, "one": 1})
    assert output(lambda p, X: X @ p, frame) == (40,)
    assert output(lambda p, d: decay(p, d["y"], d["t"]), dict(frame)) == (40,)
    with pytest.raises(TypeError, match="arrays in place of pandas"):
        output(lambda p: decay(p, frame.y), ())
    with jax.numpy_rank_promotion("allow"):
        with pytest.raises(ValueError, match="a column against a row"):
            output(lambda p, y: decay(p, y) / 0.02, frame[["y"]])
        assert output(lambda p: jnp.exp(p[0] * t[:, None] - t) - np.eye(40), ()) == (40, 40)


@pytest.mark.parametrize("x0", [[0, 0, 0], [1, 1e-20, 1e-30], [1e6, 10, -1e6], [1, -5, 0]])
def test_poor_starts(x0):
    assert relative_error(fit(decay, np.array(x0, float), (y, t)).x, by_scipy(decay).x) < 1e-7


def test_no_noise_and_no_work():
    assert relative_error(fit(decay, START, (exact, t)).x, TRUTH) < 1e-14
    assert fit(decay, fit(decay, START, (y, t)).x, (y, t)).num_steps <= 1


def test_a_trial_that_gives_nan_is_shortened():
    assert fit(lambda x: jnp.log(x) + 9, 100.0).x == pytest.approx(np.exp(-9), rel=1e-12)


def test_the_covariance_says_which_parameters_the_data_do_not_fix():
    sol = fit(lambda p: decay([p[0] * p[3], p[1], p[2]]), np.ones(5))
    reduced = fit(decay, START, (y, t))
    assert relative_error(np.r_[sol.x[0] * sol.x[3], sol.x[1:3]], reduced.x) < 1e-9
    assert np.isinf(sol.standard_errors()).tolist() == [True, False, False, True, True]
    np.testing.assert_allclose(sol.covariance()[1:3, 1:3], reduced.covariance()[1:, 1:], rtol=1e-7)


def test_a_failure_keeps_the_best_iterate_and_its_reason():
    with pytest.raises(cgjax.ConvergenceError, match=r"step limit.*`max_steps`") as caught:
        fit(decay, START, (y, t), max_steps=2)
    sol = caught.value.result
    assert sol.num_steps == 2 and by_scipy(decay).cost < sol.fun < np.sum(decay(START) ** 2) / 20
    with pytest.raises(cgjax.ConvergenceError, match="NaN in the data"):
        fit(decay, START, (np.where(t > 3, np.nan, y), t))
    assert fit(decay, START * np.nan, (y, t), on_failure="ignore").num_steps == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"residual": 3}, "`residual` must be a function"),
        ({"residual": lambda p: None}, "output of residual"),
        ({"residual": lambda p: p[:0]}, "nothing to fit"),
        ({"x0": np.zeros(0)}, "nothing to fit"),
        ({"loss": "l1"}, "`loss` must be one of"),
        ({"loss_scale": 2}, "needs a robust `loss`"),
        ({"loss": "huber", "loss_scale": 0}, "`loss_scale` must be finite and positive"),
        ({"bounds": (1, 0)}, "lower ≤ upper"),
        ({"rtol": -1}, "`rtol` must be zero or more"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(**{"residual": decay, "x0": START, **options})


def test_derivatives_hold_where_the_residual_is_large():
    data = exact + 0.5 * np.sin(5 * t)
    x, J = by_scipy(lambda p: decay(p, data)).x, jax.jacfwd(decay)
    H = jax.hessian(lambda p: jnp.sum(decay(p, data) ** 2) / 2)(x)
    expected, gauss_newton = np.linalg.solve(H, J(x).T), np.linalg.pinv(J(x))
    assert relative_error(gauss_newton, expected) > 0.01
    assert relative_error(jax.jacrev(lambda y: fit(decay, START, y).x)(data), expected) < 1e-6


@slow
def test_second_derivatives_through_a_loss_a_bound_and_a_closure():
    def outputs(s):
        options = {"loss": "cauchy", "loss_scale": s, "bounds": (None, [10 * s, 5, 5])}
        sol = fit(lambda p: decay(p, y + s * t), START, **options)
        return sol.x.sum() + sol.fun + sol.residual[3]

    both, s, h = jax.jit(jax.value_and_grad(outputs)), 0.1, 1e-5
    differences = (np.array(both(s + h)) - np.array(both(s - h))) / (2 * h)
    np.testing.assert_allclose(jax.jvp(both, (s,), (1.0,))[1], differences, rtol=1e-4)


@slow
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_losses_and_their_error_bars(loss):
    outliers = normal((2000, 40), 2) > 1.2
    Y = exact + 0.02 * normal((2000, 40)) + outliers * normal((2000, 40), 1)
    x0 = START if loss == "huber" else 1.1 * TRUTH  # Cauchy's loss has local minima.
    sols = jax.vmap(lambda y: fit(decay, x0, y, loss=loss, loss_scale=0.05))(Y)
    theirs = by_scipy(lambda p: decay(p, Y[0]), x0, loss=loss, f_scale=0.05)
    assert relative_error(sols.x[0], theirs.x) < 1e-7
    assert sols.fun[0] == pytest.approx(theirs.cost, rel=1e-10)
    covered = np.abs(sols.x - TRUTH[None]) < sols.standard_errors()
    np.testing.assert_allclose(np.mean(np.asarray(covered), 0), 0.683, atol=0.06)


@slow
@pytest.mark.parametrize("M", [None, lambda v: v], ids=["dense", "matrix-free"])
@given(seed=st.integers(0, 10**6))
def test_bounds_against_an_active_set_method(M, seed):
    A, b = normal((12, 8), seed) + 2, 3 * normal(12, seed + 1)
    low, high = -np.abs(normal(8, seed + 2)), np.abs(normal(8, seed + 3))

    def residual(x):
        outside = jnp.any((x < low) | (x > high))
        return jnp.where(outside, jnp.nan, A @ x - b)

    sol = fit(residual, np.full(8, 5.0), bounds=(low, high), preconditioner=M)
    theirs = scipy.optimize.lsq_linear(A, b, (low, high), "bvls", tol=1e-14)
    np.testing.assert_allclose(sol.x, theirs.x, atol=1e-8)
    np.testing.assert_array_equal(sol.active, theirs.active_mask)
    assert sol.num_steps < 25


@slow
def test_a_fixed_parameter_and_a_known_variance():
    sol = fit(decay, START, bounds=([-9, -9, 0.5], [9, 9, 0.5]))
    J = by_scipy(lambda p: decay([*p, 0.5]), START[:2]).jac
    expected = np.pad(4 * np.linalg.inv(J.T @ J), (0, 1))
    np.testing.assert_allclose(sol.covariance(variance=4), expected, rtol=1e-6)
    bad = jax.jit(lambda a: fit(decay, START, bounds=(a, 1), on_failure="nan"))(2.0)
    assert bad.status == Status.INFEASIBLE and np.isnan(bad.covariance()).all()


def brown_and_dennis(x, s=np.arange(1, 21) / 5):  # noqa: B008
    return (x[0] + s * x[1] - np.exp(s)) ** 2 + (x[2] + x[3] * np.sin(s) - np.cos(s)) ** 2


HARD = {
    "a large residual": (brown_and_dennis, [25, 5, -5, -1], 85822.2016 / 2),
    "J is singular at the minimum": (
        lambda x: 2 + 2 * (k := np.arange(1, 11.0)) - jnp.exp(k * x[0]) - jnp.exp(k * x[1]),
        [0.3, 0.4],
        124.362182 / 2,
    ),
    "a parameter enters as its square": (lambda x: [x[0] ** 2 + 1, x[1] - x[0]], [1, 3], 0.5),
    "rounding that the terms do not show": (lambda x: [x + 1e6 - (1e6 + 1), x + 1], 3.0, 1),
    "fewer residuals than parameters": (lambda x: x @ x - 4, [1, 2, 3], 0),
}


@slow
@pytest.mark.parametrize("name", HARD)
def test_hard_minima(name):
    residual, x0, least = HARD[name]
    assert fit(residual, x0).fun == pytest.approx(least, rel=1e-8, abs=1e-25)


WRONG = {
    "a kink": (lambda p: [abs(p[0] - p[1] ** 2) + 1, p[1] / 10 - 0.3], [2, 1], Status.STAGNATED),
    "a wrong derivative": (
        lambda p: decay(2 * jax.lax.stop_gradient(p) - p),
        START,
        Status.STAGNATED,
    ),
    "a saddle": (lambda p: p[0] * jnp.sin(p[1] * t) - y, [0, 0], Status.SINGULAR),
}


@slow
@pytest.mark.parametrize("name", WRONG)
def test_a_stop_away_from_the_minimum_is_no_success(name):
    residual, x0, status = WRONG[name]
    assert fit(residual, x0, on_failure="ignore").status == status


@slow
def test_a_step_onto_a_bound_where_the_slope_is_infinite():
    assert fit(lambda x: jnp.sqrt(x) - 0.01, 100.0, bounds=(0, None)).x == pytest.approx(1e-4)


@slow
def test_float32_with_raw_columns_an_offset_and_unequal_blocks(float32):
    V = np.vander(1990 + 10 * t, 3)  # Beyond Cholesky in this dtype.
    t32, y32 = np.float32([t, y])
    sol = fit(lambda c: jnp.asarray(V) @ c - y32, np.zeros(3))
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(V, y)[0], rtol=0.02)
    sol, plain = fit(decay, [1, 1, 1e4], (y32 + 1e4, t32)), fit(decay, [1, 1, 1], (y32, t32))
    assert sol.x.dtype == np.float32 and np.abs(sol.x - plain.x)[:2].max() < 0.003

    def unequal(x):  # The first one's rounding hides the second from the sum of squares.
        return [3 * x[0] - 1e7 - 0.3, 1e-6 * (jnp.exp(x[1]) - 5)]

    sol = fit(unequal, [1, -3], on_failure="ignore")
    assert sol.converged == (sol.x[1] == pytest.approx(np.log(5), rel=1e-4))


@slow
def test_a_model_with_complex_and_narrow_leaves():
    class Tone(eqx.Module):
        amplitude: jax.Array
        rate: jax.Array
        shape: object

    def residual(m):
        wave = m.amplitude * m.shape(1j * (m.rate.astype(float) * t).astype(complex))
        return {"misfit": wave - (2 - 1j) * np.exp(0.75j * t)}

    sol = fit(residual, Tone(jnp.array(1 + 0j), jnp.float32(0.5), jnp.exp))
    assert sol.x.amplitude == pytest.approx(2 - 1j, rel=1e-5) and sol.x.shape is jnp.exp
    assert sol.x.rate == pytest.approx(0.75, rel=1e-5) and sol.x.rate.dtype == np.float32
    assert sol.covariance().shape == (3, 3) and sol.standard_errors().rate < 1e-5


@slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_residual_with_one_mode_of_differentiation(mode):
    def looped(u):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, jnp.exp(u)), (0, u))[1]

    ruled = jax.custom_vjp(jnp.exp)
    ruled.defvjp(lambda u: (jnp.exp(u),) * 2, lambda e, g: (e * g,))
    exp = looped if mode == "forward" else ruled
    sol = fit(lambda p: p[0] * exp(-p[1] * t) + p[2] - y, START)
    assert relative_error(sol.x, by_scipy(decay).x) < 1e-7


@slow
def test_many_parameters_in_raw_units_with_a_covariance_on_request():
    A, units = normal((1500, 600)) / 25, 10.0 ** (3 * normal(600, 1))
    b = np.tanh(A @ normal(600, 2) / 2) + 0.01 * normal(1500, 3)

    def residual(x):
        return jnp.tanh(A @ (x / units)) - b

    sol = fit(residual, np.zeros(600))
    J = (1 - (sol.residual + b) ** 2)[:, None] * A
    assert np.abs(np.linalg.lstsq(J, sol.residual)[0]).max() < 1e-9
    # The rows of this J are independent, so the sampled ones must do no harm.
    assert 0 < sol.num_cg_steps < 400
    with pytest.raises(ValueError, match="pass the function again"):
        sol.covariance()
    expected = np.sqrt(2 * sol.fun / 900 * np.diag(np.linalg.inv(J.T @ J))) * units
    np.testing.assert_allclose(sol.standard_errors(residual=residual), expected, rtol=1e-8)


@slow
def test_memory_grows_linearly():
    def bytes_each(n):
        def solve(b):
            return fit(lambda u: (jnp.exp(u) - b, jnp.diff(u)), jnp.zeros(n)).x

        return jax.jit(solve).lower(np.ones(n)).compile().memory_analysis().temp_size_in_bytes / n

    assert bytes_each(100_000) < min(1.1 * bytes_each(10_000), 1000)


@slow
def test_a_derivative_needs_only_its_own_parameter_to_be_fixed():
    slope = jax.jit(
        jax.grad(lambda y, k: fit(lambda p: decay([p[0] * p[3], *p[1:3]], y), np.ones(4)).x[k])
    )
    expected = jax.grad(lambda y: fit(decay, START, y).x[1])(y)
    assert relative_error(slope(y, 1), expected) < 1e-6
    with pytest.raises(Exception, match="not an isolated minimum"):
        slope(y, 0).block_until_ready()


@slow
def test_the_covariance_refuses_derivatives():
    with pytest.raises(NotImplementedError, match="no derivatives"):
        jax.eval_shape(jax.grad(lambda y: fit(decay, START, y).covariance()[0, 0]), y)


@slow
@pytest.mark.parametrize("name", NIST["MODELS"])
def test_nist(name, data):
    problem, digits = NIST["load"](data / "nist", name), NIST["digits"]
    for start in problem.starts:
        sol = fit(problem.residual, start)
        assert digits(sol.x, problem.certified) >= 8
        # The residuals of Lanczos1 are 1e-13, so float64 holds only three of their digits.
        assert digits(sol.standard_errors(), problem.deviations) >= (2 if name == "Lanczos1" else 7)
