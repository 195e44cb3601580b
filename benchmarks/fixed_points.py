"""`fixed_point` on equilibrium layers and on Sinkhorn's iteration: calls, and a whole gradient.

Every solver's tolerance is tightened until its gradient is within 1e-6 of a reference.
"""

import sys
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
WIDTH, BATCH, POINTS, RTOL, ERROR = 256, 64, 500, 1e-8, 1e-6


def layer(Z, parameters):
    W, U = parameters
    return jnp.tanh(Z @ W + U)


def equilibrium(radius, symmetric):
    """Weights scaled so that the Jacobian at the fixed point has this spectral radius."""
    rng = np.random.default_rng(0)
    W = rng.standard_normal((WIDTH, WIDTH)) / WIDTH**0.5
    W = (W + W.T) / 8**0.5 if symmetric else W
    U, gain = 0.05 * rng.standard_normal((BATCH, WIDTH)), 0.85 * radius
    Z = 0 * U
    for _ in range(6):
        for _ in range(400):
            Z = np.tanh(gain * Z @ W + U)
        steepest = (1 - Z**2)[np.argsort((Z**2).sum(1))[:2]]
        found = max(abs(np.linalg.eigvals(gain * W * slopes)).max() for slopes in steepest)
        used, gain = gain, gain * radius / found
    return layer, jnp.zeros_like(U), (jnp.asarray(used * W), jnp.asarray(U))


def balance(g, K):
    """Sinkhorn's step on the logarithms of the column scalings, with their mean held at zero."""
    g = -jnp.log((1 / (K @ jnp.exp(g))) @ K)
    return g - g.mean()


def sinkhorn(temperature):
    X, Y = np.random.default_rng(0).random((2, POINTS, 2))
    K = np.exp(-((X[:, None] - Y) ** 2).sum(-1) / temperature)
    return balance, jnp.zeros(POINTS), jnp.asarray(K)


PROBLEMS = {
    **{
        f"layer, {kind} weights, radius {radius}": partial(equilibrium, radius, kind == "symmetric")
        for kind in ("random", "symmetric")
        for radius in (0.9, 0.99)
    },
    **{f"Sinkhorn, ε = {t}": partial(sinkhorn, t) for t in (0.02, 0.003)},
}


def by_cgjax(step, x0, theta, rtol):
    return cgjax.fixed_point(step, x0, (theta,), rtol=rtol).x


def by_jaxopt(solver, step, x0, theta, rtol):
    backward = partial(jaxopt.linear_solve.solve_bicgstab, tol=rtol)
    options = {"maxiter": 10_000, "tol": rtol * x0.size**0.5 / 4, "implicit_diff_solve": backward}
    return solver(step, **options).run(x0, theta).params


def by_optimistix(step, x0, theta, rtol):
    adjoint = optimistix.ImplicitAdjoint(lineax.BiCGStab(rtol, rtol))
    options = {"adjoint": adjoint, "max_steps": 10_000, "throw": False}
    iteration = optimistix.FixedPointIteration(rtol, rtol)
    return optimistix.fixed_point(step, iteration, x0, theta, **options).value


SOLVERS = {
    "cgjax": by_cgjax,
    "jaxopt, plain": partial(by_jaxopt, jaxopt.FixedPointIteration),
    "jaxopt, Anderson": partial(
        by_jaxopt, partial(jaxopt.AndersonAcceleration, history_size=10, ridge=1e-20)
    ),
    "optimistix": by_optimistix,
}


def calls():
    rows = []
    for name, build in PROBLEMS.items():
        step, x0, theta = build()
        plain, ours = (
            int(cgjax.fixed_point(step, x0, (theta,), rtol=RTOL, **options).num_evals)
            for options in ({"memory": 0}, {})
        )
        rows.append([name, f"{plain:,}", ours, f"{ours / plain:.2f}"])
    record("anderson", ["problem", "plain iteration", "`fixed_point`", "ratio"], rows)


def gradient_time():
    rows, programs = [], {}
    for problem, build in PROBLEMS.items():
        step, x0, theta = build()

        def loss(solver, theta, rtol, step=step, x0=x0):
            return jnp.sin(3 * solver(step, x0, theta, rtol) + 1).sum()

        runners, wanted = {}, None
        for name, solver in reversed(SOLVERS.items()):
            if (name, step) not in programs:
                gradient = jax.value_and_grad(partial(loss, solver))
                programs[name, step] = compile_timed(gradient, theta, RTOL)
            program = programs[name, step][0]
            wanted = wanted if wanted is not None else jax.tree.leaves(program(theta, 1e-12)[1])[0]
            for rtol in np.geomspace(1e-5, 1e-11, 13).tolist():
                found = jax.tree.leaves(program(theta, rtol)[1])[0]
                if np.linalg.norm(found - wanted) <= ERROR * np.linalg.norm(wanted):
                    runners[name] = partial(program, theta, rtol)
                    break
        seconds = race(runners, warm=False)
        best = min(s for name, s in seconds.items() if name != "cgjax")
        cells = [f"{1e3 * seconds[name]:,.0f}" if name in seconds else "fails" for name in SOLVERS]
        rows.append([problem, *cells, f"{seconds['cgjax'] / best:.2f}"])
    for step in (layer, balance):
        cells = [f"{1e3 * programs[name, step][1]:,.0f}" for name in SOLVERS]
        rows.append([f"compiling, {'layer' if step is layer else 'Sinkhorn'}", *cells, ""])
    record("fixed-point", ["ms", *SOLVERS, "cgjax over the best"], rows, "jaxopt", "optimistix")


if __name__ == "__main__":
    (gradient_time if "--gradient" in sys.argv else calls)()
