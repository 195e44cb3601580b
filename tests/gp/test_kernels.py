import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from problems import normal, relative_error
from sklearn.gaussian_process import kernels as sk
from tinygp.kernels import quasisep

from cgjax import gp

RADIAL = {gp.RBF: np.inf, gp.Matern12: 0.5, gp.Matern32: 1.5, gp.Matern52: 2.5}


@pytest.mark.parametrize("d", [2, 5])
@pytest.mark.parametrize("kind", RADIAL)
def test_values_and_gradients_match_scikit_learn_at_repeated_points(kind, d):
    X, scales, W = normal((9, d)), np.linspace(0.5, 2, d), normal((9, 9), 1)
    X[1] = X[0]
    K, dK = (2.0 * sk.Matern(scales, nu=RADIAL[kind]))(X, eval_gradient=True)

    def weighted(logs, X):
        found = kind(jnp.exp(logs[1:]), jnp.exp(logs[0])).pairwise(X, X)
        return jnp.sum(W * found), found

    (by_logs, by_X), found = jax.jit(jax.grad(weighted, (0, 1), has_aux=True))(
        np.log([2, *scales]), X
    )
    assert relative_error(found, K) < 1e-13 and np.isfinite(by_X).all()
    assert relative_error(by_logs, np.einsum("ij,ijk", W, dK)) < 1e-11


def test_periodic_linear_sums_and_products():
    X = normal((7, 1))
    ours = 2 * gp.Periodic(0.7, period=1.3) * gp.RBF() + gp.Linear(2.0) + (lambda x, z: x @ z) + 0.5
    theirs = 2 * sk.ExpSineSquared(0.7, 1.3) * sk.RBF() + 1.25 * sk.DotProduct(0) + 0.5
    assert relative_error(ours.pairwise(X, X), theirs(X)) < 1e-13
    assert ours(X[0], X[1]) == pytest.approx(theirs(X)[0, 1])


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="`lengthscale` must be finite and positive"):
        gp.RBF([1, 0])
    with pytest.raises(ValueError, match="`variance` must be one number"):
        gp.RBF(1, [1, 2])
    with pytest.raises(ValueError, match="`lengthscale` has 2 entries, but `X` has 3"):
        gp.RBF([1, 2])(np.ones(3), np.ones(3))


QUASISEPARABLE = {
    "Matern32": quasisep.Matern32(1.5),
    "Exp": quasisep.Exp(1.5),
    "SHO": quasisep.SHO(1.0, 3.0),
    "Celerite": quasisep.Celerite(1.1, 0.8, 0.9, 0.1),
    "a sum": quasisep.Matern52(1.5) + 0.5 * quasisep.Cosine(3.0),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "Matern32")) for n in QUASISEPARABLE]
)
@pytest.mark.slow
def test_a_kernel_of_two_scalars_takes_a_time_series(name):
    kernel, t, key = QUASISEPARABLE[name], jnp.linspace(0, 9, 20), jax.random.key(0)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        theirs = tinygp.GaussianProcess(kernel, t, diag=0.1)
        value, mean = theirs.log_probability(jnp.sin(t)), theirs.predict(jnp.sin(t), t + 0.2)
        for X in (t, t[:, None]):
            problem = (kernel.evaluate, X, jnp.sin(t), 0.1)
            assert gp.log_marginal_likelihood(*problem, key=key).value == pytest.approx(value)
        np.testing.assert_allclose(gp.condition(*problem, key=key).predict(t + 0.2)[0], mean)
