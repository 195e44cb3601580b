"""The wait for a first answer and for a second, and the cost of a very small solve.

XLA's CPU backend takes about 3 ms to compile each distinct kernel, scalar or not, and 0.15 ms more
for each operation in it. Packing a loop's scalars into one array trades the first cost for as much
of the second. Putting their arithmetic in loops of one trip gains nothing either, and nor do
compiling the whole solve as one kernel, or the compiler's options.

With --equations, the time to compile the gradient of a fixed point and of a root.
"""

import itertools
import statistics
import sys
from functools import partial

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pyamg
from harness import compile_timed, poisson, race, record, timed
from stencil import lineax_solve

import cgjax

jax.config.update("jax_enable_x64", True)
RNG = np.random.default_rng(0)
B = jnp.asarray(RNG.standard_normal((64, 64)))
RTOL = 1e-10  # Our default, so all reach the same residual.


def ours(A, b, **options):
    return cgjax.solve(A, b, **options).x


def jax_cg(A, b):
    return jax.scipy.sparse.linalg.cg(A, b, tol=RTOL)[0]


def lineax_cg(A, b):
    return lineax_solve(A, b, RTOL, throw=True, stabilise_every=None)


SOLVERS = {
    "cgjax": ours,
    "cgjax, `rtol=1e-10`": partial(ours, rtol=RTOL),
    "JAX's `cg`": jax_cg,
    "lineax": lineax_cg,
}


def cold(fun, *args):
    """Seconds to trace and compile, with nothing remembered."""
    jax.clear_caches()
    return compile_timed(fun, *args)[1]


def cold_race(funs, *args, rounds):
    runs = [{name: cold(f, *args) for name, f in funs.items()} for _ in range(rounds)]
    return {name: statistics.median(r[name] for r in runs) for name in funs}


def first_call(fun):
    """Seconds of a call outside `jit`, once JAX has compiled the caller's own few operations."""
    jax.clear_caches()
    jnp.sum((B * (1 + B) + poisson(B) + 1.5 * B * B) ** 2)
    return timed(fun, jnp.full_like(B, 0.1))[1]


def again(fun):
    """A call outside `jit`, with an array and a Python float that no earlier call has had."""
    numbers = itertools.count(1)
    return lambda: fun(jnp.asarray(RNG.uniform(0.1, 0.2, B.shape)), 1 + next(numbers) / 100)


def stencil_table():
    def total(solver, c, weight=1.5):
        return jnp.sum(solver(lambda u: poisson(u) + weight * c * u, B * (1 + c)) ** 2)

    values = {name: partial(total, solver) for name, solver in SOLVERS.items()}
    runs = [{name: first_call(f) for name, f in values.items()} for _ in range(7)]
    eager = {name: statistics.median(r[name] for r in runs) for name in values}
    columns = [[f"{t:.2f} ({t / eager['lineax']:.2f}×)" for t in eager.values()]]
    for funs in (values, {name: jax.grad(f) for name, f in values.items()}):
        first = cold_race(funs, B, rounds=7)
        second = race({name: again(f) for name, f in funs.items()})
        columns.append([f"{t:.2f} ({t / first['lineax']:.2f}×)" for t in first.values()])
        peer = second["JAX's `cg`"]
        columns.append([f"{1e3 * t:.1f} ({t / peer:.3f}×)" for t in second.values()])
    header = ["solver", "first call, s", "compile, s", "again, ms"]
    header += ["gradient: compile, s", "gradient: again, ms"]
    record("first-answer", header, zip(SOLVERS, *columns, strict=True), "lineax")


def operator_table():
    """Operators as models have them: on a pytree of parameters, and with a matrix to build."""
    widths, X = [8, 32, 32, 32, 1], jnp.asarray(RNG.standard_normal((1000, 8)))
    layers = [
        (jnp.asarray(RNG.standard_normal((m, n)) / m**0.5), jnp.zeros(n))
        for m, n in itertools.pairwise(widths)
    ]

    def loss(layers, h):
        for weights, bias in layers:
            h = jnp.tanh(h @ weights + bias)
        return jnp.mean(h**2)

    def network(solver, X):
        g, H = jax.linearize(lambda p: jax.grad(loss)(p, X), layers)
        step = solver(lambda v: jax.tree.map(lambda h, u: h + 10 * u, H(v), v), g)
        return sum(jnp.sum(u**2) for u in jax.tree.leaves(step))

    def kernel(solver, X):
        def product(v):
            return jnp.exp(-jnp.sum((X[:, None] - X) ** 2, axis=-1) / 8) @ v + v

        return jnp.sum(solver(product, X[:, 0]) ** 2)

    rows, names = [], [name for name in SOLVERS if "rtol" not in name]
    jobs = {"a network's Hessian, 8 leaves": network, "`kernel(X) @ v`, n = 1,000": kernel}
    for (job, total), part in itertools.product(jobs.items(), ("solve", "gradient")):
        funs = {name: partial(total, SOLVERS[name]) for name in names}
        funs = funs if part == "solve" else {name: jax.grad(f) for name, f in funs.items()}
        first = cold_race(funs, X, rounds=3)
        calls = {name: partial(jax.jit(f), X) for name, f in funs.items()}
        warm = race(calls, rounds=15)
        wanted = calls["lineax"]()
        for call in calls.values():
            assert jnp.linalg.norm(call() - wanted) < 1e-6 * jnp.linalg.norm(wanted)
        rows.append([f"{job}: {part}", *(f"{1e3 * warm[n]:.0f} ({first[n]:.1f})" for n in names)])
    record("first-answer-operators", ["operator", *names], rows, "lineax")


