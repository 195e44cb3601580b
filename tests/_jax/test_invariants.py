"""What an operator computes without its vector is computed once, where that is worth storing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import counted, normal, relative_error, spd

import cgjax
from cgjax._jax.invariants import hoisted
from cgjax._jax.jaxprs import equations

K, b = spd(12, 100), normal(12)


def done_first(fun, *shapes):
    """The operations that `hoisted` takes out of `fun(*held, v)`, for arrays of these shapes."""

    def product(*arrays):
        return hoisted(lambda v: fun(*arrays[:-1], v), arrays[-1])(arrays[-1])

    jaxpr = jax.make_jaxpr(product)(*(jax.ShapeDtypeStruct(s, float) for s in shapes)).jaxpr
    names = [eqn.primitive.name for eqn in jaxpr.eqns[:-1]]
    return names, [eqn.primitive.name for eqn in equations(jaxpr)][len(names) :]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-10}, {"method": "minres"}], ids=str)
def test_a_matrix_that_the_operator_builds_is_built_once(wrap, options):
    calls = []

    def build(K):
        calls.append(None)
        return K

    product = wrap(lambda K, v: jax.pure_callback(build, K, K) @ v)
    sol = cgjax.solve(lambda v: product(jnp.asarray(K), v), b, **options)
    assert relative_error(sol.x, np.linalg.solve(K, b)) < 1e-8
    assert sol.num_steps > 5 and len(calls) == 1


def test_an_effect_happens_in_every_product():
    build, calls = counted(jnp.exp)
    sol = cgjax.solve(lambda v: build(b) * v, b)
    jax.effects_barrier()
    assert relative_error(sol.x, b / np.exp(b)) < 1e-9 and len(calls) > sol.num_steps > 5


def test_cheap_work_is_stored_only_where_a_product_would_store_it():
    assert "exp" in done_first(lambda d, v: jnp.exp(d) * v, (4,), (4,))[0]
    assert "add" in done_first(lambda W, v: (W + W.T).T @ v, (4, 4), (4,))[0]
    assert not done_first(lambda d, v: (2 * d[1:] + d[:-1]) * v, (5,), (4,))[0]
    assert not done_first(lambda W, v: W.T @ (W @ v), (9, 4), (4,))[0]


def test_an_operator_that_saves_memory_still_does():
    n = 2**15  # The matrix would take 8 GB.

    def rows(x, part):
        return jnp.exp(-((part[:, None] - x[None]) ** 2))

    def in_blocks(x, v):
        return jnp.concatenate([rows(x, part) @ v for part in jnp.split(x, 16)])

    def fused(x, v):
        return jnp.sum(rows(x, x) * v[None], axis=1)

    assert done_first(in_blocks, (n,), (n,))[1].count("exp") == 15
    assert "exp" in done_first(fused, (n,), (n,))[1]
    assert "exp" not in done_first(fused, (8,), (8,))[1]
    assert "exp" in done_first(jax.checkpoint(fused), (8,), (8,))[1]


STEPS = [
    lambda x, y: jnp.sin(x) + y,
    lambda x, y: jnp.outer(x, x) @ y / 9,
    lambda x, y: jnp.where(x > 0, y, 2.0),
    lambda x, y: jax.lax.scan(lambda c, u: (c + u, c), 0.0, x)[1] - jax.nn.relu(y),
    jax.jit(lambda x, y: jax.jit(jnp.tanh)(x) * jnp.sort(y)),
    jax.jit(lambda x, y: x),
]


@given(st.lists(st.tuples(*[st.integers(0, 99)] * 3), min_size=1, max_size=6))
def test_any_function_keeps_its_value(program):
    def fun(v):
        values = [jnp.asarray(b), v, jnp.asarray(K[0])]
        for step, i, j in program:
            values.append(STEPS[step % len(STEPS)](*(values[k % len(values)] for k in (i, j))))
        return values[-2:]

    v = jnp.asarray(normal(12, 1))
    assert relative_error(jax.jit(lambda v: hoisted(fun, 0 * v)(v))(v), fun(v)) < 1e-13


def test_derivatives_and_lanes_reach_what_was_hoisted():
    def matrix(s):
        return jnp.exp(-s * (b[:, None] - b[None]) ** 2) + np.eye(12)

    def both(solve):
        return jax.vmap(jax.value_and_grad(lambda s: jnp.sum(solve(s) ** 3)))(jnp.array([0.5, 2.0]))

    found = both(lambda s: cgjax.solve(lambda v: matrix(s) @ v, b).x)
    assert relative_error(found, both(lambda s: jnp.linalg.solve(matrix(s), b))) < 1e-8
