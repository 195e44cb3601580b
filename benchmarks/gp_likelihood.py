"""A Gaussian process's likelihood and gradient: accuracy and time, beside two peers.

Options: --small (where Cholesky wins), --protein, --write.

Rows are shuffled and standardised, with lengthscales √d, variance 1 and noise variance 0.05. Errors
are against LAPACK, and ours are the worst of three keys. The slow peers are timed once. On these
data neighbours do not pay; the trial that finds so lengthens compiling, and `rank` skips it.
"""

import importlib.util
import resource
import sys
import warnings
from functools import partial

import jax
import numpy as np
from gp_problems import encode, lapack, likelihood, load, model, start
from harness import compile_timed, race, record, timed

import cgjax

KEY = jax.random.key(0)
VALUE_TOL, GRADIENT_TOL = 0.003, 0.02
# GPyTorch's preconditioner rank, CG tolerance and probes: its defaults, then ever more accurate.
LADDER = [(15, 1.0, 10), (100, 0.05, 15), (300, 0.02, 15), (500, 0.01, 30)]
HAS_TORCH = importlib.util.find_spec("gpytorch") is not None


def with_gpytorch(theta, X, y, rank, tolerance, probes):
    import gpytorch
    import torch

    torch.manual_seed(0)
    theta, X, y = torch.tensor(theta, requires_grad=True), torch.tensor(X), torch.tensor(y)
    kernel = gpytorch.kernels.MaternKernel(nu=1.5).double()
    kernel.lengthscale = 1.0
    kernel.requires_grad_(False)
    with (
        gpytorch.settings.max_preconditioner_size(rank),
        gpytorch.settings.cg_tolerance(tolerance),
        gpytorch.settings.num_trace_samples(probes),
        gpytorch.settings.max_lanczos_quadrature_iterations(20 if tolerance == 1 else 100),
        warnings.catch_warnings(action="ignore"),
    ):
        K = kernel(X / theta[:-2].exp()).evaluate_kernel() * theta[-2].exp()
        covariance = K.add_diagonal(theta[-1].exp())
        value = gpytorch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)
        value.backward()
    return value.item(), theta.grad.numpy()


def errors(found, exact, n):
    gradient = np.linalg.norm(found[1] - exact[1])
    return np.array([abs(found[0] - exact[0]) / n, gradient / np.linalg.norm(exact[1]), gradient])


def row(data, label, seconds, ours, error=None, compiling=""):
    cells = (
        ["", "", ""] if error is None else [f"{error[0]:.4f}", f"{error[1]:.1%}", f"{error[2]:.0f}"]
    )
    return [data, label, f"{seconds:.1f}", f"{seconds / ours:.1f}×", compiling, *cells]


def large():
    rows = []
    for name in ("elevators", "kin40k"):
        X, y = load(name, 10_000)
        theta, programs, firsts = start(X.shape[1]), [], []
        for options in ({}, {"rank": 500}):
            both = jax.value_and_grad(partial(likelihood, **options), has_aux=True)
            program, compiling = compile_timed(both, theta, X, y, KEY)
            programs.append(program)
            firsts.append(f"{compiling:.0f}")

        def ours(label, theta, exact, programs=programs, X=X, y=y):
            """The default and low rank alone, in turns."""
            runs = [
                [timed(p, theta, X, y, key) for p in programs] for key in jax.random.split(KEY, 3)
            ]
            for text, own in zip(
                (label, f"{label}, `rank=500`"), zip(*runs, strict=True), strict=True
            ):
                worst = np.max([errors((r[0][0], r[1]), exact, len(y)) for r, _ in own], axis=0)
                yield text, np.median([seconds for _, seconds in own]), worst

        exact, lapack_seconds = timed(lapack, theta, X, y)
        found = list(ours("cgjax", theta, exact))
        seconds = found[0][1]
        for (label, taken, error), compiling in zip(found, firsts, strict=True):
            rows.append(row(name, label, taken, seconds, error, compiling))
        rows += [row(name, "LAPACK, closed-form gradient", lapack_seconds, seconds)]
        if HAS_TORCH:
            with_gpytorch(theta, X[:2500], y[:2500], *LADDER[0])  # To warm it.
        for settings in LADDER if HAS_TORCH else []:
            found, taken = timed(with_gpytorch, theta, X, y, *settings)
            error = errors(found, exact, len(y))
            rows += [row(name, f"GPyTorch {settings}", taken, seconds, error)]
            print(rows[-1], file=sys.stderr, flush=True)
            if error[0] <= VALUE_TOL and error[1] <= GRADIENT_TOL:
                break
        kernel, noise = model(theta)
        fitted = encode(cgjax.gp.fit(kernel, X[:1500], y[:1500], noise, key=KEY))
        found = ours("cgjax at fitted parameters", fitted, lapack(fitted, X, y))
        rows += [row(name, label, taken, seconds, error) for label, taken, error in found]
    header = [
        "data",
        "method",
        "seconds",
        "of cgjax's",
        "compile, s",
        "value error, nats a point",
        "gradient error",
        "as a norm",
    ]
    record("gp-likelihood", header, rows, *["gpytorch"] * HAS_TORCH, "scipy")


def small():
    """Where Cholesky and CG cross."""
    rows = []
    for n in (1000, 2000, 3000, 4000):
        X, y = load("elevators", n)
        arguments, programs = (start(X.shape[1]), X, y, KEY), {}
        for method in ("cholesky", "cg"):
            both = jax.value_and_grad(partial(likelihood, method=method), has_aux=True)
            programs[method] = compile_timed(both, *arguments)
        seconds = race({m: partial(p, *arguments) for m, (p, _) in programs.items()}, rounds=2)
        rows.append([n, *(f"{seconds[m]:.2f} ({first:.1f})" for m, (_, first) in programs.items())])
    record("gp-small", ["n", "Cholesky, s (compiling)", "CG, s (compiling)"], rows)


def protein():
    X, y = load("protein")
    arguments = start(X.shape[1]), X, y, KEY
    program, _ = compile_timed(jax.value_and_grad(likelihood, has_aux=True), *arguments)
    (_, est), gradient = program(*arguments)
    assert np.isfinite(gradient).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    cells = [len(y), est.num_steps, f"{est.stderr / len(y):.4f}", f"{peak:.2f}"]
    header = ["rows", "CG steps", "standard error, nats a point", "peak memory, GB"]
    record("gp-protein", header, [cells])


if __name__ == "__main__":
    parts = {"--small": small, "--protein": protein}
    next((part for flag, part in parts.items() if flag in sys.argv), large)()
