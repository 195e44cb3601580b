"""A sparse solve works in the matrix's own numbering, and nobody can tell."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from meshes import both_meshes, mesh_of, same_sharding, split
from problems import laplacian, normal, relative_error

import cgjax
from cgjax import preconditioners
from cgjax._jax.jaxprs import equations

N = 66**2  # Enough to be renumbered.
SHUFFLE, SCALE = (
    np.random.default_rng(0).permutation(N),
    scipy.sparse.diags_array(1 + normal(N) ** 2),
)
L = laplacian(66, singular=True)[SHUFFLE][:, SHUFFLE]
A, B = scipy.sparse.csr_array(SCALE @ (L + scipy.sparse.eye_array(N) / 8) @ SCALE), normal((N, 2))
exact = scipy.sparse.linalg.splu(A.tocsc()).solve


def by_hand(A):
    return lambda v: v / A.diagonal()


@pytest.mark.parametrize(
    "build",
    [
        preconditioners.jacobi,
        preconditioners.fsai,
        by_hand,
        *(
            pytest.param(build, marks=pytest.mark.slow)
            for build in [
                preconditioners.block_jacobi,
                preconditioners.chebyshev,
                preconditioners.amg,
                lambda A: scipy.sparse.diags_array(1 / A.diagonal()) + 0 * L,
            ]
        ),
    ],
)
def test_each_preconditioner_takes_the_steps_that_it_takes_in_the_users_numbering(build):
    op = cgjax.operators.sparse(A)
    assert op.pattern.ordering.order is not None
    solve = functools.partial(
        cgjax.solve, b=B[:, 0], x0=B[:, 1], preconditioner=build(A), rtol=1e-10
    )
    ours, hidden = solve(op), solve(lambda v: op @ v)
    assert abs(ours.num_steps - hidden.num_steps) <= 1
    assert relative_error(ours.x, exact(B[:, 0])) < 1e-8


def test_a_step_permutes_nothing():
    op, M = cgjax.operators.sparse(A), preconditioners.jacobi(A)
    program = jax.make_jaxpr(lambda b: cgjax.solve(op, b, preconditioner=M, rtol=1e-8).x)(B[:, 0])
    loops = [e for e in equations(program) if e.primitive.name == "while"]
    inside = [e for loop in loops for e in equations(loop.params["body_jaxpr"])]
    gathers = [e.outvars[0].aval.shape for e in inside if e.primitive.name == "gather"]
    assert gathers and (N,) not in gathers


@pytest.mark.slow
def test_columns_a_null_space_and_derivatives():
    assert relative_error(cgjax.solve_block(A, B, B).x, exact(B)) < 1e-7
    assert relative_error(cgjax.solve(A, B[:, :1]).x, exact(B[:, :1])) < 1e-7
    K, null = scipy.sparse.csr_array(SCALE @ L @ SCALE), 1 / SCALE.diagonal()
    x = cgjax.solve(K, K @ B[:, 0], null_space=null, preconditioner=preconditioners.amg(K)).x
    assert relative_error(x, B[:, 0] - null * (null @ B[:, 0]) / (null @ null)) < 1e-6

    op, (i, j) = cgjax.operators.sparse(A), A.tocoo().coords
    solve = lambda values, b: cgjax.solve(op.with_values(values), b).x  # noqa: E731
    found = jax.jit(jax.grad(lambda *a: solve(*a) @ B[:, 1], (0, 1)))(A.data, B[:, 0])
    x, y = exact(B).T
    assert relative_error(found, (-y[i] * x[j], y)) < 1e-7
    transposed = jax.linear_transpose(lambda b: solve(A.data, b), jnp.zeros(N))
    assert relative_error(transposed(jnp.asarray(B[:, 1])), y) < 1e-7


@both_meshes
@pytest.mark.slow
def test_a_sharded_right_hand_side(kind):
    b = split(B[:, 0], mesh_of(kind))
    x = cgjax.solve(A, b, preconditioner=preconditioners.amg(A)).x
    assert relative_error(x, exact(B[:, 0])) < 1e-7 and (kind == "Auto" or same_sharding(x, b))


@pytest.mark.parametrize(
    "name, value",
    [
        ("b", B[1:, 0]),
        ("null_space", B[1:, 0]),
        ("preconditioner", np.eye(3)),
        ("preconditioner", lambda v: v[1:]),
    ],
)
def test_a_gather_hides_no_wrong_shape(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        cgjax.solve(A, **{"b": B[:, 0], name: value})
