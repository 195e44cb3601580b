"""The stiffest cantilever for its weight, beside SciPy's sparse LU. Options: --write.

Plane stress on square bilinear elements, with the stiffness 1e-6 + ρ³ of a filtered density ρ, and
the optimality criteria update. Both sides share the filter and the update, and our solves start
from the last displacement. A gradient through `solve` takes a second solve. SciPy's is in closed
form, and takes none.
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from harness import record, timed

import cgjax

jax.config.update("jax_enable_x64", True)
SHAPE, UPDATES, RTOL = (512, 256), 60, 1e-8
VOID, VOLUME, RADIUS, MOVE, POISSON = 1e-6, 0.4, 6, 0.2, 0.3
CORNERS = list(itertools.product((0, 1), repeat=2))


def element():
    law = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
    (i, j), K = 2 * np.array(CORNERS).T - 1, np.zeros((8, 8))
    for s, t in itertools.product([-(3**-0.5), 3**-0.5], repeat=2):
        B = np.zeros((3, 4, 2))
        B[0, :, 0] = B[2, :, 1] = i * (1 + j * t) / 2
        B[1, :, 1] = B[2, :, 0] = j * (1 + i * s) / 2
        K += B.reshape(3, 8).T @ law @ B.reshape(3, 8) / 4
    return K


def at_corners(u):
    n, m = u.shape[0] - 1, u.shape[1] - 1
    return jnp.concatenate([u[i : i + n, j : j + m] for i, j in CORNERS], -1)


def stiffness(E):
    """Clamped at the left."""

    def A(u):
        free = (jnp.arange(len(u)) > 0)[:, None, None]
        forces = E[..., None] * (at_corners(free * u) @ element())
        parts = zip(jnp.split(forces, 4, -1), CORNERS, strict=True)
        return jnp.where(
            free, sum(jnp.pad(f, [(i, 1 - i), (j, 1 - j), (0, 0)]) for f, (i, j) in parts), u
        )

    return A


def load(E):
    return jnp.zeros((len(E) + 1, E.shape[1] + 1, 2)).at[-1, E.shape[1] // 2, 1].set(-1)


def filtered(x):
    def mean_along(n):
        i = jnp.arange(n)
        hat = jnp.maximum(RADIUS - jnp.abs(i[:, None] - i), 0)
        return hat / hat.sum(1, keepdims=True)

    return mean_along(len(x)) @ x @ mean_along(x.shape[1]).T


def modulus(x):
    return VOID + filtered(x) ** 3


def updated(x, slope):
    wanted = x * jnp.sqrt(jnp.maximum(-slope, 0))

    def moved(log_scale):
        return jnp.clip(jnp.clip(wanted * jnp.exp(-log_scale), x - MOVE, x + MOVE), 0, 1)

    def bisect(k, middle):
        return middle + jnp.sign(moved(middle).mean() - VOLUME) * 10 / 2.0**k

    return moved(jax.lax.fori_loop(0, 30, bisect, 0.0))


@jax.jit
def solved(E, guess=None):
    A, f = stiffness(E), load(E)
    M = cgjax.preconditioners.multigrid(A, like=f)
    return cgjax.solve(A, f, x0=guess, preconditioner=M, rtol=RTOL)


@jax.jit
def our_update(x, u):
    def compliance(x):
        sol = solved(modulus(x), u)
        return jnp.vdot(load(x), sol.x), sol

    (value, sol), slope = jax.value_and_grad(compliance, has_aux=True)(x)
    return updated(x, slope), sol.x, value, sol.num_steps


@jax.jit
def closed_form_step(x, u):
    corners = at_corners(u)
    energy = (corners @ element() * corners).sum(-1)
    return updated(x, jax.vjp(modulus, x)[1](-energy)[0])


@jax.jit
def our_closed_form_update(x, u):
    sol = solved(modulus(x), u)
    return closed_form_step(x, sol.x), sol.x, jnp.vdot(load(x), sol.x), sol.num_steps


def dissected(nodes):
    """Nested dissection, which fills in less on a grid than any of SuperLU's own orders."""
    if nodes.size <= 16:
        return nodes.ravel()
    nodes = nodes if len(nodes) >= nodes.shape[1] else nodes.T
    half = len(nodes) // 2
    return np.concatenate([dissected(nodes[:half]), dissected(nodes[half + 1 :]), nodes[half]])


def direct_update():
    """The order and the pattern are found once, so that assembly is one sparse product."""
    nodes = np.arange((SHAPE[0] + 1) * (SHAPE[1] + 1)).reshape(SHAPE[0] + 1, -1)
    order = dissected(nodes[1:])
    n, place = 2 * len(order), np.full(nodes.size, -1)
    place[order] = np.arange(len(order))
    unknowns = 2 * place[nodes][..., None] + np.arange(2)
    own = np.asarray(at_corners(unknowns)).reshape(-1, 8)
    cells = np.arange(len(own))[:, None, None]
    i, j, cells, K = np.broadcast_arrays(own[:, :, None], own[:, None], cells, element())
    free = (i >= 0) & (j >= 0)
    keys, entry = np.unique(j[free] * n + i[free], return_inverse=True)
    assemble = scipy.sparse.csr_array((K[free], (entry, cells[free])))
    pattern = keys % n, np.searchsorted(keys, n * np.arange(n + 1))
    f = np.zeros(n)
    f[unknowns[1:]] = load(np.ones(SHAPE))[1:]

    def update(x, _):
        A = scipy.sparse.csc_array((assemble @ np.ravel(jax.jit(modulus)(x)), *pattern))
        factor = scipy.sparse.linalg.splu(A, "NATURAL", 0, options={"SymmetricMode": True})
        u = factor.solve(f)
        return closed_form_step(x, np.where(unknowns >= 0, u[unknowns], 0)), None, f @ u, 0

    return update


def loop(make_update):
    update, x, history = make_update(), jnp.full(SHAPE, VOLUME, float), []
    u = 0 * load(x)
    for _ in range(UPDATES):
        (x, u, value, steps), seconds = timed(update, x, u)
        history.append((value, steps, seconds))
        print(*history[-1], file=sys.stderr, flush=True)
    return x, np.array(history)


def main():
    ways = {
        "cgjax, `jax.grad` through `solve`": lambda: our_update,
        "cgjax, gradient in closed form": lambda: our_closed_form_update,
        "SciPy's `splu`, the same": direct_update,
    }
    runs, rows = [], []
    for way in ways.values():
        jax.clear_caches()
        runs.append(timed(loop, way))
    (x, exact), their_time = runs[-1]
    for name, ((_, history), seconds) in zip(ways, runs, strict=True):
        values, steps, times = history.T
        np.testing.assert_allclose(values, exact[:, 0], rtol=1e-5)
        whole = f"{seconds:.0f} ({seconds / their_time:.2f}×)"
        counts = f"{steps.min():.0f} to {steps.max():.0f}" if steps.any() else ""
        rows.append([name, whole, f"{times[0]:.1f}", f"{np.median(times):.2f}", counts, ""])
    rows[0][-1] = solved(VOID + (filtered(x) > 0.5)).num_steps
    header = ["", f"{UPDATES} updates, s", "the first, s", "a later one, s", "steps"]
    record("beam", [*header, "steps from zero, if cut to solid and void"], rows, "scipy")


if __name__ == "__main__":
    main()
