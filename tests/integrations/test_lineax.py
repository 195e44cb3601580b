import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import normal, relative_error, spd

import cgjax
from cgjax.integrations.lineax import CG, MINRES, BiCGStab

N = 6
b = jnp.asarray(normal(N))
SOLVERS = [CG(), MINRES(), BiCGStab()]
each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)


def suited(solver, seed=0, dtype=float):
    """A matrix that is no tamer than the solver needs."""
    G = normal((N, N), seed) + (1j * normal((N, N), seed + 1) if dtype is complex else 0)
    Q = np.linalg.qr(G)[0]
    signs = (-1) ** np.arange(N) if isinstance(solver, MINRES) else 1
    A = Q * (signs * np.linspace(1, 9, N)) @ Q.conj().T
    return jnp.asarray(A + G / 3 if isinstance(solver, BiCGStab) else A)


def solved(A, b, solver, **options):
    return lx.linear_solve(lx.MatrixLinearOperator(jnp.asarray(A)), b, solver, **options)


@pytest.mark.slow
def test_importing_cgjax_imports_no_other_library_until_it_is_named():
    code = """
import sys, cgjax
others = {"cgjax.integrations", "lineax", "optimistix", "diffrax", "numpyro", "gpjax", "tinygp"}
assert not others & set(sys.modules)
assert not hasattr(cgjax, "integration") and not hasattr(cgjax.integrations, "jaxopt")
cgjax.integrations.lineax.CG()
assert "optimistix" not in sys.modules
sys.modules["optimistix"] = None
try:
    cgjax.integrations.optimistix
except ImportError as error:
    print(error)
"""
    assert "pip install optimistix" in subprocess.check_output(
        [sys.executable, "-c", code], text=True
    )


@each_solver
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), power=st.integers(-20, 20))
def test_it_matches_a_dense_solve(solver, seed, power):
    A = 10.0**power * suited(solver, seed)
    sol = solved(A, b, solver)
    assert relative_error(sol.value, np.linalg.solve(A, b)) < 1e-8
    assert sol.stats["status"] == cgjax.Status.CONVERGED and 0 < sol.stats["num_steps"] <= 2 * N


@each_solver
@pytest.mark.parametrize("dtype", [float, pytest.param(complex, marks=pytest.mark.slow)])
def test_a_gradient_with_a_preconditioner(solver, dtype):
    A, c = suited(solver, dtype=dtype), b.astype(dtype)
    # The exact inverse, which leaves one step only if it is transposed as A is.
    exact = not isinstance(solver, MINRES)
    M = lx.MatrixLinearOperator(jnp.linalg.inv(A if exact else suited(CG(), 1, dtype)))
    solver = type(solver)(max_steps=2) if exact else solver

    def gradient(solve):
        return jax.grad(lambda A, c: jnp.sin(solve(A, c)).real.sum(), (0, 1))(A, c)

    found = gradient(lambda A, c: solved(A, c, solver, options={"preconditioner": M}).value)
    assert max(map(relative_error, found, gradient(jnp.linalg.solve))) < 1e-8


@each_solver
@pytest.mark.slow
def test_second_derivatives_in_every_order_of_modes(solver):
    A, E = suited(solver), jnp.asarray(normal((N, N), 5))

    def ours(t):
        operator = lx.FunctionLinearOperator(lambda v: (A + t[0] * E) @ v, b)
        return jnp.sum(lx.linear_solve(operator, jnp.cos(t[1] + b), solver).value ** 3)

    def dense(t):
        return jnp.sum(jnp.linalg.solve(A + t[0] * E, jnp.cos(t[1] + b)) ** 3)

    t = jnp.zeros(2)
    for outer, inner in [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), 2 * [jax.jacfwd]]:
        assert relative_error(jax.jit(outer(inner(ours)))(t), jax.hessian(dense)(t)) < 1e-7


