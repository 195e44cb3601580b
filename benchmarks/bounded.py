"""Minimising in a box, beside L-BFGS-B: calls on CUTEst, or three timed jobs (--jobs).

SciPy is stopped at its first call that meets ‖P(x − g) − x‖∞ ≤ 1e-6, a looser test than ours. Many
of the problems are not convex, and the solvers may end at different stationary points.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.optimize
from cutest_problems import BOUNDED, load_bounded, names, record_calls
from harness import compile_timed, race, record
from sklearn.datasets import load_digits

import cgjax

GTOL, LIMIT = 1e-6, 10_000


def projected_gradient(x, g, bounds):
    """SciPy's measure, which is never larger than ours."""
    return np.abs(np.clip(x - g, *bounds) - x).max()


def lbfgsb(problem, memory=11, dtype=np.float64, gtol=GTOL):
    """SciPy's calls, up to the first that meets the tolerance."""
    fun, x0, bounds = problem
    both, calls = jax.jit(jax.value_and_grad(fun)), 0

    def counted(x):
        nonlocal calls
        calls += 1
        value, g = (np.asarray(u, float) for u in both(x.astype(dtype)))
        if calls > LIMIT or projected_gradient(x, g, bounds) <= gtol:
            raise TimeoutError(calls if calls <= LIMIT else np.inf)
        return value, g

    options = {
        "maxcor": memory,
        "ftol": 0,
        "gtol": 0,
        "maxiter": LIMIT,
        "maxfun": 2 * LIMIT,
        "maxls": 50,
    }
    box = scipy.optimize.Bounds(*(np.broadcast_to(side, x0.shape) for side in bounds))
    try:
        scipy.optimize.minimize(
            counted, x0, jac=True, bounds=box, method="L-BFGS-B", options=options
        )
    except TimeoutError as stop:
        return stop.args[0]
    return np.inf


def minimize(fun, x0, bounds, memory, gtol=GTOL):
    options = {"gtol": gtol, "max_steps": LIMIT, "on_failure": "ignore"}
    return cgjax.minimize(fun, x0, bounds=bounds, memory=memory, **options)


def ours(problem, memory, gtol=GTOL):
    sol = minimize(*problem, memory, gtol)
    return int(sol.num_evals) if sol.converged and sol.num_evals <= LIMIT else np.inf


SOLVERS = {
    "cgjax, `memory=11`": partial(ours, memory=11),
    "cgjax": partial(ours, memory=0),
    "SciPy's L-BFGS-B, memory 11": lbfgsb,
}


def summary(counts):
    reference = counts[:, -1]
    for column in counts.T:
        both = np.isfinite(column) & np.isfinite(reference)
        ratio = np.exp(np.log(column[both] / reference[both]).mean())
        yield f"{np.isfinite(column).sum()} of {len(column)}", f"{ratio:.2f}×"


def cutest():
    counts = []
    for name in names(BOUNDED):
        counts.append([solver(load_bounded(name)) for solver in SOLVERS.values()])
        print(name, counts[-1], file=sys.stderr, flush=True)
        jax.clear_caches()
    # In alphabetical order, the first of every two was used for tuning.
    halves = (summary(np.array(counts[first::2])) for first in (0, 1))
    rows = [[label, *a, *b] for label, a, b in zip(SOLVERS, *halves, strict=True)]
    header = ["solver", "tuning: solved", "tuning: calls", "held out: solved", "held out: calls"]
    columns = dict(zip(SOLVERS, np.transpose(counts), strict=True))
    record_calls("bounded", names(BOUNDED), columns, "scipy")
    record("bounded", header, rows, "scipy")


def least_squares(dtype):
    """Non-negative least squares, with correlated columns and a sparse truth."""
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((1000, 500)) + 0.3) / 1000**0.5
    b = A @ np.maximum(rng.standard_normal(500) - 0.5, 0) + 0.01 * rng.standard_normal(1000)
    A, b = jnp.asarray(A, dtype), jnp.asarray(b, dtype)
    return lambda x: jnp.sum((A @ x - b) ** 2) / 2, np.zeros(500, dtype), (0.0, np.inf)