def other_table():
    X, key = jnp.asarray(RNG.standard_normal((1000, 4))), jax.random.key(0)
    matrix = pyamg.gallery.poisson((316, 316), format="csr")
    system = cgjax.operators.sparse(matrix), cgjax.preconditioners.amg(matrix), np.ones(316**2)

    def minimize(c, weight=1.5):
        def rosenbrock(x):
            return jnp.sum(100 * weight * (x[1:] - x[:-1] ** 2) ** 2 + (1 + c[0, :9] - x[:-1]) ** 2)

        return cgjax.minimize(rosenbrock, jnp.zeros(10)).x

    @jax.value_and_grad
    def likelihood(c, weight=1.5, method="auto"):
        kernel, y = cgjax.gp.Matern32(1 + c[0, :4]), jnp.sin(X[:, 0])
        options = {"key": key, "method": method}
        return cgjax.gp.log_marginal_likelihood(kernel, X, y, weight / 10, **options).value

    def amg(c, weight=1.5, system=system):
        return cgjax.solve(system[0], weight * c[0, 0] * system[2], preconditioner=system[1]).x

    rows = []
    for name, fun, args in [
        ("`minimize`, Rosenbrock's function of 10 variables", minimize, ()),
        ("a likelihood and its gradient, n = 1,000", likelihood, ()),
        ('the same with `method="cg"`', lambda *a: likelihood(*a, method="cg"), ()),
        ("a solve with `amg`, 316²", amg, (1.5, system)),
    ]:
        seconds = statistics.median(cold(fun, B, *args) for _ in range(3))
        jax.clear_caches()
        first = timed(call := again(fun))[1]
        second = race({name: call})[name]
        rows.append([name, f"{seconds:.1f}", f"{first:.1f}", f"{1e3 * second:.0f}"])
        rows[-1].append(f"{second / first:.3f}×")
    record(
        "first-answer-jobs",
        ["job", "compile, s", "first call, s", "again, ms", "of the first"],
        rows,
    )


def small_table():
    F = RNG.standard_normal((10_000, 16, 32))
    matrices, vectors = jnp.asarray(F @ F.mT / 32), jnp.asarray(F[..., 0])
    solvers = SOLVERS | {'cgjax, and `"ignore"`': partial(ours, rtol=RTOL, on_failure="ignore")}
    funs = {name: lambda A, b, s=s: s(partial(jnp.dot, A), b) for name, s in solvers.items()}
    A, b = matrices[0], vectors[0]
    one = race({name: partial(jax.jit(f), A, b) for name, f in funs.items()}, rounds=500)
    many = race({n: partial(jax.jit(jax.vmap(f)), matrices, vectors) for n, f in funs.items()})
    rows = [[name, f"{1e6 * one[name]:.0f}", f"{1e3 * many[name]:.0f}"] for name in funs]
    header = ["solver", "one system of size 16, µs", "10,000 under `vmap`, ms"]
    record("small-systems", header, rows, "lineax")


def equation_table():
    gmres = lineax.GMRES(RTOL, RTOL)
    options = {"adjoint": optimistix.ImplicitAdjoint(gmres)}
    iteration = optimistix.FixedPointIteration(RTOL, RTOL)
    newton = optimistix.Newton(RTOL, RTOL, linear_solver=gmres)
    rows = []
    for shape in ((1, 64), (64, 256)):
        W = jnp.asarray(RNG.standard_normal((shape[1],) * 2)) / (4 * shape[1]) ** 0.5
        U, Z = jnp.asarray(RNG.standard_normal(shape)), jnp.zeros(shape)

        def step(Z, W, U=U):
            return jnp.tanh(Z @ W + U)

        def residual(Z, W, step=step):
            return Z - step(Z, W)

        jobs = {
            "fixed_point": (
                lambda W, step=step, Z=Z: cgjax.fixed_point(step, Z, (W,)).x,
                lambda W, f=step, Z=Z: optimistix.fixed_point(f, iteration, Z, W, **options).value,
            ),
            "root": (
                lambda W, f=residual, Z=Z: cgjax.root(f, Z, (W,)).x,
                lambda W, f=residual, Z=Z: optimistix.root_find(f, newton, Z, W, **options).value,
            ),
        }
        for name, solvers in jobs.items():
            funs = {k: jax.grad(lambda W, f=f: jnp.sum(f(W) ** 2)) for k, f in enumerate(solvers)}
            first, calls = (
                cold_race(funs, W, rounds=5),
                {k: partial(jax.jit(f), W) for k, f in funs.items()},
            )
            assert jnp.linalg.norm(calls[0]() - calls[1]()) < 1e-6 * jnp.linalg.norm(calls[1]())
            warm = race(calls, rounds=9)
            cells = [f"{first[0]:.2f}", f"{first[1]:.2f}", f"{first[0] / first[1]:.1f}×"]
            rows.append([f"`{name}`, {Z.size:,} unknowns", *cells, f"{warm[0] / warm[1]:.2f}×"])
    header = ["gradient of", "cgjax: compile, s", "optimistix", "ratio", "running: ratio"]
    record("first-answer-equations", header, rows, "optimistix")


if __name__ == "__main__":
    if "--equations" in sys.argv:
        sys.exit(equation_table())
    stencil_table()
    operator_table()
    other_table()
    small_table()
