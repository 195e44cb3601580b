"""What the files in `format-3/` hold. Commit 1f61d80 wrote them, by running this file.

Never write them again: a change to a stored layout needs a migration.
"""

import json
from pathlib import Path

import cases_2
import jax
import jax.numpy as jnp
import numpy as np
import optax
from cases import START, X_NEW, X, trainer
from cases_2 import KEY, conditioned, recycled, save

import cgjax
from cgjax import gp

FOLDER = Path(__file__).parent / "format-3"


def residual(p):
    w = p["w"]
    return jnp.concatenate([1 - w[:-1], 10 * (w[1:] - w[:-1] ** 2)])


def squares_trainer(opt):
    @jax.jit
    def train(carry, steps):
        def step(_, carry):
            params, state = carry
            grad = jax.grad(lambda p: jnp.mean(residual(p) ** 2))(params)
            updates, state = opt.update(grad, state, params, residual_fn=residual)
            return optax.apply_updates(params, updates), state

        return jax.lax.fori_loop(0, steps, step, carry)

    return train


def observed(likelihood, response, **options):
    def make(wave):
        y = response(wave(2 * X))
        return gp.condition(gp.Matern32(0.7), X, y, likelihood=likelihood, key=KEY, **options)

    return make


OPTIMISERS = {
    "default": (cases_2.OPTIMISERS["default"], trainer),
    "bounded-memory": (cases_2.OPTIMISERS["bounded-memory"], trainer),
    "gauss-newton": (cgjax.gauss_newton_cg, squares_trainer),
}
# The files hold `make(np.sin)`. A template is made from other data.
POSTERIORS = cases_2.POSTERIORS | {
    "scattered": lambda wave: gp.condition(
        gp.Matern32(0.7), gp.scattered(X, neighbors=4), wave(X), 0.1, key=KEY
    ),
    "tolerance": conditioned(X, method="cg", rtol=1e-9, max_steps=50, on_failure="nan"),
    "labels": observed(gp.Bernoulli(), lambda f: f > 0),
    "counts": observed(gp.Poisson(), lambda f: np.round(5 * np.exp(f)), method="cg"),
}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    record = {}
    for name, (make, loop) in OPTIMISERS.items():
        train = loop(make())
        carry = train((START, make().init(START)), 3)
        later = train(carry, 2)[0]["w"].tolist()
        record[name] = {"leaves": save(name, carry, FOLDER), "later": later}
    memory = recycled(cgjax.recycler(np.ones(24), 4), 0.1).recycle
    sol = recycled(memory, 0.2)
    later = [int(sol.num_steps), sol.x.tolist()]
    record["recycler"] = {"leaves": save("recycler", memory, FOLDER), "later": later}
    for name, make in POSTERIORS.items():
        post = make(np.sin)
        later = np.array(post.predict(X_NEW)).tolist()
        record[name] = {"leaves": save(name, post, FOLDER), "later": later}
    (FOLDER / "record.json").write_text(json.dumps(record))
