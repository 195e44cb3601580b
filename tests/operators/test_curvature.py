import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import counted, normal, relative_error

import cgjax
from cgjax.operators import gauss_newton, hessian, symmetrized

X, y, w, v = normal((11, 3)), normal(11, 1), normal(3, 2), normal(3, 3)


def model(w, rows):
    return jnp.tanh(rows[0] @ w)


def loss(outputs, rows):
    return jnp.cosh(outputs - rows[1]).sum()


@pytest.mark.parametrize("chunk_size", [None, 4, 50])
def test_both_match_dense_matrices_in_any_chunks(chunk_size):
    options = {"damping": 0.3, "data": (X, y), "chunk_size": chunk_size}

    def total(w, rows):
        return loss(model(w, rows), rows)

    def ours(w):
        return hessian(total, w, **options) @ v, gauss_newton(model, w, loss=loss, **options) @ v

    def dense(w):
        J, curvature = jax.jacfwd(model)(w, (X, y)), jnp.cosh(model(w, (X, y)) - y)
        return jax.hessian(total)(w, (X, y)) @ v + 0.3 * v, J.T @ (curvature * (J @ v)) + 0.3 * v

    found, wanted = (jax.jit(lambda w, f=f: (f(w), jax.jacrev(f)(w)))(w) for f in (ours, dense))
    assert relative_error(found, wanted) < 1e-12


def test_the_function_runs_once_however_many_products():
    fun, calls = counted(lambda w: jnp.tanh(X @ w))
    G = gauss_newton(fun, w)
    J = X / np.cosh(X @ w)[:, None] ** 2
    np.testing.assert_allclose(G @ (G @ v), J.T @ J @ J.T @ J @ v)
    jax.effects_barrier()
    assert len(calls) == 1


def test_symmetrized_closure():
    B, z = normal((3, 3), dtype=complex), normal(3, 1, complex)
    np.testing.assert_allclose(
        symmetrized(lambda v: B @ v.astype(complex), v) @ z, (B + B.conj().T) @ z / 2
    )


H, B = np.array([[4.0, 1], [1, 3]]), np.array([[1.0, 2], [3, 4]])
BUILDERS = {
    "hessian": lambda: hessian(lambda x: x @ H @ x / 2, np.ones(2)),
    "gauss_newton": lambda: gauss_newton(lambda x: np.linalg.cholesky(H).T @ x, np.ones(2)),
    "symmetrized": lambda: symmetrized(lambda v: np.array([[4.0, 2], [0, 3]]) @ v, np.ones(2)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_columns_lists_and_complex_vectors_act_as_with_a_matrix(name):
    op, z = BUILDERS[name](), np.array([1 + 2j, -1j])
    np.testing.assert_allclose(op @ B, [[7, 12], [10, 14]])
    np.testing.assert_allclose(op @ [1, 0], H[0])
    for b in (B, z):
        np.testing.assert_allclose(cgjax.solve(op, b).x, np.linalg.solve(H, b))
    with pytest.raises(ValueError, match="must have the shape"):
        op @ np.ones(3)
