"""A second call that differs only in an array that an inner `jit` captures gets its own answer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
import pytest

import cgjax
from cgjax import gp, implicit, operators, preconditioners
from cgjax.integrations.lineax import CG, MINRES, BiCGStab
from cgjax.integrations.optimistix import NonlinearCG

KEY, N = jax.random.key(0), 4
b = np.ones(N)


def energy(A):
    return lambda x, *_: x @ (A(x) / 2 - b)


def by_steps(A):
    return cgjax.step(A, cgjax.init(A, b)).x


def by_optax(A):
    opt, x = cgjax.nonlinear_cg(), jnp.zeros(N)
    extra = {"value": 0.0, "grad": -b, "value_fn": energy(A)}
    return optax.apply_updates(x, opt.update(-b, opt.init(x), x, **extra)[0])


def cycle(A):
    """It is no exact inverse, but it scales as one."""
    return preconditioners.multigrid(A, like=b) @ b


def by_lineax(solver):
    compute = eqx.filter_jit(lambda state: solver.compute(state, jnp.asarray(b), {})[0])
    return lambda A: compute(solver.init(lineax.FunctionLinearOperator(A, jnp.asarray(b)), {}))


def slope(rule):
    """Of x in t, where Ax = t·b."""
    return lambda A: jax.jvp(lambda t: rule(A, t, jnp.zeros(N)), (0.0,), (1.0,))[1]


def white(A):
    """A kernel whose matrix on distinct points is A."""
    return lambda x, z: jnp.where(x[0] == z[0], A(b)[0], 0)


def from_density(value):
    """With y = 0."""
    return 2 * np.pi * jnp.exp(2 * value / N)


T = np.arange(N) * 1.0
# With A = c·I, each gives 1/c.
ENTRIES = {
    "solve": lambda A: cgjax.solve(A, b).x,
    "solve_block": lambda A: cgjax.solve_block(A, b[:, None]).x,
    "cg": lambda A: cgjax.cg(A, b)[0],
    "steps": by_steps,
    "least_squares": lambda A: cgjax.least_squares(A, b).x,
    "steihaug": lambda A: cgjax.steihaug(A, b, 1e9).x,
    "logdet": lambda A: jnp.exp(-cgjax.logdet(A, key=KEY, like=b).value / N),
    "symmetrized": lambda A: cgjax.solve(operators.symmetrized(A, like=b), b).x,
    "hessian": lambda A: 1 / operators.hessian(energy(A), b)(b),
    "gauss_newton": lambda A: operators.gauss_newton(A, b)(b) ** -0.5,
    "jacobi": lambda A: preconditioners.jacobi(A, like=b, key=KEY)(b),
    "multigrid": lambda A: cycle(A) / cycle(lambda v: v),
    "minimize": lambda A: cgjax.minimize(energy(A), 0 * b).x,
    "gmres": lambda A: cgjax.solve(A, b, method="gmres").x,
    "eigenpairs": lambda A: 1 / cgjax.eigenpairs(A, key=KEY, like=b).values,
    "newton-krylov": lambda A: cgjax.root(lambda x: A(x) - b, 0 * b).x,
    "anderson": lambda A: cgjax.fixed_point(lambda x: x - (A(x) - b) / 3, 0 * b).x,
    "optax": by_optax,
    "levenberg-marquardt": lambda A: cgjax.nonlinear_least_squares(lambda x: A(x) - b, 0 * b).x,
    "argmin": slope(lambda A, t, x: implicit.argmin(lambda x: x @ (A(x) / 2 - t * b), x)),
    "root": slope(lambda A, t, x: implicit.root(lambda x: A(x) - t * b, x)),
    "fixed_point": slope(lambda A, t, x: implicit.fixed_point(lambda x: x - A(x) + t * b, x)),
    "hypergradient": lambda A: (
        implicit.hypergradient(lambda x, t: x @ (A(x) / 2 - t), lambda x, t: x[0], 0 * b, 0.0).grad
    ),
    "gaussian_logpdf": lambda A: from_density(gp.gaussian_logpdf(A, 0 * b, key=KEY).value),
    "likelihood": lambda A: from_density(
        gp.log_marginal_likelihood(white(A), T, 0 * b, 0.0, key=KEY).value
    ),
    "condition": lambda A: 1 / gp.condition(white(A), T, b, 0.1, key=KEY).predict([9.0])[1],
    "fit": lambda A: (
        1 / gp.fit(gp.RBF(), T, b, 0.1, key=KEY, mean=lambda x: A(b)[0]).predict_mean([1e30])
    ),
    "optimistix": lambda A: optimistix.minimise(energy(A), NonlinearCG(1e-9, 1e-9), 0 * b).value,
    **{f"lineax {kind.__name__}": by_lineax(kind()) for kind in (CG, MINRES, BiCGStab)},
}


@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.slow
def test_a_second_call_reads_its_own_array(name):
    def operator(matrix):
        return jax.jit(lambda v: matrix @ v)

    for c in (1, 2):
        found = ENTRIES[name](operator(c * jnp.eye(N)))
        np.testing.assert_allclose(found, 1 / c, rtol=1e-6)
