import jax
import numpy as np
import pytest
from problems import normal, relative_error, with_spectrum

import cgjax
from cgjax.preconditioners import nystrom, pivoted_cholesky

KEY = jax.random.key(0)


@pytest.mark.parametrize("build", [nystrom, pivoted_cholesky])
def test_inverse_logdet_and_sampler_describe_one_matrix_that_speeds_up_cg(build):
    A, b = with_spectrum(1e-2 + 1e3 * 0.7 ** np.arange(100)), normal(100)
    M = build(A, 40, key=KEY)
    P = np.linalg.inv(M @ np.eye(100))
    assert relative_error(P, P.T) < 1e-9 and np.linalg.eigvalsh(P)[0] > 0
    assert M.logdet() == pytest.approx(np.linalg.slogdet(P)[1])
    draws = jax.jit(jax.vmap(M.sample))(jax.random.split(KEY, 4000))
    white = np.linalg.solve(np.linalg.cholesky(P), draws.T)
    assert abs(np.cov(white) - np.eye(100)).max() < 0.1
    steps = [cgjax.solve(A, b, preconditioner=M, rtol=1e-8).num_steps for M in (M, None)]
    assert 4 * steps[0] < steps[1]


@pytest.mark.parametrize("build", [nystrom, pivoted_cholesky])
def test_a_rank_above_the_matrixs_own_gives_its_inverse(build):
    U = normal((80, 3))
    U[40:] = U[:40]
    A = U @ U.T + 0.5 * np.eye(80)
    M = build(A, 1000, key=KEY, noise_variance=0.5)
    assert relative_error(M @ A, np.eye(80)) < 1e-8
