import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR
from problems import laplacian, normal, relative_error
from skfem.models.poisson import laplace

import cgjax
from cgjax.operators import sparse
from cgjax.operators.sparse_formats import layouts, packing

apply = jax.jit(lambda op, v: op @ v)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 1), (7, 7), (5, 40), (3000, 2000)]),
    kind=st.sampled_from(["empty", "banded", "scattered", "skewed"]),
    dtype=st.sampled_from([np.int64, np.float32, np.complex128]),
)
def test_products_match_scipy(seed, shape, kind, dtype):
    rng, count = np.random.default_rng(seed), 0 if kind == "empty" else 6 * shape[0]
    i, j = rng.integers(0, shape, (count, 2)).T  # With duplicates and empty rows.
    if kind == "banded":
        j = (i + rng.choice([-2, 0, 3], count)).clip(0, shape[1] - 1)
    if kind == "skewed":
        i = (rng.random(count) ** 4 * shape[0]).astype(int)
    A = scipy.sparse.coo_array(
        (
            (3 * normal(count, seed, complex)).astype(dtype)
            if dtype == np.complex128
            else rng.integers(-2, 3, count).astype(dtype),
            (i, j),
        ),
        shape,
    )
    V = normal((shape[1], 2), seed)
    np.testing.assert_allclose(apply(sparse(A), V), A @ V, atol=1e-10)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "lil", "dok", "bsr", BCOO, BCSR])
def test_every_format(form):
    A, v = laplacian(4), normal(16)
    matrix = A.asformat(form) if isinstance(form, str) else form.fromdense(A.toarray(), nse=80)
    np.testing.assert_allclose(apply(sparse(matrix), v), A @ v)


@pytest.mark.parametrize("form", [BCOO, BCSR])
def test_a_traced_pattern_still_works(form):
    A, b = laplacian(4).toarray(), normal(16)
    found = jax.jit(lambda A: cgjax.solve(A, b, rtol=1e-10).x)(form.fromdense(A, nse=80))
    assert relative_error(found, np.linalg.solve(A, b)) < 1e-8


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint64])
def test_indices_of_any_integer_dtype(dtype):
    A, v = laplacian(16).tocoo(), normal(256)
    matrix = BCOO((A.data, np.stack(A.coords, 1).astype(dtype)), shape=A.shape)
    np.testing.assert_allclose(apply(sparse(matrix), v), A @ v, atol=1e-12)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_no_rows_or_no_columns(shape):
    found = apply(sparse(scipy.sparse.csr_array(shape)), np.ones(shape[1]))
    np.testing.assert_array_equal(found, np.zeros(shape[0]), strict=True)


def test_layouts_stay_compact():
    A = laplacian(70)
    assert isinstance(sparse(A).pattern.layout, layouts.Diagonals)
    arrow = A.tolil()
    arrow[0, :] = arrow[:, 0] = 1
    assert sparse(arrow).packed.size < 1.5 * arrow.nnz


def test_new_values_cost_no_analysis_and_no_compile(compiles, monkeypatch):
    A, v = scipy.sparse.random_array((50, 50), density=0.2, rng=0, format="csr"), normal(50)
    op, indices = sparse(A), BCOO.from_scipy_sparse(A).indices
    apply(op, v)
    monkeypatch.delattr(packing, "choose")
    compiles.clear()
    np.testing.assert_allclose(apply(sparse(2 * A), v), 2 * A @ v)
    np.testing.assert_allclose(apply(op.with_values(3 * A.data), v), 3 * A @ v)
    assert not compiles

    def traced(data):
        op = sparse(BCOO((data, indices), shape=A.shape))
        assert op.pattern.layout is not None
        return op @ v

    np.testing.assert_allclose(jax.jit(traced)(A.data), A @ v)
    with pytest.raises(ValueError, match="`values` must have shape"):
        op.with_values(np.ones(3))


@pytest.mark.slow
def test_a_finite_element_gradient_matches_finite_differences():
    basis = skfem.Basis(skfem.MeshTri.init_circle(3), skfem.ElementTriP1())
    parts, load = laplace.elemental(basis), normal(basis.N)
    op = sparse(scipy.sparse.coo_array((parts.data, parts.indices)))
    field, change = 0.5 * normal((2, basis.nelems))
    load -= load.mean()

    def ours(field):
        K = op.with_values(jnp.tile(jnp.exp(field), 9) * parts.data)
        return jnp.sum(cgjax.solve(K, load, null_space=np.ones(basis.N)).x ** 3)

    def assembled(field):
        form = skfem.BilinearForm(lambda u, v, w: w.k * skfem.helpers.dot(u.grad, v.grad))
        K = form.assemble(basis, k=np.exp(field)[:, None]).toarray()
        return np.sum((np.linalg.pinv(K, 1e-10, hermitian=True) @ load) ** 3)

    difference = (assembled(field + 1e-5 * change) - assembled(field - 1e-5 * change)) / 2e-5
    assert jax.jit(jax.grad(ours))(field) @ change == pytest.approx(difference, rel=1e-6)


def test_donating_one_operator_leaves_the_others_whole():
    S = scipy.sparse.random_array((90, 90), density=0.05, rng=0, format="csr")
    first = cgjax.operators.sparse(S)
    consume = jax.jit(lambda op: op, donate_argnums=0)
    consume(first.with_values(2 * S.data))
    consume(cgjax.operators.sparse(S))
    for op in (first, cgjax.operators.sparse(S)):
        np.testing.assert_allclose(op.with_values(S.data) @ np.ones(90), S @ np.ones(90))


@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6), size=st.sampled_from([2, 3, 4]), nodes=st.sampled_from([40, 2500])
)
def test_the_unknowns_of_a_node_share_their_columns(seed, size, nodes):
    graph = scipy.sparse.random_array((nodes, nodes), density=8 / nodes, rng=seed)
    A = scipy.sparse.kron(graph, normal((size, size), seed), format="csr")
    A.data[::23] = 0
    A.eliminate_zeros()
    op, v = sparse(A), normal(size * nodes)
    assert op.packed.size == size * op.pattern.layout.columns.size
    np.testing.assert_allclose(apply(op, v), A @ v, atol=1e-12)


def test_a_shuffled_mesh_gets_its_locality_back():
    shuffle = np.random.default_rng(0).permutation(80**2)
    A = laplacian(80)[shuffle][:, shuffle]
    places, (i, j) = np.asarray(sparse(A).pattern.ordering.places), A.nonzero()
    assert np.median(abs(places[i] - places[j])) < 100 < np.median(abs(i - j))
