"""Joining a pytree's small leaves changes no answer, and keeps the program small."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import NamedSharding, PartitionSpec
from problems import normal, relative_error, spd
from scipy.optimize import lsq_linear

import cgjax
from cgjax._jax.jaxprs import equations
from cgjax.core.buckets import Buckets

LEAF = st.tuples(
    st.sampled_from([(), (0,), (1,), (3,), (2, 0), (2, 3), (300, 300)]),
    st.sampled_from([np.float32, np.float64, np.complex128]),
)


def tree(z):
    return {"a": z[:4].reshape(2, 2), "b": z[4], "c": z[5:]}


def flat(t):
    return jnp.concatenate([t["a"].ravel(), t["b"][None], t["c"]])


def energy(t):
    return flat(t) @ (spd(7, 20) @ flat(t) / 2 - 9 * normal(7))


@given(st.lists(LEAF, min_size=1, max_size=5))
def test_joining_moves_entries_and_splitting_puts_them_back(kinds):
    v = {str(k): jnp.asarray(normal(shape, k, dtype)) for k, (shape, dtype) in enumerate(kinds)}
    buckets = Buckets(v)
    joined = buckets.join(v)
    large = sum(u.size > 6 for u in v.values())
    dtypes = {u.dtype for u in v.values() if u.size <= 6}
    assert len(jax.tree.leaves(joined)) == large + len(dtypes)
    for found, wanted in zip(*map(jax.tree.leaves, (buckets.split(joined), v)), strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)


def test_leaves_on_a_mesh_stay_where_they_are():
    sharding = NamedSharding(jax.make_mesh((4,), ("i",)), PartitionSpec("i"))
    v = jax.device_put([jnp.ones(8), jnp.ones(4)], sharding)
    assert Buckets(v).join(v) is v


@pytest.mark.parametrize("method", ["cg", "minres", "bicgstab"])
def test_a_guess_a_preconditioner_and_a_gradient_on_a_pytree(method):
    K, y = spd(7, 30), normal(7)

    def ours(s):
        options = {"method": method, "preconditioner": lambda t: tree(flat(t) / np.diag(K))}
        sol = cgjax.solve(
            lambda t: tree(K @ flat(t) + s * flat(t)), tree(jnp.array(y)), tree(-y), **options
        )
        return flat(sol.x) @ np.arange(7.0)

    def dense(s):
        return jnp.linalg.solve(K + s * np.eye(7), y) @ np.arange(7.0)

    assert relative_error(jax.value_and_grad(ours)(0.5), jax.value_and_grad(dense)(0.5)) < 1e-8


def test_more_leaves_add_no_reductions_to_a_solve():
    def reductions(count):
        b = [jnp.ones(k + 2) for k in range(count)]
        jaxpr = jax.make_jaxpr(lambda b: cgjax.solve(lambda v: v, b).x)(b).jaxpr
        return sum(eqn.primitive.name == "reduce_max" for eqn in equations(jaxpr))

    assert 0 < reductions(8) == reductions(1)


def test_bounds_that_are_scalars_for_some_leaves():
    lower = {"a": np.array([[-0.1, -9], [0.2, -9]]), "b": 0.3, "c": -0.2}
    sol = cgjax.minimize(energy, tree(jnp.ones(7)), bounds=(lower, 2.0))
    R = np.linalg.cholesky(spd(7, 20))
    bounds = ([-0.1, -9, 0.2, -9, 0.3, -0.2, -0.2], 2.0)
    wanted = lsq_linear(R.T, np.linalg.solve(R, 9 * normal(7)), bounds, method="bvls")
    assert wanted.active_mask.any() and relative_error(flat(sol.x), wanted.x) < 1e-6
    np.testing.assert_array_equal(flat(sol.active), wanted.active_mask)
    assert relative_error(sol.grad, jax.grad(energy)(sol.x)) < 1e-12


def test_a_users_beta_sees_the_users_pytree():
    def fletcher_reeves(g, previous, _):
        return jnp.sum(flat(g) ** 2) / jnp.sum(flat(previous) ** 2)

    sol = cgjax.minimize(energy, tree(jnp.ones(7)), method=fletcher_reeves)
    assert relative_error(flat(sol.x), np.linalg.solve(spd(7, 20), 9 * normal(7))) < 1e-6


def test_the_optimiser_takes_the_steps_of_one_array_and_keeps_its_state_by_leaf():
    opt = cgjax.nonlinear_cg(memory=3)

    def descend(loss, x):
        def step(carry, _):
            (x, state), (value, grad) = carry, jax.value_and_grad(loss)(carry[0])
            change, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return (optax.apply_updates(x, change), state), None

        return jax.lax.scan(step, (x, opt.init(x)), length=5)[0]

    x, state = descend(energy, tree(jnp.ones(7)))
    wanted, whole = descend(lambda z: energy(tree(z)), jnp.ones(7))
    assert relative_error(flat(x), wanted) < 1e-10
    pairs = jax.vmap(flat)(state.inner.metric.pairs.s)
    assert relative_error(pairs, whole.inner.metric.pairs.s) < 1e-8
