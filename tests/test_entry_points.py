"""Properties that every entry point must have.

Each entry below finds x = A⁻¹b, or a number that follows from A and b, in its own way.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from problems import finite_difference, normal, relative_error, spd

import cgjax
from cgjax import classical, gp, implicit, operators, preconditioners
from cgjax._jax.jaxprs import equations

KEY, N = jax.random.key(0), 5


@Partial
def energy(x, A, b):
    return jnp.sum(x * (jnp.sum(A * x[None], axis=1) / 2 - b))


@Partial
def residual(x, A, b):
    return jnp.sum(A * x[None], axis=1) - b


def arrays(*values):
    return tuple(u if isinstance(u, jax.Array) else np.asarray(u, float) for u in values)


def known(A, b):
    return jnp.linalg.solve(*jax.lax.stop_gradient(arrays(A, b)))


def by_optax(A, b):
    opt, (A, b) = cgjax.nonlinear_cg(memory=N), arrays(A, b)
    return optax_loop(opt, A, b, opt.init(0 * b))


@jax.jit(static_argnums=0)
def optax_loop(opt, A, b, state):
    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(energy)(x, A, b)
        extra = {"value": value, "grad": grad, "value_fn": energy, "A": A, "b": b}
        updates, state = opt.update(grad, state, x, **extra)
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, 60, step, (0 * b, state))[0]


def by_steps(A, b):
    state = cgjax.init(A, b)
    for _ in range(N + 2):
        state = cgjax.step(A, state)
    return state.x


@Partial
def by_jacobi(x, A, b):
    return x - residual(x, A, b) / jnp.trace(A)


def by_eigenpairs(A, b):
    eig = cgjax.eigenpairs(A, N, key=KEY)
    weights = jnp.sum(eig.vectors * arrays(b)[0][None], axis=1) / eig.values
    return jnp.sum(weights[:, None] * eig.vectors, axis=0)


def preconditioned(build):
    return lambda A, b: cgjax.solve(A, b, preconditioner=build(A)).x


def zeros(b):
    return [0] * len(b) if isinstance(b, list) else 0 * b


SOLVERS = {
    "solve": lambda A, b: cgjax.solve(A, b, history=True).x,
    "solve_block": lambda A, b: cgjax.solve_block(A, arrays(b)[0][:, None]).x[:, 0],
    "cg": lambda A, b: cgjax.cg(A, b, tol=1e-11)[0],
    "steps": by_steps,
    "least_squares": lambda A, b: cgjax.least_squares(A, b, history=True).x,
    "steihaug": lambda A, b: cgjax.steihaug(A, b, 1e30).x,
    "symmetrized": lambda A, b: cgjax.solve(operators.symmetrized(A), b).x,
    "jacobi": preconditioned(preconditioners.jacobi),
    "block_jacobi": preconditioned(preconditioners.block_jacobi),
    "chebyshev": preconditioned(preconditioners.chebyshev),
    "nystrom": preconditioned(lambda A: preconditioners.nystrom(A, 3, key=KEY)),
    "pivoted_cholesky": preconditioned(lambda A: preconditioners.pivoted_cholesky(A, 3, key=KEY)),
    "minimize": lambda A, b: cgjax.minimize(energy, zeros(b), arrays(A, b), history=True).x,
    "newton-cg": lambda A, b: cgjax.minimize(energy, zeros(b), arrays(A, b), method="newton-cg").x,
    "argmin": lambda A, b: implicit.argmin(energy, known(A, b), arrays(A, b)),
    "root": lambda A, b: implicit.root(residual, known(A, b), arrays(A, b)),
    "gmres": lambda A, b: cgjax.solve(A, b, method="gmres").x,
    "newton-krylov": lambda A, b: cgjax.root(residual, zeros(b), arrays(A, b)).x,
    "anderson": lambda A, b: cgjax.fixed_point(by_jacobi, zeros(b), arrays(A, b)).x,
    "squares": lambda A, b: cgjax.nonlinear_least_squares(residual, zeros(b), arrays(A, b)).x,
    "eigenpairs": by_eigenpairs,
    "classical": lambda A, b: classical.conjugate_gradient(classical.Quadratic(A, b)).x,
}
OTHERS = {
    "optax": by_optax,
    "hessian": lambda A, b: operators.hessian(energy, b, (A, b)) @ b,
    "gauss_newton": lambda A, b: operators.gauss_newton(residual, b, (A, b)) @ b,
    "fixed_point": lambda A, b: implicit.fixed_point(lambda x: x - residual(x, A, b), known(A, b)),
    "logdet": lambda A, b: cgjax.logdet(A, key=KEY).value,
    "gaussian_logpdf": lambda A, b: gp.gaussian_logpdf(A, b, key=KEY).value,
    "likelihood": lambda A, b: gp.log_marginal_likelihood(gp.Matern32(), A, b, 0.1, key=KEY).value,
    "neighbors": lambda A, b: (
        gp.log_marginal_likelihood(gp.Matern32(), A, b, 0.1, key=KEY, method="cg").value
    ),
    "predict": lambda A, b: gp.condition(gp.RBF() + gp.Linear(), A, b, 0.1, key=KEY).predict(A)[1],
    "sample": lambda A, b: gp.condition(gp.Periodic(), A, b, 0.1, key=KEY).sample(A / 2, key=KEY),
    "fit": lambda A, b: gp.fit(gp.RBF(), A, b, 0.1, key=KEY, num_steps=30).predict_mean(A),
}
A, b = spd(N, 10), normal(N)


@pytest.mark.parametrize("name", SOLVERS)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), p=st.integers(-12, 12), q=st.integers(-12, 12))
@pytest.mark.slow
def test_units_and_a_permutation_change_only_what_they_must(name, seed, p, q):
    A, b, order = spd(N, 10, seed), normal(N, seed), np.random.default_rng(seed).permutation(N)
    x = SOLVERS[name](3.0**p * A[order][:, order], 3.0**q * b[order])
    assert relative_error(3.0 ** (p - q) * x, np.linalg.solve(A, b)[order]) < 1e-4


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow
def test_any_container_and_integers_beyond_32_bits(name, float32):
    A, b = (3e9 * (np.eye(N) + 0.125)).astype(np.int64), 10**9 * np.arange(N)
    for inputs in [(A, b), (A.tolist(), b.tolist()), (pd.DataFrame(A), pd.Series(b))]:
        assert relative_error(SOLVERS[name](*inputs), np.linalg.solve(A, b)) < 1e-3


def test_integers_beyond_32_bits_in_sparse_matrices_and_in_args(float32):
    S = scipy.sparse.diags_array(np.array([3 * 10**9, 10**9]), dtype=np.int64).tocsr()
    for M in (None, preconditioners.fsai(S)):
        np.testing.assert_allclose(cgjax.solve(S, [3e9, 1e9], preconditioner=M).x, 1, rtol=1e-5)
    sol = cgjax.minimize(lambda x, t: (x - t.astype(float)) ** 2, 1e9, np.array(3 * 10**9))
    assert sol.x == pytest.approx(3e9)


def test_a_masked_entry_is_not_read_as_its_filler():
    with pytest.raises(cgjax.ConvergenceError, match="non-finite"):
        cgjax.solve(np.eye(2), np.ma.array([1.0, 2.0], mask=[False, True]))


def test_a_partial_of_an_object_is_read_afresh():
    class Scaling:
        def __call__(self, v):
            return self.factor * v

    thing = Scaling()
    for A in (Partial(thing), Partial(thing.__call__), Partial(Scaling.__call__, thing)):
        for thing.factor in (2.0, 4.0):  # noqa: B020
            assert cgjax.solve(A, [1.0]).x[0] == 1 / thing.factor


STOCHASTIC = {"logdet", "gaussian_logpdf"}


@pytest.mark.parametrize("name", sorted({*SOLVERS, *OTHERS} - STOCHASTIC - {"optax"}))
@pytest.mark.slow
def test_derivatives_match_finite_differences_or_refuse(name):
    entry, E = (SOLVERS | OTHERS)[name], spd(N, 3, seed=1)
    f = jax.jit(lambda t: jax.jvp(lambda t: entry(A + t * E, b + t), (t,), (1.0,)))
    if name in ("steihaug", "fit"):
        with pytest.raises(NotImplementedError, match="has no derivatives"):
            f(0.0)
    else:
        assert relative_error(f(0.0)[1], finite_difference(f, h=1e-4)[0]) < 1e-3


@pytest.mark.parametrize("name", [*SOLVERS, *OTHERS])
@pytest.mark.slow
def test_no_nan_and_full_precision_products(name):
    entry = (SOLVERS | OTHERS)[name]
    with jax.debug_nans():
        assert np.isfinite(entry(A, b)).all()

    def total(A, b):
        return entry(A, b).sum()

    plain = name in ("classical", "optax", "steihaug", "fit")
    program = jax.make_jaxpr(total if plain else jax.grad(total, (0, 1)))(A, b)
    for equation in equations(program.jaxpr):
        if equation.primitive.name == "dot_general":
            assert set(equation.params["precision"] or [None]) == {jax.lax.Precision.HIGHEST}


@pytest.mark.slow
def test_no_nan_in_what_is_only_set_up_or_recorded():
    with jax.debug_nans():
        assert cgjax.check_operator(A)
        opt = cgjax.nonlinear_cg()
        extra = {"value": energy(b, A, b), "grad": A @ b - b, "value_fn": energy, "A": A, "b": b}
        assert np.isfinite(opt.update(A @ b - b, opt.init(b), b, **extra)[0]).all()
        history = jax.jit(lambda b: cgjax.solve(A, b, history=True))(b).history
        assert history.condition_number == pytest.approx(10) and history.residual_norms[0] > 0
        for build in (preconditioners.fsai, preconditioners.amg):
            assert cgjax.solve(A, b, preconditioner=build(A)).converged
