"""The peak memory of each Gaussian-process path, as a share of the default `memory_budget`.

Each path is at about the largest size at which it is chosen. The peak is XLA's own plan for the
compiled call: its temporaries and its result. The kernel has three terms, on eight inputs.
"""

import jax
import jax.numpy as jnp
from harness import compile_timed, record

from cgjax import gp
from cgjax.gp.resources import MEMORY_BUDGET

jax.config.update("jax_enable_x64", True)
KERNEL, KEY = gp.RBF() + gp.Periodic() * gp.Matern52(), jax.random.key(0)


def gradient(kernel, X, y):
    return jax.grad(lambda k: gp.log_marginal_likelihood(k, X, y, 0.1, key=KEY).value)(kernel)


def fit(kernel, X, y):
    return gp.fit(kernel, X, y, 0.1, key=KEY)


def predict(kernel, X, y):
    return gp.condition(kernel, X, y, 0.1, key=KEY).predict(X[:2000])


JOBS = [
    (gradient, "Cholesky", 2000),
    (gradient, "Cholesky", 3000),
    (fit, "Cholesky", 3000),
    (predict, "Cholesky", 10_900),
    (gradient, "CG, stored", 15_000),
    (predict, "CG, stored", 15_000),
    (gradient, "CG, in blocks", 30_000),
    (fit, "CG, in blocks", 30_000),
    (predict, "CG, in blocks", 30_000),
]


def row(job, path, n):
    plan = compile_timed(job, KERNEL, jnp.zeros((n, 8)), jnp.zeros(n))[0].memory_analysis()
    peak = plan.temp_size_in_bytes + plan.output_size_in_bytes
    return [job.__name__, path, f"{n:,}", f"{peak / 2**30:.2f}", f"{peak / MEMORY_BUDGET:.2f}"]


if __name__ == "__main__":
    header = ["job", "path", "points", "peak, GiB", "of the budget"]
    record("gp-memory", header, [row(*job) for job in JOBS])
