"""The hypergradients of a whole run: a weight decay for each parameter of a digit classifier."""

from functools import partial

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optax
import optimistix
from harness import compile_timed, race, record
from sklearn.datasets import load_digits

import cgjax

jax.config.update("jax_enable_x64", True)
OUTER_STEPS, TRAIN = 50, 1000


def digits():
    X, y = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    X, Y = jnp.asarray(np.c_[X[order] / 16, np.ones(len(y))]), jnp.eye(10)[y[order]]
    return (X[:TRAIN], Y[:TRAIN]), (X[TRAIN:], Y[TRAIN:])


def error(W, rows):
    return optax.softmax_cross_entropy(rows[0] @ W, rows[1]).mean()


def inner(W, logs, data):
    return error(W, data[0]) + jnp.sum(jnp.exp(logs) * W**2) / 2


def outer(W, logs, data):
    return error(W, data[1])


def path(data, rate=0.05, decay=1e-3):
    """The inner solutions and the decays that Adam visits, and hypergradients by dense solves."""

    @jax.jit
    def step(W, logs, state):
        W = cgjax.minimize(inner, W, (logs, data), method="newton-cg", gtol=1e-11).x
        H = jax.hessian(inner)(W, logs, data).reshape(W.size, W.size)
        v = jnp.linalg.solve(H, jax.grad(outer)(W, logs, data).ravel()).reshape(W.shape)
        updates, state = opt.update(grad := -v * jnp.exp(logs) * W, state)
        return (W, logs + updates, state), (W, logs, grad)

    opt, logs = optax.adam(rate), jnp.full((65, 10), np.log(decay), float)
    carry, visited = (0 * logs, logs, opt.init(logs)), []
    for _ in range(OUTER_STEPS):
        carry, point = step(*carry)
        visited.append(point)
    return [jnp.stack(u) for u in zip(*visited, strict=True)]


# Each rule maps (tolerance, carry, W, logs, data) to (carry, hypergradient).
def recycled(rtol, memory, W, logs, data):
    result = cgjax.implicit.hypergradient(
        inner, outer, W, logs, memory, args=(data,), adjoint={"rtol": rtol}
    )
    return result.recycle, result.grad


def by_grad(solution):
    def rule(rtol, carry, W, logs, data):
        return carry, jax.grad(lambda p: outer(solution(rtol, W, p, data), p, data))(logs)

    return rule


@by_grad
def argmin(rtol, W, logs, data):
    return cgjax.implicit.argmin(inner, W, (logs, data), adjoint={"rtol": rtol})


@by_grad
def with_jaxopt(rtol, W, logs, data):
    solve = partial(jaxopt.linear_solve.solve_cg, tol=rtol)
    rule = jaxopt.implicit_diff.custom_root(jax.grad(inner), solve=solve)
    return rule(lambda W, *_: W)(W, logs, data)


def warm_jaxopt(rtol, last, W, logs, data):
    """Its rule cannot keep a solution, so this calls its parts, and starts from the last one."""
    found = []

    def solve(A, b):
        found.append(jaxopt.linear_solve.solve_cg(A, b, init=last, tol=rtol))
        return found[0]

    optimality, pull = lambda W, p: jax.grad(inner)(W, p, data), jax.grad(outer)(W, logs, data)
    (grad,) = jaxopt.implicit_diff.root_vjp(optimality, W, (logs,), pull, solve)
    return found[0], grad


@by_grad
def with_optimistix(rtol, W, logs, data):
    # One step of length zero: only its derivative rule is measured.
    solver = optimistix.GradientDescent(0.0, rtol=1.0, atol=1.0)
    cg = lineax.CG(rtol=rtol, atol=rtol, stabilise_every=None)
    options = {"adjoint": optimistix.ImplicitAdjoint(cg), "max_steps": 1, "throw": False}
    tags = frozenset([lineax.positive_semidefinite_tag])
    return optimistix.minimise(
        lambda W, a: inner(W, *a), solver, W, (logs, data), tags=tags, **options
    ).value


def whole_run(rule, rtol, start, Ws, logs, data):
    return jax.lax.scan(lambda carry, point: rule(rtol, carry, *point, data), start, (Ws, logs))[1]


if __name__ == "__main__":
    Ws, logs, wanted = path(data := digits())
    rules = {
        "cgjax, recycled": (recycled, cgjax.recycler(Ws[0])),
        "cgjax, `argmin`": (argmin, None),
        "jaxopt": (with_jaxopt, None),
        "jaxopt, warm-started by hand": (warm_jaxopt, 0 * Ws[0]),
        "optimistix": (with_optimistix, None),
    }
    programs = {
        name: compile_timed(partial(whole_run, rule), 0.1, start, Ws, logs, data)
        for name, (rule, start) in rules.items()
    }
    rows = []
    for target in (1e-2, 1e-3, 1e-6):
        runners, errors = {}, {}
        for name, (program, _) in programs.items():
            for rtol in 300 * target / 1.5 ** np.arange(30):  # The loosest that is accurate enough.
                runners[name] = partial(program, float(rtol), rules[name][1], Ws, logs, data)
                gaps = np.linalg.norm(runners[name]() - wanted, axis=(1, 2))
                errors[name] = np.max(gaps / np.linalg.norm(wanted, axis=(1, 2)))
                if errors[name] <= target:
                    break
        seconds = race(runners, rounds=7, warm=False)
        rows += [
            [
                f"{target:.0e}",
                name,
                f"{errors[name]:.1e}",
                f"{programs[name][1]:.1f}",
                f"{s:.3f}",
                f"{s / seconds['jaxopt']:.2f}×",
            ]
            for name, s in seconds.items()
        ]
    header = ["accuracy", "rule", "worst error", "compile, s", "seconds", "of jaxopt's"]
    record("bilevel", header, rows, "jaxopt", "optimistix")
