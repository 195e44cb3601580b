import functools

import dense_gp
import jax
import numpy as np
import pytest
from dense_gp import matern32, regression
from problems import relative_error

import cgjax
from cgjax import gp

KEY = jax.random.key(0)
X, y = regression(150, 4)
X[100:] = X[:50]
POINT = (np.full(4, 2.0), 1.3, np.linspace(0.05, 0.2, 150), 0.4, X, y)


def ours(lengthscale, variance, noise, slope, X, y, key, **options):
    kernel = gp.Matern32(lengthscale, variance)
    est = gp.log_marginal_likelihood(
        kernel, X, y, noise, key=key, mean=lambda x: slope * x[0], **options
    )
    return est.value, est.stderr


@jax.jit
def exact(*point):
    def value(lengthscale, variance, noise, slope, X, y):
        return dense_gp.likelihood(
            matern32(X, X, lengthscale, variance), y - slope * X[:, 0], noise
        )

    return jax.value_and_grad(value, range(6))(*point)


@pytest.mark.parametrize("rank", [None, 150])
@pytest.mark.slow
def test_a_small_problem_is_exact_in_every_gradient(rank):
    f = functools.partial(ours, rank=rank)
    (value, stderr), gradients = jax.jit(jax.value_and_grad(f, range(6), has_aux=True))(*POINT, KEY)
    wanted, expected = exact(*POINT)
    assert abs(value - wanted) < 1e-8 and stderr < 1e-8
    assert all(relative_error(a, b) < 1e-7 for a, b in zip(gradients, expected, strict=True))


@pytest.mark.slow
def test_over_keys_the_error_is_calibrated_and_the_mean_does_not_depend_on_the_rank():
    wanted, expected = exact(*POINT)
    keys, spreads = jax.random.split(KEY, 120).at[1].set(KEY).at[0].set(KEY), []
    for options in ({"rank": 0}, {"rank": 60, "memory_budget": 0}):
        f = jax.value_and_grad(
            lambda *a, o=options: ours(*a, max_steps=100, **o), (0, 1), has_aux=True
        )
        (values, stderr), gradients = jax.jit(jax.vmap(lambda k, f=f: f(*POINT, k)))(keys)
        scores = (values - wanted) / stderr
        assert values[0] == values[1] != values[2]
        assert abs(scores.mean()) < 0.3 and 0.8 < scores.std() < 1.35
        for found, target in zip(gradients, expected, strict=False):
            assert (abs(found.mean(0) - target) < 4 * found.std(0) / 120**0.5).all()
        spreads.append(np.array([values.std(), gradients[1].std()]))
    assert (spreads[1] < 0.5 * spreads[0]).all()


@pytest.fixture(scope="module", params=[{}, {"rank": 150}], ids=["cholesky", "low rank"])
def series(request):
    def value(X, y, noise, lengthscale):
        options = {"key": KEY, "on_failure": "ignore", **request.param}
        return gp.log_marginal_likelihood(gp.Matern32(lengthscale), X, y, noise, **options)

    return jax.jit(value)


@pytest.mark.parametrize(
    ("t", "lengthscale"),
    [(1.7e9 + 60 * np.arange(150), 300.0), (np.arange(150.0), 1e-3), (np.zeros(150), 1.0)],
    ids=["timestamps", "twice the identity", "one repeated input"],
)
@pytest.mark.slow
def test_awkward_inputs_given_as_a_vector_and_a_column(series, t, lengthscale):
    K = matern32(t[:, None] - t[0], t[:, None] - t[0], lengthscale)
    est = series(t, y[:, None], 1.0, lengthscale)
    assert est.converged and est.value == pytest.approx(
        float(dense_gp.likelihood(K, y, 1.0)), abs=1e-7
    )


@pytest.mark.parametrize("noise", [1e-1, 1e-3, 1e-5, 1e-7, 0.0])
def test_float32_with_small_noise_works_or_says_why_not(series, noise):
    t = np.linspace(0, 3, 150, dtype=np.float32)
    est = series(t, np.sin(t), noise, 1.0)
    assert est.value.dtype == np.float32
    if est.converged or noise >= 1e-3:
        points = t[:, None].astype(float)
        wanted = dense_gp.likelihood(matern32(points, points), np.sin(points[:, 0]), noise)
        assert est.converged and abs(float(est.value) - wanted) < max(
            4 * float(est.stderr), 150 * 1e-3
        )
    else:
        assert "float64" in est.message


@pytest.mark.parametrize("poison", range(3))
def test_bad_values_under_jit_give_nan_and_a_reason(series, poison):
    arguments = [np.arange(150.0), y[:, None].copy(), 1.0]
    arguments[poison] = -1e-3 if poison == 2 else np.where(arguments[poison] > 1, np.nan, 0)
    est = series(*arguments, 1.0)
    assert est.status == cgjax.Status.NON_FINITE and np.isnan(est.value)
    assert "NaN" in est.message and "negative variance" in est.message


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"X": np.where(X > 2, np.nan, X)}, "`X` must be finite"),
        ({"y": np.r_[y[:-1], np.inf]}, r"`y` must be finite, but is inf at index \[149\]"),
        ({"y": y[1:]}, "each of the 150 rows"),
        ({"noise_variance": -0.1}, "`noise_variance` must be finite and not negative"),
        ({"noise_variance": np.ones(3)}, "`noise_variance` must be one number or"),
        ({"kernel": lambda x, z: x * z}, "`kernel` must map two points"),
        ({"mean": lambda x: x}, "`mean` must map"),
    ],
)
def test_bad_input_is_named(change, words):
    arguments = {"kernel": gp.RBF(), "X": X, "y": y, "noise_variance": 0.1, **change}
    with pytest.raises(ValueError, match=words):
        gp.log_marginal_likelihood(**arguments, key=KEY)
