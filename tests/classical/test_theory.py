"""The theory of CG, as properties of random quadratics."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, relative_error, spd, with_spectrum

import cgjax
from cgjax import Status, classical
from cgjax.classical import Quadratic

N = 6
seeds = given(seed=st.integers(0, 10**6))


def problem(seed, condition=10.0):
    return Quadratic(spd(N, condition, seed), normal(N, seed)), normal(N, seed + 1)


def unpack(path):
    X = np.asarray(path.iterates[: path.num_steps + 1])
    return (
        X,
        X @ np.asarray(path.f.A) - np.asarray(path.f.b),
        np.asarray(path.directions[: path.num_steps]),
    )


def cosines(U, V, A=None):
    A = np.eye(N) if A is None else np.asarray(A)
    U, V = (W / np.sqrt(np.sum(W @ A * W, axis=1, keepdims=True)) for W in (U, V))
    return U @ A @ V.T


@pytest.mark.parametrize("full", [False, True])
@seeds
def test_cg(full, seed):
    f, x0 = problem(seed)
    X, G, D = unpack(classical.conjugate_gradient(f, x0, full=full))
    A, G = np.asarray(f.A), G[:-1]
    assert len(D) == N == np.linalg.matrix_rank(D)
    np.testing.assert_allclose(cosines(D, D, A), np.eye(N), atol=1e-7)
    np.testing.assert_allclose(cosines(G, G), np.eye(N), atol=1e-7)
    np.testing.assert_allclose(np.tril(cosines(G, D), -1), 0, atol=1e-7)
    for k in range(1, N):
        best = x0 - np.linalg.solve(D[:k] @ A @ D[:k].T, D[:k] @ G[0]) @ D[:k]
        np.testing.assert_allclose(X[k], best, atol=1e-9)
        g, old, d = G[k], G[k - 1], D[k - 1]
        beta = g @ A @ d / (d @ A @ d)
        np.testing.assert_allclose(
            [g @ g / (old @ old), g @ (g - old) / (d @ (g - old))], beta, rtol=1e-6
        )
        assert relative_error(D[k], beta * d - g) < 1e-7


@given(seed=st.integers(0, 10**6), distinct=st.integers(1, N))
def test_cg_takes_as_many_steps_as_there_are_distinct_eigenvalues(seed, distinct):
    f = Quadratic(with_spectrum(1.0 + np.arange(N) % distinct, seed), normal(N, seed))
    assert classical.conjugate_gradient(f).num_steps == distinct


def test_only_full_conjugation_ends_in_n_steps_under_rounding():
    f = Quadratic(spd(30, 1e6), normal(30))
    full, plain = (classical.conjugate_gradient(f, full=full, rtol=1e-8) for full in (True, False))
    assert full.num_steps <= 30 < plain.num_steps / 2
    assert relative_error(full.x, np.linalg.solve(f.A, f.b)) < 1e-7


@seeds
def test_steepest_descent(seed):
    f, x0 = problem(seed)
    _, G, _ = unpack(classical.steepest_descent(f, x0))
    np.testing.assert_allclose(np.diag(cosines(G[:20], G[1:21])), 0, atol=1e-6)
    eigenvector = np.linalg.eigh(f.A)[1][:, seed % N]
    assert classical.steepest_descent(f, f.minimiser + eigenvector).num_steps == 1


@given(seed=st.integers(0, 10**6), kappa=st.floats(1.01, 50))
def test_both_bounds_hold_and_predict_their_steps(seed, kappa):
    f, x0 = problem(seed, kappa)
    for method, bound, steps in [
        (
            classical.steepest_descent,
            classical.steepest_descent_bound,
            classical.steepest_descent_steps,
        ),
        (classical.conjugate_gradient, classical.cg_bound, classical.cg_steps),
    ]:
        E = np.asarray(method(f, x0).iterates) - np.linalg.solve(f.A, f.b)
        errors, bounds = (
            np.sqrt(np.sum(E @ np.asarray(f.A) * E, axis=1)),
            bound(kappa, np.arange(1001)),
        )
        assert not (errors > bounds * errors[0] + 1e-13).any()
        assert int(steps(kappa, 1e-6)) == np.argmax(bounds <= 1e-6)


def test_steepest_descents_bound_is_sharp():
    X, _, _ = unpack(classical.steepest_descent(Quadratic(np.diag([1, 9]), [0, 0]), [9, 1]))
    np.testing.assert_allclose(X[:9, 0] / 9, classical.steepest_descent_bound(9, np.arange(9)))


def test_the_example_in_the_plane():
    f = Quadratic([[1, -0.5], [-0.5, 1]], [0, 0])
    cg, steepest = classical.conjugate_gradient(f, [8, 3]), classical.steepest_descent(f, [8, 3])
    first = np.array([8, 3]) - 43.25 / 49.75 * np.array([6.5, -1])
    np.testing.assert_allclose([cg.iterates[1], steepest.iterates[1]], [first, first])
    assert cg.num_steps == 2 and abs(cg.iterates[2]).max() < 1e-14


@seeds
def test_any_conjugate_basis_solves_by_steps_or_at_once(seed):
    f, x0 = problem(seed)
    vectors = normal((N, N), seed + 2)
    D = np.asarray(classical.gram_schmidt(f, vectors).directions)
    np.testing.assert_allclose(cosines(D, D, f.A), np.eye(N), atol=1e-10)
    np.testing.assert_allclose(D[1], vectors[1] - f.project(vectors[1], vectors[0]), atol=1e-12)
    for basis in (D, np.linalg.eigh(f.A)[1].T):
        for path in (classical.conjugate_directions(f, basis, x0), classical.expand(f, basis)):
            assert relative_error(path.x, np.linalg.solve(f.A, f.b)) < 1e-9


def test_dependent_vectors_and_sets_that_are_not_conjugate_are_reported():
    f, _ = problem(0)
    u, v, w = normal((3, N))
    with pytest.raises(cgjax.ConvergenceError, match=r"rows \[2, 4\] depend") as caught:
        classical.gram_schmidt(f, [u, v, u - 3 * v, w, 0 * u])
    assert caught.value.result.directions.any(axis=1).tolist() == [True, True, False, True, False]
    for method in (classical.conjugate_directions, classical.expand):
        assert not method(f, np.eye(N), on_failure="ignore").converged


def test_a_sweep_of_coordinate_descent_is_gauss_seidel():
    f, x0 = problem(0)
    sweep = scipy.linalg.solve_triangular(np.tril(f.A), f.b - np.triu(f.A, 1) @ x0, lower=True)
    np.testing.assert_allclose(classical.coordinate_descent(f, x0).iterates[N], sweep)


def test_gradient_descent():
    f, x0 = problem(0)
    X, G, _ = unpack(classical.gradient_descent(f, x0, rate=0.1))
    np.testing.assert_allclose(X[1:], X[:-1] - 0.1 * G[:-1], atol=1e-12)
    assert (
        classical.gradient_descent(f, x0, rate=0.21, on_failure="ignore").status == Status.UNBOUNDED
    )
    path = classical.gradient_descent(f, x0, rate=8.0, backtrack=True, ftol=1e-4)
    X, G, _ = unpack(path)
    falls, rates = -np.diff([f(x) for x in X]), -np.diff(X[:, 0]) / G[:-1, 0]
    assert path.status == Status.SMALL_DECREASE and falls[-1] <= 1e-4 < falls[:-1].min()
    assert (falls >= rates * np.sum(G[:-1] ** 2, axis=1) / 4).all()
    np.testing.assert_allclose(np.log2(rates), np.log2(rates).round(), atol=1e-8)


def test_jit_vmap_and_faults(float32):
    run = jax.jit(
        jax.vmap(lambda A: classical.conjugate_gradient(Quadratic(A, [1, 1]), on_failure="ignore"))
    )
    A = np.array([[2, 0.5], [0.5, 1]])
    path = run(np.stack([A, 1e-20 * A, -A, np.nan * A]))
    assert path.status.tolist() == [0, 0, Status.NOT_POSITIVE_DEFINITE, Status.NON_FINITE]


def test_both_forms_of_a_quadratic():
    B, b, x = spd(N) + np.eye(N, k=1), normal(N), normal(N, 1)
    assert Quadratic(B, b, 2)(x) == pytest.approx(x @ B @ x / 2 - b @ x + 2)
    f = Quadratic.from_form(B, b, 2)
    assert f(x) == pytest.approx(x @ B @ x + b @ x + 2) and f.norm(x) == pytest.approx(
        (2 * x @ B @ x) ** 0.5
    )
    np.testing.assert_allclose((B + B.T) @ f.minimiser, -b)
    with pytest.raises(ValueError, match="`x0` must have the shape"):
        classical.steepest_descent(f, np.ones(2))
