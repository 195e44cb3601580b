"""Inside `shard_map`, with its checks on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax import P, lax
from meshes import mesh_of
from problems import laplacian, normal, relative_error, spd

import cgjax

A, B = spd(16, 30.0), normal((16, 4))


def over_shards(fun, in_specs, out_specs, mesh=None):
    mesh = mesh or mesh_of("Auto")
    return jax.shard_map(fun, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=True)


def rows_times(rows):
    return lambda v: rows @ lax.all_gather(v, "x", tiled=True)


@pytest.mark.slow
def test_each_shard_solves_its_own_system():
    """Only the operator differs between shards, and each takes a different number of steps."""

    def local(shift):
        sol = cgjax.solve(lambda v: A @ v + shift * v, B[:, 0], history=True)
        return sol.x[None], sol.num_steps[None]

    def loss(shifts):
        x, steps = over_shards(local, P("x"), P("x"))(shifts)
        return x.sum(), (x, steps)

    shifts = np.array([0.0, 30.0, 1e3, 1e6])
    gradient, (x, steps) = jax.jit(jax.grad(loss, has_aux=True))(shifts)
    inverses = np.linalg.inv(A + shifts[:, None, None] * np.eye(16))
    assert relative_error(x, inverses @ B[:, 0]) < 1e-9 and len(set(steps.tolist())) == 4
    assert np.allclose(gradient, -(inverses @ inverses @ B[:, 0]).sum(1), rtol=1e-6, atol=0)


@pytest.mark.slow
def test_one_system_across_shards_and_its_gradient():
    def local(rows, b):
        options = {"preconditioner": lambda v: v / 3, "axis_name": "x", "history": True}
        sol = cgjax.solve(rows_times(rows), b, jnp.ones(4), **options)
        return sol.x, sol.history.condition_number

    def loss(A, b, solve):
        x, condition = solve(A, b)
        return jnp.sin(x).sum(), (x, condition)

    run = jax.jit(jax.grad(loss, (0, 1), has_aux=True), static_argnums=2)
    found = run(A, B[:, 0], over_shards(local, P("x"), (P("x"), P())))
    wanted = run(A, B[:, 0], lambda A, b: (jnp.linalg.solve(A, b), 30.0))
    assert all(relative_error(*pair) < 1e-8 for pair in zip(found, wanted, strict=True))


@pytest.mark.slow
def test_a_leaf_that_every_shard_holds_counts_once():
    def local(rows, column, b):
        def op(v):
            u, c = v
            return rows_times(rows)(u) + column * c, lax.psum(column @ u, "x") + 40 * c

        sol = cgjax.solve(op, (b, 1.0), axis_name="x")
        return sol.x, sol.tolerance

    def loss(b):
        x, tolerance = over_shards(local, P("x"), ((P("x"), P()), P()))(A, B[:, 1], b)
        return x[0].sum() + x[1], (x, tolerance)

    gradient, (x, tolerance) = jax.jit(jax.grad(loss, has_aux=True))(B[:, 0])
    bordered, b = np.block([[A, B[:, 1:2]], [B[:, 1], 40]]), np.r_[B[:, 0], 1]
    assert relative_error(x, np.linalg.solve(bordered, b)) < 1e-9
    assert relative_error(gradient, np.linalg.solve(bordered, np.ones(17))[:16]) < 1e-9
    assert tolerance / np.linalg.norm(b) == pytest.approx(1e-10, rel=1e-12, abs=0)


@pytest.mark.slow
def test_singular_block_solves_across_one_axis_and_apart_on_another():
    centre = np.eye(16) - 1 / 16
    L = centre @ A @ centre

    def local(rows, B):
        return cgjax.solve_block(rows_times(rows), B, null_space=jnp.ones(8), axis_name="x").x

    mesh = mesh_of("Auto", (2, 2), ("x", "y"))
    X = jax.jit(over_shards(local, (P("x"), P("x", "y")), P("x", "y"), mesh))(L, B)
    assert relative_error(X, np.linalg.pinv(L, 1e-10) @ B) < 1e-8


def test_your_own_loop_across_shards():
    def local(rows, b):
        state = cgjax.init(rows_times(rows), b, axis_name="x")
        return lax.fori_loop(0, 20, lambda _, s: cgjax.step(rows_times(rows), s), state).x

    x = jax.jit(over_shards(local, P("x"), P("x")))(A, B[:, 0])
    assert relative_error(x, np.linalg.solve(A, B[:, 0])) < 1e-9


@pytest.mark.parametrize("shared", [False, True], ids=["own problems", "shared data"])
@pytest.mark.slow
def test_minimising(shared):
    def local(target):
        def fun(x):
            value = jnp.sum(jnp.exp(x) - target * x)
            return lax.psum(value, "x") if shared else value

        return cgjax.minimize(fun, jnp.zeros((1, 4))).x

    def loss(target):
        x = over_shards(local, P("x"), P() if shared else P("x"))(target)
        return x.sum(), x

    target = 1 + B[:4] ** 2
    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(target)
    mean = target.mean(0) if shared else target
    assert relative_error(x, np.log(mean)) < 1e-7
    assert relative_error(gradient, np.ones((4, 4)) / mean / (4 if shared else 1)) < 1e-7


@pytest.mark.parametrize("entry", ["least squares", "root", "argmin"])
@pytest.mark.slow
def test_other_rules_on_each_shard(entry):
    """All three find x = A⁻¹b, for the shard's own b."""

    def local(b):
        (b,) = b
        if entry == "least squares":
            return cgjax.least_squares(A, b).x[None]
        x = jnp.linalg.solve(A, b)
        if entry == "root":
            return cgjax.implicit.root(lambda x: A @ x - b, x)[None]
        return cgjax.implicit.argmin(lambda x: x @ A @ x / 2 - b @ x, x)[None]

    gradient = jax.jit(jax.grad(lambda B: over_shards(local, P("x"), P("x"))(B).sum()))(B.T)
    assert relative_error(gradient, np.tile(np.linalg.solve(A, np.ones(16)), (4, 1))) < 1e-7


