"""Gaussian processes on maps: the likelihood of scattered points and of a grid, and variances.

Options: --grid, --variances, --write.

The errors of scattered points are root mean squares over eight keys, in nats, against LAPACK, with
the gradient in the parameters' logarithms. --variances gives seconds with the first call's in
brackets, and the excess of the standard deviation at the 95th percentile.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from gp_problems import (
    dense_kernel,
    encode,
    jax_cholesky,
    lapack,
    likelihood,
    load,
    model,
    satellite,
    start,
)
from harness import compile_timed, race, record, timed
from matplotlib.cbook import get_sample_data

from cgjax import gp

KEY = jax.random.key(0)
ON_TERRAIN = np.log([16, 16, 1, 1e-3])


def terrain(n):
    """Standardised heights at random cells of the Jacksboro fault, from matplotlib's samples."""
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    chosen = np.random.default_rng(0).permutation(heights.size)[:n]
    X = np.column_stack(np.unravel_index(chosen, heights.shape)).astype(float)
    return X, (heights.ravel()[chosen] - heights.mean()) / heights.std()


def scattered_problems(n):
    rng = np.random.default_rng(0)
    X, y = satellite()[:2]
    chosen = rng.permutation(len(y))[:n]
    X, y = X[chosen], y[chosen] - y[chosen].mean()
    yield "satellite, fitted", encode(gp.fit(gp.Matern32(np.ones(2)), X, y, 0.1, key=KEY)), X, y
    X = rng.uniform(size=(n, 2))
    y = np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1]) + 1e-3**0.5 * rng.normal(size=n)
    yield "a smooth field", np.log([0.3, 0.3, 1, 1e-3]), X, y
    yield "terrain", ON_TERRAIN, *terrain(n)


def scattered(n=8000, keys=8):
    rows, program = [], None
    for name, *problem in scattered_problems(n):
        if program is None:
            both = jax.value_and_grad(likelihood, has_aux=True)
            program, compiling = compile_timed(both, *problem, KEY)
        exact, by_lapack = timed(lapack, *problem)
        runs = [timed(program, *problem, key) for key in jax.random.split(KEY, keys)]
        estimates = [est for ((_, est), _), _ in runs]
        errors, stated = np.array([(e.value - exact[0], e.stderr) for e in estimates]).T
        off = np.array([gradient - exact[1] for (_, gradient), _ in runs])
        spreads = (f"{np.sqrt(np.mean(u**2)):.2f}" for u in (stated, errors, off))
        seconds = np.median([taken for _, taken in runs])
        steps = max(e.num_steps for e in estimates)
        rows.append(
            [name, steps, *spreads, f"{seconds:.1f}", f"{compiling:.0f}", f"{by_lapack:.1f}"]
        )
    header = [
        "data",
        "most steps",
        "stated error",
        "true error",
        "gradient error",
        "seconds",
        "compile, s",
        "LAPACK, s",
    ]
    record("gp-scattered", header, rows, "scipy")


def on_grid():
    X, y = terrain(110_000)
    grid, marking = timed(gp.grid, X)
    arguments, few = (ON_TERRAIN, grid, y, KEY), (ON_TERRAIN, X[:5000], y[:5000])
    ours, compiling = compile_timed(jax.value_and_grad(likelihood, has_aux=True), *arguments)
    dense, its_compiling = compile_timed(jax.value_and_grad(jax_cholesky), *few)
    seconds = race({"ours": partial(ours, *arguments), "dense": partial(dense, *few)}, 2, False)
    est = ours(*arguments)[0][1]
    rows = [
        [
            "cgjax, 110,000 points",
            f"{seconds['ours']:.1f}",
            f"{marking + compiling:.1f}",
            est.num_steps,
            f"{est.stderr:.1f}",
        ],
        ["JAX's Cholesky, 5,000", f"{seconds['dense']:.1f}", f"{its_compiling:.1f}", "", ""],
    ]
    header = ["method", "seconds", "set-up and compiling, s", "steps", "standard error"]
    record("gp-grid", header, rows)


@jax.jit
def by_cholesky(theta, X, X_new):
    K = dense_kernel(theta, X, X) + jnp.exp(theta[-1]) * jnp.eye(len(X))
    lower = jnp.linalg.cholesky(K, symmetrize_input=False)
    whitened = jax.scipy.linalg.solve_triangular(lower, dense_kernel(theta, X, X_new), lower=True)
    return jnp.exp(theta[-2]) - jnp.sum(whitened**2, axis=0)


def variances(n=5000, m=500):
    rows = []
    for name, (X, y) in {"terrain": terrain(n + m), "kin40k": load("kin40k", n + m)}.items():
        theta = ON_TERRAIN if name == "terrain" else start(X.shape[1])
        kernel, noise = model(theta)

        def ours(problem=(kernel, X[:n], y[:n], noise), new=X[n:]):
            return gp.condition(*problem, key=KEY).predict(new)[1]

        post = gp.condition(kernel, X[:n], y[:n], noise, key=KEY)
        runners = {
            "dense": partial(by_cholesky, theta, X[:n], X[n:]),
            "exact": ours,
            "near": lambda post=post, new=X[n:]: post.predict(new, neighbors=256)[1],
        }
        found = {label: timed(run) for label, run in runners.items()}
        assert np.allclose(found["exact"][0], found["dense"][0], rtol=1e-6)
        excess = np.quantile(np.sqrt(found["near"][0] / found["dense"][0]) - 1, 0.95)
        seconds = race(runners, 3, False)
        rows.append(
            [name, *(f"{s:.2f} ({found[k][1]:.1f})" for k, s in seconds.items()), f"{excess:.1%}"]
        )
    header = [
        "data",
        "JAX's Cholesky",
        "`condition` and `predict`",
        "`neighbors=256`",
        "its excess",
    ]
    record("gp-variances", header, rows)


if __name__ == "__main__":
    parts = {"--grid": on_grid, "--variances": variances}
    next((part for flag, part in parts.items() if flag in sys.argv), scattered)()
