"""A repeated call compiles nothing, is never stale, and keeps nothing of the user's."""

import functools
import gc
import weakref
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, relative_error, spd

import cgjax
from cgjax import gp, implicit, operators, preconditioners
from cgjax._jax import cache
from cgjax._jax.closure import Closure

A, b = spd(6, 10), normal(6)
KEY = jax.random.key(0)
SHIFT = 1.0


def run(f, x=b):
    """The cache alone, without the cost of compiling a solver."""
    return cache.compiled(Closure.__call__, Closure(f, x), x)


def product(K, s):
    return lambda v: K @ v + s * v


def energy(K, s):
    return lambda x: x @ product(K, s)(x) / 2 - b @ x


def solution(K, s):
    return np.linalg.solve(K + s * np.eye(6), b)


def covariance(K, s):
    return lambda x, z: x @ K @ z + s * jnp.all(x == z).astype(float)


def likelihood(K, s):
    C = K + (s + 0.1) * np.eye(6)
    return -(b @ np.linalg.solve(C, b) + np.linalg.slogdet(2 * np.pi * C)[1]) / 2


def line_search_step(K, s):
    """As the README calls it, along the direction that leads to the minimum."""
    opt, loss, x = cgjax.nonlinear_cg(), energy(K, s), jnp.zeros(6)
    value, grad = jax.value_and_grad(loss)(x)
    return opt.update(-solution(K, s), opt.init(x), x, value=value, grad=grad, value_fn=loss)[0]


