"""The whole path, on scikit-learn's bundled data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import mixing, relative_error
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import LogisticRegression

import cgjax


def test_a_ridge_penalty_for_each_feature_is_tuned_by_hypergradient():
    X, y = load_diabetes(return_X_y=True)
    X, y = X / X.std(0), (y - y.mean()) / y.std()
    train, held = slice(60), slice(60, None)

    def inner(w, logs):
        return jnp.sum((X[train] @ w - y[train]) ** 2) + jnp.exp(logs) @ w**2

    def closed_form(logs):
        return jnp.linalg.solve(
            X[train].T @ X[train] + jnp.diag(jnp.exp(logs)), X[train].T @ y[train]
        )

    def implicit(logs):
        w = cgjax.minimize(inner, np.zeros(10), (jax.lax.stop_gradient(logs),), gtol=1e-9).x
        return cgjax.implicit.argmin(inner, w, (logs,))

    ours, exact = (
        jax.jit(jax.value_and_grad(lambda logs, f=f: jnp.mean((X[held] @ f(logs) - y[held]) ** 2)))
        for f in (implicit, closed_form)
    )
    logs, losses = np.zeros(10), []
    for _ in range(30):
        loss, gradient = ours(logs)
        assert relative_error(gradient, exact(logs)[1]) < 1e-6
        logs, losses = logs - 0.3 * np.sign(gradient), [*losses, loss]
    assert losses[-1] < 0.95 * losses[0]


class Equilibrium(eqx.Module):
    inject: eqx.nn.Linear
    mix: jax.Array
    read: eqx.nn.Linear

    def step(self, Z, U):
        # A Frobenius norm below 1 makes this a contraction.
        return jnp.tanh(Z @ self.mix * 0.9 / jnp.sqrt(1 + jnp.sum(self.mix**2)) + U)

    def __call__(self, X):
        U = jax.vmap(self.inject)(X)
        fixed, V = jax.lax.stop_gradient((self, U))
        Z = jax.lax.fori_loop(0, 40, lambda _, Z: fixed.step(Z, V), 0 * V)
        return jax.vmap(self.read)(cgjax.implicit.fixed_point(self.step, Z, (U,)))


@pytest.mark.slow
def test_an_equilibrium_layer_learns_the_digits(float32):
    X, y = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    X, y, keys = (
        jnp.asarray(X[order] / 8 - 1),
        jnp.asarray(y[order]),
        jax.random.split(jax.random.key(0), 3),
    )
    start = 0.05 * jax.random.normal(keys[1], (32, 32))
    model = Equilibrium(
        eqx.nn.Linear(64, 32, key=keys[0]), start, eqx.nn.Linear(32, 10, key=keys[2])
    )
    opt = optax.adam(1e-2)

    def train(carry, k):
        rows = (128 * k + jnp.arange(128)) % 1400
        loss = optax.softmax_cross_entropy_with_integer_labels
        gradient = jax.grad(lambda model: loss(model(X[rows]), y[rows]).mean())(carry[0])
        updates, state = mixing(opt.update)(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    (model, _), _ = jax.lax.scan(train, (model, opt.init(model)), jnp.arange(200))
    assert (jax.jit(model.__call__)(X[1400:]).argmax(1) == y[1400:]).mean() >= 0.95
    assert relative_error(model.mix, start) > 0.5


@pytest.mark.slow
def test_influence_predicts_leave_one_out_retraining():
    X, y = load_digits(return_X_y=True)
    X, y = X[np.isin(y, [3, 8])] / 16, np.where(y[np.isin(y, [3, 8])] == 3, 1, -1)
    train, test = (X[:80], y[:80]), (X[80:], y[80:])

    def loss(w, rows):
        return jax.nn.softplus(-rows[1].astype(float) * (rows[0] @ w)).sum()

    def fit(X, y):
        # A weight on every row, since scikit-learn is renaming the penalty's own argument.
        model = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-10)
        return model.fit(X, y, sample_weight=np.full(len(y), 0.2)).coef_[0]

    w = fit(*train)
    H = cgjax.operators.hessian(loss, w, data=train, chunk_size=32, damping=5.0)
    pull = cgjax.solve(H, jax.grad(loss)(w, test)).x
    predicted = jax.vmap(jax.grad(loss), (None, 0))(w, train) @ pull
    actual = [
        loss(fit(*(np.delete(u, k, 0) for u in train)), test) - loss(w, test) for k in range(80)
    ]
    assert np.corrcoef(predicted, actual)[0, 1] > 0.95