@pytest.mark.slow
def test_each_verdict_has_its_result():
    def result(A, b, solver):
        return solved(A, b, solver, throw=False).result

    A = spd(N, 100)
    assert result(A, b, CG(max_steps=1)) == lx.RESULTS.max_steps_reached
    assert result(A, b, CG(rtol=1e-30)) == lx.RESULTS.stagnation
    assert result(A, b.at[0].set(jnp.nan), CG()) == lx.RESULTS.nonfinite_input
    assert result(A * np.nan, b, CG()) == lx.RESULTS.singular
    sol = solved(-A, b, CG(), throw=False)
    assert sol.result == lx.RESULTS.breakdown
    assert sol.stats["status"] == cgjax.Status.NOT_POSITIVE_DEFINITE
    with pytest.raises(eqx.EquinoxRuntimeError, match="breakdown"):
        solved(-A, b, CG())


def test_lanes_have_their_own_results():
    A = jnp.stack([spd(N, 10), -spd(N, 10)])
    sol = jax.vmap(lambda A: solved(A, b, CG(), throw=False))(A)
    assert (sol.result == lx.RESULTS.successful).tolist() == [True, False]


@pytest.mark.slow
def test_our_preconditioners_a_guess_and_the_negative_tag():
    A = jnp.diag(10.0 ** jnp.arange(N, dtype=float))
    options = {"preconditioner": cgjax.preconditioners.jacobi(A)}
    assert solved(A, b, CG(), options=options).stats["num_steps"] == 1
    assert solved(A, b, CG(), options={"y0": b / jnp.diag(A)}).stats["num_steps"] == 0
    negative = lx.MatrixLinearOperator(-A, lx.negative_semidefinite_tag)
    assert relative_error(lx.linear_solve(negative, b, CG()).value, -b / jnp.diag(A)) < 1e-6


HIDING = {
    "jit": lambda A: jax.jit(lambda v: A @ v),
    "jit in a loop": lambda A: (
        lambda v: jax.lax.fori_loop(0, 1, lambda _, u: jax.jit(lambda u: A @ u)(u), v)
    ),
    "callback": lambda A: lambda v: jax.pure_callback(lambda u: np.asarray(A) @ u, b, v),
}


@pytest.mark.parametrize("name", HIDING)
def test_one_jit_of_compute_tells_operators_apart_by_their_hidden_arrays(name):
    compute = eqx.filter_jit(lambda state: CG().compute(state, b, {})[0])
    for c in (1.0, 2.0):
        operator = lx.FunctionLinearOperator(HIDING[name](c * jnp.eye(N)), b, lx.symmetric_tag)
        state = CG().init(operator, {})
        assert relative_error(compute(state), b / c) < 1e-12
        assert jax.tree.structure(state) == jax.tree.structure(CG().init(operator, {}))


def test_a_state_is_of_its_own_operator():
    def operator(c):
        return lx.FunctionLinearOperator(lambda v: {"u": c * v["u"]}, {"u": b})

    def structure(c):
        return jax.tree.structure(CG().init(operator(c), {}))

    assert structure(2.0) == structure(2.0) != structure(4.0)
    for c in (2.0, 4.0):
        state = jax.lax.stop_gradient(CG().init(operator(c), {}))
        x = lx.linear_solve(operator(c), {"u": b}, CG(), state=state).value
        assert relative_error(x["u"], b / c) < 1e-12


@pytest.mark.slow
def test_conj_and_transpose_are_those_of_the_operator():
    A, c, solver = suited(BiCGStab(), dtype=complex), b.astype(complex), BiCGStab()
    options = {"preconditioner": lx.MatrixLinearOperator(jnp.linalg.inv(A))}
    state = solver.init(lx.MatrixLinearOperator(A), options)
    state, options = solver.conj(*solver.transpose(state, options))
    x, _, stats = solver.compute(state, c, options)
    assert relative_error(x, np.linalg.solve(A.conj().T, c)) < 1e-9 and stats["num_steps"] == 1


