"""Steps and true residuals on the test matrices with Jacobi, beside SciPy."""

import jax
import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from harness import data, record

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


if __name__ == "__main__":
    header = ["matrix", "n", "status", "steps", "residual", "SciPy's steps", "SciPy's residual"]
    record("matrices", header, [row(*item) for item in load_all()], "scipy")
