"""A true block recurrence against the independent columns of `solve_block`.

It takes fewer steps, but pays a QR factorisation in each. It wins only on a kernel matrix with no
preconditioner, where a preconditioner wins by more, so cgjax does not have one.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from gp_problems import load, model, start
from harness import compile_timed, poisson, race, record

import cgjax

RTOL, COLUMNS = 1e-6, 16


def block_cg(A, M, B):
    """O'Leary's recurrence, with orthonormal directions so that it survives loss of rank."""
    A, M = jax.vmap(A, 1, 1), jax.vmap(M or (lambda v: v), 1, 1)

    def unfinished(carry):
        return jnp.any(jnp.linalg.norm(carry[1], axis=0) > RTOL * jnp.linalg.norm(B, axis=0))

    def step(carry):
        X, R, P, steps = carry
        P = jnp.linalg.qr(P)[0]
        Q = A(P)
        inverse = jnp.linalg.inv(P.T @ Q)
        alpha = inverse @ (P.T @ R)
        R = R - Q @ alpha
        Z = M(R)
        return X + P @ alpha, R, Z - P @ (inverse @ (Q.T @ Z)), steps + 1

    X, _, _, steps = jax.lax.while_loop(unfinished, step, (0 * B, B, M(B), 0))
    return X, steps


def columns(A, M, B):
    sol = cgjax.solve_block(A, B, preconditioner=M, rtol=RTOL)
    return sol.x, sol.num_steps.max()


def row(name, A, M, n):
    B = jnp.asarray(np.random.default_rng(0).standard_normal((n, COLUMNS)))
    runners = {f: partial(compile_timed(f, A, M, B)[0], A, M, B) for f in (columns, block_cg)}
    results = [run() for run in runners.values()]
    for X, _ in results:
        assert jnp.linalg.norm(B - jax.vmap(A, 1, 1)(X)) < 1.1 * RTOL * jnp.linalg.norm(B)
    ours, theirs = race(runners, rounds=1, warm=False).values()
    return [name, results[0][1], f"{ours:.2f}", results[1][1], f"{theirs:.2f}"]


if __name__ == "__main__":
    X, _ = load("elevators", 4000)
    kernel, noise = model(start(X.shape[1]))
    K = cgjax.operators.kernel(kernel, X, noise)
    M = cgjax.preconditioners.pivoted_cholesky(K, key=jax.random.key(0))
    stencil = jax.tree_util.Partial(lambda v: poisson(v.reshape(128, 128)).ravel())
    rows = [
        row("kernel, preconditioned", K, M, 4000),
        row("kernel, plain", K, None, 4000),
        row("Poisson 128²", stencil, None, 128**2),
    ]
    record("block", ["system", "columns: steps", "columns: s", "block: steps", "block: s"], rows)
