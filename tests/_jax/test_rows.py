"""Rows of a Jacobian are exact whatever the function, and cheap if it maps over samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal

from cgjax._jax import rows
from cgjax._jax.closure import Closure

X, w = normal((200, 2)), jnp.asarray(normal(24, 1))
LABELS = np.arange(200) % 12


def net(w, z):
    return jnp.tanh(z @ w[:16].reshape(2, 8)) @ w[16:]


def each(f):
    return lambda w: jax.vmap(f, (None, 0))(w, X)


def convolved(w):
    images = jnp.asarray(np.tile(X, 3).reshape(200, 1, 6))
    return jnp.tanh(jax.lax.conv(images, w.reshape(8, 1, 3), (1,), "SAME")).sum((1, 2))


CHEAP = {
    "batch": lambda w: net(w, X),
    "Laplacian": each(lambda w, z: jnp.trace(jax.hessian(net, 1)(w, z))),
    "diagonal": each(lambda w, z: jnp.diag(jax.hessian(net, 1)(w, z))[1]),
    "several outputs": each(lambda w, z: jnp.stack([net(w, z), *jax.grad(net, 1)(w, z)])),
    "two terms": lambda w: jnp.concatenate([net(w, X), 3 * net(w, X[:70] + 1)]),
    "embedding": lambda w: net(w, w.reshape(12, 2)[LABELS] * X),
    "convolution": convolved,
}
MIXED = {
    "centred": lambda w: net(w, X) - net(w, X).mean(),
    "differences": lambda w: jnp.diff(net(w, X)) * jnp.cumsum(net(w, X))[1:],
    "regrouped": lambda w: net(w, X).reshape(8, 25).T.reshape(10, 20)[::-1],
    "scanned": lambda w: jax.lax.scan(lambda c, z: (u := net(w, z) + c / 2, u), 0.0, X)[1],
}


@pytest.mark.parametrize("name", CHEAP | MIXED)
def test_rows(name):
    def f(w):
        return (CHEAP | MIXED)[name](w).ravel()

    @jax.jit
    def both(w):
        J = Closure(jax.linearize(f, w)[1], w)
        assert name in MIXED or rows.work_of_one(J) < rows.work(J.trace) / 20
        return rows.take(J, jnp.arange(J.output.size)), jax.jacfwd(f)(w)

    np.testing.assert_allclose(*both(w), atol=1e-12)
