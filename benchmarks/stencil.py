"""Time per CG step on a five-point stencil closure, beside JAX's cg and lineax.

Each solver must end at the same true residual, or it "fails". "lineax tuned" has no stabilising.
Our gain comes from updating the direction first, which spares XLA a copy of it in every step.

The second table shows what a solve costs beside its steps. It takes implicit steps of the heat
equation in a `scan`, with default settings, and each solve needs only about 19 steps of CG.
The third has long solves, in full and in mixed precision.
"""

from functools import partial

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from harness import compile_timed, poisson, race, record

import cgjax

jax.config.update("jax_enable_x64", True)
RTOL = 1e-12  # In force in every step, and out of reach in so few.


def lineax_solve(A, b, rtol, throw=False, **options):
    like = jax.eval_shape(lambda: b)
    A = lineax.FunctionLinearOperator(A, like, lineax.positive_semidefinite_tag)
    return lineax.linear_solve(A, b, lineax.CG(rtol, rtol, **options), throw=throw).value


def solvers(steps):
    def ours(b):
        return cgjax.solve(poisson, b, rtol=RTOL, max_steps=steps, on_failure="ignore").x

    def jax_cg(b):
        return jax.scipy.sparse.linalg.cg(poisson, b, tol=RTOL, maxiter=steps)[0]

    lineax_cg = partial(lineax_solve, poisson, rtol=RTOL, max_steps=steps)
    return {
        "cgjax": ours,
        "jax": jax_cg,
        "lineax": lineax_cg,
        "lineax tuned": partial(lineax_cg, stabilise_every=None),
    }


def step_row(dtype, side, steps, rounds):
    b = jnp.asarray(np.random.default_rng(0).standard_normal((side, side)), dtype)
    programs = {name: compile_timed(f, b)[0] for name, f in solvers(steps).items()}
    residuals = {name: jnp.linalg.norm(b - poisson(run(b))) for name, run in programs.items()}
    # A solver that gave up early did not do the same work, so it gets no figure.
    same = [name for name in programs if abs(residuals[name] / residuals["jax"] - 1) < 0.05]
    seconds = race({name: partial(programs[name], b) for name in same}, rounds, warm=False)
    ours = seconds["cgjax"]
    peers = [name for name in programs if name != "cgjax"]
    ratios = [f"{ours / seconds[name]:.2f}×" if name in same else "fails" for name in peers]
    return [f"{side}²", dtype, steps, f"{1e3 * ours / steps:.2f}", *ratios]


def short_row(side, count):
    def heat(u):
        return u + 0.3 * poisson(u)

    def march(solve, u):
        return jax.lax.scan(lambda u, _: (solve(u), None), u, length=count)[0]

    solves = {
        "default": lambda b: cgjax.solve(heat, b).x,
        "rtol": lambda b: cgjax.solve(heat, b, rtol=1e-10).x,
        "jax": lambda b: jax.scipy.sparse.linalg.cg(heat, b, tol=1e-10)[0],
        "lineax": partial(lineax_solve, heat, rtol=1e-10, stabilise_every=None),
    }
    u = jnp.asarray(np.random.default_rng(0).standard_normal((side, side)))
    calls = {name: partial(jax.jit(partial(march, f)), u) for name, f in solves.items()}
    wanted = calls["jax"]()
    for call in calls.values():
        assert jnp.linalg.norm(call() - wanted) < 1e-7 * jnp.linalg.norm(wanted)
    seconds = race(calls, rounds=15)
    cells = (f"{1e3 * t / count:.3g} ({t / seconds['jax']:.2f}×)" for t in seconds.values())
    return [f"{side}²", *cells]


def long_row(name, side, A):
    """To the default tolerance. Each answer's true residual is checked."""
    b = jnp.asarray(np.random.default_rng(0).standard_normal((side, side)))
    k = jnp.asarray(np.random.default_rng(1).uniform(1, 2, (side + 2, side + 2)))

    def ours(b, k, **options):
        return (sol := cgjax.solve(partial(A, k), b, **options)).x, sol.num_steps

    solves = {
        "full": ours,
        "mixed": partial(ours, precision="mixed"),
        "jax": lambda b, k: jax.scipy.sparse.linalg.cg(partial(A, k), b, tol=1e-10),
    }
    programs = {way: compile_timed(f, b, k) for way, f in solves.items()}
    calls = {way: partial(program, b, k) for way, (program, _) in programs.items()}
    results = {way: call() for way, call in calls.items()}
    for x, _ in results.values():
        assert jnp.linalg.norm(b - A(k, x)) < 1.1e-10 * jnp.linalg.norm(b)
    seconds = race(calls, rounds=15 if side < 200 else 3, warm=False)
    cells = (f"{seconds[way] / seconds['jax']:.2f}× ({programs[way][1]:.1f})" for way in calls)
    steps = " / ".join(str(results[way][1]) for way in ("full", "mixed"))
    return [f"{name}, {side}²", steps, *cells]


def diffusion(k, u):
    p = jnp.pad(u, 1)
    down, across = k[1:, 1:-1] * jnp.diff(p, axis=0)[:, 1:-1], k[1:-1, 1:] * jnp.diff(p)[1:-1]
    return 0.01 * u - jnp.diff(down, axis=0) - jnp.diff(across)


LONG = [
    ("Poisson", 64, lambda k, u: poisson(u)),
    ("Poisson", 256, lambda k, u: poisson(u)),
    ("Poisson", 512, lambda k, u: poisson(u)),
    ("shifted", 1024, lambda k, u: poisson(u) + 0.01 * u),
    ("variable coefficients", 512, diffusion),
]


if __name__ == "__main__":
    cases = [(512, 400, 9), (1024, 200, 5), (3240, 100, 3)]
    rows = [step_row("float64", *case) for case in cases]
    rows += [step_row("float32", *case) for case in cases[:2]]
    header = ["grid", "dtype", "steps", "ms a step", "of JAX's", "of lineax's", "of lineax tuned"]
    record("stencil", header, rows, "lineax")
    rows = [short_row(*case) for case in [(16, 100), (64, 100), (256, 20), (1024, 3)]]
    header = ["grid", "cgjax", "cgjax, `rtol=1e-10`", "JAX's `cg`", "lineax"]
    record("short-solves", header, rows, "lineax")
    header = ["operator", "steps: full / mixed", "full", "mixed", "JAX's `cg`"]
    record("long-solves", header, [long_row(*case) for case in LONG])
