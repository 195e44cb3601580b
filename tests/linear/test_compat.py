import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal, relative_error, spd

import cgjax

A, b = jnp.asarray(spd()), jnp.asarray(normal(20))


@pytest.mark.parametrize(
    "options", [{}, {"maxiter": 3}, {"x0": b, "atol": 1e-2}, {"M": jnp.diag(1 / jnp.diag(A))}]
)
def test_gives_what_jax_gives(options):
    expected = jax.scipy.sparse.linalg.cg(A, b, **options)[0]
    assert relative_error(cgjax.cg(A, b, **options)[0], expected) < 1e-5


def test_info():
    assert cgjax.cg(A, b)[1] == 0
    assert cgjax.cg(A, b, maxiter=3)[1] == 3
    assert cgjax.cg(A, b, maxiter=0)[1] > 0
    assert cgjax.cg(A, b, tol=1e-30)[1] > 0
    assert cgjax.cg(A - 10 * jnp.eye(20), b)[1] < 0
    assert cgjax.cg(A, b * np.nan)[1] < 0


def test_rtol_is_tol():
    np.testing.assert_array_equal(cgjax.cg(A, b, rtol=0.1)[0], cgjax.cg(A, b, tol=0.1)[0])
    with pytest.raises(TypeError, match="only one"):
        cgjax.cg(A, b, tol=0.1, rtol=0.2)


def test_an_unconverged_gradient_does_not_raise():
    def gradient(cg):
        return jax.grad(lambda b: cg(A, b, maxiter=2)[0].sum())(b)

    assert relative_error(gradient(cgjax.cg), gradient(jax.scipy.sparse.linalg.cg)) < 1e-10


@pytest.mark.parametrize("M", [None, jnp.eye(20), -jnp.eye(20)])
def test_a_negative_definite_operator_with_its_derivatives(M):
    def derivatives(solve):
        gradient = jax.value_and_grad(lambda A, b: solve(-A, b).sum(), (0, 1))
        return jax.jit(lambda: (gradient(A, b), gradient(A, 0 * b)))()

    found = derivatives(lambda A, b: cgjax.cg(A, b, tol=1e-11, M=M)[0])
    assert relative_error(found, derivatives(jnp.linalg.solve)) < 1e-8


def test_a_step_limit_written_as_a_float():
    assert cgjax.cg(A, b, maxiter=1e3)[1] == 0 and cgjax.cg(A, b, maxiter=3.0)[1] == 3


def test_a_symbolic_size():
    def solves(d):
        return cgjax.cg(lambda v: d * v, d**2)[0], cgjax.solve(
            lambda v: d * v, d**2, on_failure="ignore"
        ).x

    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(solves))(like)
    for d in (np.arange(1.0, 4), np.arange(1.0, 9)):
        np.testing.assert_allclose(exported.call(d), [d, d], rtol=1e-4)
