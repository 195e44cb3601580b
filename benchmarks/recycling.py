"""Products and time over 20 slowly changing systems, with and without memory."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from harness import compile_timed, race, record
from sklearn.datasets import load_digits

import cgjax
from cgjax.linear.recycling.memory import SOLUTIONS

jax.config.update("jax_enable_x64", True)
RTOL, SIZE, TIMES = 1e-6, 20, 0.02 * np.arange(20)


def diffusion(jacobi, side=64):
    """A lognormal conductivity that turns from one smooth field into another."""
    noise = np.random.default_rng(0).standard_normal((2, side + 1, side + 1))
    fields = scipy.ndimage.gaussian_filter(noise, (0, 3, 3))
    fields /= fields.std()

    def at(t):
        k = jnp.exp(jnp.cos(t) * fields[0] + jnp.sin(t) * fields[1])
        across, down = k[:-1], k[:, :-1]

        def A(u):
            p = jnp.pad(u, 1)
            flows = across * jnp.diff(p[1:-1], axis=1), down * jnp.diff(p[:, 1:-1], axis=0)
            return -jnp.diff(flows[0], axis=1) - jnp.diff(flows[1], axis=0)

        diagonal = across[:, 1:] + across[:, :-1] + down[1:] + down[:-1]
        return A, (lambda v: v / diagonal) if jacobi else None

    return at, (side, side)


def curvature(width=16):
    """The damped Gauss-Newton matrix of a small network on digits, as its weights move."""
    X = jnp.asarray(load_digits().data[:1000] / 16)
    weights = np.random.default_rng(0).standard_normal((2, 64 + 10, width)) / 8

    def logits(w):
        return jnp.tanh(X @ w[:64]) @ w[64:].T

    def at(t):
        w = weights[0] + t / 4 * weights[1]
        loss = lambda z: jax.nn.logsumexp(z, axis=1).mean()  # noqa: E731
        return cgjax.operators.gauss_newton(logits, w, loss=loss, damping=1e-3), None

    return at, weights[0].shape


def outliers(eigenvalues):
    """A dense matrix with 15 outliers, whose rows and columns drift in scale."""
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((600, 600)))[0]
    matrix = jnp.asarray(Q * np.r_[eigenvalues, np.linspace(1, 30, 585)] @ Q.T)

    def at(t):
        d = 1 + t / 2 * np.sin(np.arange(600))
        return lambda v: d * (matrix @ (d * v)), None

    return at, (600,)


def sequence(at, way, B):
    def one(carry, point):
        A, M = at(point[0])
        start = {"cold": {}, "warm": {"x0": carry}, "recycled": {"recycle": carry}}[way]
        sol = cgjax.solve(A, point[1], preconditioner=M, rtol=RTOL, **start)
        # Beside the steps: the check, and the residual of a guess or the images of the memory.
        extra = 1 + (way == "warm")
        if way == "recycled":
            refreshed = (carry.shift > 0) & (sol.recycle.age == sol.num_steps)
            extra += SOLUTIONS + SIZE * refreshed
        return sol.recycle if way == "recycled" else sol.x, sol.num_steps + extra

    start = cgjax.recycler(B[0], SIZE) if way == "recycled" else 0 * B[0]
    return jax.lax.scan(one, start, (TIMES, B))[1].sum()


if __name__ == "__main__":
    problems = {
        "diffusion, 64²": diffusion(jacobi=False),
        "the same with Jacobi": diffusion(jacobi=True),
        "small outliers": outliers(np.geomspace(1e-4, 1e-1, 15)),
        "a network's damped curvature": curvature(),
        "large outliers": outliers(np.geomspace(1e2, 1e5, 15)),
    }
    rows = []
    for name, (at, shape) in problems.items():
        noise = np.random.default_rng(1).standard_normal((len(TIMES), *shape))
        turning = np.stack([np.cos(t) * noise[0] + np.sin(t) * noise[1] for t in TIMES])
        ways = {
            w: compile_timed(partial(sequence, at, w), noise) for w in ("cold", "warm", "recycled")
        }
        for kind, B in (("drifts", turning), ("is new", noise)):
            runners = {way: partial(program, jnp.asarray(B)) for way, (program, _) in ways.items()}
            cold, warm, recycled = (int(run()) for run in runners.values())
            seconds = race(runners, rounds=3, warm=False)
            times = (f"{seconds[way]:.3f} (+{ways[way][1]:.1f})" for way in ("cold", "recycled"))
            rows.append([name, kind, cold, warm, f"{recycled} ({recycled / cold:.2f}×)", *times])
    header = [
        "systems",
        "b",
        *(f"products: {way}" for way in ways),
        "seconds: cold",
        "seconds: recycled",
    ]
    record("recycling", header, rows)
