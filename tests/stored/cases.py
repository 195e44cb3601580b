"""What the files in `format-1/` hold. Commit 61b12d1 wrote them, by running this file.

It wrote those for orbax from the same trees, as `cases_2.save` does.

Never write them again: a change to a stored layout needs a migration.
"""

import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import cgjax
from cgjax import gp

FOLDER = Path(__file__).parent / "format-1"
START = {"w": np.array([-1.2, 1.0, 0.5])}
OPTIMISERS = {
    "default": lambda: cgjax.nonlinear_cg(),
    "memory": lambda: cgjax.nonlinear_cg(memory=2),
    "armijo": lambda: cgjax.nonlinear_cg(line_search="armijo", restart="powell"),
    "preconditioned": lambda: cgjax.nonlinear_cg(preconditioner=lambda v: v, memory=2),
    "direction": lambda: optax.chain(cgjax.scale_by_conjugate_gradient(), optax.scale(-1e-4)),
}
X = np.linspace(0, 3, 12)
X_NEW = np.array([0.4, 2.2])
YEARS = 2015 + np.arange(6) / 12


def loss(p):
    w = p["w"]
    return jnp.sum((1 - w[:-1]) ** 2 + 100 * (w[1:] - w[:-1] ** 2) ** 2)


def trainer(opt):
    @jax.jit
    def train(carry, steps):
        def step(_, carry):
            params, state = carry
            value, grad = jax.value_and_grad(loss)(params)
            updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(params, updates), state

        return jax.lax.fori_loop(0, steps, step, carry)

    return train


def conditioned(y):
    kernel = gp.Matern32(0.7) + 0.5 * gp.Periodic() * gp.Linear()
    return gp.condition(kernel, X, y, 0.1, key=jax.random.key(0), mean=0.2, rank=4)


def fitted(y):
    return gp.fit(gp.RBF(), X, y, 0.1, key=jax.random.key(0), num_steps=2)


def save(name, tree):
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(jax.tree.map(np.asarray, tree)))
    eqx.tree_serialise_leaves(FOLDER / f"{name}.eqx", tree)
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in leaves}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record = {}
    for name, make in OPTIMISERS.items():
        train, new = trainer(make()), (START, make().init(START))
        for label, carry in {name: train(new, 6), f"{name}-new": new}.items():
            later = train(carry, 4)[0]["w"].tolist()
            record[label] = {"leaves": save(label, carry), "later": later}
    for name, make in {"conditioned": conditioned, "fitted": fitted}.items():
        post = make(np.sin(X))
        record[name] = {"leaves": save(name, post), "later": np.array(post.predict(X_NEW)).tolist()}
    with jax.enable_x64(False):
        post = gp.condition(gp.RBF(), YEARS, np.arange(6.0), 0.1, key=jax.random.key(0))
        record["years"] = {
            "leaves": save("years", post),
            "later": np.array(post.predict(YEARS)).tolist(),
        }
    (FOLDER / "record.json").write_text(json.dumps(record))
