"""GMRES on convection-diffusion by central differences, to a true relative residual of 1e-8.

All have the same restart length. Each peer gets the quickest of its other settings, and the
loosest tolerance that is accurate enough.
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
RTOL = 1e-8


def flow(peclet, u):
    p = jnp.pad(u, 1)
    return poisson(u) + peclet / 2 * (p[2:, 1:-1] - p[:-2, 1:-1] + (p[1:-1, 2:] - p[1:-1, :-2]) / 2)


def solve(restart, peclet, b, rtol):
    return cgjax.solve(partial(flow, peclet), b, method="gmres", restart=restart, rtol=rtol)


def by_jax(way, restart, peclet, b, rtol):
    options = {"tol": rtol, "restart": restart, "solve_method": way, "maxiter": 1000}
    return jax.scipy.sparse.linalg.gmres(partial(flow, peclet), b, **options)[0]


def by_lineax(restart, peclet, b, rtol):
    A = lineax.FunctionLinearOperator(partial(flow, peclet), b)
    solver = lineax.GMRES(rtol, 4 * rtol, restart=restart, max_steps=1000)
    return lineax.linear_solve(A, b, solver, throw=False).value


SOLVERS = {
    "cgjax": [lambda *problem: solve(*problem).x],
    "JAX": [partial(by_jax, way) for way in ("batched", "incremental")],
    "lineax": [by_lineax],
}


def scipy_products(restart, peclet, b):
    calls, product = [], jax.jit(flow)

    def counted(v):
        calls.append(None)
        return np.array(product(peclet, v.reshape(b.shape))).ravel()

    A = scipy.sparse.linalg.LinearOperator((b.size, b.size), counted, dtype=float)
    assert scipy.sparse.linalg.gmres(A, np.ravel(b), rtol=RTOL, restart=restart)[1] == 0
    return len(calls)


def measure(side, restart):
    b = jnp.asarray(np.random.default_rng(0).standard_normal((side, side)))
    programs = {
        (name, k): compile_timed(partial(solver, restart), 1.0, b, RTOL)
        for name, solvers in SOLVERS.items()
        for k, solver in enumerate(solvers)
    }
    for peclet in (0.1, 1.0, 10.0):
        runners = {}
        for key, (program, _) in programs.items():
            for rtol in (
                np.geomspace(1e3 * RTOL, RTOL, 7).tolist() if key[0] == "lineax" else [RTOL]
            ):
                residual = b - flow(peclet, program(peclet, b, rtol))
                if np.linalg.norm(residual) <= RTOL * np.linalg.norm(b):
                    runners[key] = partial(program, peclet, b, rtol)
                    break
        seconds = race(runners, 5 if side > 100 else 21, warm=False)
        best = [min((k for k in seconds if k[0] == name), key=seconds.get) for name in SOLVERS]
        cells = [f"{1e3 * seconds[key]:,.1f} ({programs[key][1]:.1f})" for key in best]
        ratio = seconds[best[0]] / min(seconds[key] for key in best[1:])
        products = solve(restart, peclet, b, RTOL).num_steps + 1, scipy_products(restart, peclet, b)
        yield [f"{side}²", restart, peclet, *cells, f"{ratio:.2f}", *products]


if __name__ == "__main__":
    header = ["grid", "restart", "Péclet", *SOLVERS, "over the best", "products", "SciPy's"]
    rows = [row for case in ((32, 30), (128, 30), (128, 10)) for row in measure(*case)]
    record("gmres", header, rows, "lineax", "scipy")
