"""The gradient of a validation loss in a penalty for each of many inner parameters.

The error is against dense solves. Memory is XLA's scratch space for the whole program, the inner
gradient descent included.
"""

from functools import partial

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optimistix
from harness import compile_timed, race, record

import cgjax

jax.config.update("jax_enable_x64", True)
RTOL, FEATURES, ROWS = 1e-8, 50, 64


def inner(W, penalty, X, Y):
    return jnp.sum(jax.nn.softplus(-Y * (X @ W))) / ROWS + jnp.sum(jnp.exp(penalty) * W**2) / 2


def outer(W, X, Y):
    return jnp.mean(jax.nn.softplus(-Y * (X[::-1] @ W)))


def descend(steps, penalty, X, Y):
    def step(W, _):
        return W - jax.grad(inner)(W, penalty, X, Y), None

    return jax.lax.scan(step, jnp.zeros_like(penalty), length=steps)[0]


def with_cgjax(W, *args):
    return cgjax.implicit.argmin(inner, W, args, adjoint={"rtol": RTOL})


def with_jaxopt(W, *args):
    solve = partial(jaxopt.linear_solve.solve_cg, tol=RTOL)
    return jaxopt.implicit_diff.custom_root(jax.grad(inner), solve=solve)(lambda W, *_: W)(W, *args)


def with_optimistix(atol, W, *args):
    # One step of length zero: only its derivative rule is measured.
    solver = optimistix.GradientDescent(0.0, rtol=1.0, atol=1.0)
    cg = lineax.CG(rtol=1e-4, atol=atol, stabilise_every=None)
    options = {"adjoint": optimistix.ImplicitAdjoint(cg), "max_steps": 1, "throw": False}
    tags = frozenset([lineax.positive_semidefinite_tag])
    return optimistix.minimise(
        lambda W, a: inner(W, *a), solver, W, args, tags=tags, **options
    ).value


def exact(W, penalty, X, Y, tasks=200):
    """For the first tasks, which are independent."""
    pull, result = np.asarray(jax.grad(outer)(W, X, Y)), []
    for k in range(tasks):
        p = np.asarray(jax.nn.sigmoid(X @ W[:, k]))
        H = X.T * (p * (1 - p)) @ X / ROWS + np.diag(np.exp(penalty[:, k]))
        result.append(-np.linalg.solve(H, pull[:, k]) * np.exp(penalty[:, k]) * W[:, k])
    return np.array(result).T


def measure(n):
    rng = np.random.default_rng(0)
    X = jnp.asarray(rng.standard_normal((ROWS, FEATURES)))
    Y = jnp.asarray(np.sign(rng.standard_normal((ROWS, n // FEATURES))))
    penalty = jnp.asarray(rng.uniform(-3, -2, (FEATURES, n // FEATURES)))
    W = jax.jit(partial(descend, 400))(penalty, X, Y)
    wanted = exact(W, penalty, X, Y)
    # lineax stops by another test, so it gets the loosest tolerance that is as accurate.
    ladder = [partial(with_optimistix, 1e-4 / n / 3**k) for k in range(9)]
    rules = {"cgjax": [with_cgjax], "jaxopt": [with_jaxopt], "optimistix": ladder}
    runners, rows = {}, []
    for name, candidates in rules.items():
        for rule in candidates:
            gradient = jax.grad(lambda p, W, X, Y, rule=rule: outer(rule(W, p, X, Y), X, Y))
            program, compiling = compile_timed(gradient, penalty, W, X, Y)
            runners[name] = partial(program, penalty, W, X, Y)
            error = np.linalg.norm(runners[name]()[:, :200] - wanted) / np.linalg.norm(wanted)
            if error < 1.5 * RTOL:
                break
        rows.append([f"{n:,}", name, f"{error:.0e}", f"{compiling:.1f}"])
    seconds = race(runners, rounds=21 if n < 10**6 else 7, warm=False)
    times = [
        [*row, f"{s:.3f}", f"{s / seconds['cgjax']:.2f}×"]
        for row, s in zip(rows, seconds.values(), strict=True)
    ]

    def megabytes(rule, steps):
        def loss(penalty, X, Y):
            return outer(rule(descend(steps, penalty, X, Y), penalty, X, Y), X, Y)

        program, _ = compile_timed(jax.grad(loss), penalty, X, Y)
        return f"{program.memory_analysis().temp_size_in_bytes / 1e6:.0f}"

    ways = {"cgjax": with_cgjax, "unrolled": lambda W, *_: W}
    return times, [
        [f"{n:,}", name, *(megabytes(r, k) for k in (100, 1000))] for name, r in ways.items()
    ]


if __name__ == "__main__":
    (t1, m1), (t2, m2) = measure(100_000), measure(1_000_000)
    header = ["parameters", "rule", "error", "compile, s", "seconds", "of cgjax's"]
    record("hypergradient", header, t1 + t2, "jaxopt", "optimistix")
    header = ["parameters", "method", "MB at 100 inner steps", "MB at 1,000"]
    record("hypergradient-memory", header, m1 + m2)
