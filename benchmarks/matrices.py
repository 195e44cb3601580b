"""Steps and true residuals on the test matrices with Jacobi, beside SciPy.

With --default, the time of a solve with no option at all, beside JAX's `cg` on BCOO. JAX aims at
the true residual that ours reaches, and † marks one that is over ten times larger.
"""

import sys
from functools import partial

import jax
import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from harness import compile_timed, data, race, record
from jax.experimental.sparse import BCOO

import cgjax

jax.config.update("jax_enable_x64", True)


def load_all():
    for path in sorted(data("matrices").glob("*.mtx.gz")):
        yield path.name.split(".")[0], scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False))


def row(name, A):
    b = np.ones(A.shape[0], A.dtype)
    seen = []
    M = scipy.sparse.diags_array(1 / A.diagonal())
    x, _ = scipy.sparse.linalg.cg(A, b, rtol=1e-8, M=M, callback=lambda _: seen.append(None))
    M = cgjax.preconditioners.jacobi(A)
    sol = cgjax.solve(A, b, rtol=1e-8, preconditioner=M, on_failure="ignore")
    ours, theirs = (np.linalg.norm(b - A @ np.asarray(v)) / np.linalg.norm(b) for v in (sol.x, x))
    status = cgjax.Status(int(sol.status)).name.lower()
    return [name, len(b), status, sol.num_steps, f"{ours:.1e}", len(seen), f"{theirs:.1e}"]


def by_default():
    def ours(A, b):
        return cgjax.solve(A, b)

    def theirs(A, b, tol):
        return jax.scipy.sparse.linalg.cg(A, b, tol=tol)[0]

    rows, ratios = [], []
    for name, A in load_all():
        b = jax.numpy.asarray(np.random.default_rng(0).standard_normal(A.shape[0]), A.dtype)
        op, coo = cgjax.operators.sparse(A), BCOO.from_scipy_sparse(A)
        solve, compiling = compile_timed(ours, op, b)
        peer = compile_timed(theirs, coo, b, 1.0)[0]
        sol = solve(op, b)
        tol = max(float(sol.residual_norm / np.linalg.norm(b)), 1e-10)
        residual = np.linalg.norm(b - A @ np.asarray(peer(coo, b, tol))) / np.linalg.norm(b)
        calls = {"ours": partial(solve, op, b), "jax": partial(peer, coo, b, tol)}
        seconds = race(calls, rounds=1 if A.nnz > 100_000 else 5, warm=False)
        ratios.append(seconds["ours"] / seconds["jax"])
        cells = [
            f"{1e3 * seconds['ours']:.3g}",
            f"{1e3 * seconds['jax']:.3g}{'†' * int(residual > 10 * tol)}",
        ]
        rows.append([name, sol.num_steps, f"{compiling:.1f}", *cells, f"{ratios[-1]:.3f}"])
        jax.clear_caches()
    rows.append(["geometric mean", "", "", "", "", f"{scipy.stats.gmean(ratios):.3f}"])
    header = ["matrix", "steps", "compile, s", "cgjax, ms", "JAX, ms", "ratio"]
    record("matrices-default", header, rows)


if __name__ == "__main__":
    if "--default" in sys.argv:
        sys.exit(by_default())
    header = ["matrix", "n", "status", "steps", "residual", "SciPy's steps", "SciPy's residual"]
    record("matrices", header, [row(*item) for item in load_all()], "scipy")
