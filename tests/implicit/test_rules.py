import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import normal, relative_error, spd

import cgjax
from cgjax.implicit import argmin, fixed_point, root

A, b = spd(4, 10), normal(4)
W = 0.2 * normal((4, 4), 1, complex)


def step(x, theta, power):
    theta = theta.astype(complex)
    return theta[0] * W @ jnp.tanh(x) + theta[1] ** power * b.astype(complex)


def iterate(theta):
    return jax.lax.fori_loop(0, 80, lambda _, x: step(x, theta, 2), jnp.zeros(4, complex))


@pytest.mark.parametrize("modes", list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2)))
@pytest.mark.slow
def test_a_complex_fixed_point_matches_unrolling_to_second_order(modes):
    def ours(theta):
        return fixed_point(
            step, iterate(jax.lax.stop_gradient(theta)), (theta, 2), adjoint={"rtol": 1e-12}
        )

    def hessian(f):
        return jax.jit(modes[0](modes[1](lambda t: jnp.sum(f(t) ** 3).real)))(jnp.array([0.7, 0.6]))

    assert relative_error(hessian(ours), hessian(iterate)) < 1e-8


def dense(matvec, b):
    return jnp.linalg.solve(jax.jacfwd(matvec)(b), b)


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (A, {"symmetric": True, "preconditioner": np.linalg.inv(A), "adjoint": {"max_steps": 1}}),
        (1e150 * (W.real - np.eye(4)), {}),
        (W.real, {"linear_solver": dense}),
    ],
)
@pytest.mark.slow
def test_each_way_to_invert_a_jacobian(matrix, options):
    def f(t):
        return root(lambda x: matrix @ x - t, np.linalg.solve(matrix, b), **options)

    assert relative_error(jax.jit(jax.jacrev(f))(b) @ matrix, np.eye(4)) < 1e-8


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "Jacobian.*singular"), ({"linear_solver": lambda J, b: b}, "linear_solver")],
)
def test_a_singular_jacobian_or_a_failed_solver_is_reported(options, words):
    def f(t):
        return root(lambda x: jnp.ones((2, 2)) @ x - t, np.full(2, 0.5), **options)[0]

    with pytest.raises(RuntimeError, match=words):
        float(jax.jit(jax.grad(f))(1.0))


@pytest.mark.slow
def test_scipy_through_a_callback_under_vmap():
    def fun(x, t, name):
        assert name == "static"
        return jnp.sum(jnp.exp(x) - t * x)

    def solver(t):
        return np.float64(scipy.optimize.brentq(lambda x: np.exp(x) - t, -9, 9, xtol=1e-14))

    def f(t):
        x = jax.pure_callback(solver, t, jax.lax.stop_gradient(t), vmap_method="sequential")
        return argmin(fun, x, (t, "static"))

    t = jnp.array([0.5, 3.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(jax.grad(f))))(t), -1 / t**2)


def test_an_equinox_model():
    model = eqx.nn.Sequential(
        [eqx.nn.Linear(1, 1, False, key=jax.random.key(0)), eqx.nn.Lambda(jnp.tanh)]
    )
    model = eqx.tree_at(lambda m: m.layers[0].weight, model, jnp.arctanh(jnp.full((1, 1), 0.5)))

    def f(t):
        return argmin(lambda m: jnp.sum((m(jnp.ones(1)) - t) ** 2), model)(jnp.ones(1))[0]

    assert jax.jit(jax.grad(f))(0.5) == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_point_that_is_no_solution_is_reported_at_any_scale(scale):
    x, fun = np.linalg.solve(A, b), jax.tree_util.Partial(quadratic)
    args = (b, np.array(scale))
    np.testing.assert_array_equal(argmin(fun, x * (1 + 1e-5), args), x * (1 + 1e-5))
    with pytest.raises(cgjax.ConvergenceError, match="not a solution"):
        argmin(fun, 1.1 * x, args)
    with pytest.warns(cgjax.ConvergenceWarning, match="not a solution"):
        argmin(fun, x * (1 + 1e-5), args, tol=1e-9 * scale, on_failure="warn")
    with pytest.raises(cgjax.ConvergenceError, match="not finite"):
        argmin(fun, np.nan * x, args)


def quadratic(x, b, scale=1.0, A=A):
    return scale * (x @ A @ x / 2 - b @ x)


def slope(A, **options):
    def f(c):
        return argmin(quadratic, np.linalg.solve(A, b), (c, 1.0, A), **options) @ b

    return np.asarray(jax.jit(jax.grad(f))(b))


def test_an_indefinite_hessian_and_its_cures():
    H = A - 2 * np.eye(4)
    with pytest.raises(RuntimeError, match="damping.*Gauss-Newton.*not positive definite"):
        slope(H, adjoint={"truncate": True})
    assert (
        relative_error(slope(H, damping=1.0, hessian=A), np.linalg.solve(A + np.eye(4), b)) < 1e-8
    )


def test_a_truncated_solve_is_no_failure():
    found = slope(A, adjoint={"max_steps": 1, "truncate": True})
    np.testing.assert_allclose(found, b @ b / (b @ A @ b) * b)


def test_a_residual_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="output of `residual` must have the shape"):
        root(lambda x: x[:2], b)


@pytest.mark.parametrize("unit", [1.0, 1e-5, 1e5])
def test_a_large_variable_does_not_excuse_the_others(unit, float32):
    def fun(x, a):
        return jnp.exp(x[0] / unit) - a * x[0] / unit + (x[1] - 5e4) ** 2

    for rule, f in [(argmin, fun), (root, jax.grad(fun))]:
        with pytest.raises(cgjax.ConvergenceError, match="not a solution"):
            rule(f, [unit, 5e4], (1.0,))
    slope = jax.grad(lambda a: argmin(fun, [1e-9 * unit, 5e4], (a,))[0])(1.0)
    assert slope == pytest.approx(unit, rel=1e-3)
    with pytest.raises(cgjax.ConvergenceError, match="not a solution"):
        fixed_point(lambda x: (x + jnp.array([1, 5e4])) / 2, [2, 5e4])


@pytest.mark.slow
def test_a_residual_with_a_custom_vjp():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    x = np.array([1.0, 2.0])
    for rule, f in [(root, lambda x, a: cube(x) - a), (fixed_point, lambda x, a: x + a - cube(x))]:
        for mode in (jax.jacrev, jax.jacfwd):
            slopes = jax.jit(mode(lambda a, rule=rule, f=f: rule(f, x, (a,))))(x**3)
            np.testing.assert_allclose(slopes, np.diag(1 / (3 * x**2)), atol=1e-10)
