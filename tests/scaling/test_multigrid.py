"""Multigrid on sharded grids."""

import math
import re

import jax
import numpy as np
import pytest
from meshes import both_meshes, mesh_of, same_sharding, split
from problems import diffusion, normal, relative_error

import cgjax
from cgjax.preconditioners import multigrid

pytestmark = pytest.mark.slow
K, B = np.exp(normal((64, 48))), normal((64, 48), 1)


def operator(k):
    def product(k, u):
        return diffusion(k, 1.0)(u)

    if any(spec := jax.typeof(k).sharding.spec):
        product = jax.sharding.auto_axes(product, out_sharding=spec)
    return lambda u: product(k, u)


@jax.jit
def solved(k, b):
    A = operator(k)
    sol = cgjax.solve(A, b, preconditioner=multigrid(A, like=b), rtol=1e-8)
    return sol.x, sol.num_steps


@both_meshes
@pytest.mark.parametrize("axes", [{"x": 4}, {"x": 2, "y": 2}], ids=str)
def test_only_the_coarse_levels_are_gathered(kind, axes):
    mesh = mesh_of(kind, tuple(axes.values()), tuple(axes))
    k, b = (split(u, mesh, *axes) for u in (K, B))
    with jax.set_mesh(mesh):
        program = solved.lower(k, b).compile()
        x, steps = program(k, b)
    wanted, same_steps = solved(K, B)
    assert relative_error(x, wanted) < 1e-10 and steps == same_steps and same_sharding(x, b)
    sent = re.findall(r"= \w+\[([\d,]+)\]\S* all-(?:gather|reduce|to-all)", program.as_text())
    cells = [math.prod(map(int, shape.split(",")[-2:])) for shape in sent]
    assert cells and max(cells) <= B.size / 6


@both_meshes
def test_one_that_is_built_outside_jit_stays_split(kind):
    mesh = mesh_of(kind)
    k, b = split(K, mesh), split(B, mesh)
    with jax.set_mesh(mesh):
        M = multigrid(operator(k), like=b)
        x = M @ b
    assert relative_error(x, multigrid(operator(K), like=B) @ B) < 1e-12
    assert not any(u.sharding.is_fully_replicated for u in jax.tree.leaves(M.levels.fine[0]))


@both_meshes
def test_a_field_with_two_components(kind):
    @jax.jit
    def coupled(k, b):
        def A(u):
            return operator(k)(u[0]) + u[0] - u[1], operator(k)(u[1]) + u[1] - u[0]

        return cgjax.solve(A, (b, k), preconditioner=multigrid(A, like=(b, k)), rtol=1e-8)

    mesh, wanted = mesh_of(kind), coupled(K, B)
    with jax.set_mesh(mesh):
        sol = coupled(split(K, mesh), b := split(B, mesh))
    assert relative_error(sol.x[1], wanted.x[1]) < 1e-10 and same_sharding(sol.x[1], b)
    assert int(sol.num_steps) == int(wanted.num_steps) < 12


def test_in_shard_map_each_shard_has_its_own_and_none_may_talk():
    mesh, k, b = mesh_of("Auto"), K[:, :10], B[:, :10]
    each = jax.shard_map(
        lambda k, b: solved(k, b)[0], mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x")
    )
    assert relative_error(jax.jit(each)(k, b)[16:32], solved(k[16:32], b[16:32])[0]) < 1e-10

    def across(b):
        return multigrid(lambda u: u + jax.lax.psum(u, "x"), like=b) @ b

    with pytest.raises(ValueError, match="sharded arrays under `jit`"):
        jax.jit(jax.shard_map(across, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x")))(b)
