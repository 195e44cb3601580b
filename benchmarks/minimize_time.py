"""Wall time to a gradient of 1e-6, beside the other minimisers."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import optimistix
import scipy.optimize
from cutest import cg_descent
from harness import compile_timed, race, record, timed
from sklearn.datasets import load_digits

import cgjax

GTOL, MAX_STEPS = 1e-6, 5000


def surface():
    """A minimal surface over a 100 × 100 grid, with a wavy rim."""
    t = np.linspace(-1, 1, 102)
    rim = jnp.asarray(0.5 * np.cos(3 * t)[:, None] * np.sin(2 * t))

    def area(x):
        u = rim.at[1:-1, 1:-1].set(x.reshape(100, 100))
        dx, dy = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return jnp.sum(jnp.sqrt(1 + 50**2 * (dx**2 + dy**2))) / 50**2

    return area, np.zeros(10_000)


def digits():
    """Multinomial logistic regression on scikit-learn's digits."""
    X, y = load_digits(return_X_y=True)
    X = jnp.asarray(np.c_[X / 16, np.ones(len(y))])

    def loss(w):
        fit = optax.softmax_cross_entropy_with_integer_labels(X @ w.reshape(65, 10), y)
        return fit.mean() + 1e-4 * w @ w

    return loss, np.zeros(650)


def until_small(update, gradient, x, state):
    def unfinished(carry):
        k, x, state = carry
        return (k == 0) | (k < MAX_STEPS) & (jnp.abs(gradient(x, state)).max() > GTOL)

    return jax.lax.while_loop(unfinished, lambda c: (c[0] + 1, *update(*c[1:])), (0, x, state))[1]


def with_optax(opt, fun, x):
    def update(x, state):
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state

    return until_small(update, lambda _, state: optax.tree.get(state, "grad"), x, opt.init(x))


def with_jaxopt(method, search, fun, x):
    solver = jaxopt.NonlinearCG(fun, method=method, linesearch=search, implicit_diff=False)
    return until_small(solver.update, lambda _, state: state.grad, x, solver.init_state(x))


def with_optimistix(method, fun, x):
    solver, fn = optimistix.NonlinearCG(0, 0, method=method), lambda x, _: (fun(x), None)
    state = solver.init(fn, x, None, {}, jax.eval_shape(fun, x), None, frozenset())

    def update(x, state):
        return solver.step(fn, x, None, {}, state, frozenset())[:2]

    return until_small(update, lambda _, state: state.f_info.grad, x, state)


def jax_solvers():
    def ours(fun, x, **options):
        return cgjax.minimize(fun, x, gtol=GTOL, on_failure="ignore", **options).x

    betas, searches = ("polak-ribiere", "hestenes-stiefel"), ("zoom", "hager-zhang")
    formulas = optimistix.polak_ribiere, optimistix.hestenes_stiefel, optimistix.dai_yuan
    return {
        "cgjax": [ours],
        "cgjax, memory=11": [partial(ours, memory=11)],
        "cgjax.nonlinear_cg": [partial(with_optax, cgjax.nonlinear_cg())],
        "optax.lbfgs": [partial(with_optax, optax.lbfgs())],
        "jaxopt NonlinearCG": [
            partial(with_jaxopt, *c) for c in itertools.product(betas, searches)
        ],
        "optimistix NonlinearCG": [partial(with_optimistix, f) for f in formulas],
    }


def measure(fun, x0):
    both, host_compile = compile_timed(jax.value_and_grad(fun), x0)

    def on_host(x):
        value, grad = both(x)
        return float(value), np.asarray(grad)

    def with_scipy(method, **options):
        options["gtol"] = GTOL
        return scipy.optimize.minimize(on_host, x0, jac=True, method=method, options=options).x

    candidates = {
        name: [(partial(run, x0), s) for run, s in (compile_timed(partial(f, fun), x0) for f in fs)]
        for name, fs in jax_solvers().items()
    }
    on_hosts = {
        "SciPy CG": partial(with_scipy, "CG"),
        "SciPy L-BFGS-B": partial(with_scipy, "L-BFGS-B", ftol=0),
        "CG_DESCENT, memory 0": lambda: cg_descent(on_host, x0, GTOL, 0)[0],
        "CG_DESCENT, memory 11": lambda: cg_descent(on_host, x0, GTOL, 11)[0],
    }
    candidates |= {name: [(run, host_compile)] for name, run in on_hosts.items()}
    best = {}
    for name, variants in candidates.items():
        trials = [(*timed(run), run, compiling) for run, compiling in variants]
        solved = [t for t in trials if abs(both(t[0])[1]).max() <= GTOL]
        if solved:
            best[name] = min(solved, key=lambda t: t[1])[2:]
    seconds = race({name: run for name, (run, _) in best.items()}, warm=False)
    return {
        name: [
            f"{1e3 * seconds[name]:.0f}",
            f"{seconds[name] / seconds['cgjax']:.1f}×",
            f"{best[name][1]:.1f}",
        ]
        if name in best
        else ["fails", "", ""]
        for name in candidates
    }


if __name__ == "__main__":
    first, second = measure(*surface()), measure(*digits())
    columns = ["ms", "of cgjax's", "compile, s"]
    header = [
        "solver",
        *(f"{job}: {column}" for job in ("surface", "digits") for column in columns),
    ]
    rows = [[name, *first[name], *second[name]] for name in first]
    record("minimize-time", header, rows, "optax", "jaxopt", "optimistix", "scipy", "pycgdescent")
