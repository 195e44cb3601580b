"""Minimising in a box, against SciPy's exact solver for bounded least squares and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, relative_error, rosenbrock

import cgjax
from cgjax import Status

N = 20


def guarded(fun, lower, upper):
    """`fun`, and a list that gains an entry if it is ever called outside the box."""
    outside = []

    def wrapper(x, *args):
        jax.debug.callback(
            lambda bad: outside.append(1) if bad else None, jnp.any((x < lower) | (x > upper))
        )
        return fun(x, *args)

    return wrapper, outside


def misfit(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def problem(seed):
    """Correlated columns in mixed units, with sides that are open, closed and equal."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-1, 1, N)
    A, b = (normal((30, N), seed) + rng.choice([0, 1])) / units, 3 * normal(30, seed + 1)
    lower, upper = -rng.random(N) * units / 2, rng.random(N) * units / 2
    lower[:3], upper[2:5], upper[-1] = -np.inf, np.inf, lower[-1]
    x = scipy.optimize.lsq_linear(
        A[:, :-1], b - A[:, -1] * lower[-1], (lower[:-1], upper[:-1]), "bvls", tol=1e-14
    ).x
    return A, b, (lower, upper), np.r_[x, lower[-1]], rng.standard_normal(N) * units


def by_minimize(options):
    def run(x0, A, b, bounds):
        M = {"preconditioner": jnp.linalg.inv(A.T @ A)} if "preconditioner" in options else {}
        return cgjax.minimize(misfit, x0, (A, b), bounds=bounds, **(options | M))

    return jax.jit(run)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


WAYS = [
    {},
    {"memory": 11},
    slow({"preconditioner": True}),
    slow({"preconditioner": True, "memory": 3}),
    slow({"preconditioner": True, "line_search": "armijo"}),
    slow({"line_search": "armijo", "memory": 5}),
    slow({"line_search": "curvature", "method": "daniel"}),
    slow({"line_search": "strong-wolfe", "method": "fletcher-reeves", "restart": "powell"}),
    slow({"method": "hager-zhang", "restart": "never"}),
]


@pytest.mark.parametrize("options", WAYS, ids=str)
def test_bounded_least_squares(options):
    run = by_minimize(options)

    @given(st.integers(0, 10**6))
    def check(seed):
        A, b, (lower, upper), wanted, x0 = problem(seed)
        sol = run(x0, A, b, (lower, upper))
        x, active, grad = map(np.asarray, (sol.x, sol.active, sol.grad))
        assert relative_error(x, wanted) < 1e-6 and np.all((lower <= x) & (x <= upper))
        np.testing.assert_array_equal(
            active != 0, np.isclose(wanted, lower, 1e-12, 0) | np.isclose(wanted, upper, 1e-12, 0)
        )
        np.testing.assert_allclose(grad, A.T @ (A @ x - b), atol=1e-10)
        assert np.all(active * grad <= 0) and sol.gradient_norm == np.abs(grad[active == 0]).max()

    check()


@pytest.mark.parametrize("memory", [0, slow(11)])
@pytest.mark.slow
def test_float32_and_never_a_call_outside(memory, float32):
    for seed in range(3):
        A, b, bounds, wanted, x0 = problem(seed)
        fun, outside = guarded(misfit, *np.float32(bounds))
        sol = cgjax.minimize(fun, 100 * x0, (A, b), bounds=bounds, memory=memory)
        jax.effects_barrier()
        assert relative_error(sol.x, wanted) < 1e-3 and not outside


def test_many_bounds_join_and_leave_in_one_step():
    target = normal(5000)
    sol = cgjax.minimize(lambda x: jnp.sum((x - target) ** 2), -np.sign(target), bounds=(-0.5, 0.5))
    np.testing.assert_allclose(sol.x, np.clip(target, -0.5, 0.5), atol=1e-8)
    assert sol.num_steps <= 6


@pytest.mark.parametrize("memory", [0, 11])
@pytest.mark.slow
def test_logs_and_roots_are_safe_and_a_line_ends_in_a_corner(memory):
    def solve(fun, x0, bounds):
        return cgjax.minimize(fun, x0, bounds=bounds, memory=memory)

    c = np.array([-3.0, 0.0, 8.0])
    entropy = solve(lambda x: jnp.sum(x * jnp.log(x) + c * x), np.ones(3), (0, 5))
    np.testing.assert_allclose(entropy.x, np.minimum(np.exp(-1 - c), 5), rtol=1e-6)
    roots = solve(lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2 + x[0] * x[1], [3, 3], (0, None))
    np.testing.assert_allclose(roots.x, [0, 2], atol=1e-8)
    assert roots.grad[0] == np.inf and roots.active.tolist() == [-1, 0]
    corner = solve(lambda x: c @ x, np.ones(3), (-1e6, 1e6))
    np.testing.assert_array_equal(corner.x, [1e6, 1, -1e6])
    with pytest.raises(cgjax.ConvergenceError, match="unbounded"):
        solve(lambda x: c @ x, np.ones(3), (0, None))
    assert solve(rosenbrock, [0.3, 7], ([2, 1], [2, 1])).active.tolist() == [-1, 1]


