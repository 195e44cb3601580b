"""What `solve` accepts, and that it works under JAX's transformations."""

import gc
import itertools
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR
from problems import counted, mixing, normal, relative_error, spd

import cgjax
from cgjax.preconditioners import jacobi

A, b = spd(), normal(20)
x = np.linalg.solve(A, b)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@given(seed=st.integers(0, 10**6), condition=st.floats(1, 1e3))
def test_agrees_with_a_dense_solve(dtype, seed, condition):
    A, b = spd(20, condition, seed, dtype), normal(20, seed, dtype)
    sol = cgjax.solve(A, b)
    assert sol.x.dtype == dtype
    rtol = 1e-10 if np.finfo(dtype).bits == 64 else 1e-5
    assert relative_error(sol.x, np.linalg.solve(A.astype(complex), b)) < 2 * condition * rtol


FORMS = {
    "list": lambda: A.tolist(),
    "closure": lambda: lambda v: A @ v,
    "partial": lambda: jax.tree_util.Partial(jnp.dot, A),
    "scipy": lambda: scipy.sparse.csc_matrix(A),
    "bcoo": lambda: BCOO.fromdense(A),
    "bcsr": lambda: BCSR.fromdense(A),
    "lineax": lambda: lineax.MatrixLinearOperator(jnp.asarray(A)),
    "lineax function": lambda: lineax.FunctionLinearOperator(lambda v: A @ v, jnp.asarray(b)),
    "mv": lambda: type("Thing", (), {"mv": lambda self, v: A @ v})(),
}


@pytest.mark.parametrize("form", FORMS)
def test_operator_forms(form):
    assert relative_error(cgjax.solve(FORMS[form](), b).x, x) < 1e-8


def test_pytrees_keep_their_structure_and_dtypes():
    b = {"u": jnp.ones((2, 3), jnp.float32), "rest": (jnp.array(2.0), jnp.zeros(0))}
    sol = cgjax.solve(lambda v: {"u": 2 * v["u"], "rest": (4 * v["rest"][0], v["rest"][1])}, b)
    assert jax.tree.map(lambda u: u.dtype, sol.x) == jax.tree.map(lambda u: u.dtype, b)
    np.testing.assert_allclose([*sol.x["u"].ravel(), sol.x["rest"][0]], 0.5, rtol=1e-5)


def test_lists_integers_and_columns():
    np.testing.assert_allclose(cgjax.solve([[2, 0], [0, 4]], [1, 1], [0, 1]).x, [0.5, 0.25])
    np.testing.assert_allclose(cgjax.solve(lambda v: 2 * v, 3).x, 1.5)
    np.testing.assert_allclose(cgjax.solve(A, b[:, None]).x, x[:, None], rtol=1e-6)


def test_float32_is_not_widened_by_anything_but_the_system():
    A32 = A.astype(np.float32)
    sol = cgjax.solve(A32, np.arange(20), b, preconditioner=jacobi(A), rtol=np.float64(1e-4))
    assert sol.x.dtype == sol.residual_norm.dtype == np.float32


def test_a_complex_operator_promotes_a_real_b():
    H = spd(dtype=np.complex128)
    assert relative_error(cgjax.solve(mixing(lambda v: H @ v), b).x, np.linalg.solve(H, b)) < 1e-8


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_accumulates_in_float32(dtype):
    d = jnp.linspace(1, 4, 200_000).astype(dtype)  # ‖b‖² is beyond float16.
    sol = cgjax.solve(lambda v: d * v, jnp.ones_like(d))
    assert (sol.x.dtype, sol.residual_norm.dtype) == (dtype, jnp.float32)
    assert relative_error(sol.x, 1 / d.astype(float)) < 8 * float(jnp.finfo(dtype).eps)


@pytest.mark.slow
def test_one_product_a_step_under_vmap_too():
    product, calls = counted(lambda v: A @ v)
    for run in (
        lambda f: f(b),
        lambda f: jax.vmap(f)(np.stack([b, A @ b, np.linalg.eigh(A)[1][:, 0]])),
    ):
        calls.clear()
        steps = run(lambda b: cgjax.solve(product, b).num_steps).max()
        jax.effects_barrier()
        assert len(calls) == steps + 3  # And two probes of the rows, and the true residual.


def scanned(f):
    return lambda s: jax.lax.scan(lambda _, s: (None, f(s)), None, s)[1]


