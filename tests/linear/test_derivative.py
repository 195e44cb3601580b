import itertools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from problems import counted, normal, poisson, relative_error, spd

import cgjax

A, b = spd(6, 10), normal(6)


def ours(A, b, rtol=1e-11, **options):
    return cgjax.solve(A, b, rtol=rtol, **options).x


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_both_modes_match_a_dense_solve(dtype):
    primals = spd(6, 10, dtype=dtype), normal(6, 1, dtype)
    tangents = normal((6, 6), 2, dtype), normal(6, 3, dtype)
    M = spd(6, 2, 5, dtype)

    def derivatives(solve):
        return jax.jvp(solve, primals, tangents), jax.vjp(solve, *primals)[1](tangents[1])

    found = derivatives(lambda A, b: ours(A, b, preconditioner=M))
    assert relative_error(found, derivatives(jnp.linalg.solve)) < 1e-8


@pytest.mark.parametrize("modes", list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2)))
@pytest.mark.slow
def test_second_order_matches_a_dense_solve(modes):
    H, E = spd(6, 10, dtype=np.complex128), normal((6, 6), 4, np.complex128)  # E breaks symmetry.

    def hessian(solve):
        def loss(t):
            t = t.astype(complex)
            return jnp.sum(
                jnp.abs(
                    solve(H + t[0] * E + t[1] * jnp.eye(6, dtype=complex), (b + 0j) * jnp.exp(t[2]))
                )
                ** 2
            )

        return jax.jit(modes[0](modes[1](loss)))(jnp.zeros(3))

    assert relative_error(hessian(ours), hessian(jnp.linalg.solve)) < 1e-8


def looped(d):
    """diag(d) through a while loop, which JAX cannot transpose."""
    return lambda v: (
        jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, A @ c[1]), (0, v))[1] + d * v
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda d: lambda v: A @ v + d * v,
        lambda d: jax.tree_util.Partial(lambda v: A @ v + d * v),
        lambda d: lineax.MatrixLinearOperator(A + jnp.diag(d)),
        lambda d: BCOO.fromdense(A + jnp.diag(d), nse=36),
        looped,
    ],
)
def test_gradients_reach_whatever_the_operator_holds(make):
    found = jax.jit(jax.grad(lambda d: ours(make(d), b).sum()))(jnp.ones(6))
    inverse = np.linalg.inv(A + np.eye(6))
    assert relative_error(found, -inverse.sum(0) * (inverse @ b)) < 1e-8


def test_the_guess_and_the_preconditioner_contribute_nothing():
    def f(t):
        def opaque(v):
            return jax.pure_callback(np.multiply, v, t, v)

        return ours(A, b, x0=t * b, preconditioner=opaque, rtol=1e-3 * t).sum()

    assert jax.grad(f)(2.0) == 0


def test_the_guess_never_seeds_a_derivative():
    exact = np.linalg.solve(A, b)
    tangent = jax.jvp(lambda v: ours(A, v, x0=exact, rtol=0.5), (b,), (b,))[1]
    np.testing.assert_allclose(tangent, ours(A, b, rtol=0.5))
    assert relative_error(tangent, exact) > 1e-3


def test_the_gradient_is_one_solve_with_the_same_preconditioner():
    inverse, calls = counted(lambda v: np.linalg.inv(A) @ v)
    _, pullback = jax.vjp(lambda v: ours(A, v, preconditioner=inverse, max_steps=1), b)
    jax.effects_barrier()
    forward = len(calls)
    np.testing.assert_allclose(pullback(b)[0], np.linalg.solve(A, b))
    jax.effects_barrier()
    assert len(calls) == 2 * forward == 4


def test_memory_does_not_grow_with_the_steps():
    def scratch(steps):
        gradient = jax.grad(lambda s: ours(lambda v: s * poisson(v), ones, max_steps=steps).sum())
        return jax.jit(gradient).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    ones = jnp.ones((64, 64))
    assert scratch(10) == scratch(100_000) < 20 * ones.nbytes


def test_atol_does_not_zero_a_small_cotangent():
    found = jax.grad(lambda v: 1e-20 * ours(A, v, rtol=0, atol=1e-8).sum())(b)
    assert relative_error(found, 1e-20 * np.linalg.solve(A, np.ones(6))) < 1e-8


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_adjoint_settings_and_policy(mode):
    def derivative(**adjoint):
        return float(jax.jit(mode(lambda t: ours(A, t * b, adjoint=adjoint) @ b))(1.0))

    with pytest.raises(RuntimeError, match="solve for a derivative.*step limit"):
        derivative(max_steps=1)
    with pytest.warns(cgjax.ConvergenceWarning, match="derivative"):
        truncated = derivative(max_steps=1, on_failure="warn")
    np.testing.assert_allclose(truncated, (b @ b) ** 2 / (b @ A @ b))
    assert 1e-6 < abs(derivative(rtol=0.3) / (b @ np.linalg.solve(A, b)) - 1) < 0.3


def test_the_forward_policy_covers_derivatives():
    indefinite, harmless = np.diag([1.0, -1.0]), np.array([1.0, 0.0])
    with pytest.raises(RuntimeError, match="derivative.*not positive definite"):
        jax.grad(lambda v: ours(indefinite, v)[1])(harmless).block_until_ready()


