import dense_gp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import tinygp
from dense_gp import matern32
from hypothesis import given
from hypothesis import strategies as st
from problems import normal, relative_error

import cgjax
from cgjax import gp
from cgjax.operators.kernel_matrices.stationary import is_stationary
from cgjax.operators.kernel_matrices.toeplitz import ToeplitzMatrix

KEY = jax.random.key(0)


def gappy(shape, seed=0, share=0.7):
    """Shuffled nodes with gaps, and those left out."""
    cells = np.random.default_rng(seed).permutation(np.argwhere(np.ones(shape)))
    points = cells * np.array([0.1, 0.25, 3.0])[: len(shape)] - 7.3
    return np.split(points, [int(share * len(points))])


X, GAPS = gappy((23, 18))
y = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + 0.1 * normal(len(X))


@given(st.integers(0, 1000), st.sampled_from([np.float64, np.float32]), st.integers(-6, 6))
def test_a_lattice_is_found_through_rounding_gaps_and_repeats(seed, dtype, power):
    rng = np.random.default_rng(seed)
    cells = rng.integers(0, 400, 60) * rng.choice([2, 3], 60)
    spacing = rng.uniform(1, 2) * 10.0**power
    points = (spacing * (cells + rng.uniform(-1000, 1000))).astype(dtype)
    grid = gp.grid(points)
    np.testing.assert_array_equal(grid.cells[:, 0], cells - cells.min())
    np.testing.assert_allclose(np.asarray(grid)[:, 0], points, atol=1e-3 * spacing, rtol=0)


def test_values_that_differ_by_rounding_are_one_node_and_dates_are_a_lattice():
    assert gp.grid([0.0, 0.1 + 0.2, 0.3, 0.4]).cells[:, 0].tolist() == [0, 3, 3, 4]
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=48, freq="h"), "floor": 2})
    assert gp.grid(days.drop([5, 6])).lattice.shape == (48, 1)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (normal((50, 2)), "Column 0 of `X` does not lie on a regular lattice"),
        (X + 1e-3 * (np.arange(X.size) == 7).reshape(X.shape) / 3**0.5, "Column 1|too empty"),
        (np.zeros((5, 4)), "at most 3 columns"),
        ([0.0, np.nan], "`X` must be finite"),
        ([[0, 0], [1, 1], [10**5, 10**5]], "too empty"),
    ],
)
def test_what_is_no_grid_is_refused(points, words):
    with pytest.raises(ValueError, match=words):
        gp.grid(points)


def test_traced_points_are_refused():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(gp.grid)(X)


def tilted(x, z):
    """Stationary, but not even in each coordinate by itself."""
    gap = x - z
    return jnp.exp(-jnp.abs(gap[0] + gap[-1] / 2) - jnp.sum(gap**2))


@pytest.mark.parametrize("shape", [(157,), (23, 18), (7, 9, 8)])
def test_the_product_is_an_fft_and_exact(shape):
    points = gappy(shape)[0]
    points, V = np.r_[points, points[:3]], normal((len(points) + 3, 2))
    kernel, noise = gp.Matern32(0.7) + 2 * gp.Periodic() * tilted, np.linspace(0.1, 1, len(V))
    K = cgjax.operators.kernel(kernel, gp.grid(points), noise)
    assert isinstance(K, ToeplitzMatrix)
    wanted = kernel.pairwise(jnp.asarray(points), jnp.asarray(points)) @ V + noise[:, None] * V
    assert relative_error(eqx.filter_jit(lambda K: K @ V)(K), wanted) < 1e-12


