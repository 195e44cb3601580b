import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import skfem
from problems import laplacian, neumann, normal, relative_error
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

import cgjax
from cgjax.preconditioners import amg, fsai

# A graph in two parts, and a basis of its null space that is neither orthogonal nor independent.
L = scipy.sparse.block_diag([laplacian(19, singular=True), laplacian(2, singular=True)]).tocsr()
NULL = np.stack([np.ones(365), np.arange(365) < 361, np.full(365, 2)], axis=1)
PSEUDO = np.linalg.pinv(L.toarray(), 1e-10, hermitian=True)


@pytest.mark.parametrize("build", [fsai, amg])
@pytest.mark.slow
def test_forward_and_adjoint_solves_apply_the_pseudo_inverse(build):
    b, weights, M = normal(365), normal(365, 1), build(L)

    def f(b):
        x = cgjax.solve(L, b, np.ones(365), preconditioner=M, null_space=NULL, rtol=1e-10).x
        return weights @ x, x

    gradient, x = jax.jit(jax.grad(f, has_aux=True))(b)
    assert relative_error((x, gradient), (PSEUDO @ b, PSEUDO @ weights)) < 1e-7


@pytest.mark.slow
def test_a_cotangent_inside_the_null_space_gives_zero(float32):
    b = jnp.asarray(normal((33, 33)))
    gradient = jax.jit(
        jax.grad(lambda b: 0.3 * cgjax.solve(neumann, b, null_space=b * 0 + 1).x.sum())
    )
    assert abs(gradient(b)).max() < 1e-4


def test_a_wrong_null_space_is_not_silent():
    with pytest.raises(cgjax.ConvergenceError, match="does not annihilate"):
        cgjax.solve_block(laplacian(5), normal((25, 2)), null_space=np.ones(25))
    with pytest.raises(ValueError, match="`null_space` must have the shape"):
        cgjax.solve(L, np.ones(365), null_space=np.ones(3))


@pytest.mark.slow
def test_a_b_inside_the_null_space_gives_zero(float32):
    path = [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
    assert abs(cgjax.solve(path, [0.1, 0.1, 0.1], null_space=np.ones(3)).x).max() < 1e-7
    gradient = jax.grad(lambda b: cgjax.solve(path, b, null_space=np.ones(3)).x.mean())
    assert abs(gradient(jnp.array([1.0, 0, -1]))).max() < 1e-7


@pytest.mark.parametrize("level", [0.1, 7e3])
def test_a_b_mostly_inside_the_null_space(level, float32):
    for share in (0, 1e-6, 1e-3):
        b = (level * (1 + share * normal(365))).astype(np.float32)
        x = cgjax.solve(L, b, null_space=NULL).x
        assert abs(x - PSEUDO @ b).max() < 1e-4 * level * (share + 0.1)


@pytest.mark.parametrize("b", [[1, 2, 3], [1, 1, 1], [0, 0, 0]])
def test_an_eigenvector_is_no_null_vector(b, float32):
    for A in (np.eye(3), 1e-20 * np.eye(3), np.eye(3) - 0.333):
        sol = cgjax.solve(A, b, null_space=np.ones(3), on_failure="ignore")
        assert sol.status == cgjax.Status.NOT_A_NULL_SPACE


@pytest.mark.slow
def test_stokes_flow_with_its_constant_pressure(float32):
    velocity = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementVector(skfem.ElementTriP2()))
    pressure = velocity.with_element(skfem.ElementTriP1())
    inner = velocity.complement_dofs(velocity.get_dofs())
    K = vector_laplace.assemble(velocity)[inner][:, inner]
    B = divergence.assemble(velocity, pressure)[:, inner]
    n, constant = len(inner), np.r_[np.zeros(len(inner)), np.ones(pressure.N)]
    b = (1 - constant) * normal(len(constant))
    exact = np.linalg.lstsq(scipy.sparse.bmat([[K, B.T], [B, None]]).toarray(), b, 1e-12)[0]
    for viscosity in (1, 1e3, 1e6):
        A = scipy.sparse.bmat([[viscosity * K, B.T], [B, None]])
        x = np.float64(cgjax.solve(A, b, method="minres", null_space=constant).x)
        assert relative_error(viscosity * x[:n], exact[:n]) < 1e-3
        assert relative_error(x[n:], exact[n:]) < 3e-3