@pytest.mark.slow
def test_derivatives_that_reach_only_one_leaf():
    def total(a):
        return sum(cgjax.solve(lambda v: (a * v[0], 3 * v[1]), (1.0, 1.0)).x)

    def through_b(a):
        x = cgjax.solve(lambda v: (2 * v[0], 3 * v[1]), (a, 1.0)).x
        return x[0] ** 3 + x[1]

    assert jax.value_and_grad(jax.grad(total))(2.0) == pytest.approx((-1 / 4, 2 / 8))
    assert jax.value_and_grad(jax.grad(through_b))(2.0) == pytest.approx((3 / 2, 3 / 2))


def right_or_refused(gradient, wanted):
    try:
        found = np.asarray(gradient())
    except (RuntimeError, ValueError) as error:  # JAX's repeat calls raise the second.
        assert "not symmetric" in str(error) and "identity rows" in str(error)
        return False
    assert relative_error(found, wanted) < 1e-4
    return True


@pytest.mark.slow
def test_a_boundary_row_replaced_by_an_identity_row(float32):
    A, b = jnp.array([[1.0, 0, 0], [-1, 2, -1], [0, -1, 2]]), jnp.array([0.0, 1, 1])
    assert not right_or_refused(
        lambda: jax.grad(lambda b: cgjax.solve(A, b).x[1:].sum())(b), np.ones(3)
    )
    found = jax.grad(lambda b: cgjax.cg(A, b)[0][1:].sum())(b)
    assert np.isnan(found).all()


@pytest.mark.slow
def test_identity_rows_on_a_grid_are_refused_with_the_cure():
    inside = np.pad(np.ones((14, 14)), 1)

    def operator(u):
        return inside * poisson(u) + (1 - inside) * u

    dense = jax.jacfwd(operator)(inside).reshape(256, 256)
    for solve in (
        lambda b: cgjax.solve(operator, b).x,
        lambda b: cgjax.implicit.root(
            lambda u: operator(u) - b,
            np.linalg.solve(dense, inside.ravel()).reshape(16, 16),
            symmetric=True,
        ),
    ):
        gradient = jax.jit(jax.grad(lambda b, solve=solve: solve(b).sum()))
        with pytest.raises((RuntimeError, ValueError), match="not symmetric.*identity rows"):
            jax.block_until_ready(gradient(inside))


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.slow
def test_slight_asymmetry_is_corrected_where_jax_can_transpose(opaque):
    E = np.triu(normal((6, 6), 7), 1)

    @jax.jit
    def gradient(size):
        def operator(v):
            return (looped(0.0)(v) if opaque else A @ v) + size * (E @ v)

        return jax.grad(lambda b: cgjax.solve(operator, b).x.sum())(b)

    for size in (0.0, 1e-6, 1e-2):
        wanted = np.linalg.solve((A + size * E).T, np.ones(6))
        assert right_or_refused(lambda s=size: gradient(s), wanted) == (not opaque or size == 0)
    assert opaque or relative_error(gradient(1e-2), wanted) < 1e-8


@pytest.mark.slow
def test_a_traced_zero_rtol_leaves_the_derivative_its_default(float32):
    ones = jnp.ones((48, 48))

    def gradient(rtol):
        return jax.grad(lambda b: cgjax.solve(poisson, b, rtol=rtol, atol=0.1).x.sum())(ones)

    assert relative_error(jax.jit(gradient)(0.0), gradient(0.0)) < 1e-5


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.slow
def test_a_solve_transposes_in_b(dtype):
    H, c = spd(6, 10, dtype=dtype), normal((6, 2), 1, dtype)
    for solve, v in [
        (lambda v: cgjax.solve(H, v, c[:, 1], history=True).x, c[:, 0]),
        (lambda v: cgjax.cg(lambda u: -H @ u, -v, tol=1e-10)[0], c[:, 0]),
        (lambda v: cgjax.solve_block(H, v).x, c),
    ]:
        assert relative_error(jax.linear_transpose(solve, v)(v), np.linalg.solve(H.T, v)) < 1e-8


def test_a_transposed_solve_reports_an_operator_that_is_not_symmetric():
    transposed = jax.linear_transpose(lambda v: cgjax.solve(A + np.eye(6, k=1) / 50, v).x, b)
    with pytest.raises(RuntimeError, match="not symmetric"):
        jax.block_until_ready(transposed(b))


@pytest.mark.slow
def test_a_solve_serves_custom_root_and_least_squares():
    def cube_root(a):
        return jax.lax.custom_root(
            lambda x: x**3 - a, a, lambda *_: jnp.cbrt(a), lambda J, v: cgjax.solve(J, v).x
        ).sum()

    a = np.array([1.0, 8.0])
    np.testing.assert_allclose(jax.grad(cube_root)(a), a ** (-2 / 3) / 3)
    np.testing.assert_allclose(
        jax.hessian(cube_root)(a), np.diag(-2 / 9 * a ** (-5 / 3)), atol=1e-9
    )
    source = cgjax.least_squares(lambda s: cgjax.solve(A, s, rtol=1e-13).x, b, rtol=1e-9).x
    assert relative_error(source, A @ b) < 1e-6