class OnHost(lx.AbstractLinearOperator):
    """JAX cannot transpose its product."""

    matrix: jax.Array

    def mv(self, v):
        return jax.pure_callback(np.matmul, v, self.matrix, v, vmap_method="sequential")

    def as_matrix(self):
        return self.matrix

    def transpose(self):
        return OnHost(self.matrix.T)

    def in_structure(self):
        return jax.eval_shape(lambda: self.matrix[0])

    out_structure = in_structure


for has in (lx.is_symmetric, lx.is_positive_semidefinite, lx.is_negative_semidefinite):
    has.register(OnHost)(lambda _: False)
lx.linearise.register(OnHost)(lambda operator: operator)


@pytest.mark.slow
def test_an_operator_that_only_it_can_transpose():
    A = suited(BiCGStab())
    gradient = jax.grad(lambda b: lx.linear_solve(OnHost(A), b, BiCGStab()).value.sum())(b)
    assert relative_error(gradient, np.linalg.solve(A.T, np.ones(N))) < 1e-8


def test_bad_arguments():
    with pytest.raises(ValueError, match="`rtol`"):
        CG(rtol=-1.0)
    with pytest.raises(ValueError, match="must have the shape of its input"):
        solved(np.ones((N, 2)), b, CG())


@each_solver
@pytest.mark.parametrize("finder", [optx.Newton, optx.Chord])
@pytest.mark.slow
def test_in_a_root_finder_of_optimistix(solver, finder):
    A = suited(solver)

    def total(t, solver):
        newton = finder(1e-9, 1e-9, linear_solver=solver)
        adjoint = optx.ImplicitAdjoint(solver)
        y = optx.root_find(
            lambda y, t: A @ y + jnp.tanh(y) / 4 - t, newton, 0 * b, t, adjoint=adjoint
        )
        return y.value.sum()

    found, wanted = (jax.value_and_grad(total)(b, s) for s in (solver, lx.LU()))
    assert max(map(relative_error, found, wanted)) < 1e-7


@each_solver
@pytest.mark.slow
def test_in_an_implicit_stepper_of_diffrax(solver):
    diffrax = pytest.importorskip("diffrax")
    A = jnp.asarray(spd(N, 1000))
    values, V = np.linalg.eigh(A)

    def end(rate):
        finder = diffrax.VeryChord(1e-8, 1e-8, linear_solver=solver)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * A @ y),
            diffrax.Kvaerno3(root_finder=finder),
            *(0.0, 1.0, 0.01, b, rate),
            stepsize_controller=diffrax.PIDController(1e-7, 1e-7),
        ).ys[0, 0]

    value, slope = jax.value_and_grad(end)(rate := 1 / values[0])
    modes = V[0] * np.exp(-rate * values) * (V.T @ np.asarray(b))
    assert value == pytest.approx(modes.sum(), rel=1e-4)
    assert slope == pytest.approx(-values @ modes, rel=1e-3)


def test_no_tolerance_means_so_many_steps_as_it_does_in_lineax():
    A = lx.MatrixLinearOperator(suited(CG()), lx.positive_semidefinite_tag)
    ours, theirs = (lx.linear_solve(A, b, kind(0, 0, max_steps=3)) for kind in (CG, lx.CG))
    assert ours.result == lx.RESULTS.successful and relative_error(ours.value, theirs.value) < 1e-9
    assert [ours.stats[name] for name in theirs.stats] == [3, 3]
    for solver in (CG(0, 0, max_steps=99), MINRES(0, 0, max_steps=3), BiCGStab(0, 0, max_steps=2)):
        assert lx.linear_solve(A, b, solver).result == lx.RESULTS.successful
    broken = solved(suited(MINRES()), b, CG(0, 0, max_steps=N), throw=False)
    assert broken.result == lx.RESULTS.breakdown
