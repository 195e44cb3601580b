"""What the third release stored opens whole, and goes on as it did then."""

import functools
import json

import cases
import cases_2
import cases_3
import files
import jax
import numpy as np
import pytest
from cases_3 import FOLDER

import cgjax
from cgjax import gp

RECORD = json.loads((FOLDER / "record.json").read_text())
opened = functools.partial(files.opened, FOLDER)


def assert_whole(name, tree, rebuilt="nothing"):
    found = {jax.tree_util.keystr(path): u for path, u in jax.tree.leaves_with_path(tree)}
    for path, values in RECORD[name]["leaves"].items():
        if rebuilt not in path:
            np.testing.assert_array_equal(found[path], np.asarray(values, found[path].dtype))


@pytest.mark.parametrize("name", cases_3.OPTIMISERS)
@pytest.mark.slow
def test_an_optimiser_takes_the_steps_that_it_would_have(name):
    make, loop = cases_3.OPTIMISERS[name]
    train, start = loop(make()), jax.device_put(cases.START)
    for carry in opened(name, (start, make().init(start))):
        assert_whole(name, carry)
        np.testing.assert_allclose(train(carry, 2)[0]["w"], RECORD[name]["later"], rtol=1e-7)


@pytest.mark.slow
def test_a_recycler_saves_the_steps_that_it_would_have():
    steps, x = RECORD["recycler"]["later"]
    for memory in opened("recycler", cgjax.recycler(np.ones(24), 4)):
        assert_whole("recycler", memory)
        sol = cases_2.recycled(memory, 0.2)
        assert sol.num_steps == steps
        np.testing.assert_allclose(sol.x, x, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [n if n == "plain" else pytest.param(n, marks=pytest.mark.slow) for n in cases_3.POSTERIORS],
)
def test_a_posterior_predicts_as_it_did(name):
    stored = list(opened(name, cases_3.POSTERIORS[name](np.cos), gp.restore))
    for post in stored:
        assert_whole(name, post)
    assert_whole(name, loaded := gp.load(FOLDER / f"{name}.npz"), rebuilt="._solver.M.")
    for post in (*stored, loaded):
        np.testing.assert_allclose(post.predict(cases.X_NEW), RECORD[name]["later"], rtol=1e-8)