@pytest.mark.parametrize("order", list(itertools.permutations([jax.vmap, scanned, jax.checkpoint])))
@pytest.mark.slow
def test_every_order_of_transformations(order):
    def f(shift):
        return cgjax.solve(lambda v: A @ v + shift * v, b).x.sum()

    for transform in order:
        f = transform(jax.jit(f))
    shifts = np.array([[0.0, 1.0], [10.0, 1e3]])
    inverses = np.linalg.inv(A + shifts[..., None, None] * np.eye(20))
    run = jax.jit(jax.grad(lambda s: ((y := f(s)).sum(), y), has_aux=True))
    gradient, value = run(shifts)
    np.testing.assert_allclose(value, (inverses @ b).sum(-1), rtol=1e-6)
    np.testing.assert_allclose(gradient, -(inverses @ inverses @ b).sum(-1), rtol=1e-6)


def test_tolerances_and_limits_may_be_traced():
    run = jax.vmap(lambda t, k: cgjax.solve(A, b, rtol=t, max_steps=k, on_failure="ignore"))
    sol = run(jnp.array([1e-1, 1e-9, 1e-9]), jnp.array([99, 99, 3]))
    assert sol.converged.tolist() == [True, True, False]
    assert sol.num_steps[2] == 3 < sol.num_steps[0] < sol.num_steps[1]


class Shifted(eqx.Module):
    shift: np.ndarray

    def __call__(self, v):
        return A @ v + self.shift * v


@pytest.mark.parametrize(
    "make",
    [lambda s: A * s, lambda s: Shifted(np.array(s)), lambda s: scipy.sparse.csr_array(A * s)],
)
def test_eager_calls_compile_once(make, compiles):
    cgjax.solve(make(1.0), b, rtol=1e-3, max_steps=99)
    assert compiles
    compiles.clear()
    for k in range(2, 5):
        cgjax.solve(make(float(k)), k * b, rtol=10.0**-k, max_steps=100 + k)
    assert not compiles


def test_eager_calls_keep_nothing_alive():
    matrix = jnp.asarray(A) + 0
    operator = lambda v, matrix=matrix: matrix @ v  # noqa: E731
    references = [weakref.ref(matrix), weakref.ref(operator)]
    cgjax.solve(matrix, b)
    cgjax.solve(operator, b)
    del matrix, operator
    gc.collect()
    assert [r() for r in references] == [None, None]


def test_a_closure_is_read_afresh_on_each_call():
    def operator(v):
        return factor * v

    for factor in (2.0, 4.0):
        np.testing.assert_allclose(cgjax.solve(operator, b).x, b / factor)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": np.ones((20, 3))}, "`A` must be square"),
        ({"A": np.ones(20)}, "`A` must be a matrix"),
        ({"A": "matrix"}, "`A` must be a function"),
        ({"A": scipy.sparse.linalg.aslinearoperator(A)}, "cannot trace"),
        ({"A": lambda v: v[1:]}, "output of `A` must have the shape"),
        ({"A": lambda v: (v, v)}, "output of `A` must have the pytree structure"),
        ({"A": lambda v: np.ones((3, 3)) @ v}, "applying `A`"),
        ({"b": np.ones(3)}, r"`b` must have shape \(20,\)"),
        ({"b": {"u": b}}, "`b` must be one array"),
        ({"b": None}, "`b` holds no arrays"),
        ({"b": "ones"}, "`b` must hold numbers"),
        ({"x0": np.ones((20, 1))}, "`x0` must have the shape of `b`"),
        ({"preconditioner": np.eye(3)}, "`preconditioner` is 3 × 3"),
        ({"preconditioner": np.ones(20)}, "jacobi"),
        ({"preconditioner": jacobi(np.ones(3))}, "`preconditioner`"),
        ({"rtol": -1}, "`rtol` must be zero or more"),
        ({"rtol": np.nan}, "`rtol` must be zero or more"),
        ({"atol": np.ones(2)}, "`atol` must be a single"),
        ({"max_steps": 2.5}, "`max_steps` must be an integer"),
        ({"history": "yes"}, "`history` must be True or False"),
        ({"on_failure": "rais"}, "`on_failure` must be one of"),
        ({"adjoint": {"tol": 1}}, "`adjoint` must be a dict with keys"),
        ({"adjoint": {"rtol": -1}}, "`adjoint.rtol`"),
    ],
)
def test_bad_input_is_named_at_trace_time(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jax.eval_shape(lambda: cgjax.solve(**{"A": A, "b": b, **change}))


@pytest.mark.parametrize("named", ["jacobi", cgjax.preconditioners.jacobi])
def test_a_preconditioner_that_is_only_named_says_how_to_build_it(named):
    with pytest.raises(TypeError, match=r"preconditioners.jacobi\(A\)"):
        cgjax.solve(np.eye(2), np.ones(2), preconditioner=named)


def test_a_generated_function_has_no_module_and_still_serves():
    double = eval("lambda v: 2 * v", {})
    assert double.__module__ is None
    assert cgjax.solve(double, [2.0], preconditioner=double).x[0] == pytest.approx(1)
