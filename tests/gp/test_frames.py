"""Data frames are matched by the names of their columns."""

import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from dense_gp import matern32, posterior, regression
from hypothesis import given
from hypothesis import strategies as st

from cgjax import gp

KEY, LENGTHS = jax.random.key(0), [0.5, 1.0, 4.0]
X, y = regression(30, 3)
FRAME = pd.DataFrame(X, columns=["age", "dose", "weight"])
NEW = FRAME[:4] + 0.1
WANTED = posterior(lambda X, Z: matern32(X, Z, LENGTHS), X, y, 0.1, NEW.to_numpy())


@pytest.fixture(scope="module")
def post():
    return gp.condition(gp.Matern32(LENGTHS), FRAME, y, 0.1, key=KEY)


@given(order=st.permutations([*FRAME, "note"]))
def test_the_order_of_columns_and_any_others_make_no_difference(order, post):
    mean, variance = post.predict(NEW.assign(note="text")[order])
    np.testing.assert_allclose(mean, WANTED[0], atol=1e-9)
    np.testing.assert_allclose(variance, np.diag(WANTED[1]), atol=1e-9)


def test_names_survive_a_file_a_pickle_jit_and_a_fit(post):
    gp.save(file := io.BytesIO(), post)
    copies = gp.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(post))
    fitted = gp.fit(gp.Matern32(LENGTHS), FRAME, y, 0.1, key=KEY, num_steps=0)
    for copy in (*copies, jax.jit(lambda p: p)(post), fitted):
        np.testing.assert_allclose(copy.predict_mean(NEW.iloc[:, ::-1]), WANTED[0], atol=1e-9)
    np.testing.assert_array_equal(*(post.sample(u, key=KEY) for u in (NEW, NEW.iloc[:, ::-1])))


def test_a_grid_keeps_its_names():
    cells = pd.DataFrame(np.argwhere(np.ones((5, 6))), columns=["east", "north"])
    post = gp.condition(gp.Matern32([1.0, 3.0]), gp.grid(cells), y, 0.1, key=KEY)
    wanted, swapped = post.predict_mean(cells.to_numpy()), cells[["north", "east"]]
    for new in (swapped, gp.grid(swapped)):
        np.testing.assert_allclose(post.predict_mean(new), wanted, atol=1e-9)


def test_what_has_no_names_is_read_by_position(post):
    for new in (NEW.to_numpy(), pd.DataFrame(NEW.to_numpy())):
        np.testing.assert_allclose(post.predict_mean(new), WANTED[0], atol=1e-9)


def test_a_series_is_a_row_or_a_column_as_its_index_says(post):
    row = NEW.assign(note="text").iloc[2][::-1]
    np.testing.assert_allclose(post.predict_mean(row), WANTED[0][2:3], atol=1e-9)
    single = gp.condition(gp.RBF(), FRAME[["age"]], y, 0.1, key=KEY)
    assert single.predict_mean(NEW.iloc[2])[0] == pytest.approx(single.predict_mean(NEW.age)[2])


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (NEW.rename(columns={"dose": "Dose"}), r"lacks the columns \['dose'\]"),
        (NEW.iloc[0].drop("age"), r"lacks the columns \['age'\]"),
        (pd.concat([NEW, NEW.dose], axis=1), r"\['dose'\] each name several"),
        (NEW.assign(dose="high"), "column 'dose' has other values, such as text"),
        (NEW.assign(dose=pd.array([1, None, 2, 3])), "no value in column 'dose' at row 1"),
        (NEW[:0], "`X_new` is empty"),
        (pd.DataFrame(), "`X_new` is empty"),
        (X[0], "Each point is a row"),
    ],
)
def test_a_frame_that_does_not_fit_is_refused_with_the_cause(new, words, post):
    with pytest.raises((TypeError, ValueError), match=words):
        post.predict(new)


def test_a_kernel_prints_its_values(post):
    kernel = (gp.RBF([0.5, 20]) + gp.Linear(variance=3)) * 1.25
    assert str(kernel) == (
        "(RBF(lengthscale=[0.5, 20], variance=1) + Linear(lengthscale=1, variance=3))"
        " * Constant(variance=1.25)"
    )
    assert "Matern32(lengthscale=[0.5, 1, 4], variance=1)" in repr(post)
