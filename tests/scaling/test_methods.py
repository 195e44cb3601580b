"""MINRES, BiCGStab, GMRES and recycling on several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from meshes import both_meshes, mesh_of, same_sharding, split
from problems import general, normal, relative_error, saddle, with_spectrum

import cgjax

pytestmark = pytest.mark.slow
MATRICES = {
    "minres": saddle(12, 4),
    "bicgstab": general(16),
    "gmres": general(16),
    "recycle": with_spectrum(np.r_[np.linspace(1, 1.2, 12), 10, 30, 100, 300]),
}
each = pytest.mark.parametrize("way", MATRICES)
b = normal(16)


def solve(way, A, b, **options):
    if way != "recycle":
        return cgjax.solve(A, b, method=way, **options)
    first = cgjax.solve(A, b**2, recycle=cgjax.recycler(b, 4), **options)
    return cgjax.solve(A, b, recycle=first.recycle, **options)


def check(way, solver, A, c):
    def loss(A, c):
        x, steps = solver(A, c)
        return jnp.sin(x).sum(), (x, steps)

    gradients, (x, steps) = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(A, c)
    wanted = np.linalg.solve(MATRICES[way], b)
    pull = np.linalg.solve(MATRICES[way].T, np.cos(wanted))
    assert relative_error((x, gradients), (wanted, -np.outer(pull, wanted), pull)) < 1e-8
    assert way != "recycle" or steps <= 9
    return x


@each
@both_meshes
def test_sharded_arrays(way, kind):
    mesh = mesh_of(kind)

    def solver(A, c):
        sol = solve(way, A, c, preconditioner=lambda v: v / 3)
        return sol.x, sol.num_steps

    with jax.set_mesh(mesh):
        c = split(b, mesh)
        assert same_sharding(check(way, solver, split(MATRICES[way], mesh), c), c)


@each
def test_one_system_across_shards(way):
    def local(rows, c):
        sol = solve(way, lambda v: rows @ lax.all_gather(v, "x", tiled=True), c, axis_name="x")
        return sol.x, sol.num_steps

    solver = jax.shard_map(local, mesh=mesh_of("Auto"), in_specs=P("x"), out_specs=(P("x"), P()))
    check(way, solver, MATRICES[way], b)


@each
def test_a_system_for_each_shard(way):
    def local(scale):
        return solve(way, scale[0] * MATRICES[way], jnp.asarray(b)).x[None]

    scales = np.arange(1.0, 5.0)
    x = jax.jit(jax.shard_map(local, mesh=mesh_of("Auto"), in_specs=P("x"), out_specs=P("x")))(
        scales
    )
    assert relative_error(x, np.linalg.solve(MATRICES[way], b) / scales[:, None]) < 1e-8


@both_meshes
def test_an_eager_solve_keeps_its_memory_sharded(kind):
    mesh = mesh_of(kind)
    c = split(b, mesh)
    sol = solve("recycle", split(MATRICES["recycle"], mesh), c)
    assert same_sharding(sol.recycle.vectors, split(np.zeros((4, 16)), mesh, None, "x"))
