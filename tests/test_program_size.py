"""Compiling takes time for each kernel and each call of the user's function. These count both.

The limits are today's counts, with a little room for the kernels. Lower them as programs shrink.
"""

import re

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from problems import poisson

import cgjax
from cgjax import implicit

N, KEY = 4096, jax.random.key(0)
RESPONSE = 2 + np.cos(np.linspace(0, np.pi, N // 2 + 1)) + 0j


def blur(v):
    """XLA neither fuses nor repeats an FFT, so each pair of them is one call site."""
    return jnp.fft.irfft(RESPONSE * jnp.fft.rfft(v))


def residual(x, b):
    return blur(x) + x**3 - b


def energy(x, b):
    return jnp.sum(residual(x, b) ** 2)


def program(fun, *args):
    return jax.jit(fun).lower(*args).compile().as_text()


def with_gradient(fun):
    return fun, jax.grad(lambda b: jnp.sum(fun(b) ** 2))


# With the most call sites in the call, and in its gradient.
ENTRIES = {
    "solve": (lambda b: cgjax.solve(blur, b).x, 3, 7),
    "rtol": (lambda b: cgjax.solve(blur, b, rtol=1e-6).x, 2, 6),
    "guess": (lambda b: cgjax.solve(blur, b, b).x, 3, 7),
    "minres": (lambda b: cgjax.solve(blur, b, method="minres").x, 3, 7),
    "bicgstab": (lambda b: cgjax.solve(blur, b, method="bicgstab").x, 5, 10),
    "gmres": (lambda b: cgjax.solve(blur, b, method="gmres").x, 4, 8),
    "mixed": (lambda b: cgjax.solve(blur, b, precision="mixed").x, 4, 9),
    "recycle": (lambda b: cgjax.solve(blur, b, recycle=cgjax.recycler(b, 2)).x, 4, 8),
    "solve_block": (lambda b: cgjax.solve_block(blur, jnp.stack([b, b**2], 1)).x, 3, 7),
    "cg": (lambda b: cgjax.cg(blur, b)[0], 3, 7),
    "least_squares": (lambda b: cgjax.least_squares(blur, b).x, 7, 12),
    "logdet": (lambda b: cgjax.logdet(lambda v: blur(v) + b * v, key=KEY, like=b).value, 4, 4),
    "eigenpairs": (
        lambda b: cgjax.eigenpairs(lambda v: blur(v) + b * v, key=KEY, like=b).vectors,
        4,
        7,
    ),
    "fixed_point": (lambda b: cgjax.fixed_point(lambda x: x - residual(x, b), 0 * b).x, 1, 11),
    "root": (lambda b: cgjax.root(residual, 0 * b, (b,)).x, 6, 16),
    "implicit.root": (lambda b: implicit.root(residual, b, (b,)), 3, 13),
    "minimize": (lambda b: cgjax.minimize(energy, 0 * b, (b,)).x, 8, 16),
    "argmin": (lambda b: implicit.argmin(energy, b, (b,)), 7, 14),
    "fit": (lambda b: cgjax.nonlinear_least_squares(residual, 0 * b, (b,)).x, 17, 24),
}


@pytest.mark.parametrize(
    "name", [n if n == "solve" else pytest.param(n, marks=pytest.mark.slow) for n in ENTRIES]
)
def test_call_sites_of_the_users_function(name):
    fun, *most = ENTRIES[name]
    sites = [program(f, np.ones(N)).count(" fft(") // 2 for f in with_gradient(fun)]
    assert 0 < sites[0] <= most[0] and sites[1] <= most[1], sites


def by_lineax(b):
    A = lineax.FunctionLinearOperator(poisson, b, lineax.positive_semidefinite_tag)
    return lineax.linear_solve(A, b, lineax.CG(1e-10, 1e-10, stabilise_every=None)).value


def kernels(fun):
    texts = (program(f, np.ones((64, 64))) for f in with_gradient(fun))
    return np.array([len(re.findall(r" fusion\(", text)) for text in texts])


# With the most kernels in the call and in its gradient, as multiples of those of lineax's CG.
BESIDE_LINEAX = {
    "solve": (lambda b: cgjax.solve(poisson, b).x, 5.4),
    "rtol": (lambda b: cgjax.solve(poisson, b, rtol=1e-6).x, 3.4),
    "minres": (lambda b: cgjax.solve(poisson, b, method="minres").x, 6.4),
    "bicgstab": (lambda b: cgjax.solve(poisson, b, method="bicgstab").x, 7.0),
    "gmres": (lambda b: cgjax.solve(poisson, b, method="gmres").x, 8.0),
    "least_squares": (lambda b: cgjax.least_squares(poisson, b).x, 6.4),
    "fixed_point": (lambda b: cgjax.fixed_point(lambda x: jnp.tanh(poisson(x) + b), 0 * b).x, 7.7),
    "root": (lambda b: cgjax.root(lambda x: poisson(x) + x**3 - b, 0 * b).x, 9.7),
}


@pytest.fixture(scope="module")
def theirs():
    return kernels(by_lineax)


@pytest.mark.parametrize(
    "name", [n if n == "solve" else pytest.param(n, marks=pytest.mark.slow) for n in BESIDE_LINEAX]
)
def test_kernels_beside_lineax(name, theirs):
    fun, most = BESIDE_LINEAX[name]
    ours = kernels(fun)
    assert np.all(ours <= most * theirs), (ours, theirs)
