"""`eigenpairs`, against dense `eigh` and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    finite_difference,
    general,
    laplacian,
    normal,
    penalised,
    relative_error,
    with_spectrum,
)

import cgjax
from cgjax import Status

KEY, N = jax.random.key(0), 30
SPECTRUM = np.linspace(-2, 5, N)


def quiet(A, k, **options):
    return cgjax.eigenpairs(A, k, **{"key": KEY, "on_failure": "ignore", **options})


@pytest.mark.parametrize(
    ("k", "which", "dtype"),
    [(1, "largest", np.float64), (3, "smallest", np.complex128), (3, "largest", np.float32)],
)
@given(seed=st.integers(0, 10**6), unit=st.integers(-25, 25))
def test_it_matches_eigh_in_any_units(k, which, dtype, seed, unit):
    spectrum, error = normal(N, seed), 1e-9 if dtype != np.float32 else 1e-4
    A = with_spectrum(spectrum, seed, dtype)
    eig = quiet((A * 10.0**unit).astype(dtype), k, which=which, key=jax.random.key(seed))
    wanted, V = np.sort(spectrum)[:: -1 if which == "largest" else 1][:k], np.asarray(eig.vectors)
    assert eig.converged and V.dtype == dtype
    np.testing.assert_allclose(np.asarray(eig.values, float) / 10.0**unit, wanted, atol=error)
    np.testing.assert_allclose(V.conj() @ V.T, np.eye(k), atol=error)
    np.testing.assert_allclose(A @ V.T, V.T * wanted, atol=error)


def test_no_sign_depends_on_the_key():
    A = with_spectrum(SPECTRUM, dtype=complex)
    found = [quiet(A, 3, which="smallest", key=jax.random.key(s)).vectors for s in range(3)]
    assert relative_error(found[1:], found[:1] * 2) < 1e-7


def test_repeated_values_zeros_and_faults():
    def largest(spectrum, **options):
        return quiet(with_spectrum(np.r_[spectrum]), 3, **options)

    for spectrum in (np.ones(N), np.zeros(N), np.r_[7, 7, 7, 7, SPECTRUM[4:]], np.eye(N)[0]):
        eig = largest(spectrum)
        assert eig.converged and np.allclose(eig.vectors @ eig.vectors.T, np.eye(3))
        np.testing.assert_allclose(eig.values, spectrum[:3], atol=1e-12)
    null = -np.maximum(SPECTRUM, 0)
    assert "pass `atol`" in largest(null).message and largest(null, atol=1e-9).converged
    short = largest(SPECTRUM, max_steps=2)
    assert short.status == Status.MAX_STEPS and short.num_steps == 2 and 4 < short.values[0] < 5
    assert quiet(general(N), 3, max_steps=200).status == Status.NOT_SYMMETRIC
    assert quiet(np.full((N, N), np.nan), 3).status == Status.NON_FINITE


@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 5), (7, 1)])
def test_tiny_matrices(n, k):
    eig = quiet(with_spectrum(SPECTRUM[:n]), k, which="smallest")
    assert eig.converged and np.allclose(eig.values, SPECTRUM[:k])


def test_a_preconditioner_saves_steps_and_huge_rows_hide_nothing():
    def smallest(A, M):
        return quiet(A, 4, which="smallest", preconditioner=M)

    A = laplacian(10).toarray()
    plain, quick = smallest(A, np.eye(100)), smallest(A, np.linalg.inv(A))
    np.testing.assert_allclose([plain.values, quick.values], [np.linalg.eigvalsh(A)[:4]] * 2)
    assert plain.converged and quick.converged and 2 * quick.num_steps < plain.num_steps
    wanted = np.linalg.eigvalsh(laplacian(8).toarray())[:4]
    A = penalised(10, 1e18)[0].toarray()
    for M in (np.eye(100), np.linalg.inv(A)):
        eig = smallest(A, M)
        assert not eig.converged or np.allclose(eig.values, wanted)


def parts(v):
    return {"u": v[:20].reshape(4, 5), "w": v[20:]}


def whole(v):
    return jnp.concatenate([v["u"].ravel(), v["w"]])


def ours(A, k, which="largest", **options):
    like = parts(jnp.zeros(N, A.dtype))
    eig = cgjax.eigenpairs(
        lambda v: parts(A @ whole(v)), k, key=KEY, like=like, which=which, **options
    )
    return eig.values, jax.vmap(whole)(eig.vectors)


def dense(A, k, which="largest"):
    values, vectors = jnp.linalg.eigh(A)
    order = -1 if which == "largest" else 1
    return values[::order][:k], vectors.T[::order][:k]


@pytest.mark.parametrize(
    ("dtype", "which"),
    [(float, "largest"), pytest.param(complex, "smallest", marks=pytest.mark.slow)],
)
def test_the_gradient_in_a_matrix_is_that_of_eigh(dtype, which):
    A, C = with_spectrum(SPECTRUM, dtype=dtype), normal((2, N), 1, dtype)

    def loss(A, solver):
        values, V = solver(A, 2, which)
        return values @ np.array([1.0, 3.0]) + jnp.sum(jnp.abs(jnp.sum(C * V, axis=1)) ** 2)

    found, wanted = (jax.jit(jax.grad(loss), static_argnums=1)(A, f) for f in (ours, dense))
    assert relative_error(found, wanted) < 1e-7


DOUBLE = with_spectrum(np.r_[9, 7, 7, SPECTRUM[3:]])
E, C = with_spectrum(normal(N), 1), with_spectrum(normal(N), 2)


def invariant(pairs):
    values, V = pairs
    return values[0] ** 2 + jnp.sin(values[1:].sum()) + jnp.sum(V[1:].T @ V[1:] * C) + V[0, 0] ** 2


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_a_repeated_values_sum_and_subspace_to_second_order(inner, outer):
    def by_eigh(t):
        return invariant(dense(DOUBLE + t * E, 3))

    slope = inner(lambda t: invariant(ours(DOUBLE + t * E, 3)))
    second, first = jax.jit(outer(lambda t: (slope(t),) * 2, has_aux=True))(0.0)
    assert first == pytest.approx(finite_difference(by_eigh), rel=1e-6)
    wanted = finite_difference(lambda t: finite_difference(by_eigh, t, 1e-4), h=1e-4)
    assert second == pytest.approx(wanted, rel=1e-4)


def test_a_derivative_that_is_not_defined_is_an_error():
    @jax.jit
    def pulled(A, of_values, of_vectors):
        (_, V), pullback = jax.vjp(lambda t: ours(A + t * E, 3), 0.0)
        return pullback((of_values, of_vectors[:, None] * (V @ C)))[0]

    def by_eigh(t):
        values, V = dense(DOUBLE + t * E, 3)
        return values[1:].sum() + jnp.sum(V[1:] @ C * V[1:]) / 2

    none, both, one = np.zeros(3), np.array([0.0, 1, 1]), np.eye(3)[2]
    assert pulled(DOUBLE, both, both) == pytest.approx(finite_difference(by_eigh), rel=1e-6)
    cut = with_spectrum(np.r_[9, 8, 7, 7, SPECTRUM[4:]])
    assert np.isfinite(pulled(cut, 1 - one, 1 - one))
    for A, words in ((DOUBLE, "1 is repeated. Use the sum"), (cut, "2 is repeated. Its copies")):
        for weights in ((one, none), (none, one)):
            with pytest.raises(Exception, match=f"not defined, because eigenvalue {words}"):
                pulled(A, *weights).block_until_ready()


@pytest.mark.slow
def test_forward_mode_gives_each_copy_its_one_sided_derivative_in_a_batch():
    As = np.stack([DOUBLE, with_spectrum(SPECTRUM)])
    found = jax.jit(jax.vmap(lambda A: jax.jvp(lambda A: ours(A, 3)[0], (A,), (E,))[1]))(As)
    wanted = (np.linalg.eigvalsh(As + 1e-7 * E) - np.linalg.eigvalsh(As))[:, :-4:-1] / 1e-7
    np.testing.assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.slow
def test_the_hessian_of_a_real_function_of_complex_variables():
    H = with_spectrum(np.linspace(-1, 3, 2 * N))

    def loss(z):
        u = jnp.concatenate([z.real, z.imag])
        return u @ H @ u / 2

    z = jnp.zeros(N, complex)
    eig = cgjax.eigenpairs(cgjax.operators.hessian(loss, z), 2, key=KEY, like=z)
    np.testing.assert_allclose(eig.values, np.linalg.eigvalsh(H)[:-3:-1])


@pytest.mark.parametrize(
    ("A", "options", "words"),
    [
        (np.eye(3), {"k": 4}, "`k` must be at most the 3 rows"),
        (np.eye(3), {"k": 0}, "`k` must be at least 1"),
        (np.eye(3), {"which": "LM"}, "`which` must be one of 'largest', 'smallest'"),
        (np.eye(3), {"key": 0}, "`key` must come from"),
        (np.ones((3, 2)), {}, "`A` must be square"),
        (jnp.negative, {}, "pass a vector `like`"),
    ],
)
def test_bad_input_names_the_argument(A, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cgjax.eigenpairs(A, **{"key": KEY, **options})
