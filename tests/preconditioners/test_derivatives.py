"""A preconditioner's own product has the right derivative, or refuses."""

import jax
import numpy as np
import pytest
from problems import finite_difference, normal, relative_error, spd

import cgjax
from cgjax import preconditioners as P

KEY = jax.random.key(0)
A, E, v = spd(12, 1e3), spd(12, 10, seed=1), normal(12)
LOW_RANK = {
    "nystrom": lambda A: P.nystrom(A, 5, key=KEY),
    "pivoted_cholesky": lambda A: P.pivoted_cholesky(A, 5, key=KEY, noise_variance=0.5),
}
DIFFERENTIABLE = LOW_RANK | {
    "jacobi": P.jacobi,
    "probed jacobi": lambda A: P.jacobi(lambda u: A @ u, like=v, key=KEY),
    "block_jacobi": lambda A: P.block_jacobi(A, 5),
}


@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.slow
def test_products_match_finite_differences(name):
    f = jax.jit(lambda t: DIFFERENTIABLE[name](A + t * E) @ (v + t))
    for mode in (jax.jacfwd, jax.jacrev):
        assert relative_error(mode(f)(0.0), finite_difference(f)) < 1e-6


@pytest.mark.parametrize("name", LOW_RANK)
def test_samples_and_second_derivatives_of_low_rank_factors_are_refused(name):
    with pytest.raises(NotImplementedError, match="`sample` has no derivatives"):
        jax.eval_shape(jax.jacfwd(lambda t: LOW_RANK[name](t * A).sample(KEY)), 1.0)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda t: LOW_RANK[name](t * A) @ v), 1.0)


@pytest.mark.parametrize("build", [P.chebyshev, P.fsai, P.amg])
@pytest.mark.slow
def test_the_others_refuse_but_serve_a_solve_that_is_differentiated(build):
    with pytest.raises(NotImplementedError, match="no derivative in the operator"):
        jax.grad(lambda t: (build(t * A) @ v).sum())(1.0)
    slope = jax.grad(lambda t: cgjax.solve(t * A, v, preconditioner=build(t * A)).x.sum())(1.0)
    assert slope == pytest.approx(-np.linalg.solve(A, v).sum())
