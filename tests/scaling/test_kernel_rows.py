"""The kernel operator, and Gaussian processes, with rows split over devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from meshes import both_meshes, mesh_of, same_sharding, split
from problems import normal, relative_error

import cgjax
from cgjax import gp

KEY = jax.random.key(0)


def rbf(X, Z, lengthscale=1.0):
    return jnp.exp(-jnp.sum((X[:, None] - Z[None]) ** 2, axis=-1) / (2 * lengthscale**2))


@both_meshes
@pytest.mark.parametrize("budget", [0, 2**30], ids=["computed", "stored"])
def test_products_match_the_dense_matrix(kind, budget):
    mesh, X, V = mesh_of(kind), normal((1028, 2)), normal((1028, 3))  # Three ragged blocks.

    def k(x, z):
        return jnp.exp(-jnp.sum((x - z) ** 2) / 2)

    K = cgjax.operators.kernel(k, split(X, mesh), 0.5, memory_budget=budget)
    assert relative_error(K @ split(V, mesh), rbf(X, X) @ V + 0.5 * V) < 1e-12


@both_meshes
def test_the_budget_is_for_each_device(kind):
    X, quarter = normal((64, 2)), 64 * 64 * 8 // 4
    assert cgjax.operators.kernel(gp.RBF(), X, memory_budget=quarter).stored is None
    K = cgjax.operators.kernel(gp.RBF(), split(X, mesh_of(kind)), memory_budget=quarter)
    assert [shard.data.nbytes for shard in K.stored.addressable_shards] == [quarter] * 4


@both_meshes
@pytest.mark.slow
def test_the_likelihood_needs_less_memory_on_each_of_more_devices(kind):
    def scratch(count):
        mesh = mesh_of(kind, (count,))
        X, y = split(np.zeros((8192, 2)), mesh), split(np.zeros(8192), mesh)

        def value(kernel, X, y):
            return gp.log_marginal_likelihood(kernel, X, y, 0.1, key=KEY, rank=0).value

        program = jax.jit(jax.value_and_grad(value)).lower(gp.RBF(), X, y).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(4) < 0.6 * scratch(2) < 0.4 * 8 * 8192**2


@both_meshes
@pytest.mark.slow
def test_the_likelihood_and_its_gradient(kind):
    """At full rank the estimate has no sampling error, so Cholesky must agree closely."""
    mesh, X, y = mesh_of(kind), normal((32, 4)), normal(32)

    def ours(lengthscale, X, y):
        return gp.log_marginal_likelihood(gp.RBF(lengthscale), X, y, 0.1, key=KEY).value

    def exact(lengthscale, X, y):
        K = rbf(X, X, lengthscale) + 0.1 * jnp.eye(32)
        return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros(32), K)

    data = split(X, mesh), split(y, mesh)
    found = jax.jit(jax.value_and_grad(ours, (0, 1, 2)))(1.5, *data)
    wanted = jax.jit(jax.value_and_grad(exact, (0, 1, 2)))(1.5, X, y)
    assert all(
        map(lambda u, v: relative_error(u, v) < 1e-6, *map(jax.tree.leaves, (found, wanted)))
    )
    assert same_sharding(found[1][1:], data)


@both_meshes
@pytest.mark.slow
def test_prediction(kind):
    mesh, X, y, new = mesh_of(kind), normal((32, 2)), normal(32), normal((4, 2)) + 0.1
    post = gp.condition(gp.RBF(), split(X, mesh), split(y, mesh), 0.1, key=KEY, rank=0)
    weights = np.linalg.solve(rbf(X, X) + 0.1 * np.eye(32), rbf(X, new))
    wanted = y @ weights, 1 - np.sum(rbf(X, new) * weights, axis=0)
    assert relative_error(post.predict(new), wanted) < 1e-7


@pytest.mark.slow
@both_meshes
def test_a_fit_and_variances_from_neighbors(kind):
    mesh, X, new = mesh_of(kind), normal((32, 2)), normal((4, 2)) + 0.1
    y = np.sin(X[:, 0]) + 0.1 * normal(32, 1)
    data = [(X, y), (split(X, mesh), split(y, mesh))]
    whole, shared = (gp.fit(gp.RBF(), *u, 0.1, key=KEY, mean=0.0) for u in data)
    assert np.nanmax(shared.fit_values) > np.nanmax(whole.fit_values) - 1
    model = jax.tree.map(np.asarray, (shared.kernel, X, y, shared.noise_variance))
    wanted = gp.condition(*model, key=KEY, mean=np.asarray(shared.mean)).predict(new, neighbors=8)
    assert relative_error(shared.predict(new, neighbors=8), wanted) < 1e-7