@pytest.mark.parametrize(
    ("kernel", "wanted"),
    [
        (tinygp.kernels.ExpSquared(0.5).evaluate, True),
        (lambda x, z: jnp.exp(-jnp.sum((x / 2 - z / 2) ** 2)), True),
        (lambda x, z: jnp.exp(-jnp.abs(z[0] - x[0])), True),
        (3 * gp.RBF() + gp.Periodic(), True),
        (gp.RBF() + gp.Linear(), False),
        (lambda x, z: jnp.exp(-jnp.sum((x / 2 - z / 3) ** 2)), False),
        (lambda x, z: jnp.exp(-jnp.abs(x[0] - z[1])), False),
        (lambda x, z: jnp.exp(-jnp.sum((1 / x - 1 / z) ** 2)), False),
        (lambda x, z: jnp.exp(-jnp.sum((x**2 - z**2) ** 2)), False),
        (lambda x, z: jnp.sum(x.astype(int) - z.astype(int)) == 0, False),
        (lambda x, z: tilted(x, z) * (1 + 0.0 * x @ z), False),
        (lambda x, z: x[0], False),
    ],
)
def test_only_a_kernel_that_is_surely_stationary_counts_as_one(kernel, wanted):
    assert is_stationary(kernel, 2, np.dtype(float)) == wanted


def test_other_kernels_and_empty_lattices_take_the_ordinary_path():
    for kernel, points in ((gp.Linear() + gp.RBF(), X), (gp.RBF(), gappy((90, 90), 0, 0.01)[0])):
        v, K = normal(len(points)), cgjax.operators.kernel(kernel, gp.grid(points))
        assert not isinstance(K, ToeplitzMatrix)
        assert relative_error(K @ v, cgjax.operators.kernel(kernel, points) @ v) < 1e-12


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_with_the_grid_as_an_argument():
    def ours(p, grid):
        kernel = gp.Matern32(p[:2], p[2])
        est = gp.log_marginal_likelihood(kernel, grid, y, p[3], key=KEY, mean=p[4], method="cg")
        return est.value, est

    def exact(p):
        return dense_gp.likelihood(matern32(X, X, p[:2], p[2]), y - p[4], p[3])

    p = np.array([0.4, 0.7, 1.2, 0.01, 0.3])
    (value, est), gradient = jax.jit(jax.value_and_grad(ours, has_aux=True))(p, gp.grid(X))
    assert 0 < est.stderr < 0.2 and est.num_steps <= 5 and abs(value - exact(p)) < 4 * est.stderr
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(exact))(p), rtol=0.02)


@pytest.mark.slow
def test_predictions_in_gaps_past_the_edge_and_off_the_lattice():
    kernel = gp.Matern32([0.2, 2.0])
    post = gp.condition(kernel, gp.grid(X), y, 0.01, key=KEY, mean=0.5, method="cg")
    new = np.r_[GAPS, GAPS - [0.5, 0], GAPS + [0, 0.75]]
    mean, C = dense_gp.posterior(
        lambda a, b: matern32(a / [0.2, 2], b / [0.2, 2]), X, y - 0.5, 0.01, new
    )
    for points in (new, gp.grid(new)):
        assert "fft" in str(jax.make_jaxpr(lambda p=points: post.predict_mean(p))())
        np.testing.assert_allclose(post.predict_mean(points), mean + 0.5, atol=1e-7)
    assert "fft" not in str(jax.make_jaxpr(lambda: post.predict_mean(new + 1e-7))())
    np.testing.assert_allclose(eqx.filter_jit(post.predict_mean)(new), mean + 0.5, atol=1e-7)
    np.testing.assert_allclose(post.predict(new[:9])[1], np.diag(C)[:9], atol=1e-10)
    ratio = post.predict(new, neighbors=40)[1] / np.diag(C)
    assert ratio.min() > 1 - 1e-9 and np.quantile(ratio, 0.95) < 1.05


@pytest.mark.slow
def test_a_grid_with_a_large_offset_in_float32(float32):
    steps = np.delete(np.arange(200), np.s_[50:60])
    t, values, new = 1.7e9 + 10 * steps, np.sin(steps / 9), np.arange(45, 65)
    post = gp.condition(gp.Matern32(90.0), gp.grid(t), values, 0.01, key=KEY, method="cg")
    mean, C = dense_gp.posterior(matern32, steps[:, None] / 9, values, 0.01, new[:, None] / 9)
    found = post.predict(1.7e9 + 10 * new, neighbors=40)
    assert found[0].dtype == np.float32
    np.testing.assert_allclose(found, (mean, np.diag(C)), atol=2e-3)
