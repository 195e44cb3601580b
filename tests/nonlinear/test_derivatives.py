import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal, relative_error, spd

import cgjax

A, b = spd(4, 10), normal(4)


def outputs(theta):
    """The minimiser is log(exp(θ₁)b² / θ₀): θ₀ is an argument and θ₁ is closed over."""

    def fun(x, rate, power):
        return jnp.sum(rate * jnp.exp(x) - jnp.exp(theta[1]) * b**power * x), rate * x

    sol = cgjax.minimize(fun, np.zeros(4), (theta[0], 2), has_aux=True, adjoint={"rtol": 1e-12})
    return sol.x, sol.fun, sol.aux


def closed_form(theta):
    weight = jnp.exp(theta[1]) * b**2
    x = jnp.log(weight / theta[0])
    return x, jnp.sum(weight * (1 - x)), theta[0] * x


@pytest.mark.parametrize("modes", list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2)))
@pytest.mark.slow
def test_first_and_second_derivatives_match_a_closed_form(modes):
    def derivatives(f):
        def first(theta):
            return (modes[1](lambda t: sum(jnp.sum(jnp.sin(u)) for u in f(t)))(theta),) * 2

        return jax.jit(modes[0](first, has_aux=True))(jnp.array([2.0, 0.3]))

    assert relative_error(derivatives(outputs), derivatives(closed_form)) < 1e-5


@pytest.mark.slow
def test_complex_parameters():
    H, c = spd(4, 10, dtype=np.complex128), normal(4, 1, np.complex128)

    def ours(c):
        return cgjax.minimize(lambda z: (z.conj() @ (H @ z / 2 - c)).real, 0 * c).x

    found, wanted = (
        jax.jit(jax.grad(lambda c, f=f: (f(c) ** 3).sum().real))(c)
        for f in (ours, lambda c: jnp.linalg.solve(H, c))
    )
    assert relative_error(found, wanted) < 1e-6


@pytest.mark.slow
def test_a_singular_hessian_fails_for_x_but_not_for_the_value():
    def valley(t):
        return cgjax.minimize(lambda x: (x[0] + x[1] - t) ** 2 + t**3, np.zeros(2))

    value_gradient = jax.grad(lambda t: valley(t).fun)
    np.testing.assert_allclose(value_gradient(2.0), 12)
    with pytest.raises(RuntimeError, match="Hessian.*not positive definite"):
        float(jax.jit(jax.grad(lambda t: valley(t).x[0]))(2.0))


def test_the_value_differentiates_with_no_solve():
    def loops(field):
        def f(t):
            return getattr(cgjax.minimize(lambda x: x @ A @ x - t * b @ x, 0 * b), field).sum()

        return [
            jax.jit(g).lower(1.0).as_text().count("stablehlo.while")
            for g in (f, jax.value_and_grad(f))
        ]

    (plain, with_value), (_, with_x) = loops("fun"), loops("x")
    assert plain == with_value < with_x
