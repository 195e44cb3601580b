import jax
import numpy as np
import pytest
import scipy.sparse.linalg
from problems import normal, spd, with_spectrum

import cgjax

A, b = with_spectrum(np.linspace(0.5, 200, 120)), normal(120)


@pytest.mark.slow
def test_residuals_and_errors_follow_scipys_iterates():
    iterates = [np.zeros(120)]
    scipy.sparse.linalg.cg(A, b, rtol=1e-10, callback=lambda x: iterates.append(x.copy()))
    errors = np.array(iterates[:50]) - np.linalg.solve(A, b)
    true = np.sqrt(np.einsum("ki,ij,kj->k", errors, A, errors))
    sol = cgjax.solve(A, b, history=True)
    norms = sol.history.residual_norms
    np.testing.assert_allclose(norms[:50], np.linalg.norm(errors @ A, axis=1), rtol=1e-5)
    assert norms[sol.num_steps] == sol.residual_norm and np.isnan(norms[sol.num_steps + 1 :]).all()
    np.testing.assert_allclose(sol.history.error_norms[:50], true, rtol=1e-4)
    early = cgjax.solve(A, b, history=True, max_steps=40, on_failure="ignore")
    assert true[40] < early.history.error_norms[40] < 10 * true[40]


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_eigenvalues_are_those_of_the_preconditioned_operator(scale, float32):
    d = np.linspace(1, 3, 120)
    history = cgjax.solve(scale * A, b, preconditioner=np.diag(d), history=True).history
    low, *_, high = np.sort(np.linalg.eigvals(d[:, None] * A).real) * scale
    found = history.min_eigenvalue, history.max_eigenvalue, history.condition_number
    np.testing.assert_allclose(found, [low, high, high / low], rtol=1e-3)


def test_estimates_survive_a_restart_jit_and_vmap():
    def condition(b):
        sol = cgjax.solve(spd(20, 1e6), b, rtol=0, history=True, on_failure="ignore")
        return sol.history.condition_number

    found = jax.jit(jax.vmap(condition))(np.stack([normal(20), np.zeros(20)]))
    np.testing.assert_allclose(found, [1e6, np.nan], rtol=1e-6)


def test_history_and_progress_cost_nothing_when_off():
    def program(**options):
        solve = jax.jit(lambda b: cgjax.solve(A, b, max_steps=776, on_failure="ignore", **options))
        return solve.lower(b).as_text()

    assert "777x" in program(history=True) and "callback" in program(progress=True)
    assert "777x" not in program() and "callback" not in program()
