"""Joining a pytree's small leaves changes no answer, and keeps the program small."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import NamedSharding, PartitionSpec
from problems import normal, relative_error, spd

import cgjax
from cgjax.core import shards
from cgjax.core.bundles import Bundles

LEAF = st.tuples(
    st.sampled_from([(), (0,), (1,), (3,), (2, 0), (2, 3), (300, 300)]),
    st.sampled_from([np.float32, np.float64, np.complex128]),
)


@given(st.lists(LEAF, min_size=1, max_size=5))
def test_joining_moves_entries_and_splitting_puts_them_back(kinds):
    v = {str(k): jnp.asarray(normal(shape, k, dtype)) for k, (shape, dtype) in enumerate(kinds)}
    bundles = Bundles(v)
    joined = bundles.join(v)
    large = sum(u.size > 6 for u in v.values())
    dtypes = {u.dtype for u in v.values() if u.size <= 6}
    assert len(jax.tree.leaves(joined)) == large + len(dtypes)
    for found, wanted in zip(*map(jax.tree.leaves, (bundles.split(joined), v)), strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)


def test_leaves_on_a_mesh_stay_where_they_are():
    sharding = NamedSharding(jax.make_mesh((4,), ("i",)), PartitionSpec("i"))
    v = jax.device_put([jnp.ones(8), jnp.ones(4)], sharding)
    assert Bundles(v).join(v) is v


@pytest.mark.parametrize("method", ["cg", "minres", "bicgstab"])
def test_a_guess_a_preconditioner_and_a_gradient_on_a_pytree(method):
    K, y = spd(10, 30), normal(10)

    def tree(z):
        return {"w": z[:6].reshape(2, 3), "b": (z[6], z[7:])}

    def flat(t):
        return jnp.concatenate([t["w"].ravel(), t["b"][0][None], t["b"][1]])

    def ours(s):
        options = {"method": method, "preconditioner": lambda t: tree(flat(t) / np.diag(K))}
        sol = cgjax.solve(lambda t: tree(K @ flat(t) + s * flat(t)), tree(y), tree(-y), **options)
        return flat(sol.x) @ np.arange(10.0)

    def dense(s):
        return jnp.linalg.solve(K + s * np.eye(10), y) @ np.arange(10.0)

    assert relative_error(jax.value_and_grad(ours)(0.5), jax.value_and_grad(dense)(0.5)) < 1e-8


def test_more_leaves_add_no_reductions_to_a_solve():
    def reductions(count):
        b = [jnp.ones(k + 2) for k in range(count)]
        jaxpr = jax.make_jaxpr(lambda b: cgjax.solve(lambda v: v, b).x)(b).jaxpr
        return sum(eqn.primitive.name == "reduce_max" for eqn in shards.equations(jaxpr))

    assert 0 < reductions(8) == reductions(1)
