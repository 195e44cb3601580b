"""Calls to solve CUTEst problems. Options: --held-out, --methods, --newton, --float32, --write.

The peers' counts on the tuning set come from cutest.csv (pycgdescent 0.12.1, SciPy 1.17.1, optax
0.2.9). --held-out runs all the other problems but the six slow ones. --methods changes one choice
at a time, on the tuning problems with at most 100 variables. --newton counts a Hessian-vector
product as a call, and our closing search for negative curvature, which SciPy lacks.
--float32 makes the default call on every problem, and from each success has SciPy go on in float64.
"""

import sys
from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
import pycgdescent
import scipy.optimize
from cutest_problems import SINGLE, load, names, peers, record_calls, single
from harness import ROOT, record

import cgjax

LIMIT = 10_000
# A call of each takes about a millisecond or more. Named, so that every machine runs the same set.
SLOW = {"CYCLOOCFLS", "DMN15103LS", "INDEFM", "INTEQNELS", "YATP1CLS", "YATP1LS"}
PEERS = {
    "CG_DESCENT, memory 0": "cg_descent_memory0",
    "CG_DESCENT, memory 11": "cg_descent_memory11",
    "optax.lbfgs": "optax_lbfgs",
    "SciPy L-BFGS-B": "scipy_lbfgsb",
    "SciPy CG": "scipy_cg",
}


def ours(problem, **options):
    fun, x0, gtol = problem
    sol = cgjax.minimize(fun, x0, gtol=gtol, max_steps=LIMIT, on_failure="ignore", **options)
    return int(sol.num_evals) if sol.converged and sol.num_evals <= LIMIT else np.inf


def cg_descent(value_and_grad, x0, gtol, memory):
    """Its answer, and its calls up to the first gradient that meets `gtol`."""
    met = []

    def both(g, x):
        if len(met) >= LIMIT:
            g[:] = 0  # Ends the run.
            return 0.0
        value, g[:] = value_and_grad(x)
        met.append(np.abs(g).max() <= gtol)
        return float(value)

    scratch = np.empty_like(x0)
    options = {"memory": memory, "maxit": LIMIT}
    result = pycgdescent.minimize(
        partial(both, scratch), x0.copy(), jac=both, funjac=both, tol=gtol, options=options
    )
    return result.x, met.index(True) + 1 if any(met) else np.inf


def recorded(chosen, solvers=PEERS):
    rows = peers()
    return {s: [float(rows[name][PEERS[s]] or "inf") for name in chosen] for s in solvers}


def run(chosen, solvers):
    counts = {label: [] for label in solvers}
    for name in chosen:
        problem = load(name)
        for label, solver in solvers.items():
            counts[label].append(solver(problem))
        print(name, [column[-1] for column in counts.values()], file=sys.stderr, flush=True)
        jax.clear_caches()
    return counts


def summary(counts, references=("CG_DESCENT, memory 0", "CG_DESCENT, memory 11")):
    def ratio(calls, reference):
        both = np.isfinite(calls) & np.isfinite(reference)
        return f"{np.exp(np.log(np.array(calls)[both] / np.array(reference)[both]).mean()):.2f}×"

    size = len(counts[references[0]])
    header = ["solver", f"solved of {size}", *(f"calls of {r}" for r in references)]
    rows = [
        [label, np.isfinite(calls).sum(), *(ratio(calls, counts[r]) for r in references)]
        for label, calls in counts.items()
    ]
    return header, rows


def draw_profile(counts):
    best = np.minimum(np.min(list(counts.values()), axis=0), LIMIT)
    factors = np.geomspace(1, 32, 400)
    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for label, calls in counts.items():
        shares = (np.array(calls) <= factors[:, None] * best).mean(axis=1)
        ax.step(factors, shares, label=label, linewidth=2.5 if "cgjax" in label else 1.2)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set(xlabel="calls, relative to the best solver", ylabel="share of problems solved")
    ax.set(xlim=(1, 32), ylim=(0, 1))
    ax.legend(loc="lower right", frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "profile.png", dpi=110)


OURS = {"cgjax": ours, "cgjax, memory=11": partial(ours, memory=11)}


def tuning_set():
    counts = run(peers(), OURS) | recorded(peers())
    record_calls("cutest", peers(), counts)
    record("cutest", *summary(counts))
    if "--write" in sys.argv:
        draw_profile(counts)


def held_out():
    def peer(problem, memory):
        fun, x0, gtol = problem
        return cg_descent(jax.jit(jax.value_and_grad(fun)), x0, gtol, memory)[1]

    chosen = sorted(set(names()) - peers().keys() - SLOW)
    solvers = OURS | {f"CG_DESCENT, memory {m}": partial(peer, memory=m) for m in (0, 11)}
    counts = run(chosen, solvers)
    record_calls("cutest-held-out", chosen, counts, "pycgdescent")
    record("cutest-held-out", *summary(counts), "pycgdescent")


