import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal, relative_error

import cgjax
from cgjax.operators.kernel_matrices import matrix


def loss(scale, X, noise, V, budget):
    K = cgjax.operators.kernel(
        lambda x, z: jnp.exp(-scale * jnp.sum((x - z) ** 2)), X, noise, memory_budget=budget
    )
    assert (K.stored is None) == (budget == 0)
    return jnp.sum(jnp.sin(K @ V))


@pytest.mark.parametrize("budget", [0, 2**30])
def test_products_and_gradients_match_the_dense_matrix(budget):
    def dense(scale, X, noise, V):
        K = jnp.exp(-scale * jnp.sum((X[:, None] - X[None]) ** 2, axis=-1)) + jnp.diag(noise)
        return jnp.sum(jnp.sin(K @ V))

    n = 1027  # Three blocks, with padding.
    arguments = 0.7, normal((n, 2)), np.linspace(0, 1, n), normal((n, 2), 1)
    found, wanted = (
        jax.jit(jax.value_and_grad(f, range(4)))(*arguments)
        for f in (lambda *a: loss(*a, budget), dense)
    )
    assert relative_error(found, wanted) < 1e-11


def test_the_backward_pass_holds_no_matrix_either():
    n = 30_000
    gradient = jax.jit(jax.grad(lambda *a: loss(*a, 0), range(4)))
    program = gradient.lower(0.7, np.zeros((n, 2)), 0.1, np.zeros((n, 2))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * n**2 / 50


def test_many_rows_come_in_batches_with_the_same_derivative(monkeypatch):
    X, indices = normal((50, 2)), np.array([3, 41, 7, 3, 20])

    def total(scale):
        K = matrix.kernel_matrix(cgjax.gp.RBF(scale), jnp.asarray(X), jnp.asarray(0.1))
        return jnp.sum(K.rows(indices) * normal((5, 50)))

    wanted = jax.value_and_grad(total)(0.7)
    monkeypatch.setattr(matrix, "_ENTRIES", 100)
    monkeypatch.setattr(matrix, "_BLOCK", 10)
    np.testing.assert_allclose(jax.value_and_grad(total)(0.7), wanted)
