"""Steps and time to 1e-8 with each preconditioner. Options: --amg, --fem, --write.

Cells are steps / milliseconds, and † marks a true residual that misses 1e-8. --fem differentiates
a heat problem in the conductivity of each element.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.stats
import skfem
from harness import compile_timed, poisson, race, record, timed
from matrices import load_all
from skfem.models.poisson import laplace, unit_load
from sparse_step import as_bcoo, poisson_matrix

import cgjax
from cgjax.operators.sparse_formats.matrix import _RECENT

RTOL = 1e-8
BUILDERS = ["jacobi", "block_jacobi", "chebyshev", "fsai", "amg"]


def ours(A, b, M):
    return cgjax.solve(A, b, preconditioner=M, rtol=RTOL, on_failure="ignore")


def jax_with_jacobi(A, b, inverse):
    return jax.scipy.sparse.linalg.cg(A, b, tol=RTOL, M=lambda v: inverse * v)[0]


def residual(A, x, b):
    return np.linalg.norm(b - A @ np.ravel(x)) / np.linalg.norm(b)


def all_matrices():
    rows, gains, costs = [], [], []
    for name, A in load_all():
        b = jnp.asarray(np.random.default_rng(0).standard_normal(A.shape[0]), A.dtype)
        op = cgjax.operators.sparse(A)
        runners = {
            "jax": partial(
                jax.jit(jax_with_jacobi), as_bcoo(A), b, jnp.asarray(1 / A.diagonal().real)
            )
        }
        steps, overheads = {}, []
        for builder in BUILDERS:
            M, setting_up = timed(getattr(cgjax.preconditioners, builder), A)
            program, compiling = compile_timed(ours, op, b, M)
            runners[builder] = partial(program, op, b, M)
            sol = runners[builder]()
            steps[builder] = f"{sol.num_steps}{'' if residual(A, sol.x, b) <= RTOL else '†'}"
            overheads.append([setting_up, compiling])
        missed = "" if residual(A, runners["jax"](), b) <= RTOL else "†"
        seconds = race(runners, rounds=5 if A.nnz > 50_000 else 25, warm=False)
        cells = [f"{steps[k]} / {1e3 * seconds[k]:.3g}" for k in BUILDERS]
        rows.append([name, f"{1e3 * seconds['jax']:.3g}{missed}", *cells])
        print(rows[-1], file=sys.stderr, flush=True)
        gains.append([seconds["jax"] / seconds[k] for k in BUILDERS])
        costs.append(overheads)
        jax.clear_caches()
    rows.append(
        ["speed-up, geometric mean", "1×", *(f"{g:.1f}×" for g in scipy.stats.gmean(gains))]
    )
    for k, label in enumerate(["set-up", "compile"]):
        spans = zip(np.median(costs, axis=0)[:, k], np.max(costs, axis=0)[:, k], strict=True)
        rows.append([f"{label}, s: median, most", "", *(f"{a:.2f}, {b:.1f}" for a, b in spans)])
    header = ["matrix", "JAX, Jacobi, ms", *(f"`{builder}`" for builder in BUILDERS)]
    record("preconditioners", header, rows, "pyamg")


def algebraic():
    """Every first call starts with nothing compiled or analysed, and is timed by turns."""
    rows = []
    for side in (100, 316, 1000):
        A, b, built = poisson_matrix(side), np.ones(side**2), {}

        def first(A=A, b=b, built=built):
            jax.clear_caches()
            _RECENT.clear()
            built["M"], built["s"] = timed(cgjax.preconditioners.amg, A)
            return cgjax.solve(A, b, preconditioner=built["M"], rtol=RTOL).x

        def plain(b=b, side=side):
            return jax.jit(lambda b: jax.scipy.sparse.linalg.cg(poisson, b, tol=RTOL)[0])(
                b.reshape(side, side)
            )

        def peer(build, A=A, b=b):
            return build(A).solve(b, tol=RTOL, accel="cg")

        direct = partial(pyamg.ruge_stuben_solver, interpolation="direct")
        builders = pyamg.ruge_stuben_solver, direct, pyamg.smoothed_aggregation_solver
        runners = {
            "jax": plain,
            **{k: partial(peer, f) for k, f in enumerate(builders)},
            "cgjax": first,
        }
        assert all(residual(A, run(), b) <= 1.1 * RTOL for run in runners.values())
        firsts = race(runners, rounds=3, warm=False)
        again = partial(jax.jit(ours), cgjax.operators.sparse(A), b, built["M"])
        seconds = race(
            {"cgjax": again, "pyamg": partial(builders[0](A).solve, b, tol=RTOL, accel="cg")}, 3
        )
        cells = [
            firsts["cgjax"],
            built["s"],
            firsts["jax"],
            min(firsts[k] for k in range(len(builders))),
            *seconds.values(),
        ]
        rows.append([f"{side}²", again().num_steps, *(f"{s:.3g}" for s in cells)])
    header = [
        "grid",
        "steps",
        "first solve, s",
        "of which set-up",
        "JAX's cg, s",
        "pyamg, s",
        "again, s",
        "pyamg again, s",
    ]
    record("amg", header, rows, "pyamg")


def finite_elements():
    basis = skfem.Basis(skfem.MeshTri.init_circle(7), skfem.ElementTriP1())
    parts = laplace.elemental(basis)
    (i, j), inner = parts.indices, ~np.isin(np.arange(basis.N), basis.get_dofs())
    kept, number = inner[i] & inner[j], np.cumsum(inner) - 1
    element, local = (np.arange(len(i)) % basis.nelems)[kept], parts.data[kept]
    A = scipy.sparse.coo_array((local, (number[i[kept]], number[j[kept]])))
    fixed = (
        cgjax.operators.sparse(A),
        cgjax.preconditioners.fsai(A),
        unit_load.assemble(basis)[inner],
    )
    fixed = jax.device_put((*fixed, element, local))

    def loss(field, op, M, load, element, local):
        K = op.with_values(jnp.exp(field)[element] * local)
        return jnp.sum(cgjax.solve(K, load, preconditioner=M, rtol=1e-10).x ** 2)

    field, change = 0.3 * np.random.default_rng(0).standard_normal((2, basis.nelems))
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    difference = (
        value(field + 1e-3 * change, *fixed) - value(field - 1e-3 * change, *fixed)
    ) / 2e-3
    error = abs(both(field, *fixed)[1] @ change / difference - 1)
    solving, gradient = race({f: partial(f, field, *fixed) for f in (value, both)}, 9).values()
    cells = [
        A.shape[0],
        f"{solving:.3f}",
        f"{gradient:.3f} ({gradient / solving:.2f}×)",
        f"{error:.0e}",
    ]
    header = ["unknowns", "solve, s", "with the gradient, s", "error against finite differences"]
    record("fem", header, [cells], "scikit-fem")


if __name__ == "__main__":
    (
        algebraic
        if "--amg" in sys.argv
        else finite_elements
        if "--fem" in sys.argv
        else all_matrices
    )()
