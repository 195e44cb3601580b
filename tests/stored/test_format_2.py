"""What the second release stored opens whole, and goes on as it did then."""

import functools
import json
import subprocess
import sys

import cases
import cases_2
import equinox as eqx
import files
import jax
import numpy as np
import pytest
from cases_2 import FOLDER

import cgjax
from cgjax import gp

RECORD = json.loads((FOLDER / "record.json").read_text())


opened = functools.partial(files.opened, FOLDER)


def assert_whole(name, tree, blank=False):
    """Every array that was stored is there, but for a preconditioner that was blank."""
    found = {jax.tree_util.keystr(path): u for path, u in jax.tree.leaves_with_path(tree)}
    for path, values in RECORD[name]["leaves"].items():
        if not (blank and "._solver.M." in path):
            np.testing.assert_array_equal(found[path], np.asarray(values, found[path].dtype))


@pytest.mark.parametrize("name", cases_2.OPTIMISERS)
@pytest.mark.slow
def test_an_optimiser_takes_the_steps_that_it_would_have(name):
    opt = cases_2.OPTIMISERS[name]()
    train, start = cases.trainer(opt), jax.device_put(cases.START)
    for carry in opened(name, (start, opt.init(start))):
        assert_whole(name, carry)
        np.testing.assert_allclose(train(carry, 4)[0]["w"], RECORD[name]["later"], rtol=1e-7)


@pytest.mark.slow
def test_a_recycler_saves_the_steps_that_it_would_have():
    steps, x = RECORD["recycler"]["later"]
    empty = cgjax.recycler(np.ones(24), 4)
    for memory in opened("recycler", empty):
        assert_whole("recycler", memory)
        sol = cases_2.recycled(memory, 0.2)
        assert sol.num_steps == steps < cases_2.recycled(empty, 0.2).num_steps
        np.testing.assert_allclose(sol.x, x, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [n if n == "plain" else pytest.param(n, marks=pytest.mark.slow) for n in cases_2.POSTERIORS],
)
def test_a_posterior_predicts_as_it_did(name):
    like = cases_2.POSTERIORS[name](np.cos)
    pickled, *restored = opened(name, like, gp.restore)
    loaded = gp.load(FOLDER / f"{name}.npz")
    for post in (pickled, *restored, loaded):
        assert_whole(name, post, blank=name != "rank" or post is loaded)
        np.testing.assert_allclose(post.predict(cases.X_NEW), RECORD[name]["later"], rtol=1e-8)
    for post in (*restored, loaded):
        assert jax.tree.structure(post) == jax.tree.structure(like)
    assert (pickled._solver.M is None) == (name != "rank")


@pytest.mark.slow
def test_a_posterior_keeps_what_rounding_took_off_its_inputs(float32):
    stored = [*opened("years", cases_2.years(np.cos), gp.restore), gp.load(FOLDER / "years.npz")]
    for post in stored:
        assert_whole("years", post, blank=True)
        np.testing.assert_allclose(post.predict(cases.YEARS), RECORD["years"]["later"], atol=1e-4)


@pytest.mark.slow
def test_without_restore_an_old_layout_is_refused_or_is_the_same():
    for name, make in cases_2.POSTERIORS.items():
        if name == "rank":
            assert_whole(name, eqx.tree_deserialise_leaves(FOLDER / "rank.eqx", make(np.cos)))
            continue
        with pytest.raises(RuntimeError, match="_solver"):
            eqx.tree_deserialise_leaves(FOLDER / f"{name}.eqx", make(np.cos))


def test_restore_names_a_bad_argument_and_passes_on_the_readers_error(tmp_path):
    like = {"post": cases_2.POSTERIORS["plain"](np.cos), "step": 3}
    with pytest.raises(TypeError, match="`read` must be a function"):
        gp.restore(FOLDER / "plain.eqx", like)
    with pytest.raises(FileNotFoundError):
        gp.restore(lambda t: eqx.tree_deserialise_leaves(tmp_path / "none.eqx", t), like)


@pytest.mark.slow
def test_a_pickle_opens_in_a_process_that_has_imported_nothing():
    code = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    for first in ("format-1/memory", "format-2/grid", "format-2/bounded"):
        paths = [FOLDER.parent / f"{first}.pickle", *FOLDER.parent.glob("*/*.pickle")]
        subprocess.run([sys.executable, "-c", code, *paths], check=True)
