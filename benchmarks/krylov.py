"""MINRES and BiCGStab: steps, the time of one (--step) and of a gradient (--equilibrium)."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optimistix
import scipy.sparse.linalg
from harness import compile_timed, poisson, race, record

import cgjax

jax.config.update("jax_enable_x64", True)
RTOL = 1e-8


def layer(Z, W, U):
    return jnp.tanh(Z @ W + U)


def equilibrium(width, batch, gain, drive):
    """A layer's fixed point with its weights and inputs. A weak drive leaves tanh steep."""
    rng = np.random.default_rng(0)
    W = jnp.asarray(gain * rng.standard_normal((width, width)) / width**0.5)
    U = jnp.asarray(drive * rng.standard_normal((batch, width)))
    return jax.lax.fori_loop(0, 2000, lambda _, Z: layer(Z, W, U), 0 * U), W, U


LAYERS = {"mild": (0.8, 1.0), "near its limit": (1.0, 0.1)}


def jacobians():
    rng = np.random.default_rng(0)
    for name, shape in LAYERS.items():
        Z, W, U = equilibrium(400, 1, *shape)
        yield f"equilibrium layer, {name}", np.eye(400) - jax.jacfwd(layer)(Z[0], W, U[0])
    moves = np.roll(np.eye(400), 1, 1) * 8
    np.add.at(moves, (np.arange(400), rng.integers(0, 400, 400)), 1)
    yield "value iteration", np.eye(400) - 0.99 * moves / 9
    line = 2.5 * np.eye(30) - np.eye(30, k=1) - 1.5 * np.eye(30, k=-1)
    yield "advection and diffusion", np.kron(line, np.eye(30)) + np.kron(np.eye(30), line)
    X, C = rng.standard_normal((600, 300)) / 600**0.5, rng.standard_normal((100, 300)) / 300**0.5
    yield "KKT system", np.block([[X.T @ X, C.T], [C, np.zeros((100, 100))]])
    points = rng.random((2, 200, 2))
    plan = np.exp(-((points[0][:, None] - points[1]) ** 2).sum(-1) / 0.05)
    for axis in 500 * [0, 1]:
        plan /= plan.sum(axis, keepdims=True)
    yield "Sinkhorn", np.block([[np.eye(200), plan], [plan.T, np.eye(200)]])[1:, 1:]
    yield "a random rotation", np.linalg.qr(rng.standard_normal((400, 400)))[0]


def normal_equations(J, b, rtol=RTOL):
    JT = jax.linear_transpose(J, b)
    return JT(cgjax.solve(lambda y: J(JT(y)[0]), b, rtol=rtol).x)[0]


def root_products(J, w, **options):
    """The products with J or its transpose in a gradient, less those of the forward call."""
    calls = []

    def note(_, u):
        jax.debug.callback(lambda: calls.append(None))
        return u

    def solution(t):
        def residual(x):
            return J @ jax.lax.custom_linear_solve(lambda u: u, x, note, note) - t

        return cgjax.implicit.root(residual, 0 * w, adjoint={"rtol": RTOL}, **options)

    _, pullback = jax.vjp(solution, 0 * w)
    jax.effects_barrier()
    calls.clear()
    (gradient,) = jax.block_until_ready(pullback(w))
    jax.effects_barrier()
    assert np.linalg.norm(J.T @ gradient - w) <= 1.01 * RTOL * np.linalg.norm(w)
    return len(calls)


def scipy_steps(method, A, b):
    """Until its true residual meets the tolerance, whatever its own test says."""
    norms = []
    solver = getattr(scipy.sparse.linalg, method)
    solver(A, b, rtol=1e-14, callback=lambda x: norms.append(np.linalg.norm(b - A @ x)))
    met = np.flatnonzero(np.array(norms) <= RTOL * np.linalg.norm(b))
    return 1 + met[0] if len(met) else "fails"


def steps():
    rows = []
    for name, J in jacobians():
        J, w = np.asarray(J), np.random.default_rng(1).standard_normal(len(J))
        method = "minres" if np.allclose(J, J.T) else "bicgstab"
        sol = cgjax.solve(J.T, w, method=method, rtol=RTOL, on_failure="ignore")
        counts = [root_products(J, w, **way) for way in ({}, {"linear_solver": normal_equations})]
        ours = sol.num_steps if sol.converged else "fails"
        rows.append([name, method, ours, scipy_steps(method, J.T, w), *counts])
    header = [
        "Jacobian",
        "method",
        "steps",
        "SciPy's",
        "products in `root`",
        "by the normal equations",
    ]
    record("krylov", header, rows, "scipy")


