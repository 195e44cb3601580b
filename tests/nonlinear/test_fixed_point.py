"""`fixed_point`, against closed forms and plain iteration."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import counted, general, mixing, normal, relative_error, with_spectrum

import cgjax
from cgjax import Status

N = 40
b = normal(N)


def quiet(step, x0, *args, **options):
    return cgjax.fixed_point(step, x0, args, on_failure="ignore", **options)


def affine(x, J, b):
    return J @ x + b


@given(seed=st.integers(0, 10**6), unit=st.integers(-200, 200))
def test_an_affine_map_in_any_units(seed, unit):
    J, c = with_spectrum(np.linspace(-0.9, 0.99, N), seed), normal(N, seed)
    plain, scaled = (quiet(affine, np.zeros(N), J, c * 8.0**u) for u in (0, unit))
    assert plain.converged and relative_error(plain.x, np.linalg.solve(np.eye(N) - J, c)) < 2e-8
    assert plain.residual_norm == pytest.approx(np.linalg.norm(J @ plain.x + c - plain.x), rel=1e-3)
    assert plain.num_evals == scaled.num_evals < 400  # Plain iteration takes 1,800.
    np.testing.assert_allclose(scaled.x / 8.0**unit, plain.x, rtol=1e-9)


def test_without_memory_it_is_plain_iteration_and_counts_its_calls():
    step, calls = counted(jnp.cos)
    sol, x = quiet(step, 1.0, memory=0, max_steps=7), 1.0
    jax.effects_barrier()
    for _ in range(7):
        x = np.cos(x)
    assert sol.x == pytest.approx(x, rel=1e-14) and sol.num_evals == len(calls) == 8
    assert sol.status == Status.MAX_STEPS and "`max_steps`" in sol.message


def test_with_room_for_every_step_it_is_gmres():
    J = np.eye(6) - general(6)
    assert (
        quiet(affine, np.zeros(6), 3 * J, b[:6], rtol=1e-6).num_evals <= 9
    )  # J need not contract.


def sinkhorn(v, K):
    return 1 / (K.T @ (1 / (K @ v)))


POINTS = np.random.default_rng(0).random((2, N, 2))
COST = ((POINTS[0][:, None] - POINTS[1]) ** 2).sum(-1)
HARD = {
    "a shift, on which GMRES stagnates": (
        lambda x: 0.9 * jnp.roll(x, 1) + np.eye(N)[0],
        np.zeros(N),
    ),
    "a residual that grows at first": (lambda x: 1.5 * jnp.pad(x, (1, 0))[:-1] + b, np.zeros(N)),
    "a bottleneck with no root": (lambda x: jnp.minimum(x + 1e-3 + x**2, 2.0), -0.5),
    "a drift, and then a kink": (lambda x: jnp.minimum(x + 0.1, 20.0), 0.0),
    "a leap onto a far plateau": (lambda x: x - 0.1 * jnp.tanh(x - 1), 7.0),
    "leaps out of the domain": (lambda x: jnp.sqrt(x) * np.geomspace(1e-3, 1, N), 1e3 + 0 * b),
    "value iteration": (
        lambda v: jnp.maximum(b + 0.99 * jnp.roll(v, 1), b[::-1] + 0.99 * jnp.roll(v, -3)),
        np.zeros(N),
    ),
    "Sinkhorn's scalings": (lambda v: sinkhorn(v, np.exp(-COST / 0.01)), np.ones(N)),
}


@pytest.mark.parametrize("name", HARD)
def test_it_is_never_much_worse_than_plain_iteration(name):
    step, x = HARD[name]
    sol, step = cgjax.fixed_point(step, x, rtol=1e-8), jax.jit(step)
    assert np.linalg.norm(step(sol.x) - sol.x) <= 1.001e-8 * np.linalg.norm(sol.x)
    for _ in range(int(sol.num_evals) // 3):
        x, old = np.asarray(step(x)), x
        assert np.linalg.norm(x - old) > 1e-8 * np.linalg.norm(old)


def test_small_entries_and_zeros_are_solved_too(float32):
    def step(x, units):
        return jnp.array([0.5, 0.9, 0.5]) * x + units * jnp.cos(x / jnp.maximum(units, 1e-9)) / 9

    wanted = cgjax.fixed_point(step, np.ones(3), np.array([1.0, 1.0, 0.0])).x
    np.testing.assert_allclose(step(wanted, np.array([1.0, 1.0, 0.0])), wanted, atol=1e-5)
    for units in np.array([[1e5, 1, 0], [1e20, 1e16, 0]]):
        found = cgjax.fixed_point(step, units + [0, 0, 1], units).x
        np.testing.assert_allclose(found[:2] / units[:2], wanted[:2], rtol=2e-2)
    assert np.abs(cgjax.fixed_point(step, np.ones(3), np.zeros(3)).x).max() < 1e-10


@pytest.mark.parametrize(
    ("step", "status"),
    [
        (lambda x: x + 1 + jnp.sin(x) / 2, (Status.MAX_STEPS, Status.STAGNATED)),
        (lambda x: x**2 + 1, (Status.NON_FINITE,)),
        (lambda x: jnp.log(x - 1), (Status.NON_FINITE,)),
    ],
)
def test_no_fixed_point_gives_the_best_iterate_and_the_reason(step, status, float32):
    with pytest.raises(cgjax.ConvergenceError, match="The fixed-point iteration") as caught:
        cgjax.fixed_point(step, 0.0)
    sol = caught.value.result
    assert sol.status in status and np.isfinite(sol.x) and not sol.residual_norm > 1
    np.testing.assert_allclose(sol.residual_norm, abs(step(sol.x) - sol.x))


def test_a_start_takes_the_type_of_the_answer():
    sol = cgjax.fixed_point(mixing(lambda z: 0.5 * z.conj() + np.array([1j, 1])), [0, 0])
    np.testing.assert_allclose(sol.x, [2j / 3, 2])


@pytest.mark.slow
def test_a_model_and_its_derivatives_to_second_order():
    W = 0.8 * (np.eye(4) - general(4))

    class Hidden(eqx.Module):
        z: jax.Array
        mean: jax.Array
        activation: object

    def layer(h, t):
        return Hidden(h.activation(W @ h.z + t * b[:4]), (h.z.mean() + h.mean) / 2, h.activation)

    start = Hidden(jnp.zeros(4), jnp.zeros(()), jnp.tanh)

    def unrolled(t):
        def advance(pair, _):
            h = layer(Hidden(*pair, jnp.tanh), t)
            return (h.z, h.mean), None

        return jax.lax.scan(advance, (start.z, start.mean), length=80)[0][1]

    def orders(f):
        return jax.jit(lambda t: jax.jvp(jax.value_and_grad(f), (t,), (1.0,)))(0.7)

    found = orders(lambda t: cgjax.fixed_point(lambda h: layer(h, t), start, rtol=1e-11).x.mean)
    assert relative_error(found, orders(unrolled)) < 1e-7


@pytest.mark.parametrize(
    ("step", "options", "words"),
    [
        (lambda x: x[:2], {}, "output of `step` must have the shape of `x0`"),
        (jnp.cos, {"memory": -1}, "`memory` must be zero or more"),
        (jnp.cos, {"rtol": "tight"}, "`rtol` must be a single real number"),
        (3.0, {}, "`step` must be a function"),
    ],
)
def test_bad_input_names_the_argument(step, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cgjax.fixed_point(step, b, **options)


@pytest.mark.parametrize("start", [0.0, 1e-25])
def test_a_start_that_is_a_constant_under_jit(start, float32):
    def step(x, s):
        return jnp.tanh(0.5 * x + s)

    def both(s):
        x0 = jnp.full(3, start)
        return cgjax.fixed_point(step, x0, (s,)).x, cgjax.root(lambda x: x - step(x, s), x0).x

    for x in jax.jit(both)(1.0):
        np.testing.assert_allclose(x, np.tanh(0.5 * np.float64(x) + 1), rtol=2e-5)