@pytest.mark.slow
def test_each_shard_solves_a_sparse_block_with_its_own_preconditioner():
    S = laplacian(4)

    def local(t):
        op = cgjax.operators.sparse(S).with_values(t * S.data)
        return cgjax.solve_block(op, B, preconditioner=cgjax.preconditioners.chebyshev(op)).x

    scales = np.array([1.0, 2.0, 3.0, 4.0])
    gradient = jax.jit(jax.grad(lambda t: over_shards(local, P("x"), P("x"))(t).sum()))(scales)
    assert relative_error(gradient, -np.linalg.solve(S.toarray(), B).sum() / scales**2) < 1e-8


@pytest.mark.parametrize(
    "options", [{}, {"rank": 16}, pytest.param({"method": "cg"}, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_each_shard_has_its_own_likelihood(options):
    def local(noise):
        model = (cgjax.gp.Linear(), B[:, 1:], B[:, 0], noise[0])
        return cgjax.gp.log_marginal_likelihood(*model, key=jax.random.key(0), **options).value[
            None
        ]

    noises = np.array([0.1, 0.5, 1.0, 2.0])
    covariances = B[:, 1:] @ B[:, 1:].T + noises[:, None, None] * np.eye(16)
    wanted = [scipy.stats.multivariate_normal(cov=K).logpdf(B[:, 0]) for K in covariances]
    assert relative_error(jax.jit(over_shards(local, P("x"), P("x")))(noises), wanted) < 1e-8


@pytest.mark.slow
def test_a_second_derivative_across_shards():
    def local(rows, b, shift):
        return cgjax.solve(lambda v: rows_times(rows)(v) + shift * v, b, axis_name="x").x

    def total(shift):
        return over_shards(local, (P("x"), P("x"), P()), P("x"))(A, B[:, 0], shift).sum()

    wanted = 2 * (np.linalg.matrix_power(A + np.eye(16), -3) @ B[:, 0]).sum()
    assert jax.jit(jax.grad(jax.grad(total)))(1.0) == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize(
    ("local", "words"),
    [
        (lambda rows, b: cgjax.solve(rows_times(rows), b).x, "`A` communicates.*`axis_name=`"),
        (lambda rows, b: cgjax.solve(rows_times(rows), b, axis_name="y").x, "`axis_name` must"),
        (lambda _, b: cgjax.minimize(lambda x: lax.psum(x @ x, "x"), b).x, "`fun` communicates"),
        (lambda _, b: cgjax.implicit.root(lambda x: x - b, np.ones(4)), "`residual` differs"),
    ],
)
def test_a_missing_or_unknown_axis_is_named(local, words):
    with pytest.raises(ValueError, match=words):
        jax.eval_shape(over_shards(local, P("x"), P("x")), A, B[:, 0])


@pytest.mark.slow
def test_each_shard_has_its_own_bounds():
    def local(upper):
        return cgjax.minimize(lambda x: jnp.cosh(x - 2.5).sum(), jnp.zeros(1), bounds=(0, upper)).x

    def loss(upper):
        return over_shards(local, P("x"), P("x"))(upper).sum()

    value, gradient = jax.jit(jax.value_and_grad(loss))(np.arange(1.0, 5.0))
    assert value == pytest.approx(8) and gradient.tolist() == [1, 1, 0, 0]
