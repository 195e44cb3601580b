"""What every preconditioner for sparse matrices must do."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import skfem
from problems import laplacian, normal, poisson, relative_error, spd
from skfem.models.elasticity import linear_elasticity

import cgjax
from cgjax.preconditioners import algebraic, amg, block_jacobi, chebyshev, fsai, jacobi

BUILDERS = [jacobi, block_jacobi, chebyshev, fsai, amg]
# Badly scaled, complex Hermitian, and large enough for two levels.
D = scipy.sparse.diags_array(np.exp(normal(361) / 2 + 0.1j * normal(361, 1)))
A = scipy.sparse.csr_array(D @ laplacian(19) @ D.conj())


def steps(A, M, **options):
    b = normal(A.shape[0])
    return cgjax.solve(A, b, preconditioner=M, rtol=1e-8, **options).num_steps


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.slow
def test_positive_definite_useful_and_at_work_in_the_adjoint(build):
    M, b = build(A), normal(361, dtype=complex)
    dense = np.asarray(jax.jit(lambda M: M @ jnp.eye(361, dtype=complex))(M))
    assert relative_error(dense, dense.conj().T) < 1e-12 and np.linalg.eigvalsh(dense)[0] > 0
    limit = {jacobi: 75, block_jacobi: 65}.get(build, 30)  # Plain CG needs over 200.
    options = {"rtol": 1e-8, "max_steps": limit}
    gradient = jax.jit(
        jax.grad(lambda b, M: cgjax.solve(A, b, preconditioner=M, **options).x.sum().real)
    )
    assert relative_error(gradient(b, M), np.linalg.inv(A.toarray()).sum(0)) < 1e-6


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("entry", [0, -1])
def test_a_bad_diagonal_entry_is_named(build, entry):
    with pytest.raises(ValueError, match="row 2 "):
        build(scipy.sparse.diags_array([1.0, 2, entry, 4]))


def test_block_jacobi_inverts_each_block_and_a_short_last_one():
    H = spd(7)
    blocks = scipy.linalg.block_diag(H[:3, :3], H[3:6, 3:6], H[6:, 6:])
    np.testing.assert_allclose(block_jacobi(H, 3) @ blocks, np.eye(7), atol=1e-12)


def test_a_full_fsai_is_the_inverse_and_an_indefinite_matrix_is_named():
    H = spd(7, dtype=complex)
    np.testing.assert_allclose(fsai(H, width=7) @ H, np.eye(7), atol=1e-7)
    with pytest.raises(ValueError, match="not positive definite"):
        fsai([[1, 2], [2, 1]])
    with pytest.raises(TypeError, match="Build it outside jit"):
        jax.jit(fsai)(H)


def test_chebyshev_is_chebyshevs_and_positive_far_beyond_its_bounds():
    d = np.linspace(1, 50, 200)
    M = chebyshev(lambda v: d * v, 3, like=d)
    (low, high), T = np.asarray(M.bounds), np.polynomial.Chebyshev.basis(5)
    assert high >= 50
    residual = T((high + low - 2 * d) / (high - low)) / T((high + low) / (high - low))
    np.testing.assert_allclose(M @ d, 1 - residual)
    assert (type(M)(lambda v: 100 * d * v, None, M.bounds, M.degree) @ d > 0).all()


def test_a_probed_diagonal_on_a_pytree():
    scale = np.exp(normal((12, 12)) / 2)
    M = jacobi(
        lambda v: {"u": scale * poisson(scale * v["u"])}, like={"u": scale}, key=jax.random.key(0)
    )
    assert 0 < M.d["u"].min() and relative_error(M.d["u"], 4 * scale**2) < 0.15


@pytest.mark.slow
def test_amg_steps_stay_flat_in_float32_too(float32):
    small, large = (laplacian(side) for side in (25, 150))
    counts = [
        cgjax.solve(K, np.ones(K.shape[0]), preconditioner=amg(K)).num_steps for K in (small, large)
    ]
    assert counts[1] <= counts[0] + 3 <= 11


@pytest.mark.slow
@pytest.mark.parametrize(
    "near_null_space", [None, np.ones(160**2)], ids=["classical", "aggregation"]
)
def test_merging_the_small_levels_of_amg_changes_nothing(near_null_space, monkeypatch):
    K, V = laplacian(160), normal((160**2, 2))
    monkeypatch.setattr(algebraic, "_COARSEST", 20)
    merged = amg(K, near_null_space)
    monkeypatch.setattr(algebraic, "_SMALL_ENTRIES", (0, 0))
    apart = amg(K, near_null_space)
    assert len(merged.inner.levels) + 2 <= len(apart.inner.levels)
    assert relative_error(merged @ V, apart @ V) < 1e-12


def test_amg_uses_rigid_motions_in_elasticity():
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(np.linspace(0, 12, 97), np.linspace(0, 1, 9)),
        skfem.ElementVector(skfem.ElementQuad1()),
    )
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    K = linear_elasticity().assemble(basis)[free][:, free]
    along_x, (x, y) = np.arange(basis.N) % 2 == 0, basis.doflocs
    motions = np.stack([along_x, ~along_x, np.where(along_x, -y, x)], axis=1)[free]
    assert 3 * steps(K, amg(K, motions)) < steps(K, amg(K))


def test_amg_says_how_to_get_pyamg(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(ImportError, match="pip install pyamg"):
        amg(A)


def test_fsai_of_a_banded_matrix_needs_no_gathers():
    A = laplacian(20)
    M, b = cgjax.preconditioners.fsai(A), normal(400)
    assert "gather" not in str(jax.make_jaxpr(M)(b))
    assert 2 * cgjax.solve(A, b, preconditioner=M).num_steps < cgjax.solve(A, b).num_steps
