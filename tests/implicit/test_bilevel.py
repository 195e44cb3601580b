"""`hypergradient`, against ridge regression's closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import normal, relative_error, spd

import cgjax
from cgjax.implicit import hypergradient

N = 40
X, y = normal((60, N)) * np.r_[np.ones(N - 5), np.geomspace(10, 100, 5)], normal(60, 1)
LOGS = np.linspace(0, 1, N)


def inner(w, logs, y):
    return jnp.sum((X[:50] @ w - y[:50]) ** 2) + jnp.exp(logs) @ w**2


def outer(w, logs, y):
    return jnp.sum((X[50:] @ w - y[50:]) ** 2) + 0.1 * logs @ logs


def weights(logs):
    return jnp.linalg.solve(X[:50].T @ X[:50] + jnp.diag(jnp.exp(logs)), X[:50].T @ y[:50])


def exact(logs):
    return outer(weights(logs), logs, y)


@pytest.mark.slow
def test_a_run_gets_the_true_gradients_in_ever_fewer_steps():
    def step(memory, logs):
        result = hypergradient(inner, outer, weights(logs), logs, memory, args=(y,))
        return result.recycle, (result.value, result.grad, result.num_steps)

    path = LOGS + 0.01 * np.arange(8)[:, None]
    values, grads, steps = jax.lax.scan(step, cgjax.recycler(LOGS, 10), path)[1]
    assert relative_error((values, grads), jax.vmap(jax.value_and_grad(exact))(path)) < 1e-7
    assert 3 * steps[-1] < steps[0]


@pytest.mark.slow
def test_it_has_derivatives_of_its_own():
    def grad(logs):
        w = weights(jax.lax.stop_gradient(logs))
        return hypergradient(inner, outer, w, logs, cgjax.recycler(w), args=(y,)).grad

    assert relative_error(jax.jit(jax.jacfwd(grad))(LOGS), jax.hessian(exact)(LOGS)) < 1e-6


@pytest.mark.slow
def test_it_agrees_with_argmin_on_complex_models_with_options():
    class Model(eqx.Module):
        z: jax.Array
        name: str

    H, c = spd(4, 10.0, dtype=complex), normal(4, 1, complex)

    def energy(model, params):
        z = model.z
        return (
            (z.conj() @ H @ z).real / 2 - (params["c"].conj() @ z).real + params["k"] * (z @ z).real
        )

    def loss(model, params):
        return jnp.sum(model.z**3).imag * (1 + params["k"])

    params = {"c": jnp.asarray(c), "k": jnp.array(0.0)}
    model = Model(jnp.linalg.solve(H, c), "static")
    for options in ({}, {"damping": 0.5, "hessian": lambda m: Model(2 * H @ m.z, None)}):
        wanted = jax.grad(
            lambda p, o=options: loss(cgjax.implicit.argmin(energy, model, (p,), **o), p)
        )(params)
        found = hypergradient(energy, loss, model, params, cgjax.recycler(model, 2), **options)
        assert relative_error(found.grad, wanted) < 1e-8


@pytest.mark.slow
def test_failures_follow_their_policies(compiles):
    w = weights(LOGS)
    with pytest.raises(cgjax.ConvergenceError, match="not a solution") as failure:
        hypergradient(inner, outer, 2 * w, LOGS, args=(y,))
    assert failure.value.result.status == cgjax.Status.NOT_A_SOLUTION
    compiles.clear()
    assert hypergradient(inner, outer, w, LOGS, args=(y,)).recycle is None and not compiles
    with pytest.raises(cgjax.ConvergenceError, match="Hessian.*step limit"):
        hypergradient(inner, outer, w, LOGS, args=(y,), adjoint={"max_steps": 2})
    with pytest.warns(cgjax.ConvergenceWarning, match="step limit"):
        hypergradient(
            inner, outer, w, LOGS, args=(y,), adjoint={"max_steps": 2, "on_failure": "warn"}
        )
    cut = hypergradient(
        inner, outer, w, LOGS, args=(y,), adjoint={"max_steps": 2, "truncate": True}
    )
    assert cut.converged and cut.num_steps == 2


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="`outer` must return a real scalar"):
        hypergradient(inner, lambda w, *_: w, LOGS, LOGS, args=(y,))
    with pytest.raises(TypeError, match="`inner` must be a function"):
        hypergradient(None, outer, LOGS, LOGS)
    with pytest.raises(ValueError, match="must have the shape of `x_star`"):
        hypergradient(inner, outer, LOGS, LOGS, cgjax.recycler(y), args=(y,))


@pytest.mark.parametrize("recycled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_with_bounds_only_the_free_variables_follow(recycled):
    def solution(logs):
        A = np.vstack([X[:50], np.diag(np.exp(logs / 2))])
        fit = scipy.optimize.lsq_linear(A, np.r_[y[:50], np.zeros(N)], (0.01, 1), "bvls", tol=1e-14)
        return fit.x

    w, d = solution(LOGS), normal(N, 2)
    assert 5 < np.sum(w < 0.0101) < N - 5
    memory = cgjax.recycler(w) if recycled else None
    result = hypergradient(inner, outer, w, LOGS, memory, args=(y,), bounds=(0.01, 1))
    up, down = (outer(solution(LOGS + h * d), LOGS + h * d, y) for h in (1e-5, -1e-5))
    assert result.grad @ d == pytest.approx(float(up - down) / 2e-5, rel=1e-6)
