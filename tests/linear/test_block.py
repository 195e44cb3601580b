import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import counted, normal, relative_error, spd

import cgjax
from cgjax import Status

A = spd()


def test_each_column_has_its_own_verdict_and_all_share_each_product():
    b = normal(20)
    B = np.stack([b, 0 * b, b, np.linalg.eigh(A)[1][:, 3], 1e-200 * b, np.nan * b], axis=1)
    product, calls = counted(lambda v: A @ v)
    sol = cgjax.solve_block(product, B, rtol=1e-10, on_failure="ignore")
    jax.effects_barrier()
    assert sol.status.tolist() == [Status.CONVERGED] * 5 + [Status.NON_FINITE]
    assert sol.num_steps[1:4].tolist() == [0, sol.num_steps[0], 1]
    assert len(calls) <= sol.num_steps.max() + 2 and "index [5]" in sol.message
    np.testing.assert_allclose(sol.x[:, :5], np.linalg.solve(A, B[:, :5]), rtol=1e-6)


@pytest.mark.slow
def test_gradients_match_a_dense_solve():
    def gradient(solve):
        return jax.jit(jax.grad(lambda A, B: jnp.sin(solve(A, B)).sum(), (0, 1)))(
            A, normal((20, 3))
        )

    M = cgjax.preconditioners.jacobi(A)
    found = gradient(lambda A, B: cgjax.solve_block(A, B, preconditioner=M, rtol=1e-11).x)
    assert relative_error(found, gradient(jnp.linalg.solve)) < 1e-8


def test_one_vector_is_refused():
    with pytest.raises(ValueError, match="use `solve`"):
        cgjax.solve_block(A, np.ones(20))