def step_time():
    def A(u):
        return poisson(u) + 0.02 * (u - jnp.pad(u, 1)[:-2, 1:-1])

    rows = []
    for side, count in ((32, 50), (100, 150), (316, 200), (1000, 100)):
        b = jnp.asarray(np.random.default_rng(0).standard_normal((side, side)))
        ours = partial(cgjax.solve, max_steps=count, on_failure="ignore")
        solvers = {
            "JAX": lambda b, k=count: jax.scipy.sparse.linalg.bicgstab(A, b, tol=0.0, maxiter=k)[0],
            "explicit": lambda b, s=ours: s(A, b, method="bicgstab", rtol=1e-15).x,
            "default": lambda b, s=ours: s(A, b, method="bicgstab").x,
            "minres": lambda b, s=ours: s(poisson, b, method="minres").x,
        }
        assert ours(A, b, method="bicgstab").num_steps == count
        programs = {name: compile_timed(solver, b) for name, solver in solvers.items()}
        seconds = race(
            {name: partial(p, b) for name, (p, _) in programs.items()}, 9 if side > 500 else 41
        )
        cells = [
            f"{1e6 * s / count:,.0f} ({s / seconds['JAX']:.2f}×; {programs[name][1]:.1f} s)"
            for name, s in seconds.items()
        ]
        rows.append([f"{side}²", *cells])
    header = [
        "grid",
        "JAX's `bicgstab`",
        "BiCGStab, explicit `rtol`",
        "BiCGStab, default",
        "MINRES, default",
    ]
    record("krylov-step", header, rows)


def by_cgjax(rtol, Z, W, U, **options):
    return cgjax.implicit.fixed_point(layer, Z, (W, U), adjoint={"rtol": rtol}, **options)


def by_normal_equations(rtol, *problem):
    return by_cgjax(rtol, *problem, linear_solver=partial(normal_equations, rtol=rtol))


def by_jaxopt(solver, rtol, Z, W, U):
    rule = jaxopt.implicit_diff.custom_fixed_point(layer, solve=partial(solver, tol=rtol))
    return rule(lambda Z, *_: Z)(Z, W, U)


def by_optimistix(solver, rtol, Z, W, U):
    options = {"adjoint": optimistix.ImplicitAdjoint(solver(rtol, rtol)), "max_steps": 1}
    iteration = optimistix.FixedPointIteration(1.0, 1.0)  # One step: only the rule is measured.
    return optimistix.fixed_point(
        lambda Z, a: layer(Z, *a), iteration, Z, (W, U), throw=False, **options
    ).value


RULES = {
    "cgjax": by_cgjax,
    "cgjax, normal equations": by_normal_equations,
    "jaxopt, BiCGStab": partial(by_jaxopt, jaxopt.linear_solve.solve_bicgstab),
    "jaxopt, GMRES": partial(by_jaxopt, jaxopt.linear_solve.solve_gmres),
    "optimistix, BiCGStab": partial(by_optimistix, lineax.BiCGStab),
    "optimistix, GMRES": partial(by_optimistix, lineax.GMRES),
}


def layer_gradient(rule, rtol, Z, W, U):
    return jax.grad(lambda W, U: jnp.sin(3 * rule(rtol, Z, W, U) + 1).sum(), (0, 1))(W, U)


def layer_time(width=256, batch=64, target=1e-6):
    problems = {name: equilibrium(width, batch, *shape) for name, shape in LAYERS.items()}
    compiling, columns = {}, []
    for Z, W, U in problems.values():
        slopes, pull = np.asarray(1 - Z**2), np.asarray(3 * jnp.cos(3 * Z + 1))
        wanted = [
            s * np.linalg.solve(np.eye(width) - W * s, g) for s, g in zip(slopes, pull, strict=True)
        ]
        runners = {}
        for name, rule in RULES.items():
            rtol = 100 * target
            for _ in range(12):  # Down to about the loosest that is accurate enough.
                program, compiling[name] = compile_timed(
                    partial(layer_gradient, rule, rtol), Z, W, U
                )
                runners[name] = partial(program, Z, W, U)
                error = np.linalg.norm(runners[name]()[1] - np.array(wanted)) / np.linalg.norm(
                    wanted
                )
                if error <= target:
                    break
                rtol *= min(0.7, float(target / error) ** 0.7)
            else:
                sys.exit(f"{name} never reached {target}")
        seconds = race(runners, rounds=31)
        columns.append([f"{1e3 * s:.1f} ({s / seconds['cgjax']:.2f}×)" for s in seconds.values()])
    rows = zip(RULES, (f"{s:.1f}" for s in compiling.values()), *columns, strict=True)
    header = ["rule", "compile, s", *(f"{name}, ms" for name in LAYERS)]
    record("equilibrium", header, rows, "jaxopt", "optimistix")


if __name__ == "__main__":
    (step_time if "--step" in sys.argv else layer_time if "--equilibrium" in sys.argv else steps)()
