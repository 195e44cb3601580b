"""Sharded arrays under plain `jit`, on automatic and explicit meshes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from meshes import both_meshes, mesh_of, same_sharding, split
from problems import laplacian, normal, relative_error, spd

import cgjax

A, B = spd(16, 30.0), normal((16, 4))


@both_meshes
def test_a_solve_and_its_gradient_on_a_pytree(kind):
    mesh = mesh_of(kind)
    matrix, b = (
        split(A, mesh),
        {
            "u": split(B[:, 0], mesh),
            "scalar": jax.device_put(2.0, jax.NamedSharding(mesh, jax.P())),
        },
    )

    def loss(b):
        def op(v):
            return {"u": matrix @ v["u"], "scalar": 4 * v["scalar"]}

        x = cgjax.solve(op, b).x
        return jnp.sum(x["u"] ** 2) / 2 + x["scalar"], x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(b)
    u = np.linalg.solve(A, B[:, 0])
    assert relative_error((x, gradient), (0.5, u, 0.25, np.linalg.solve(A, u))) < 1e-9
    assert same_sharding((x, gradient), (b, b))


@both_meshes
@pytest.mark.slow
def test_a_block_solve_and_its_gradient_on_two_axes(kind):
    mesh = mesh_of(kind, (2, 2), ("x", "y"))
    inputs = split(A, mesh), split(B, mesh, "x", "y")

    def loss(A, B, solve):
        X = solve(A, B)
        return jnp.sum(jnp.sin(X)), X

    def ours(A, B):
        M = cgjax.preconditioners.jacobi(A)
        return cgjax.solve_block(A, B, preconditioner=M, history=True).x

    run = jax.jit(jax.grad(loss, (0, 1), has_aux=True), static_argnums=2)
    with jax.set_mesh(mesh):
        found = run(*inputs, ours)
    assert relative_error(found, run(A, B, jnp.linalg.solve)) < 1e-9
    assert same_sharding(found, (*inputs, inputs[1]))


@both_meshes
def test_an_eager_sparse_solve(kind):
    S, b = laplacian(4), split(B[:, 0], mesh_of(kind))
    x = cgjax.solve(S, b, np.ones(16), preconditioner=cgjax.preconditioners.block_jacobi(S)).x
    assert relative_error(x, np.linalg.solve(S.toarray(), B[:, 0])) < 1e-9
    assert same_sharding(x, b)


def objective(x, target):
    """Its minimiser is log(target)."""
    return jnp.sum(jnp.exp(x) - target * x)


TARGET = 1 + B[:, 1] ** 2


@both_meshes
@pytest.mark.parametrize("options", [{"memory": 3}, {"method": "newton-cg"}], ids=str)
@pytest.mark.slow
def test_a_minimiser_and_its_gradient(kind, options):
    target = split(TARGET, mesh_of(kind))

    def loss(target):
        x = cgjax.minimize(objective, 0 * target, (target,), **options).x
        return x.sum(), x

    found = jax.jit(jax.grad(loss, has_aux=True))(target)
    assert relative_error(found, (1 / TARGET, np.log(TARGET))) < 1e-7
    assert same_sharding(found, (target, target))


@both_meshes
def test_the_optimiser(kind):
    mesh, opt = mesh_of(kind), cgjax.nonlinear_cg()
    x, target = split(np.zeros(16), mesh), split(TARGET, mesh)

    @jax.jit
    def step(x, state, target):
        value, grad = jax.value_and_grad(objective)(x, target)
        extra = {"value": value, "grad": grad, "value_fn": objective, "target": target}
        updates, state = opt.update(grad, state, x, **extra)
        return optax.apply_updates(x, updates), state

    with jax.set_mesh(mesh):
        state = opt.init(x)
        for _ in range(40):
            x, state = step(x, state, target)
    assert relative_error(x, np.log(TARGET)) < 1e-7
    assert same_sharding((x, state.grad, state.inner.course.d), (target,) * 3)


def stencil(u):
    """Periodic, with a shift that makes it definite."""
    if any(jax.typeof(u).sharding.spec):
        # An explicit mesh has no rule for a shift along a split axis, so the compiler finds one.
        return jax.sharding.auto_axes(stencil, out_sharding=jax.P("x"))(u)
    return 4.1 * u - sum(jnp.roll(u, k, axis) for k in (1, -1) for axis in (0, 1))


@both_meshes
@pytest.mark.parametrize("M", [None, lambda v: v / 4], ids=["plain", "preconditioned"])
def test_a_step_has_two_all_reduces_and_gathers_nothing(kind, M):
    mesh = mesh_of(kind)
    b = split(normal((32, 32)), mesh)
    with jax.set_mesh(mesh):
        run = jax.jit(lambda b: cgjax.solve(stencil, b, preconditioner=M).x).lower(b).compile()
    text = run.as_text()
    computations = dict(re.findall(r"^(%\S+) \(.*?\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    bodies = [computations[name] for name in re.findall(r"body=(%[\w.-]+)", text)]
    # A loop of steps is an innermost one that has inner products and no search for a maximum.
    steps = [
        body
        for body in bodies
        if "reduce_sum" in body and "reduce_max" not in body and " while(" not in body
    ]
    assert steps and "all-gather" not in text
    for step in steps:
        branches = re.findall(r"branch_computations=\{(.*?)\}", step)
        step += "".join(computations[name] for names in branches for name in names.split(", "))
        assert "collective-permute" in step and "f64[32,32]" not in step
        assert 1 <= len(re.findall(r" all-reduce(?:-start)?\(", step)) <= 2
    assert relative_error(stencil(np.asarray(run(b))), b) < 1e-9


@both_meshes
def test_a_failure_under_jit_raises_and_leaves_no_device_waiting(kind):
    b = split(B[:, 0], mesh_of(kind))
    total = jax.jit(lambda b, steps: cgjax.solve(A, b, max_steps=steps).x.sum())
    before = float(total(b, 99))
    with pytest.raises(jax.errors.JaxRuntimeError, match="step limit"):
        total(b, 2).block_until_ready()
    assert total(b, 99) == before == pytest.approx(np.linalg.solve(A, B[:, 0]).sum())


@both_meshes
@pytest.mark.slow
def test_a_minimiser_in_a_box_and_its_gradient(kind):
    mesh = mesh_of(kind)
    target, upper = split(TARGET, mesh), split(np.full(16, 0.5), mesh)

    def loss(upper):
        x = cgjax.minimize(
            objective, 0 * target, (target,), bounds=(np.zeros(16), upper), memory=3
        ).x
        return x.sum(), x

    found = jax.jit(jax.grad(loss, has_aux=True))(upper)
    assert relative_error(found, (np.log(TARGET) > 0.5, np.minimum(np.log(TARGET), 0.5))) < 1e-7
    assert same_sharding(found, (target, target))
