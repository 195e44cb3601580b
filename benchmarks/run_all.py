"""Run every benchmark, or those named, save the results, and redraw docs/performance.md."""

import subprocess
import sys
import time
from pathlib import Path

PARTS = {
    "stencil": [None],
    "first_answer": [None, "equations"],
    "fusion": [None],
    "matrices": [None, "default"],
    "cutest": [None, "held-out", "methods", "newton", "float32"],
    "bounded": [None, "jobs"],
    "ablation": [None],
    "minimize_time": [None],
    "gp_likelihood": [None, "small", "protein"],
    "gp_maps": [None, "grid", "variances"],
    "gp_jobs": [None, "kin40k", "satellite", "compiling"],
    "gp_surveys": [None, "growth", "accuracy"],
    "gp_memory": [None],
    "block_cg": [None],
    "sparse_step": [None, "one-core"],
    "multigrid": [None, "sizes"],
    "beam": [None],
    "preconditioners": [None, "amg", "fem"],
    "hypergradient": [None],
    "krylov": [None, "step", "equilibrium"],
    "gmres": [None],
    "fixed_points": [None, "gradient"],
    "roots": [None, "systems"],
    "fitting": [None, "batch", "large"],
    "training": [None, "float32"],
    "eigenvalues": [None],
    "recycling": [None],
    "bilevel": [None],
    "reading": [None],
}
RUNS = {
    f"{script}:{part}" if part else script: [f"{script}.py", *([f"--{part}"] if part else [])]
    for script, parts in PARTS.items()
    for part in parts
}


def succeeds(name):
    """Each gets its own process, so that none inherits memory or compiled programs."""
    start = time.monotonic()
    script, *options = RUNS[name]
    code = subprocess.call([sys.executable, Path(__file__).with_name(script), *options, "--write"])
    print(f"== {name}: exit code {code} after {time.monotonic() - start:.0f} s", flush=True)
    return code == 0


if __name__ == "__main__":
    chosen = sys.argv[1:] or list(RUNS)
    if unknown := [name for name in chosen if name not in RUNS]:
        sys.exit(f"No benchmark is called {unknown[0]}. Choose from: {', '.join(RUNS)}")
    failed = [name for name in chosen if not succeeds(name)]
    subprocess.check_call([sys.executable, Path(__file__).with_name("report.py")])
    if failed:
        sys.exit(f"These failed, and their results are unchanged: {', '.join(failed)}")
