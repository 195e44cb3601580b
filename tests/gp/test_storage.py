import io
import json
import pickle

import cases
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cgjax import gp

KEY = jax.random.key(0)
T = np.arange(100) / 10
Y, NEW = np.sin(T), np.array([0.35, 4.2])


def saved(post):
    gp.save(file := io.BytesIO(), post)
    return file.getvalue()


def assert_same(found, wanted):
    np.testing.assert_allclose(found.predict(NEW), wanted.predict(NEW), atol=1e-9)
    for name in ("kernel", "mean", "noise_variance", "fit_values", "status", "residual_norm"):
        jax.tree.map(np.testing.assert_array_equal, getattr(found, name), getattr(wanted, name))


@pytest.fixture(scope="module")
def post():
    kernel = gp.Matern32([0.7]) + 0.5 * gp.Periodic(period=6.0) * gp.Linear()
    return gp.condition(kernel, T, Y, np.linspace(0.1, 0.2, 100), key=KEY, mean=0.2)


def test_a_file_opens_with_no_template_under_the_name_it_was_given(post, tmp_path):
    gp.save(tmp_path / "model.gp", post)
    assert [path.name for path in tmp_path.iterdir()] == ["model.gp"]
    assert_same(gp.load(str(tmp_path / "model.gp")), post)


@pytest.mark.slow
def test_a_fit_on_a_grid_keeps_its_grid_and_its_settings():
    post = gp.fit(
        gp.RBF(), gp.grid(T), Y, 0.1, key=KEY, method="cg", num_steps=2, on_failure="warn"
    )
    loaded = gp.load(io.BytesIO(saved(post)))
    assert_same(loaded, post)
    assert jax.tree.structure(loaded) == jax.tree.structure(post)


@pytest.mark.parametrize("name", ["conditioned", "fitted"])
@pytest.mark.slow
def test_a_pickle_of_format_1_can_be_saved(name):
    old = pickle.loads((cases.FOLDER / f"{name}.pickle").read_bytes())
    assert_same(gp.load(io.BytesIO(saved(old))), old)


class Trend(eqx.Module):
    slope: jax.Array

    def __call__(self, x):
        return self.slope * x[0]


def test_code_of_ones_own_is_asked_for_and_checked():
    def decay(rate):
        return gp.RBF(3.0) * (lambda x, z: jnp.exp(-rate * jnp.abs(x - z).sum()))

    post = gp.condition(decay(20), T, Y, 0.1, key=KEY, mean=Trend(jnp.asarray(0.3)))
    data, blank = saved(post), Trend(jnp.asarray(0.0))
    loaded = gp.load(io.BytesIO(data), kernel=decay(20), mean=blank)
    np.testing.assert_allclose(loaded.predict(NEW), post.predict(NEW))
    for code, words in [
        ({"mean": blank}, "as `kernel=`"),
        ({"kernel": decay(20)}, "as `mean=`"),
        ({"kernel": decay(30), "mean": blank}, "`kernel` does not give the values"),
        ({"kernel": decay(20), "mean": jnp.sin}, "`mean` holds 0 arrays"),
    ]:
        with pytest.raises(ValueError, match=words):
            gp.load(io.BytesIO(data), **code)


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_damaged_file_is_refused_or_unharmed(post, place, cut):
    data = bytearray(saved(post))
    data[index := int(place * len(data))] ^= 0x41
    try:
        loaded = gp.load(io.BytesIO(data[:index] if cut else data))
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert_same(loaded, post)


def test_other_files_and_later_versions_and_a_narrower_dtype_are_refused(post):
    with pytest.raises(ValueError, match="`pickle.load`"):
        gp.load(cases.FOLDER / "fitted.pickle")
    contents = dict(np.load(io.BytesIO(saved(post))))
    contents["header"] = json.dumps(json.loads(str(contents["header"])) | {"version": 99})
    np.savez(file := io.BytesIO(), **contents)
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        gp.load(io.BytesIO(file.getvalue()))
    data = saved(post)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        gp.load(io.BytesIO(data))
    with pytest.raises(TypeError, match="`posterior` must come from"):
        gp.save(post, "model.npz")


def test_offsets_are_kept(float32):
    post = gp.condition(gp.RBF(), 1.7e9 + T, Y, 0.1, key=KEY)
    found = gp.load(io.BytesIO(saved(post))).predict(1.7e9 + NEW)
    np.testing.assert_allclose(found, post.predict(1.7e9 + NEW), atol=1e-6)


def test_a_link_is_followed_and_a_file_keeps_its_permissions(post, tmp_path):
    (target := tmp_path / "first.gp").touch(0o600)
    (link := tmp_path / "latest.gp").symlink_to(target)
    gp.save(link, post)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert_same(gp.load(target), post)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_neither_an_offset_nor_a_nan_hides_other_code(dtype):
    def kernel(width):
        return lambda x, z: 1e4 + jnp.exp(-jnp.sum((x - z) ** 2) / width)

    model = {"kernel": kernel(1), "mean": lambda x: 101325.0}
    data = T.astype(dtype), (101325 + Y).astype(dtype), 100.0
    post = gp.condition(model["kernel"], *data, key=KEY, mean=model["mean"], on_failure="ignore")
    content = saved(post)
    found = gp.load(io.BytesIO(content), **model)
    np.testing.assert_array_equal(found.predict_mean(NEW), post.predict_mean(NEW))
    others = [("kernel", kernel(25)), ("kernel", kernel(np.nan)), ("mean", lambda x: 101320.0)]
    for name, other in others:
        with pytest.raises(ValueError, match=f"`{name}` does not give the values"):
            gp.load(io.BytesIO(content), **model | {name: other})