EYE = np.eye(6)
ENTRIES = {
    "solve": (lambda *p: cgjax.solve(product(*p), b).x, solution),
    "jitted": (lambda *p: cgjax.solve(jax.jit(product(*p)), b).x, solution),
    "cg": (lambda *p: cgjax.cg(product(*p), b, tol=1e-9)[0], solution),
    "block": (lambda *p: cgjax.solve_block(product(*p), b[:, None]).x[:, 0], solution),
    "least squares": (lambda *p: cgjax.least_squares(product(*p), b).x, solution),
    "steihaug": (lambda *p: cgjax.steihaug(product(*p), b, 1e3).x, solution),
    "hessian": (lambda *p: cgjax.solve(operators.hessian(energy(*p), b), b).x, solution),
    "minimize": (lambda *p: cgjax.minimize(energy(*p), 0 * b).x, solution),
    "optax": (line_search_step, solution),
    "argmin": (lambda *p: implicit.argmin(energy(*p), solution(*p)), solution),
    "root": (lambda *p: implicit.root(jax.grad(energy(*p)), solution(*p)), solution),
    "gradient": (
        lambda K, s: jax.grad(lambda c: b @ cgjax.solve(product(K, s), c).x)(b),
        solution,
    ),
    "nystrom": (
        lambda *p: preconditioners.nystrom(product(*p), 6, like=b, key=KEY, noise_variance=0.1)(b),
        solution,
    ),
    "likelihood": (
        lambda *p: gp.log_marginal_likelihood(covariance(*p), EYE, b, 0.1, key=KEY).value,
        likelihood,
    ),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_new_arrays_and_floats_in_a_new_closure_compile_nothing(name, compiles):
    entry, exact = ENTRIES[name]
    for seed, shift in enumerate([1.0, 0.3, 7.5]):
        K = jnp.asarray(spd(6, 10, seed))
        compiles.clear()
        found = entry(K, shift)
        assert seed == 0 or not compiles
        assert relative_error(found, exact(K, shift)) < 1e-4
        held = weakref.ref(K)
        del K, found
        gc.collect()
        assert held() is None


def test_the_count_of_compilations_sees_one(compiles):
    run(lambda x: x**1.2345)
    assert compiles


def test_a_loop_of_optax_updates_outside_jit_compiles_once(compiles, float32):
    opt, loss, x = cgjax.nonlinear_cg(), energy(A, 1.0), jnp.zeros(6)
    state = opt.init(x)
    for step in range(8):
        value, grad = jax.value_and_grad(loss)(x)
        compiles.clear()
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        assert step == 0 or not compiles
        x = x + updates
    assert relative_error(x, solution(A, 1.0)) < 1e-3


def test_a_function_that_cannot_be_traced_ahead_still_compiles_once(compiles):
    for scale in (0.5, 1.0, 0.0):
        weight = jnp.asarray(np.full(6, scale))

        def beta(g, old, d, weight=weight):
            return (weight * g) @ g / (old @ old)

        compiles.clear()
        sol = cgjax.minimize(energy(A, 1.0), 0 * b, method=beta, restart="never")
        assert scale == 0.5 or not compiles
        assert (sol.num_steps < 9) == (scale == 1)  # Only Fletcher and Reeves's own is finite.


class Shifted(eqx.Module):
    matrix: jax.Array

    def __call__(self, v):
        return self.matrix @ v + SHIFT * v


def shifted(matrix, v):
    return matrix @ v + SHIFT * v


@functools.wraps(jnp.matmul)
def disguised(v):
    return A @ v + SHIFT * v


class Constructed:
    def __new__(cls, v):
        return A @ v + SHIFT * v


@pytest.mark.parametrize(
    "operator", [Shifted(A), jax.tree_util.Partial(shifted, A), disguised, Constructed]
)
def test_a_changed_global(operator, monkeypatch):
    for shift in (2.0, 3.0, 0.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        assert relative_error(cgjax.solve(operator, b).x, solution(A, shift)) < 1e-8


WRAPPERS = [
    lambda f: f,
    jax.jit,
    jax.checkpoint,
    lambda f: lambda x: jax.lax.fori_loop(0, 2, lambda _, u: f(u), x),
    lambda f: lambda x: jax.lax.cond(x[0] < 9, jax.jit(f), jnp.negative, x),
]
BODIES = [
    lambda c: lambda x: c * x,
    lambda c: lambda x: x / c,
    lambda c: lambda x: jnp.abs(x) ** c,
    lambda c: lambda x: np.full(6, c, float) * x,
    lambda c: lambda x: jnp.roll(x, int(c)),
    lambda c: lambda x: jnp.copysign(x, c),
    lambda c: lambda x: jax.pure_callback(lambda u: c * np.asarray(u), jax.typeof(x), x),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
@given(body=st.sampled_from(BODIES), c=st.sampled_from([0.0, -0.0, 1, 1.0, 2, 2.5]))
def test_functions_that_differ_only_inside(wrap, body, c):
    f = wrap(body(c))
    np.testing.assert_allclose(run(f), f(jnp.asarray(b)), rtol=1e-14)


def with_jvp(slope):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda x, t: (f(*x), slope * t[0]))
    return f


def with_vjp(slope):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (f(x), None), lambda _, t: (slope * t,))
    return f


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_rules_that_differ_only_inside(make, wrap, compiles):
    def gradient(slope):
        return jax.grad(lambda x: run(wrap(make(slope)), x).sum())(b)

    for slope in (2.0, 3.0, np.full(6, 4.0), np.full(6, 5.0)):
        np.testing.assert_array_equal(gradient(slope), slope * np.ones(6))
    compiles.clear()
    assert np.all(np.asarray(gradient(2.0)) == 2)
    assert make is with_vjp or not compiles


def test_rules_that_differ_only_in_their_second_derivative():
    def make(bend):
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda x, t: (f(*x), with_jvp(bend)(*x) * t[0]))
        return f

    for bend in (2.0, 3.0):
        assert jax.grad(jax.grad(lambda x, bend=bend: run(make(bend), x)))(1.0) == bend


def test_a_changed_configuration():
    def draw(x):
        return x + jax.random.normal(KEY, x.shape, x.dtype)

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            np.testing.assert_allclose(run(draw), draw(b), rtol=1e-14)
    for x64 in (True, False):
        with jax.enable_x64(x64):
            assert cgjax.solve(lambda v: 2 * v, b).x.dtype == (np.float64 if x64 else np.float32)
    assert np.isnan(run(jnp.log, -jnp.ones(2))).all()
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        run(jnp.log, -jnp.ones(2))


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
@pytest.mark.parametrize("body", [BODIES[2], BODIES[-1]], ids=["kept", "not kept"])
def test_memory_is_flat_when_every_call_misses(body, monkeypatch):
    def maps_after(values):
        for c in values:
            run(body(float(c))).block_until_ready()
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(cache, "_CAPACITY", 4)
    before = maps_after(np.linspace(1.1, 1.9, 8))
    assert maps_after(np.linspace(2.1, 2.9, 40)) < before + 40