def methods():
    chosen = [name for name, row in peers().items() if int(row["n"]) <= 100]
    betas = ["polak-ribiere", "fletcher-reeves", "dai-yuan", "hager-zhang", "dai-kou", "daniel"]
    changes = [("method", beta) for beta in betas]
    changes += [("line_search", search) for search in ("strong-wolfe", "armijo", "curvature")]
    changes += [("restart", "powell")]
    solvers = {f'`{key}="{value}"`': partial(ours, **{key: value}) for key, value in changes}
    reference = ["CG_DESCENT, memory 0"]
    counts = run(chosen, {"defaults": ours} | solvers) | recorded(chosen, reference)
    record_calls("cutest-methods", chosen, counts)
    record("cutest-methods", *summary(counts, reference))


def trust_ncg(problem):
    """SciPy's calls, Hessian-vector products included, to the first gradient that meets `gtol`."""
    fun, x0, gtol = problem
    both = jax.jit(jax.value_and_grad(fun))
    times = jax.jit(lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,))[1])
    calls = 0

    def counted(f, *args):
        nonlocal calls
        calls += 1
        if calls > LIMIT:
            raise TimeoutError(np.inf)
        result = jax.tree.map(np.asarray, f(*args))
        if f is both and np.abs(result[1]).max() <= gtol:
            raise TimeoutError(calls)
        return result

    options = {"gtol": 0, "maxiter": LIMIT, "max_trust_radius": np.inf}
    settings = {"jac": True, "hessp": partial(counted, times), "options": options}
    try:
        scipy.optimize.minimize(partial(counted, both), x0, method="trust-ncg", **settings)
    except TimeoutError as stop:
        return stop.args[0]
    except (ValueError, OverflowError):  # It met a NaN or an infinity.
        pass
    return np.inf


def newton():
    def newton_cg(problem):
        fun, x0, gtol = problem
        # Each step is many calls, so stop the run from outside once it has used them all.
        options = {"gtol": gtol, "method": "newton-cg", "on_failure": "ignore"}
        run = jax.jit(lambda steps: cgjax.minimize(fun, x0, max_steps=steps, **options))
        for steps in (12, 25, 50, 200, LIMIT // 3):
            sol = run(steps)
            if sol.status != cgjax.Status.MAX_STEPS or sol.num_evals > LIMIT:
                break
        return int(sol.num_evals) if sol.converged and sol.num_evals <= LIMIT else np.inf

    counts = run(peers(), {"cgjax, newton-cg": newton_cg, "SciPy trust-ncg": trust_ncg})
    record_calls("cutest-newton", peers(), counts, "scipy")
    record("cutest-newton", *summary(counts, ["SciPy trust-ncg"]), "scipy")


def float32():
    """A success is near the minimum if it is within 0.1% of its value, or 1e-5, in float64."""
    rows = []
    for name in names(SINGLE):
        with jax.enable_x64(False):
            fun, x0 = single(name)
            steps = LIMIT // 10 if name in SLOW or x0.size > 10_000 else LIMIT
            sol = cgjax.minimize(fun, x0, max_steps=steps, on_failure="ignore")
        row = [name, cgjax.Status(int(sol.status)).name, "", "", ""]
        if sol.converged:
            both, x = jax.jit(jax.value_and_grad(load(name)[0])), np.asarray(sol.x, float)
            dense = x.size <= 100
            options = {"gtol": 1e-12, "maxiter": 1000} | ({} if dense else {"ftol": 0})
            settings = {"method": "BFGS" if dense else "L-BFGS-B", "jac": True, "options": options}
            value = float(both(x)[0])
            least = min(value, scipy.optimize.minimize(both, x, **settings).fun)
            row[2:] = f"{value:.6g}", f"{least:.6g}", value - least <= 1e-3 * abs(least) + 1e-5
        rows.append(row)
        print(*row, file=sys.stderr, flush=True)
        jax.clear_caches()
    header = ["problem", "status", "value", "float64 minimum", "near it"]
    record("cutest-float32-problems", header, rows, "scipy")
    counts = [sum(row[-1] == near for row in rows) for near in (True, False, "")]
    header = ["problems", "successes near the minimum", "other successes", "reported failures"]
    record("cutest-float32", header, [[len(rows), *counts]], "scipy")


if __name__ == "__main__":
    names()
    parts = {"--held-out": held_out, "--methods": methods, "--newton": newton, "--float32": float32}
    next((part for flag, part in parts.items() if flag in sys.argv), tuning_set)()
