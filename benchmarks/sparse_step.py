"""Time per CG step on sparse matrices, beside JAX's cg on BCOO and SciPy's cg.

Options: --one-core, --write.

The BCOO is marked sorted and unique, and SciPy gets the quicker of one BLAS thread and two. The
share of bandwidth counts the bytes that a CSR step must move, so in the cache it can pass 100%.
"""

import os
import sys
from functools import partial

import finite_elements
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
import threadpoolctl
from harness import compile_timed, race, record, timed
from jax.experimental.sparse import BCOO
from matrices import load_all

import cgjax

# Finding the libraries takes milliseconds, which must not count as SciPy's time.
POOLS = threadpoolctl.ThreadpoolController()


def poisson_matrix(side):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def as_bcoo(A):
    B = BCOO.from_scipy_sparse(A)
    return BCOO((B.data, B.indices), shape=A.shape, indices_sorted=True, unique_indices=True)


def bandwidth():
    """Bytes a second of y ← y + 2x, in place, on arrays far larger than the caches."""
    x = jnp.ones(2**25)
    add = jax.jit(lambda y, x: y + 2 * x, donate_argnums=0)
    y, times = x + 0, []
    for _ in range(6):
        y, seconds = timed(add, y, x)
        times.append(seconds)
    return 3 * x.nbytes / min(times)


def scipy_cg(A, b, steps, threads):
    with POOLS.limit(limits=threads):
        return scipy.sparse.linalg.cg(A, b, rtol=1e-14, maxiter=steps)


def measure(A):
    b, steps = np.random.default_rng(0).standard_normal(A.shape[0]), 200 if A.nnz < 1e6 else 50
    op, analysis = timed(cgjax.operators.sparse, A)

    def ours(op, b):
        sol = cgjax.solve(op, b, rtol=1e-14, max_steps=steps, on_failure="ignore")
        return sol.x, sol.num_steps

    bcoo, on_device = as_bcoo(A), jnp.asarray(b)
    program, compiling = compile_timed(ours, op, on_device)
    peer = jax.jit(partial(jax.scipy.sparse.linalg.cg, tol=1e-14, maxiter=steps))
    runners = {
        "cgjax": partial(program, op, on_device),
        "jax": partial(peer, bcoo, on_device),
        "scipy": partial(scipy_cg, A, b, steps, None),
        "one thread": partial(scipy_cg, A, b, steps, 1),
    }
    assert runners["cgjax"]()[1] == runners["scipy"]()[1] == steps
    seconds = race(runners)
    seconds["scipy"] = min(seconds["scipy"], seconds["one thread"])
    # A CSR product, and the 11 vector reads and writes that the rest of a step needs.
    traffic = (12 * A.nnz + 8 * 13 * A.shape[0]) * steps / seconds["cgjax"]
    ratios = seconds["cgjax"] / seconds["jax"], seconds["cgjax"] / seconds["scipy"]
    return 1e6 * seconds["cgjax"] / steps, *ratios, traffic, analysis, compiling


if __name__ == "__main__":
    if one_core := "--one-core" in sys.argv:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    peak = bandwidth()
    results = {name: measure(A) for name, A in load_all() if A.nnz > 100_000}
    results["geometric mean, matrices"] = scipy.stats.gmean(list(results.values()))
    meshes = {name: measure(A) for name, A in finite_elements.load_all()}
    results |= meshes | {"geometric mean, meshes": scipy.stats.gmean(list(meshes.values()))}
    results["Poisson 512²"] = measure(poisson_matrix(512))
    rows = [
        [name, f"{t:.0f}", f"{j:.2f}×", f"{s:.2f}×", f"{rate / peak:.0%}", f"{a:.2f}", f"{c:.1f}"]
        for name, (t, j, s, rate, a, c) in results.items()
    ]
    header = [
        "matrix",
        "µs a step",
        "of BCOO's",
        "of SciPy's",
        f"of {peak / 1e9:.0f} GB/s",
        "analysis, s",
        "compile, s",
    ]
    name = "sparse-step-one-core" if one_core else "sparse-step"
    record(name, header, rows, "scipy", "scikit-fem")
