"""The choice of a method for a root's Jacobian, and the way back to the normal equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import advection, general, normal, relative_error, saddle, scipy_steps, spd

import cgjax
from cgjax.implicit import fixed_point, root

N = 100
b, w = normal(N), normal(N, 1)
ORTHOGONAL = np.linalg.qr(normal((N, N)))[0]
CALLS = []


def tally(v):
    """The identity, which notes each product with the Jacobian or its transpose."""

    def note(_, u):
        jax.debug.callback(lambda: CALLS.append(None))
        return u

    return jax.lax.custom_linear_solve(lambda u: u, v, note, note)


def pullback(J, **options):
    return jax.grad(
        lambda t: root(lambda x: J @ tally(x) - t, jnp.linalg.solve(J, b), **options) @ w
    )(b)


by_default = jax.jit(lambda J: pullback(J, tol=1.0, adjoint={"rtol": 1e-8}))


def products(J):
    CALLS.clear()
    gradient = by_default(J)
    assert relative_error(J.T @ gradient, w) < 1e-8
    jax.effects_barrier()
    return len(CALLS)


def test_the_default_takes_the_products_of_the_right_method():
    J = saddle(80, 20)
    assert 20 < products(J) <= 1.1 * scipy_steps("minres", J, w, None, 1e-8) + 6
    for J in (general(N), advection(10, 30.0)):
        assert 20 < products(J) <= 2.2 * scipy_steps("bicgstab", J.T, w, None, 1e-8) + 6


@pytest.mark.parametrize(
    "J",
    [np.kron(np.eye(N // 2), [[0, 1.0], [-1, 0]]), ORTHOGONAL, np.roll(np.eye(N), 1, 0)],
    ids=["rotation", "orthogonal", "shift"],
)
def test_what_the_normal_equations_solve_at_once_still_converges_soon(J):
    assert products(J) < 300  # Two runs out of patience, where the step limit would take 2,000.


def test_hard_spectra_converge():
    skew = normal((N, N)) - normal((N, N)).T
    for J in (skew + 0.1 * np.eye(N), normal((N, N)), ORTHOGONAL @ spd(N, 30.0)):
        products(J)


@pytest.mark.slow
def test_gmres_solves_what_bicgstab_and_the_normal_equations_cannot():
    """Twenty-five eigenvalues round zero, and singular values spread over five decades."""
    S, limits = spd(N, 500.0), {"rtol": 1e-8, "max_steps": 200}
    J = S @ np.kron(np.eye(N // 25), np.roll(np.eye(25), 1, 0)) @ np.linalg.inv(S)
    for A, method in ((J.T, "bicgstab"), (J.T @ J, "cg")):
        assert not cgjax.solve(A, w, method=method, on_failure="ignore", **limits).converged
    assert relative_error(J.T @ pullback(J, adjoint=limits), w) < 1e-8


@pytest.mark.slow
def test_a_long_plateau_is_not_taken_for_a_stall():
    """BiCGStab needs about n steps to cross it, and the normal equations never get there."""
    n = 600

    def residual(x, t):
        p = jnp.pad(x, 1)
        return 2.02 * x - 1.02 * p[:-2] - p[2:] - t

    J = np.asarray(jax.jacfwd(residual)(np.zeros(n), 0.0))
    x = np.linalg.solve(J, np.ones(n))
    slope = jax.jit(jax.grad(lambda t: root(residual, x, (t,), adjoint={"rtol": 1e-8}).sum()))(1.0)
    assert slope == pytest.approx(x.sum(), rel=1e-6)


@pytest.mark.slow
def test_each_lane_takes_its_own_way():
    Js = np.stack([saddle(80, 20), general(N), ORTHOGONAL])
    for J, gradient in zip(Js, jax.jit(jax.vmap(pullback))(Js), strict=True):
        assert relative_error(J.T @ gradient, w) < 1e-9


@pytest.mark.slow
def test_a_preconditioner_for_the_jacobian_or_for_its_normal_equations():
    J = np.kron(np.diag(np.geomspace(1, 100, N // 2)), [[0.6, 0.8], [-0.8, 0.6]])
    run = jax.jit(lambda M: pullback(J, preconditioner=M, tol=1.0, adjoint={"rtol": 1e-8}))
    for M in (np.linalg.inv(J), np.linalg.inv(J @ J.T)):
        CALLS.clear()
        assert relative_error(J.T @ run(M), w) < 1e-8
        jax.effects_barrier()
        assert len(CALLS) < 20


@pytest.mark.slow
def test_symmetric_may_be_indefinite_but_must_be_true():
    run = jax.jit(lambda J: pullback(J, symmetric=True))
    J = saddle(80, 20)
    assert relative_error(J @ run(J), w) < 1e-9
    with pytest.raises(RuntimeError, match="not symmetric"):
        run(J + np.triu(J)).block_until_ready()


@pytest.mark.slow
def test_a_truncated_solve_that_stalls_falls_back_too():
    run = jax.jit(lambda J: pullback(J, adjoint={"max_steps": 3, "truncate": True}))
    assert relative_error(ORTHOGONAL.T @ run(ORTHOGONAL), w) < 1e-9
    assert 1e-4 < relative_error(general(N).T @ run(general(N)), w) < 0.1


@pytest.mark.slow
def test_a_step_that_is_not_holomorphic():
    W = 0.3 * general(6, dtype=complex)

    def step(z, t):
        return W @ z.conj() + 0.1 * z * z.conj() + t.astype(complex)

    def iterate(t):
        return jax.lax.fori_loop(0, 100, lambda _, z: step(z, t), jnp.zeros(6, complex))

    t = jnp.array(0.2)
    found = jax.grad(lambda u: (fixed_point(step, iterate(t), (u,)) ** 2).imag.sum())(t)
    wanted = jax.grad(lambda u: (iterate(u) ** 2).imag.sum())(t)
    assert relative_error(found, wanted) < 1e-8


@pytest.mark.slow
def test_beyond_the_reach_of_a_whole_gmres_two_methods_take_turns():
    n = 196
    c, orthogonal = normal(n), np.linalg.qr(normal((n, n)))[0]

    @jax.jit
    def gradient(J):
        x = jnp.linalg.solve(J, c)
        options = {"tol": 1.0, "adjoint": {"rtol": 1e-8}}
        return jax.grad(lambda t: root(lambda x: J @ tally(x) - t, x, **options) @ c)(c)

    indefinite, skew = saddle(160, 36), normal((n, n)) - normal((n, n)).T
    for J, most in [
        (indefinite, 1.1 * scipy_steps("minres", indefinite, c, None, 1e-8) + 8),
        *(
            (J, 2.2 * scipy_steps("bicgstab", J.T, c, None, 1e-8) + 8)
            for J in (general(n), advection(14, 30.0))
        ),
        *((J, 300) for J in (orthogonal, np.roll(np.eye(n), 1, 0))),
        *((J, 20 * n) for J in (skew + 0.1 * np.eye(n), normal((n, n)), orthogonal @ spd(n, 30.0))),
    ]:
        CALLS.clear()
        assert relative_error(J.T @ gradient(J), c) < 1e-8
        jax.effects_barrier()
        assert len(CALLS) <= most


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 196])
def test_variables_and_equations_in_any_units(n, float32):
    S, c = 10 ** np.random.default_rng(0).uniform(-3, 3, n), normal(n)
    gradient = jax.jit(jax.grad(lambda t, J: root(lambda x: J @ x - t, 0 * c) @ c))
    for J, left in [(general(n), 1 / S), (general(n), S), (saddle(n - 20, 20), S)]:
        found = gradient(0 * c, left[:, None] * J * S)
        assert relative_error(left * found, np.linalg.solve(J.T, c / S)) < 1e-2


@pytest.mark.slow
def test_eigenvalues_all_round_zero_in_float32(float32):
    c = normal(150)
    gradient = jax.jit(jax.grad(lambda t, J: root(lambda x: J @ x - t, 0 * c) @ c))
    for seed in range(3):
        J = normal((150, 150), seed, np.float32)
        assert relative_error(gradient(0 * c, J), np.linalg.solve(np.float64(J.T), c)) < 1e-3