def obstacle(dtype, side=100):
    """A membrane that is pulled down onto a bumpy floor."""
    t = np.linspace(0, 1, side + 2)[1:-1]
    floor = (0.3 * np.sin(3.2 * t[:, None]) * np.sin(9.3 * t) ** 2 - 0.1).ravel().astype(dtype)

    def energy(x):
        u = jnp.pad(x.reshape(side, side), 1)
        return sum(jnp.sum(jnp.diff(u, axis=k) ** 2) for k in (0, 1)) / 2 + x.sum() / side**2

    return energy, np.maximum(floor, 0), (floor, np.inf)


def classifier(dtype):
    """Softmax regression on scikit-learn's digits, with every weight within ±0.5."""
    X, y = load_digits(return_X_y=True)
    X, Y = jnp.asarray(np.c_[X / 16, np.ones(len(y))], dtype), jnp.eye(10, dtype=dtype)[y]

    def loss(w):
        return -jnp.sum(Y * jax.nn.log_softmax(X @ w.reshape(65, 10))) / len(y) + 1e-4 * w @ w

    return loss, np.zeros(650, dtype), (-0.5, 0.5)


JOBS = {
    "non-negative least squares": least_squares,
    "obstacle": obstacle,
    "boxed classifier": classifier,
}


def with_jaxopt(fun, bounds, memory, x0):
    # Its own test is on another norm, so it is stepped until it meets the common one.
    solver = jaxopt.LBFGSB(fun, history_size=memory, implicit_diff=False)
    box = tuple(jnp.broadcast_to(jnp.asarray(side, x0.dtype), x0.shape) for side in bounds)

    def unfinished(carry):
        x, state = carry
        gap = jnp.abs(jnp.clip(x - state.grad, *box) - x).max()
        return (gap > GTOL) & (state.iter_num < LIMIT // 10)

    start = (x0, solver.init_state(x0, box))
    return jax.lax.while_loop(unfinished, lambda c: tuple(solver.update(*c, box)), start)[0]


def jobs():
    rows = []
    for name, build in JOBS.items():
        fun, x0, bounds = problem = build(np.float64)
        ways = {
            "memory": lambda x, p=(fun, bounds): minimize(p[0], x, p[1], 11).x,
            "plain": lambda x, p=(fun, bounds): minimize(p[0], x, p[1], 0).x,
            **{m: partial(with_jaxopt, fun, bounds, m) for m in (5, 11)},
        }
        programs = {way: compile_timed(run, x0) for way, run in ways.items()}
        gradient, runners = jax.jit(jax.grad(fun)), {}
        for way, (program, _) in programs.items():
            if projected_gradient(x := program(x0), gradient(x), bounds) <= GTOL:
                runners[way] = partial(program, x0)
        seconds = race(runners, warm=False)
        best = min((m for m in (5, 11) if m in seconds), key=seconds.get, default=None)
        times = [
            f"{1e3 * seconds[way]:.0f} (+{programs[way][1]:.1f} s)" if way in seconds else "fails"
            for way in ("memory", "plain", best)
        ]
        single = build(np.float32)
        calls = [solver(problem) for solver in SOLVERS.values()]
        calls32 = [ours(single, m, 1e-4) for m in (11, 0)] + [lbfgsb(single, 11, np.float32, 1e-4)]
        counts = (" / ".join(str(n).replace("inf", "fails") for n in c) for c in (calls, calls32))
        rows.append([name, *counts, *times])
    header = [
        "job",
        "calls: `memory=11` / none / SciPy",
        "in float32, to 1e-4",
        "ms: `memory=11`",
        "none",
        "jaxopt",
    ]
    record("bounded-jobs", header, rows, "scipy", "jaxopt")


if __name__ == "__main__":
    (jobs if "--jobs" in sys.argv else cutest)()