def test_rosenbrocks_function_takes_about_scipys_calls():
    bounds, x0 = scipy.optimize.Bounds(-2, np.where(np.arange(N) % 5, 2, 0.8)), np.zeros(N)
    options = {"maxcor": 11, "ftol": 0, "gtol": 1e-6}
    peer = scipy.optimize.minimize(
        scipy.optimize.rosen, x0, jac=scipy.optimize.rosen_der, bounds=bounds, options=options
    )
    sol = cgjax.minimize(rosenbrock, x0, bounds=bounds, memory=11, gtol=1e-6)
    assert relative_error(sol.x, peer.x) < 1e-5 and int(sol.num_evals) <= 1.2 * peer.nfev


def test_every_form_of_a_side_gives_the_same_answer():
    def solve(bounds):
        return cgjax.minimize(
            lambda x: jnp.sum((x - jnp.array([-2.0, 2, 5])) ** 2), [0, 0, 0], bounds=bounds
        ).x

    upper = [1, np.inf, 3]
    for side in (
        upper,
        [1, None, 3],
        tuple(upper),
        pd.Series(upper),
        pd.DataFrame(upper),
        np.float32(upper),
    ):
        np.testing.assert_allclose(solve([-1, side]), [-1, 2, 3])
    np.testing.assert_allclose(solve(np.array([[-1] * 3, upper])), [-1, 2, 3])


@pytest.mark.slow
def test_pytree_prefixes_and_models():
    model = eqx.nn.MLP(2, 1, 2, 1, key=jax.random.key(0))

    def pull(x):
        return sum(jnp.sum((u - 3) ** 2) for u in jax.tree.leaves(eqx.filter(x, eqx.is_array)))

    upper = eqx.tree_at(lambda m: m.layers[0], model, 1)
    x0 = {"model": model, "pair": (0.0, np.zeros((2, 2))), "open": 0.0}
    x = cgjax.minimize(
        pull, x0, bounds=(None, {"model": upper, "pair": [2, [1, 4]], "open": None})
    ).x
    assert np.all(x["model"].layers[0].weight == 1) and x["model"].activation is model.activation
    np.testing.assert_array_equal(x["model"].layers[1].bias, model.layers[1].bias)
    assert relative_error((x["open"], x["pair"]), (3, 2, np.array([[1, 3], [1, 3]]))) < 1e-8


