"""What the files in `format-2/` hold. Commit e26298f wrote them, by running this file.

Never write them again: a change to a stored layout needs a migration.
"""

import json
import pickle
import shutil
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
from cases import OPTIMISERS as FIRST_OPTIMISERS
from cases import START, X_NEW, YEARS, X, fitted, trainer

import cgjax
from cgjax import gp

FOLDER = Path(__file__).parent / "format-2"
KEY = jax.random.key(0)
OPTIMISERS = {
    "default": FIRST_OPTIMISERS["default"],
    "memory": FIRST_OPTIMISERS["memory"],
    "direction": FIRST_OPTIMISERS["direction"],
    "bounded": lambda: cgjax.nonlinear_cg(bounds=(-1.5, 0.9)),
    "bounded-memory": lambda: cgjax.nonlinear_cg(bounds=(-1.5, 0.9), memory=2),
}
LINE = np.arange(40) / 10  # So many that a grid's product is an FFT.


def conditioned(X, **options):
    def make(wave):
        y = wave(np.asarray(X).ravel())
        return gp.condition(gp.Matern32(0.7), X, y, 0.1, key=KEY, mean=0.2, **options)

    return make


# The files hold `make(np.sin)`. A template is made from other data.
POSTERIORS = {
    "plain": conditioned(X),
    "neighbors": conditioned(X, method="cg"),
    "rank": conditioned(X, rank=4),
    "grid": lambda wave: conditioned(gp.grid(LINE), method="cg")(wave),
    "fitted": lambda wave: fitted(wave(X)),
}


def years(wave):
    """In float32, where it keeps what rounding takes off its inputs."""
    return gp.condition(gp.RBF(), YEARS, wave(np.arange(6.0)), 0.1, key=KEY)


def recycled(memory, shift):
    d = jnp.arange(1.0, 25.0)
    return cgjax.solve(lambda v: (d + shift) * v, jnp.cos(shift * d), recycle=memory)


def save(name, tree, folder=FOLDER):
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(tree))
    eqx.tree_serialise_leaves(folder / f"{name}.eqx", tree)
    with tempfile.TemporaryDirectory() as scratch:
        with ocp.StandardCheckpointer() as writer:
            writer.save(Path(scratch) / name, tree)
        (Path(scratch) / name / "commit_success.txt").write_text("")  # It names that folder.
        shutil.make_archive(folder / f"{name}.orbax", "zip", Path(scratch) / name)
    if isinstance(tree, gp.Posterior):
        gp.save(folder / f"{name}.npz", tree)
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in leaves}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    record = {}
    for name, make in OPTIMISERS.items():
        train = trainer(make())
        carry = train((START, make().init(START)), 6)
        record[name] = {"leaves": save(name, carry), "later": train(carry, 4)[0]["w"].tolist()}
    memory = recycled(cgjax.recycler(np.ones(24), 4), 0.1).recycle
    sol = recycled(memory, 0.2)
    record["recycler"] = {
        "leaves": save("recycler", memory),
        "later": [int(sol.num_steps), sol.x.tolist()],
    }
    for name, make in POSTERIORS.items():
        post = make(np.sin)
        record[name] = {"leaves": save(name, post), "later": np.array(post.predict(X_NEW)).tolist()}
    with jax.enable_x64(False):
        post = years(np.sin)
        later = np.array(post.predict(YEARS)).tolist()
        record["years"] = {"leaves": save("years", post), "later": later}
    (FOLDER / "record.json").write_text(json.dumps(record))
