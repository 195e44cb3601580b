"""Nonlinear least squares: NIST's problems, many small fits (--batch), a large one (--large)."""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import lineax
import nist_problems
import numpy as np
import optimistix
import scipy.optimize
from harness import compile_timed, data, poisson, race, record, timed
from nist_problems import digits

import cgjax

jax.config.update("jax_enable_x64", True)
TIGHT = 1e-15  # The peers' tolerances on NIST's problems. At their defaults they have fewer digits.


def by_cgjax(residual):
    def fit(x):
        sol = cgjax.nonlinear_least_squares(residual, x, on_failure="ignore")
        return sol.x, sol.standard_errors()

    return fit


def by_scipy(method, residual):
    residual, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    options = {"method": method, "max_nfev": 10_000, "ftol": TIGHT, "xtol": TIGHT, "gtol": TIGHT}

    def fit(x):
        with warnings.catch_warnings(action="ignore"):
            return scipy.optimize.least_squares(residual, x, jacobian, **options).x, None

    return fit


def by_optimistix(residual):
    solver = optimistix.LevenbergMarquardt(TIGHT, TIGHT)
    options = {"max_steps": 10_000, "throw": False}
    return jax.jit(
        lambda x: (
            optimistix.least_squares(lambda x, _: residual(x), solver, x, **options).value,
            None,
        )
    )


def nist():
    ways = {
        "cgjax": by_cgjax,
        "SciPy, `trf`": partial(by_scipy, "trf"),
        "SciPy, `lm`": partial(by_scipy, "lm"),
        "optimistix": by_optimistix,
    }
    runs, errors, rows = {name: [] for name in ways}, [], []
    for title in nist_problems.MODELS:
        problem = nist_problems.load(data("nist"), title)
        fits = {name: way(problem.residual) for name, way in ways.items()}
        first = {name: timed(fit, problem.starts[0])[1] for name, fit in fits.items()}
        for k, start in enumerate(problem.starts):
            for name, fit in fits.items():
                (x, deviations), seconds = timed(fit, start)
                runs[name].append((digits(x, problem.certified), first[name], seconds))
                if deviations is not None:
                    errors.append(digits(deviations, problem.deviations))
            found = [*(run[-1][0] for run in runs.values()), errors[-1]]
            rows.append([title, k + 1, *(f"{abs(d):.1f}" for d in found)])
        jax.clear_caches()
    header = ["problem", "start", *ways, "our standard errors"]
    record("nist-problems", header, rows, "scipy", "optimistix")
    rows = []
    for name, run in runs.items():
        found, first, again = np.transpose(run)
        times = f"{np.median(first):.2f}", f"{1e3 * np.median(again):.1f}"
        rows.append([name, np.sum(found >= 4), f"{found.mean():.1f}", *times])
    header = ["solver", "of 54 right to 4 digits", "mean digits", "first call, s", "again, ms"]
    record("nist", header, rows, "scipy", "optimistix")


def batch(count=10_000, points=50, accuracy=1e-7):
    """Each gets its loosest tolerance at which every fit is this accurate, or else its best."""
    rng, t = np.random.default_rng(0), np.linspace(0, 5, points)
    jobs = {
        "a decay, 3 parameters": (lambda p: p[0] * jnp.exp(-p[1] * t) + p[2], [2.0, 1.0, 0.5]),
        "a peak, 4 parameters": (
            lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
            [2.0, 2.5, 1.0, 0.5],
        ),
    }
    rows = []
    for title, (model, x0) in jobs.items():
        x0 = jnp.array(x0)
        truth = x0 * rng.uniform(0.75, 1.25, (count, len(x0)))
        Y = jax.vmap(model)(truth) + 0.03 * rng.normal(size=(count, points))

        def residual(p, y, model=model):
            return model(p) - y

        def polished(p, y, residual=residual):
            def newton(p, _):
                return p - jnp.linalg.lstsq(jax.jacfwd(residual)(p, y), residual(p, y))[0], None

            return jax.lax.scan(newton, p, length=30)[0]

        def ours(y, x0=x0, residual=residual):
            return cgjax.nonlinear_least_squares(residual, x0, y).x

        def theirs(linear, tol, y, x0=x0, residual=residual):
            solver = optimistix.LevenbergMarquardt(tol, tol, linear_solver=linear)
            return optimistix.least_squares(residual, solver, x0, y, throw=False).value

        exact = jax.jit(jax.vmap(polished))(truth, Y)
        programs = {"cgjax": compile_timed(jax.vmap(ours), Y)}
        runners = {"cgjax": partial(programs["cgjax"][0], Y)}
        solvers = {"QR": lineax.QR(), "Cholesky": lineax.Normal(lineax.Cholesky())}
        for name, linear in solvers.items():
            name = f"optimistix, {name}"
            programs[name] = compile_timed(jax.vmap(partial(theirs, linear), (None, 0)), 1e-3, Y)
            for tol in 10.0 ** -np.arange(3, 11):
                runners[name] = partial(programs[name][0], float(tol), Y)
                if np.abs(runners[name]() / exact - 1).max() <= accuracy:
                    break
        seconds = race(runners, 3)
        for name, run in runners.items():
            error, ratio = np.abs(run() / exact - 1).max(), seconds["cgjax"] / seconds[name]
            times = f"{1e3 * seconds[name]:.0f}", f"{ratio:.2f}", f"{programs[name][1]:.1f}"
            rows.append([title, name, f"{error:.0e}", *times])
    header = ["10,000 fits", "solver", "worst error", "ms", "cgjax over it", "compile, s"]
    record("small-fits", header, rows, "optimistix")


def deblurring(side):
    """Log intensities, from a noisy blur of the intensities, with a penalty on roughness."""
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    truth = np.sin(7 * x) * np.cos(5 * y) + (np.hypot(x - 0.4, y - 0.6) < 0.2)

    def blurred(u):
        return jax.lax.fori_loop(0, 4, lambda _, u: u - poisson(u) / 5, jnp.exp(u))

    seen = blurred(truth) + 0.02 * np.random.default_rng(0).normal(size=truth.shape)

    def residual(u):
        return blurred(u) - seen, 0.1 * jnp.diff(u, axis=0), 0.1 * jnp.diff(u, axis=1)

    return residual, jnp.zeros_like(truth)


def large_by_optimistix(residual, u):
    cg = lineax.Normal(lineax.CG(rtol=0.01, atol=1e-14, stabilise_every=None))
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8, linear_solver=cg)
    return optimistix.least_squares(lambda u, _: residual(u), solver, u, throw=False).value


def large():
    rows = []
    for side in (100, 317, 1000):
        residual, u = deblurring(side)
        ours, compiling = compile_timed(partial(cgjax.nonlinear_least_squares, residual), u)
        sol, seconds = timed(ours, u)
        plan = ours.memory_analysis()
        held = plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes
        peer = ""
        if side < 1000:
            x, theirs = timed(compile_timed(partial(large_by_optimistix, residual), u)[0], u)
            peer = f"{theirs:.1f} (within {np.abs(x - sol.x).max():.0e})"
        steps, times = f"{sol.num_steps} / {sol.num_cg_steps}", f"{seconds:.1f} (+{compiling:.1f})"
        rows.append([f"{u.size:,}", steps, times, f"{held / 2**20:.0f}", held // u.size, peer])
    header = [
        "parameters",
        "steps / CG steps",
        "s (compiling)",
        "MiB",
        "bytes each",
        "optimistix, s",
    ]
    record("large-fit", header, rows, "optimistix")


if __name__ == "__main__":
    (batch if "--batch" in sys.argv else large if "--large" in sys.argv else nist)()
