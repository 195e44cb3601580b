"""`gauss_newton_cg` on small networks: how soon it has the error that L-BFGS has after a minute."""

import sys
import time

import jax
import networks
import numpy as np
import optax
from harness import record, timed

import cgjax

FLOAT32 = "--float32" in sys.argv
jax.config.update("jax_enable_x64", not FLOAT32)
PROBLEMS = {
    "Poisson": networks.poisson,
    "Burgers": networks.burgers,
    "Friedman": networks.friedman,
    "kin40k": networks.kin40k,
}
MINUTE, THIRD, SEED = 60, 20, 1  # The defaults were chosen with seed 0.


def lbfgs(problem):
    opt = optax.lbfgs()

    def step(params, state):
        value, grad = optax.value_and_grad_from_state(problem.loss)(params, state=state)
        extra = {"value": value, "grad": grad, "value_fn": problem.loss}
        updates, state = opt.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return step, opt.init(problem.params)


def gauss_newton(problem, **options):
    opt = cgjax.gauss_newton_cg(**options)

    def step(params, state):
        grad = jax.grad(problem.loss)(params)
        updates, state = opt.update(grad, state, params, residual_fn=problem.residual)
        return optax.apply_updates(params, updates), state

    return step, opt.init(problem.params)


def natural_gradient(problem, tuned):
    """Its Nyström method, which did better than RPCholesky. Importing it turns on float64."""
    import randngd

    metric = randngd.metrics.gauss_newton(problem.terms, problem.params)
    damping = randngd.damping.LevenbergMarquardt() if tuned else None
    solver = randngd.ngd_solver(randngd.NystromNGD(metric, ell_round=100, damping=damping, key=0))
    shape = jax.eval_shape(problem.loss, problem.params)

    def loss(params, _):
        return problem.loss(params), None

    def step(params, state):
        return solver.step(loss, params, None, {}, state, frozenset())[:2]

    return step, solver.init(loss, problem.params, None, {}, shape, None, frozenset())


def run(problem, seconds, step, state):
    """The seconds of compiling, and (seconds, test error) along the way. Testing is not timed."""
    params = problem.params
    # A weak type in the first state would make the second step compile again.
    state = jax.tree.map(lambda u: jax.numpy.asarray(u, jax.numpy.result_type(u)), state)
    step, compiling = timed(lambda: jax.jit(step).lower(params, state).compile())
    spent, curve = 0, [(0, float(problem.error(params)))]
    while spent < seconds:
        start = time.perf_counter()
        params, state = jax.block_until_ready(step(params, state))
        spent += time.perf_counter() - start
        if curve[-1][0] + 0.1 < spent <= seconds:
            curve.append((spent, float(problem.error(params))))
    return compiling, np.array(curve)


def main():
    ways = {"cgjax": gauss_newton}
    if not FLOAT32:
        ways["cgjax, `num_rows=0`"] = lambda problem: gauss_newton(problem, num_rows=0)
        ways["randngd, its own damping"] = lambda problem: natural_gradient(problem, False)
        ways["randngd, Levenberg-Marquardt"] = lambda problem: natural_gradient(problem, True)
    rows = []
    for title, make in PROBLEMS.items():
        problem = make(SEED)
        compiling, curve = run(problem, MINUTE, *lbfgs(problem))
        target, third = curve[-1, 1], curve[curve[:, 0] <= THIRD][-1, 1]
        rows.append(
            [title, "`optax.lbfgs`", f"{third:.1e}", f"{target:.1e}", "", f"{compiling:.1f}"]
        )
        for name, way in ways.items():
            compiling, curve = run(problem, THIRD, *way(problem))
            reached = curve[curve[:, 1] <= target, 0]
            when = f"{reached[0]:.1f}" if len(reached) else f"over {THIRD}"
            rows.append([title, name, f"{curve[-1, 1]:.1e}", "", when, f"{compiling:.1f}"])
            print(rows[-1], file=sys.stderr, flush=True)
    header = ["problem", "optimiser", "error at 20 s", "at 60 s", "s to that error", "compile, s"]
    peers = ["optax"] if FLOAT32 else ["optax", "randngd"]
    record("training-float32" if FLOAT32 else "training", header, rows, *peers)


if __name__ == "__main__":
    main()
