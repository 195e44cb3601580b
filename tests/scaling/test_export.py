"""Every entry point that `jit` takes, and its gradient, lowers for GPUs and TPUs. None is run."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
import pytest
from jax.experimental.sparse import BCOO
from problems import laplacian, normal, poisson

import cgjax
from cgjax import classical, gp, implicit, operators, preconditioners
from cgjax.integrations.lineax import CG
from cgjax.integrations.optimistix import NonlinearCG

KEY, QUIET = jax.random.key(0), {"on_failure": "ignore"}
S = laplacian(3).tocsr()
A, b, X = S.toarray(), normal(9), normal((9, 4))


def cost(x, t):
    return jnp.sum(jnp.cosh(x - t))


def preconditioned(make):
    return lambda t: cgjax.solve(t * A, b, preconditioner=make(t * A), **QUIET).x


def algebraic(t):
    large = laplacian(20)  # Enough for a second level.
    M = preconditioners.amg(large)
    return cgjax.solve(large, t * jnp.ones(400), preconditioner=M, **QUIET).x


def geometric(t):
    def A(u):
        return poisson(u) + t * u

    M = preconditioners.multigrid(A, like=X, **QUIET)
    return cgjax.solve(A, X, preconditioner=M, **QUIET).x


def own_loop(t):
    return cgjax.step(t * A, cgjax.init(t * A, b)).x


def one_update(opt):
    def update(t):
        value, grad = jax.value_and_grad(cost)(b, t)
        extra = {"value": value, "grad": grad, "value_fn": lambda x: cost(x, t)}
        return optax.with_extra_args_support(opt).update(grad, opt.init(b), b, **extra)[0]

    return update


def by_cg(t, points):
    model, options = (
        (gp.RBF(t), points, jnp.ones(len(points)), t),
        {"key": KEY, "method": "cg", **QUIET},
    )
    variance = gp.condition(*model, **options).predict(np.asarray(points)[:2], neighbors=2)[1]
    return gp.log_marginal_likelihood(*model, **options).value + variance


def posterior(t):
    post = gp.condition(gp.Matern52(t) + gp.Periodic(), X, b, 0.1, key=KEY, **QUIET)
    return post.predict(X[:2])[1] + post.sample(X[:2], key=KEY)[0]


def classical_methods(t):
    f = classical.Quadratic(t * A, b)
    basis = classical.gram_schmidt(f, np.eye(9), **QUIET).directions
    descents = (
        classical.gradient_descent,
        classical.steepest_descent,
        classical.coordinate_descent,
    )
    return sum(method(f, **QUIET).x for method in (*descents, classical.conjugate_gradient)) + sum(
        m(f, basis, **QUIET).x for m in (classical.conjugate_directions, classical.expand)
    )


DIFFERENTIABLE = {
    "solve": lambda t: cgjax.solve(t * A, b, b, history=True, **QUIET).x,
    "minres": lambda t: cgjax.solve(t * A, b, method="minres", **QUIET).x,
    "bicgstab": lambda t: cgjax.solve(t * A, b, method="bicgstab", **QUIET).x,
    "gmres": lambda t: cgjax.solve(t * A, b, method="gmres", **QUIET).x,
    "eigenpairs": lambda t: cgjax.eigenpairs(t * A, key=KEY, **QUIET).vectors,
    "newton-krylov": lambda t: cgjax.root(lambda x: A @ x - t, b, **QUIET).x,
    "squares": lambda t: cgjax.nonlinear_least_squares(lambda x: A @ x - t, b, **QUIET).x,
    "anderson": lambda t: cgjax.fixed_point(lambda x: jnp.tanh(t * x), b, **QUIET).x,
    "recycle": lambda t: cgjax.solve(t * A, b, recycle=cgjax.recycler(b, 2), **QUIET).x,
    "hypergradient": lambda t: implicit.hypergradient(cost, cost, b, t, **QUIET).grad,
    "cg": lambda t: cgjax.cg(t * A, b)[0],
    "solve_block": lambda t: cgjax.solve_block(t * A, X, **QUIET).x,
    "null space": lambda t: cgjax.solve(t * A, b, null_space=np.ones(9), **QUIET).x,
    "least_squares": lambda t: cgjax.least_squares(t * X, b, **QUIET).x,
    "wide least_squares": lambda t: cgjax.least_squares(t * X.T, b[:4], **QUIET).x,
    "init and step": own_loop,
    "sparse": lambda t: cgjax.solve(operators.sparse(S).with_values(t * S.data), b, **QUIET).x,
    "BCOO": lambda t: cgjax.solve(t * BCOO.from_scipy_sparse(S), b, **QUIET).x,
    "kernel": lambda t: operators.kernel(gp.RBF(t), X, 0.1, memory_budget=0) @ b,
    "hessian": lambda t: operators.hessian(cost, b, (t,)) @ b,
    "gauss_newton": lambda t: operators.gauss_newton(lambda x: jnp.tanh(t * x), b) @ b,
    "symmetrized": lambda t: operators.symmetrized(t * A) @ b,
    "jacobi": preconditioned(preconditioners.jacobi),
    "block_jacobi": preconditioned(preconditioners.block_jacobi),
    "chebyshev": preconditioned(preconditioners.chebyshev),
    "fsai": preconditioned(lambda _: preconditioners.fsai(S)),
    "amg": algebraic,
    "multigrid": geometric,
    "nystrom": preconditioned(lambda A: preconditioners.nystrom(A, 4, key=KEY)),
    "pivoted_cholesky": preconditioned(lambda A: preconditioners.pivoted_cholesky(A, key=KEY)),
    "scale_by_conjugate_gradient": one_update(cgjax.scale_by_conjugate_gradient()),
    "logdet": lambda t: cgjax.logdet(t * A, key=KEY, **QUIET).value,
    "minimize": lambda t: cgjax.minimize(cost, b, (t,), memory=2, **QUIET).x,
    "bounds": lambda t: cgjax.minimize(cost, b, (t,), bounds=(0, t / 2), memory=2, **QUIET).x,
    "argmin, bounds": lambda t: implicit.argmin(cost, b, (t,), bounds=(0, t / 2), **QUIET),
    "newton-cg": lambda t: cgjax.minimize(cost, b, (t,), method="newton-cg", **QUIET).x,
    "argmin": lambda t: implicit.argmin(cost, b, (t,), **QUIET),
    "root": lambda t: implicit.root(lambda x: A @ x - t, b, **QUIET),
    "fixed_point": lambda t: implicit.fixed_point(lambda x: jnp.tanh(t * x), b, **QUIET),
    "gaussian_logpdf": lambda t: gp.gaussian_logpdf(t * A, b, key=KEY, **QUIET).value,
    "likelihood": lambda t: gp.log_marginal_likelihood(gp.RBF(t), X, b, t, key=KEY, **QUIET).value,
    "condition": posterior,
    "neighbors": lambda t: by_cg(t, X),
    "grid": lambda t: by_cg(t, gp.grid(np.arange(100))),
}
NO_DERIVATIVE = {
    "nonlinear_cg": one_update(cgjax.nonlinear_cg()),
    "nonlinear_cg, bounds": one_update(cgjax.nonlinear_cg(bounds=(0, 1))),
    "gauss-newton": lambda t: (opt := cgjax.gauss_newton_cg(num_rows=4)).update(
        b, opt.init(b), b, residual_fn=lambda x: A @ x - t
    )[0],
    "steihaug": lambda t: cgjax.steihaug(A, b, t, **QUIET).x,
    "fit": lambda t: gp.fit(gp.RBF(t), X, b, 0.1, key=KEY, **QUIET).noise_variance,
    "classical": classical_methods,
    "lineax": lambda t: (
        lineax.linear_solve(
            lineax.MatrixLinearOperator(t * jnp.asarray(A)), b, CG(), throw=False
        ).value
    ),
    "optimistix": lambda t: (
        optimistix.minimise(cost, NonlinearCG(1e-4, 1e-4), b, t, throw=False).value
    ),
}


@pytest.mark.parametrize("name", [*DIFFERENTIABLE, *NO_DERIVATIVE])
@pytest.mark.slow
def test_it_lowers(name, float32):
    if name in DIFFERENTIABLE:
        program = jax.value_and_grad(lambda t: DIFFERENTIABLE[name](t).sum())
    else:
        program = NO_DERIVATIVE[name]
    exported = jax.export.export(jax.jit(program), platforms=("cuda", "tpu"))(1.0)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in text and "lapack" not in text