@pytest.mark.parametrize(
    ("x0", "bounds", "options", "words"),
    [
        (np.zeros(3), ([0, 2, 0], 1), {}, r"lower ≤ upper.* 2.0 and 1.0 at \[1\]"),
        ({"a": 0.0}, (np.nan, 1), {}, r"lower ≤ upper.* nan and 1.0 at \['a'\]"),
        (np.zeros(3), (np.inf, None), {}, "finite point"),
        (np.zeros(3, complex), (0, 1), {}, "need real variables"),
        (np.zeros(3), (0, 1j), {}, "upper side of `bounds` must be real"),
        (np.zeros(3), (0, 1), {"method": "newton-cg"}, "takes no `bounds`"),
        (np.zeros(3), [(0, 1)] * 3, {}, "pair .lower, upper.. For SciPy's"),
        (np.zeros(2), [(0, 1), (0, 1)], {}, "ambiguous"),
        ((0.0, 0.0), [(0, 1), (0, 1)], {}, "ambiguous"),
        (np.zeros(3), 1.0, {}, "must be a pair"),
        (np.zeros(3), ([0, 0], 1), {}, r"lower side of `bounds` has shape \(2,\)"),
        ({"a": 0.0}, ({"b": 0}, 1), {}, "pytree prefix of `x0`"),
        (np.zeros(3), ("low", 1), {}, "pytree prefix of `x0`"),
    ],
)
def test_bad_bounds_are_refused_at_trace_time(x0, bounds, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jax.eval_shape(lambda x: cgjax.minimize(lambda _: 0.0, x, bounds=bounds, **options), x0)


def test_traced_bounds_are_judged_lane_by_lane():
    def solve(upper):
        return cgjax.minimize(lambda x: (x - 2) ** 2, 0.0, bounds=(0, upper), on_failure="ignore")

    sol = jax.vmap(solve)(jnp.array([1, 3, -1, np.nan]))
    assert sol.status.tolist() == 2 * [Status.CONVERGED] + 2 * [Status.INFEASIBLE]
    assert relative_error(sol.x[:2], [1, 2]) < 1e-8 and "lower is above upper" in sol.message


def train(opt, fun, x, steps):
    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return (x := optax.apply_updates(x, updates), state), x

    (_, state), path = jax.lax.scan(step, (x, opt.init(x)), length=steps)
    return state, path


@pytest.mark.parametrize(
    ("memory", "dtype"), [(11, np.float32), slow(0, np.float32), slow(11, np.float64)]
)
@pytest.mark.slow
def test_optax_lands_inside_the_box_and_on_its_bounds(memory, dtype):
    @jax.jit
    def run(x0, A, b, bounds):
        opt = cgjax.nonlinear_cg(bounds=bounds, memory=memory)
        return train(opt, lambda x: misfit(x, A, b), x0, 300)

    @given(st.integers(0, 10**6))
    def check(seed):
        A, b, (lower, upper), wanted, x0 = jax.tree.map(dtype, problem(seed))
        state, path = run(np.r_[x0[:-1], lower[-1]], A, b, (lower, upper))
        path = np.asarray(path)
        assert np.all((lower <= path) & (path <= upper))
        assert state.status == Status.CONVERGED and relative_error(path[-1], wanted) < 1e-3
        on = (wanted == lower) | (wanted == upper)
        np.testing.assert_array_equal(path[-1][on], wanted[on])

    check()


@pytest.mark.slow
def test_optax_from_where_the_objective_is_nan_with_frozen_variables_and_crossed_bounds():
    def fun(x):
        return jnp.sqrt(x["a"]).sum() + (x["b"] - 2) ** 2 + (x["c"] - 2) ** 2

    x0 = {"a": jnp.array([-1.0, 2.0]), "b": jnp.array(0.5), "c": jnp.array(0.5)}
    frozen = optax.freeze({"a": False, "b": False, "c": True})

    @jax.jit
    def run(upper):
        return train(optax.chain(frozen, cgjax.nonlinear_cg(bounds=(0, upper))), fun, x0, 12)

    state, path = run(1.5)
    assert jax.tree.map(lambda u: u[-1].tolist(), path) == {"a": [0, 0], "b": 1.5, "c": 0.5}
    assert state[1].status == Status.CONVERGED
    state, path = run(-1.0)
    assert state[1].status == Status.INFEASIBLE and np.all(path["a"] == x0["a"][None])


@pytest.mark.slow
def test_a_variable_that_rounding_leaves_just_inside_does_not_jam_a_preconditioned_run():
    @jax.jit
    def run(x0, A, b, bounds):
        opt = cgjax.nonlinear_cg(bounds=bounds, preconditioner=jnp.linalg.inv(A.T @ A))
        return train(opt, lambda x: misfit(x, A, b), x0, 400)

    for seed in range(150):
        A, b, bounds, wanted, x0 = problem(seed)
        state, path = run(x0, A, b, bounds)
        assert state.status == Status.CONVERGED and relative_error(path[-1], wanted) < 1e-6


def test_bounds_leave_the_stored_state_as_it_is():
    for memory in (0, 3):
        free, boxed = (
            cgjax.nonlinear_cg(bounds=b, memory=memory).init(np.ones(3)) for b in (None, (0, 2))
        )
        assert eqx.tree_equal(free, boxed)


def test_a_state_is_of_the_point_that_the_update_lands_on(float32):
    opt, x = cgjax.nonlinear_cg(bounds=(1e-6, None)), jnp.float32(1000)
    state = opt.init(x)
    for _ in range(20):
        value, grad = optax.value_and_grad_from_state(jnp.log)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=jnp.log)
        x = optax.apply_updates(x, updates)
        np.testing.assert_allclose([state.value, state.grad], [np.log(x), 1 / x], rtol=1e-6)
    assert x == np.float32(1e-6) and state.status == Status.CONVERGED


def test_two_pairs_for_two_variables_are_refused_if_both_readings_hold():
    def minimiser(bounds, x0=(0.5, 0.5)):
        return cgjax.minimize(lambda x: sum(jnp.sum((u - 9) ** 2) for u in x), x0, bounds=bounds).x

    for bounds in [((0, 1), (0, 1)), ((0, 1), (2, 3)), ((0, None), (0, 1)), ((0, 5), (0, 1))]:
        for x0 in [(0.5, 0.5), (np.zeros(3), np.zeros(2))]:
            with pytest.raises(ValueError, match=r"ambiguous.*\(\[lower_0, lower_1\]"):
                minimiser(bounds, x0)
    with pytest.warns(UserWarning, match="read as .lower, upper."):
        jax.eval_shape(lambda top: minimiser(((0, 1), (top, 3))), 2.0)
    # Not valid as SciPy's, the same as SciPy's, fixing everything as SciPy's, and as lists.
    for bounds in [((1, 0), (2, 3)), ((0, 2), (2, 3)), ((0, 0), (1, 1)), ([0, 1], [2, 3])]:
        assert minimiser(bounds) == tuple(bounds[1])
