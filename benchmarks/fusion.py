"""What each hint to XLA gains: a job that uses it, with the hint and without.

A hint that gains nothing here should go.
"""

import contextlib
import statistics
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import multigrid
import numpy as np
import pyamg
import scipy.sparse
from harness import compile_timed, poisson, race, record

import cgjax
from cgjax._jax import fusion, loops

jax.config.update("jax_enable_x64", True)
RNG = np.random.default_rng(0)
ROUNDS = 3
WITHOUT = {
    "materialised": (fusion, lambda x, then: then(x)),
    "outlined": (fusion, lambda fun: fun),
    "in_one_kernel": (fusion, lambda fun, x: fun(x)),
    "decided": (fusion, lambda *values: values),
    "only_if": (fusion, lambda needed, general, plain: general),
    "in_place_if": (loops, lambda needed, update, x: loops.cond(needed, lambda: update(x), x)),
}


def stencil(side, **options):
    def solve(b):
        return cgjax.solve(lambda u: poisson(u) + 0.1 * u, b, **options).x

    return solve, RNG.standard_normal((side, side))


def dense(n):
    F = RNG.standard_normal((n, 2 * n))
    return lambda A, b: cgjax.solve(A, b).x, F @ F.T, F[:, 0]


def logdet():
    X, key = RNG.standard_normal((2000, 2)), jax.random.key(0)

    def likelihood(X):
        options = {"key": key, "method": "cg"}
        return cgjax.gp.log_marginal_likelihood(
            cgjax.gp.Matern32(), X, X[:, 0], 0.1, **options
        ).value

    return likelihood, X


def sparse(shuffled):
    A = pyamg.gallery.poisson((316, 316), format="csr")
    if shuffled:
        A = A + scipy.sparse.random(*A.shape, 2e-5, rng=RNG) * 1e-3
    options = {"rtol": 1e-12, "max_steps": 100, "on_failure": "ignore"}
    op, M = cgjax.operators.sparse(A + A.T), None if shuffled else cgjax.preconditioners.fsai(A)

    def solve(op, M, b):
        return cgjax.solve(op, b, preconditioner=M, **options).x

    return solve, op, M, np.ones(316**2)


def cycle():
    faces = multigrid.conductances(multigrid.lognormal((256, 256)))
    return lambda *problem: multigrid.ours(*problem).x, faces, np.ones((256, 256))


def batch():
    def solve(b):
        return cgjax.solve(lambda u: u + 0.3 * poisson(u), b, method="gmres").x

    return jax.vmap(solve), RNG.standard_normal((100, 32, 32))


JOBS = [
    ("materialised", "100 steps on an irregular sparse matrix", partial(sparse, True)),
    ("materialised", "100 steps on a banded one, with `fsai`", partial(sparse, False)),
    ("materialised", "a solve with `multigrid`, 256²", cycle),
    ("outlined", "a likelihood by CG, n = 2,000", logdet),
    ("in_one_kernel", "a dense solve, n = 16", partial(dense, 16)),
    ("decided", "a stencil solve, 64²", partial(stencil, 64)),
    ("only_if", "a stencil solve, 1024²", partial(stencil, 1024)),
    ("in_place_if", "100 solves by GMRES under `vmap`, 32²", batch),
]


def row(hint, label, job):
    fun, *args = job()
    args, (module, plain) = jax.device_put(args), WITHOUT[hint]
    ways = {
        "with": contextlib.nullcontext,
        "without": partial(mock.patch.object, module, hint, plain),
    }
    programs, compiling = {}, {way: [] for way in ways}
    for _ in range(ROUNDS):
        for way, context in ways.items():
            jax.clear_caches()
            with context():
                programs[way], seconds = compile_timed(fun, *args)
            compiling[way].append(seconds)
    first, second = (program(*args) for program in programs.values())
    assert jnp.linalg.norm(first - second) < 1e-6 * jnp.linalg.norm(first)
    calls = {way: partial(program, *args) for way, program in programs.items()}
    warm = race(calls, rounds=500 if 1 < first.size < 10**4 else 15)
    cold = {way: statistics.median(seconds) for way, seconds in compiling.items()}
    gains = (f"{times['without'] / times['with']:.2f}×" for times in (warm, cold))
    return [f"`{hint}`", label, *gains]


if __name__ == "__main__":
    header = ["hint", "job", "without it: running", "compiling"]
    record("fusion", header, [row(*job) for job in JOBS])
