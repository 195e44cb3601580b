"""GMRES on convection-diffusion by central differences, to a true relative residual of 1e-8.

Ours has its default restart of 30. Each peer gets the quickest of its settings, and the loosest
tolerance that is accurate enough.
"""

from functools import partial

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
from harness import compile_timed, poisson, race, record

import cgjax

jax.config.update("jax_enable_x64", True)
RTOL, RESTART = 1e-8, 30


def flow(peclet, u):
    p = jnp.pad(u, 1)
    return poisson(u) + peclet / 2 * (p[2:, 1:-1] - p[:-2, 1:-1] + (p[1:-1, 2:] - p[1:-1, :-2]) / 2)


def by_cgjax(peclet, b, rtol):
    return cgjax.solve(partial(flow, peclet), b, method="gmres", rtol=rtol).x


def by_jax(restart, way, peclet, b, rtol):
    options = {"tol": rtol, "restart": restart, "solve_method": way}
    return jax.scipy.sparse.linalg.gmres(partial(flow, peclet), b, **options)[0]


def by_lineax(restart, peclet, b, rtol):
    A = lineax.FunctionLinearOperator(partial(flow, peclet), b)
    solver = lineax.GMRES(rtol, 4 * rtol, restart=restart, max_steps=10_000)
    return lineax.linear_solve(A, b, solver, throw=False).value


SOLVERS = {
    "cgjax": [by_cgjax],
    "JAX": [partial(by_jax, m, way) for m in (10, 30) for way in ("batched", "incremental")],
    "lineax": [partial(by_lineax, m) for m in (10, 30)],
}


def scipy_products(peclet, b):
    calls, product = [], jax.jit(flow)

    def counted(v):
        calls.append(None)
        return np.array(product(peclet, v.reshape(b.shape))).ravel()

    A = scipy.sparse.linalg.LinearOperator((b.size, b.size), counted, dtype=float)
    assert scipy.sparse.linalg.gmres(A, np.ravel(b), rtol=RTOL, restart=RESTART)[1] == 0
    return len(calls)


def measure(side):
    b = jnp.asarray(np.random.default_rng(0).standard_normal((side, side)))
    programs = {
        (name, k): compile_timed(solver, 1.0, b, RTOL)
        for name, solvers in SOLVERS.items()
        for k, solver in enumerate(solvers)
    }
    for peclet in (0.1, 1.0, 10.0):
        runners = {}
        for key, (program, _) in programs.items():
            for rtol in (RTOL * factor for factor in (10 if key[0] == "lineax" else 1, 1, 0.1)):
                residual = b - flow(peclet, program(peclet, b, rtol))
                if np.linalg.norm(residual) <= RTOL * np.linalg.norm(b):
                    runners[key] = partial(program, peclet, b, rtol)
                    break
        seconds = race(runners, 3 if side > 100 else 11, warm=False)
        best = [min((k for k in seconds if k[0] == name), key=seconds.get) for name in SOLVERS]
        cells = [f"{1e3 * seconds[key]:,.1f} ({programs[key][1]:.1f})" for key in best]
        ratio = seconds[best[0]] / min(seconds[key] for key in best[1:])
        steps = cgjax.solve(partial(flow, peclet), b, method="gmres", rtol=RTOL).num_steps
        yield [f"{side}²", peclet, *cells, f"{ratio:.2f}", steps + 1, scipy_products(peclet, b)]


if __name__ == "__main__":
    header = ["grid", "Péclet", *SOLVERS, "cgjax over the best", "products", "SciPy's"]
    record("gmres", header, [*measure(32), *measure(128)], "lineax", "scipy")
