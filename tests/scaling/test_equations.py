"""Roots, fixed points and eigenpairs on several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from meshes import both_meshes, mesh_of, same_sharding, split
from problems import normal, relative_error

import cgjax

pytestmark = pytest.mark.slow
d = 1 + normal(16) ** 2


def by_eigenpairs(d):
    """Those of the matrix ddᵀ, whose only value above zero is ‖d‖²."""
    eig = cgjax.eigenpairs(lambda v: d * jnp.sum(d * v), key=jax.random.key(0), like=d)
    return jnp.sqrt(eig.vectors[0] * jnp.sqrt(eig.values[0]))


SQUARE_ROOTS = {
    "root": lambda d: cgjax.root(lambda x: x**2 - d, d).x,
    "fixed_point": lambda d: cgjax.fixed_point(lambda x: (x + d / x) / 2, d).x,
    "squares": lambda d: cgjax.nonlinear_least_squares(lambda x: x**2 - d, d).x,
    "eigenpairs": by_eigenpairs,
}
each = pytest.mark.parametrize("name", SQUARE_ROOTS)


@each
@both_meshes
def test_sharded_arrays(name, kind):
    with jax.set_mesh(mesh := mesh_of(kind)):
        x = jax.jit(SQUARE_ROOTS[name])(c := split(d, mesh))
    assert relative_error(x, np.sqrt(d)) < 1e-9 and same_sharding(x, c)


@each
def test_a_problem_for_each_shard(name):
    solver = jax.shard_map(
        SQUARE_ROOTS[name], mesh=mesh_of("Auto"), in_specs=P("x"), out_specs=P("x")
    )
    assert relative_error(jax.jit(solver)(d), np.sqrt(d)) < 1e-9


@pytest.mark.parametrize("kind", ["Auto", "Explicit", "a fit for each shard"])
@pytest.mark.parametrize("n", [3, 600])
def test_a_fit_to_sharded_data(kind, n):
    def fitted(A, b):
        return cgjax.nonlinear_least_squares(lambda x: A @ x - b, jnp.zeros(n)).x

    A, b = normal((3200, n)), normal(3200, 1)
    if kind in ("Auto", "Explicit"):
        with jax.set_mesh(mesh := mesh_of(kind)):
            x = jax.jit(fitted)(split(A, mesh), split(b, mesh))
    else:
        solver = jax.shard_map(fitted, mesh=mesh_of("Auto"), in_specs=P("x"), out_specs=P("x"))
        x, A, b = np.asarray(jax.jit(solver)(A, b))[:n], A[:800], b[:800]
    assert relative_error(x, np.linalg.lstsq(A, b)[0]) < 1e-8
