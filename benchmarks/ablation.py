"""What each heuristic of nonlinear CG earns on the CUTEst tuning set, switched off in turn.

The float32 columns round x and the value, and use the default tolerance; there a run must also end
within 0.1% of the lowest value that any reached. Three save no calls here. Without learning the
noise in f, PENALTY3 of the held-out set stalls. Without the margin for a record, or the patience in
a long run, the tests of raw columns fail.
"""

import sys
from unittest import mock

import jax
import numpy as np
from cutest import LIMIT
from cutest_problems import load, names, peers
from harness import record

import cgjax
from cgjax.nonlinear import metrics, restart, termination
from cgjax.nonlinear.searches import bracket, wolfe

NEVER = 10**9
# The constant that governs each, and a value that switches it off.
SWITCHES = {
    "restart when f turns quadratic": (restart, "_QUADRATIC_STEPS", NEVER),
    "learn the diagonal less often": (metrics, "_THEN_LEARN_EVERY", 1),
    "a strict first trial": (wolfe, "_FIRST_TRIAL", 0.1),
    "settle for less after four trials": (wolfe, "_PERSIST", NEVER),
    "bisect a slow bracket": (bracket, "_SHRINK", 1e9),
    "follow a parabola far": (bracket, "_TRUSTED_GROWTH", 10.0),
    "fit a power to a steep rise": (bracket, "_STEEP", NEVER),
    "halve at a wall": (bracket, "_WALL", NEVER),
    "learn the noise in f": (termination, "_NOISE_ROOM", 0),
    "a margin for a record in f": (termination, "_VALUE_RECORD", 0),
    "less patience with tiny steps": (termination, "_TINY_STEPS", 20),
    "more patience in a long run": (termination, "_PATIENCE_A_STEP", 0.0),
}


def calls(name, rounded=False):
    """With each switch off in turn, after none. The constants are traced, so it compiles once."""
    exact, x0, gtol = load(name)
    if rounded:  # Down to the rounding floor, where the stopping tests do their work.
        x0, gtol = x0.astype(np.float32), None

    def fun(x):
        return exact(x.astype(float)).astype(x.dtype)

    @jax.jit
    def run(off):
        for k, (module, constant, value) in enumerate(SWITCHES.values()):
            traced = jax.numpy.where(off == k, value, getattr(module, constant))
            mock.patch.object(module, constant, traced).start()
        try:
            return cgjax.minimize(fun, x0, gtol=gtol, max_steps=LIMIT, on_failure="ignore")
        finally:
            mock.patch.stopall()

    def count(sol):
        is_lowest = not rounded or sol.fun <= lowest + 1e-3 * max(abs(lowest), 1e-3)
        return (
            int(sol.num_evals) if sol.converged and is_lowest and sol.num_evals <= LIMIT else np.inf
        )

    results = [run(off) for off in range(-1, len(SWITCHES))]
    lowest = min(float(sol.fun) for sol in results)
    row = list(map(count, results))
    print(name, row, file=sys.stderr, flush=True)
    jax.clear_caches()
    return row


def report(exact, rounded):
    def cells(rows):
        counts = np.transpose(rows)
        both = np.isfinite(counts) & np.isfinite(counts[0])
        logs = [np.log(c[ok] / counts[0][ok]).mean() for c, ok in zip(counts, both, strict=True)]
        return np.isfinite(counts).sum(axis=1), [f"{np.exp(u):.3f}×" for u in logs]

    header = ["without", f"solved of {len(exact)}", "calls", "float32: solved", "float32: calls"]
    rows = zip(["nothing", *SWITCHES], *cells(exact), *cells(rounded), strict=True)
    record("ablation", header, rows)


if __name__ == "__main__":
    names()
    chosen = [name for name, row in peers().items() if int(row["n"]) <= 100]
    report(*([calls(name, rounded) for name in chosen] for rounded in (False, True)))
