"""What the first release stored opens, and goes on as it did then."""

import json

import cases
import files
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax import gp

RECORD = json.loads((cases.FOLDER / "record.json").read_text())


def opened(name, template, through=lambda read, like: read(like)):
    """By pickle, Equinox and orbax, and by the key paths of the record."""
    for tree in files.opened(cases.FOLDER, name, template, through):
        yield jax.tree.map(jnp.asarray, tree)
    yield through(lambda t: by_key_paths(RECORD[name]["leaves"], t), template)


def by_key_paths(stored, template):
    paths, structure = jax.tree.flatten_with_path(template)
    assert [jax.tree_util.keystr(path) for path, _ in paths] == list(stored)
    return structure.unflatten(
        jnp.asarray(np.asarray(stored[jax.tree_util.keystr(path)], leaf.dtype))
        for path, leaf in paths
    )


@pytest.mark.parametrize("name", cases.OPTIMISERS)
def test_an_optimiser_takes_the_steps_that_it_would_have(name):
    opt = cases.OPTIMISERS[name]()
    train = cases.trainer(opt)
    for label in (name, f"{name}-new"):
        for carry in opened(label, (cases.START, opt.init(cases.START))):
            np.testing.assert_allclose(train(carry, 4)[0]["w"], RECORD[label]["later"], rtol=1e-7)


@pytest.mark.parametrize("make", [cases.conditioned, cases.fitted])
def test_a_posterior_predicts_as_it_did(make):
    for post in opened(make.__name__, make(np.cos(cases.X)), gp.restore):
        np.testing.assert_allclose(post.predict(cases.X_NEW), RECORD[make.__name__]["later"])


def test_a_posterior_whose_inputs_were_rounded_opens_with_a_template_that_rounds_them(float32):
    template = gp.condition(
        gp.RBF(), jnp.asarray(cases.YEARS), np.ones(6), 0.1, key=jax.random.key(0)
    )
    for post in opened("years", template, gp.restore):
        np.testing.assert_allclose(post.predict(cases.YEARS), RECORD["years"]["later"], atol=1e-3)


@pytest.mark.parametrize(("n", "d", "rank"), [(3000, 2, 500), (20_000, 2, 707), (20_000, 8, 707)])
def test_restore_offers_the_arrays_of_format_1_whatever_the_method(n, d, rank):
    def template(X):
        return gp.condition(gp.RBF(), X, X[:, 0], 0.1, key=jax.random.key(0))

    offered = []

    def refuse(like):
        offered.append(like)
        raise KeyError("no such array")

    with pytest.raises(KeyError, match="no such array"):
        gp.restore(refuse, jax.eval_shape(template, np.ones((n, d))))
    leaves = jax.tree.leaves_with_path(offered[1])
    shapes = {jax.tree_util.keystr(path): leaf.shape for path, leaf in leaves}
    assert list(shapes) == [name for name in RECORD["fitted"]["leaves"] if "fit_values" not in name]
    stored = [shape for name, shape in shapes.items() if ".M." in name]
    assert stored == [(n,), (rank, n), (rank,), (rank, rank)]
