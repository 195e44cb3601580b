"""`on_failure="nan"` on every entry point. Each entry succeeds at t = 1, and fails at t = −1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal, poisson, spd

import cgjax
from cgjax import classical, gp, implicit, preconditioners

KEY, NAN = jax.random.key(0), {"on_failure": "nan"}
A, b, X = spd(5, 10), normal(5), np.linspace(0, 4, 5)
T = jnp.array([1.0, -1.0])


def bowl(x, t):
    return jnp.sum(t * x**2 / 2 - b * x)


def posterior(t, **options):
    return gp.condition(lambda x, z: t * jnp.exp(-jnp.abs(x - z)), X, b, 0.1, key=KEY, **options)


def by_multigrid(t, **options):
    def wide(u):
        return poisson(u) + u + (1 - t) / 9 * (jnp.roll(u, 2, 0) + jnp.roll(u, -2, 0))

    M = preconditioners.multigrid(wide, like=(c := jnp.ones((6, 6))), **options)
    return cgjax.solve(wide, c, preconditioner=M, **options).x


def steps(t):
    return jnp.where(t > 0, 100, 1)


DIFFERENTIABLE = {
    "solve": lambda t, **o: cgjax.solve(t * A, b, **o).x,
    "minres": lambda t, **o: cgjax.solve(t * A, b, method="minres", max_steps=steps(t), **o).x,
    "bicgstab": lambda t, **o: cgjax.solve(t * A, b, method="bicgstab", max_steps=steps(t), **o).x,
    "recycle": lambda t, **o: cgjax.solve(t * A, b, recycle=cgjax.recycler(b, 2), **o).x,
    "solve_block": lambda t, **o: cgjax.solve_block(t * A, normal((5, 2)), **o).x,
    "least_squares": lambda t, **o: cgjax.least_squares(t * A, b, max_steps=steps(t), **o).x,
    "logdet": lambda t, **o: cgjax.logdet(t * A, key=KEY, **o).value,
    "minimize": lambda t, **o: cgjax.minimize(bowl, b / 2, (t,), **o).x,
    "its value": lambda t, **o: cgjax.minimize(bowl, b / 2, (t,), **o).fun,
    "argmin": lambda t, **o: implicit.argmin(bowl, b, (t,), **o),
    "root": lambda t, **o: implicit.root(lambda x: t * x - b, b, **o),
    "fixed_point": lambda t, **o: implicit.fixed_point(lambda x: (x + t * b) / 2, b, **o),
    "newton-krylov": lambda t, **o: cgjax.root(lambda x: x**2 - t, b, **o).x,
    "squares": lambda t, **o: cgjax.nonlinear_least_squares(lambda x: x - jnp.sqrt(t), b, **o).x,
    "eigenpairs": lambda t, **o: (
        cgjax.eigenpairs(A + jnp.diag(jnp.sqrt(t) * b), 2, key=KEY, **o).vectors
    ),
    "hypergradient": lambda t, **o: implicit.hypergradient(bowl, bowl, b, t, **o).grad,
    "multigrid": by_multigrid,
    "gaussian_logpdf": lambda t, **o: gp.gaussian_logpdf(t * A, b, key=KEY, **o).value,
    "likelihood": lambda t, **o: (
        gp.log_marginal_likelihood(gp.RBF(variance=t), X, b, 0.1, key=KEY, **o).value
    ),
    "predict": lambda t, **o: jnp.stack(posterior(t, **o).predict(X + 0.5)),
    "neighbors": lambda t, **o: posterior(t, **o).predict(X + 0.5, neighbors=1)[1],
    "sample": lambda t, **o: posterior(t, method="cg", **o).sample(X + 0.5, key=KEY),
}
OTHERS = {
    "anderson": lambda t, **o: cgjax.fixed_point(lambda x: jnp.sqrt(t + x**2 / 2), 0 * b, **o).x,
    "steihaug": lambda t, **o: cgjax.steihaug(A, b, 1e9, max_steps=steps(t), **o).x,
    "fit": lambda t, **o: gp.fit(gp.RBF(), X, b / (t + 1), 0.1, key=KEY, **o).noise_variance,
    "classical": lambda t, **o: classical.conjugate_gradient(classical.Quadratic(t * A, b), **o).x,
    "gram_schmidt": lambda t, **o: (
        classical.gram_schmidt(classical.Quadratic(t * A, b), np.eye(5), **o).directions
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n != "solve")) for n in DIFFERENTIABLE | OTHERS],
)
def test_only_the_failed_lane_is_nan_and_nothing_calls_the_host(name):
    def outputs(t, on_failure):
        def entry(t):
            return (DIFFERENTIABLE | OTHERS)[name](t, on_failure=on_failure)

        if name in OTHERS:
            return [entry(t)]
        return [*jax.jvp(entry, (t,), (1.0,)), jax.grad(lambda t: entry(t).sum())(t)]

    program = jax.jit(jax.vmap(lambda t: outputs(t, "nan"))).lower(T)
    assert "callback" not in program.as_text()
    if name == "solve":  # So the word is the one to look for.
        assert "callback" in jax.jit(lambda t: outputs(t, "raise")).lower(T[0]).as_text()
    wanted = jax.jit(outputs, static_argnums=1)(1.0, "ignore")
    for (good, bad), plain in zip(program.compile()(T), wanted, strict=True):
        assert np.isnan(bad).all() and np.isfinite(good).all()
        np.testing.assert_allclose(good, plain, rtol=1e-6, atol=1e-8)


def test_an_eager_failure_keeps_its_report():
    sol = cgjax.solve(A, b, max_steps=2, **NAN)
    assert np.isnan(sol.x).all() and sol.status == cgjax.Status.MAX_STEPS
    assert sol.residual_norm > sol.tolerance and "after 2 steps" in sol.message


def test_each_column_of_a_block_fails_alone():
    sol = cgjax.solve_block(np.diag([1.0, -1.0]), np.eye(2), **NAN)
    np.testing.assert_array_equal(sol.x, [[1, np.nan], [0, np.nan]])


def test_a_derivative_that_fails_alone():
    def total(b):
        return cgjax.solve(A, b, adjoint={"max_steps": 1}, **NAN).x.sum()

    value, gradient = jax.value_and_grad(total)(b)
    assert value == pytest.approx(np.linalg.solve(A, b).sum()) and np.isnan(gradient).all()


@pytest.mark.slow
def test_a_posterior_whose_mean_failed_has_no_variances_either(tmp_path):
    post = gp.condition(gp.RBF(), X, b, 0.1, key=KEY, method="cg", rank=0, max_steps=1, **NAN)
    gp.save(tmp_path / "post", post)
    for post in (post, gp.load(tmp_path / "post")):  # noqa: B020
        assert not post.converged and np.isnan(post.predict(X, neighbors=2)).all()


def test_the_error_under_jit_names_the_cure_for_a_finished_lane():
    def march(t, **options):
        def step(carry):
            return carry[0] - 1, cgjax.solve(carry[0] * A, carry[1], **options).x

        return jax.lax.while_loop(lambda carry: carry[0] > 0, step, (t, b))[1]

    with pytest.raises(Exception, match='pass `on_failure="nan"`'):
        jax.block_until_ready(jax.vmap(march)(jnp.array([1.0, 2.0])))
    found = jax.vmap(lambda t: march(t, **NAN))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [x := np.linalg.solve(A, b), np.linalg.solve(A, x) / 2])
