"""What each heuristic of nonlinear CG earns on the CUTEst tuning set, switched off in turn."""

import sys
from unittest import mock

import jax
import numpy as np
from cutest import LIMIT, summary
from cutest_problems import load, names, peers
from harness import publish

import cgjax
from cgjax.nonlinear import metric, restart, stopping
from cgjax.nonlinear.searches import base, bracket, wolfe

NEVER = 10**9
# The constant that governs each, and a value that switches it off.
SWITCHES = {
    "restart when f turns quadratic": (restart, "_QUADRATIC_STEPS", NEVER),
    "learn the diagonal less often": (metric, "_THEN_LEARN_EVERY", 1),
    "a strict first trial": (wolfe, "_FIRST_TRIAL", 0.1),
    "settle for less after four trials": (wolfe, "_PERSIST", NEVER),
    "a long retry after failures": (base, "_RETRY", 0.0),
    "bisect a slow bracket": (bracket, "_SHRINK", 1e9),
    "grow ever faster": (bracket, "_MOST_GROWTH", 1),
    "follow a parabola far": (bracket, "_TRUSTED_GROWTH", 10.0),
    "fit a power to a steep rise": (bracket, "_STEEP", NEVER),
    "halve at a wall": (bracket, "_WALL", NEVER),
    "learn the noise in f": (stopping, "_NOISE_ROOM", 0),
    "forget that noise": (stopping, "_NOISE_DECAY", 1.0),
    "a margin for a record in f": (stopping, "_VALUE_RECORD", 0),
    "a margin for a record in g": (stopping, "_GRADIENT_RECORD", 1.0),
    "less patience with tiny steps": (stopping, "_TINY_STEPS", 20),
    "more patience in a long run": (stopping, "_PATIENCE_A_STEP", 0.0),
    "more patience above rounding": (stopping, "_MORE_PATIENCE", 1),
}


def calls(name):
    """With each switch off in turn, after none. The constants are traced, so it compiles once."""
    fun, x0, gtol = load(name)

    @jax.jit
    def run(off):
        for k, (module, constant, value) in enumerate(SWITCHES.values()):
            traced = jax.numpy.where(off == k, value, getattr(module, constant))
            mock.patch.object(module, constant, traced).start()
        try:
            return cgjax.minimize(fun, x0, gtol=gtol, max_steps=LIMIT, on_failure="ignore")
        finally:
            mock.patch.stopall()

    results = map(run, range(-1, len(SWITCHES)))
    row = [int(s.num_evals) if s.converged and s.num_evals <= LIMIT else np.inf for s in results]
    print(name, row, file=sys.stderr, flush=True)
    jax.clear_caches()
    return row


if __name__ == "__main__":
    names()
    labels = ["the defaults", *(f"without: {name}" for name in SWITCHES)]
    counts = dict(zip(labels, np.transpose(list(map(calls, peers()))), strict=True))
    publish("ablation", summary(counts, labels[:1]))
