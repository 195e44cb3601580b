"""Derivatives of a minimiser in a box, against the equations of its face."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import finite_difference, normal, relative_error, spd

import cgjax
from cgjax.implicit import argmin


def coupled(x, a):
    return jnp.sum((x - a) ** 2) + x[0] * x[1]


a = np.array([5.0, 1.0])
ENTRIES = {
    "minimize": lambda a, upper: cgjax.minimize(coupled, np.zeros(2), (a,), bounds=(None, upper)).x,
    "argmin": lambda a, upper: argmin(coupled, [1, 0.5], (a,), bounds=(None, upper)),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_active_variable_follows_its_bound(entry, mode):
    in_a, in_bound = jax.jit(mode(ENTRIES[entry], (0, 1)))(a, 1.0)
    np.testing.assert_allclose(in_bound, [1, -0.5])
    np.testing.assert_allclose(in_a, [[0, 0], [0, 1]], atol=1e-12)


H, c = spd(8, 20.0), 10 * normal(8)


def solution(t, entry, **options):
    """t moves a captured value, an argument, and each side."""
    bounds = (-0.5 * t[2] * np.ones(8), 0.4 * t[3] ** 2)

    def fun(x, scale):
        return x @ H @ x / 2 - t[0] * c @ x + scale * jnp.sum(x**4)

    sol = cgjax.minimize(fun, np.zeros(8), (t[1],), bounds=bounds, gtol=1e-12, **options)
    if entry == "minimize":
        return jnp.sin(sol.x).sum() + sol.fun
    x = argmin(fun, jax.lax.stop_gradient(sol.x), (t[1],), bounds=bounds, **options)
    return jnp.sin(x).sum() + fun(x, t[1])


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("modes", list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2))[1:3])
@pytest.mark.slow
def test_two_orders_match_finite_differences_with_a_preconditioner(entry, modes):
    @jax.jit
    def f(t):
        return solution(t, entry, preconditioner=np.linalg.inv(H))

    t, along = jnp.ones(4), normal(4)
    gradient = jax.jit(modes[0](f))
    assert np.all(gradient(t) != 0)
    assert relative_error(gradient(t) @ along, finite_difference(lambda h: f(t + h * along))) < 1e-7
    wanted = finite_difference(lambda h: gradient(t + h * along))
    assert relative_error(jax.jit(modes[1](gradient))(t) @ along, wanted) < 1e-6


@pytest.mark.slow
def test_argmin_takes_an_interior_points_answer_but_no_wrong_one():
    @jax.jit
    def slope(x, a, upper=1.0):
        return jax.jacfwd(lambda u: argmin(coupled, x, (a,), bounds=(None, u)))(upper)

    for miss in (-1e-5, 1e-9):
        np.testing.assert_allclose(slope(np.array([1 + miss, 0.5]), a), [1, -0.5])
    inside = np.array([1 - 1e-5, 0.5])  # The free minimum, as near as that, and a little off.
    np.testing.assert_array_equal(slope(inside - [1e-9, 0], inside + inside[::-1] / 2), [0, 0])
    for x in ([1, 1], [0.9, 0.55]):  # On a bound that the gradient leads off; and short of one.
        with pytest.raises(cgjax.ConvergenceError, match="not a solution"):
            argmin(coupled, x, (a,), bounds=(None, 1))
    with pytest.raises(RuntimeError, match="hold no point"):
        slope(np.array([1, 0.5]), a, np.nan).block_until_ready()


@pytest.mark.slow
def test_a_zero_multiplier_equal_bounds_and_an_infinite_slope():
    def on_the_edge(target, lower):
        return argmin(lambda x: (x - target) ** 2, 1.0, bounds=(lower, None))

    assert jax.grad(on_the_edge, (0, 1))(1.0, 1.0) == (0, 1)

    def fixed(value):
        bounds = (jnp.array([value, -np.inf]), jnp.array([value, np.inf]))
        return cgjax.minimize(coupled, np.zeros(2), (a,), bounds=bounds).x

    np.testing.assert_allclose(jax.vmap(jax.jacrev(fixed))(jnp.array([1.0, 9.0])), [[1, -0.5]] * 2)

    def rooted(t):
        return cgjax.minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - t) ** 2, [1, 1], bounds=(0, 9)).x

    np.testing.assert_allclose(jax.jacrev(rooted)(2.0), [0, 1])


@pytest.mark.slow
def test_a_hessian_that_is_definite_only_on_the_face_and_a_substitute():
    def saddle(x, t):
        return (x[1] - t * x[0]) ** 2 - 5 * x[0] ** 2

    def slope(**options):
        return jax.jacrev(lambda t: argmin(saddle, [1, 0.5], (t,), bounds=(-1, 1), **options))(0.5)

    np.testing.assert_allclose(slope(), [0, 1])
    np.testing.assert_allclose(slope(hessian=[[9, 2], [2, 3]], damping=1.0), [0, 0.5])
