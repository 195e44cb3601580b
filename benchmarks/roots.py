"""`root` on Bratu's problem, and on the systems of Moré, Garbow and Hillstrom (--systems)."""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize
import scipy.sparse.linalg
from harness import poisson, race, record, timed
from mgh_systems import SYSTEMS, starts

import cgjax

jax.config.update("jax_enable_x64", True)
SIDE, STRENGTH, RTOL, SOLVED = 512, 6.0, 1e-8, 1e-8


def bratu(u, strength=STRENGTH):
    return poisson(u) - strength / (SIDE + 1) ** 2 * jnp.exp(u)


@jax.jit
def by_cgjax(u):
    M = cgjax.preconditioners.multigrid(poisson, like=u)
    sol = cgjax.root(bratu, u, preconditioner=M, rtol=RTOL)
    return sol.x, sol.num_steps


@jax.jit
def by_optimistix(u):
    """It cannot take a preconditioner. Its quickest way is CG, told that J is definite."""
    cg = lineax.CG(rtol=0.3, atol=1e-13, stabilise_every=None, max_steps=10_000)
    solver = optimistix.Newton(0.0, 0.0, linear_solver=cg)  # It stops after the steps that we need.
    tags = frozenset([lineax.positive_semidefinite_tag])
    sol = optimistix.root_find(
        lambda u, _: bratu(u), solver, u, tags=tags, max_steps=4, throw=False
    )
    return sol.value, sol.stats["num_steps"]


def by_scipy(u):
    """With a V-cycle of pyamg's, as its authors advise."""
    import pyamg

    def residual(u):
        p = np.pad(u, 1)
        source = STRENGTH / (SIDE + 1) ** 2 * np.exp(u)
        return 4 * u - p[:-2, 1:-1] - p[2:, 1:-1] - p[1:-1, :-2] - p[1:-1, 2:] - source

    M, steps = pyamg.ruge_stuben_solver(pyamg.gallery.poisson(u.shape, format="csr")), []
    x = scipy.optimize.newton_krylov(
        residual,
        np.asarray(u),
        method="gmres",
        inner_M=M.aspreconditioner(),
        f_tol=RTOL * np.linalg.norm(residual(u)),
        tol_norm=np.linalg.norm,
        callback=lambda *_: steps.append(None),
    )
    return x, len(steps)


def bratu_time():
    u = jnp.zeros((SIDE, SIDE))
    ways = {"cgjax, `multigrid`": by_cgjax, "SciPy, pyamg": by_scipy, "optimistix": by_optimistix}
    first = {name: timed(way, u) for name, way in ways.items()}
    seconds = race({name: partial(way, u) for name, way in ways.items()}, 3, warm=False)
    rows, ours = [], next(iter(seconds.values()))
    for name, ((x, steps), cold) in first.items():
        left = np.linalg.norm(bratu(x)) / np.linalg.norm(bratu(u))
        assert left <= RTOL, name
        warm = f"{seconds[name]:.2f} ({seconds[name] / ours:.1f}×)"
        rows.append([name, int(steps), f"{left:.0e}", f"{cold:.1f}", warm])
    header = ["solver", "Newton steps", "residual", "first call, s", "later calls, s"]
    record("bratu", header, rows, "scipy", "pyamg", "optimistix")


def with_optimistix(solver, residual):
    options = {"max_steps": 1000, "throw": False}
    return jax.jit(
        lambda x: optimistix.root_find(lambda x, _: residual(x), solver, x, **options).value
    )


def with_scipy(residual):
    def solve(x):
        with warnings.catch_warnings(action="ignore"):
            try:
                return scipy.optimize.newton_krylov(residual, x, f_tol=SOLVED / 10, maxiter=1000)
            except scipy.optimize.NoConvergence as failure:
                return failure.args[0]
            except (ValueError, OverflowError):
                return x

    return solve


def systems():
    peers = {
        "optimistix, Newton": partial(with_optimistix, optimistix.Newton(1e-12, 1e-12)),
        "optimistix, Levenberg-Marquardt": partial(
            with_optimistix, optimistix.LevenbergMarquardt(1e-12, 1e-12)
        ),
        "SciPy's `newton_krylov`": with_scipy,
    }
    solved = {name: [] for name in ("cgjax", *peers)}
    for problem, (residual, x0) in SYSTEMS.items():
        residual = jax.jit(residual)
        sols = [cgjax.root(residual, x, on_failure="ignore") for x in starts(x0)]
        answers = {name: map(peer(residual), starts(x0)) for name, peer in peers.items()}
        for name, xs in {"cgjax": [sol.x for sol in sols], **answers}.items():
            solved[name].append([np.linalg.norm(residual(x)) <= SOLVED for x in xs])
        assert [bool(sol.converged) for sol in sols] == solved["cgjax"][-1], problem
        print(problem, [int(sum(found[-1])) for found in solved.values()], file=sys.stderr)
    rows = [[name, *np.sum(found, 0), np.sum(found)] for name, found in solved.items()]
    header = ["solver", "from x₀", "from 10x₀", "from 100x₀", f"of {3 * len(SYSTEMS)}"]
    record("mgh", header, rows, "scipy", "optimistix")


if __name__ == "__main__":
    (systems if "--systems" in sys.argv else bratu_time)()
