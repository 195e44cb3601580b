"""Multigrid from a stencil closure."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import diffusion, laplacian, normal, poisson, relative_error

import cgjax
from cgjax.preconditioners import multigrid
from cgjax.preconditioners.grids import stencil
from cgjax.preconditioners.grids.torus import Torus


def random_stencil(shape, periodic, seed):
    """With every neighbour, and links of both signs. It is definite, as its diagonal dominates."""
    rng, cells = np.random.default_rng(seed), np.arange(np.prod(shape)).reshape(shape)
    A, index = np.zeros((cells.size,) * 2), np.indices(shape)
    for offset in itertools.product((-1, 0, 1), repeat=len(shape)):
        inside = np.ones(shape, bool)
        for i, step, n, wraps in zip(index, offset, shape, periodic, strict=False):
            inside &= wraps | ((0 <= i + step) & (i + step < n))
        others = np.roll(cells, np.negative(offset), range(len(shape)))
        A[cells[inside], others[inside]] += rng.uniform(-1, 0.3, inside.sum())
    A = np.triu(A, 1) + np.triu(A, 1).T
    return A + np.diag(np.abs(A).sum(1) + rng.uniform(0.001, 0.01, len(A)))


def on_grid(matrix):
    return lambda u: (matrix @ u.ravel()).reshape(u.shape)


@settings(max_examples=10)
@given(
    shape=st.lists(st.integers(1, 8), min_size=1, max_size=3).map(tuple),
    periodic=st.tuples(*[st.booleans()] * 3),
    seed=st.integers(0, 10**6),
)
@pytest.mark.slow
def test_probes_read_any_stencil(shape, periodic, seed):
    matrix, v, grid = random_stencil(shape, periodic, seed), normal(shape), Torus(shape)

    @jax.jit
    def product(v):
        wraps, _ = stencil.survey(on_grid(matrix), v)
        entries = stencil.read(on_grid(matrix), v, grid, wraps)
        return stencil.Stencil(grid, grid.with_halo(entries)).times(grid.with_halo(v))

    np.testing.assert_allclose(product(v), on_grid(matrix)(v), atol=1e-12)


@pytest.mark.parametrize(
    "shape",
    [
        (19, 10),
        *(
            pytest.param(s, marks=pytest.mark.slow)
            for s in [(1,), (2, 2), (37,), (9, 1, 20), (5, 7, 6)]
        ),
    ],
    ids=str,
)
def test_the_cycle_is_definite_and_no_eigenvalue_of_MA_is_over_one(shape):
    for seed, wraps in enumerate([False, True]):
        matrix = random_stencil(shape, [wraps] * 3, seed)
        M = multigrid(on_grid(jnp.asarray(matrix)), like=np.zeros(shape))
        M = np.asarray(M @ np.eye(len(matrix)).reshape(*shape, -1)).reshape(matrix.shape)
        assert relative_error(M, M.T) < 1e-13
        values = np.linalg.eigvals(M @ matrix).real
        # That bound holds only if each coarse operator is the Galerkin one.
        assert 0 < values.min() and values.max() < 1 + 1e-12


@jax.jit
def solved(k, wraps, held, shift, b, null):
    def A(u):
        return diffusion(k, wraps, held)(u) + shift * u

    rtol = 1e-8 if b.dtype == np.float64 else None
    sol = cgjax.solve(A, b, preconditioner=multigrid(A, like=b), null_space=null, rtol=rtol)
    return sol.num_steps, sol.x, A(sol.x)


def fields(shape):
    seeds = np.ones(shape, bool)
    seeds[tuple(np.random.default_rng(0).integers(0, shape, (12, len(shape))).T)] = False
    discs = scipy.ndimage.distance_transform_edt(seeds) < shape[0] / 12
    regions, _ = scipy.ndimage.label(~discs)
    joined = regions == 1 + np.bincount(regions.ravel())[1:].argmax()
    return {
        "lognormal": np.exp(normal(shape)),
        "inclusions": 1 + 1e3 * discs,
        "holes": 1.0 * joined,
    }


def check_every_edge(shape, dtype, most_steps, error):
    for name, k in fields(shape).items():
        live, b = 1.0 * (k > 0), normal(shape, 1)
        balanced = b * live - live * np.average(b, weights=live)
        cases = {
            "Dirichlet, and identity rows": (0, 1, 1 - live, b, 0 * b),
            "Dirichlet, and zero rows": (0, 1, 0 * b, b * live, 0 * b),
            "Neumann": (0, 0, 1 - live, balanced, live),
            "Neumann, with no null space given": (0, 0, 0 * b, balanced, 0 * b),
            "periodic": (1, 0, 1 - live, balanced, live),
            "nearly singular": (0, 0, 1e-4 + 0 * b, b * live, 0 * b),
        }
        for edge, case in cases.items():
            steps, _, Ax = solved(*(np.asarray(u, dtype) for u in (k, *case)))
            assert steps <= most_steps and relative_error(Ax, case[3]) < error, (name, edge, steps)


@pytest.mark.slow
def test_few_steps_whatever_the_edges_and_coefficients():
    check_every_edge((127, 150), np.float64, 18, 1.01e-8)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(31, 24, 29), (400, 341)], ids=str)
def test_as_few_in_three_dimensions_and_on_a_larger_grid(shape):
    check_every_edge(shape, np.float64, 20, 1.01e-8)


@pytest.mark.slow
def test_float32(float32):
    check_every_edge((101, 90), np.float32, 12, 1e-2)  # The floor, with jumps of 1e3.


@pytest.mark.parametrize("unit", [2.0**-400, 2.0**400])
@pytest.mark.slow
def test_units_change_nothing(unit):
    k, b = fields((127, 150))["lognormal"], normal((127, 150))
    rest = np.array(0.0), np.array(1.0), 0 * b, b, 0 * b
    (steps, x, _), (same_steps, scaled, _) = solved(k, *rest), solved(unit * k, *rest)
    assert steps == same_steps and relative_error(unit * scaled, x) < 1e-12


@pytest.mark.slow
def test_set_up_inside_scan_vmap_and_grad():
    fields, b = normal((2, 2, 9, 12)), normal((9, 12), 1)

    def ours(A):
        return cgjax.solve(A, b, preconditioner=multigrid(A, like=b), max_steps=20).x

    def exact(A):
        matrix = jax.vmap(A)(jnp.eye(b.size).reshape(-1, *b.shape)).reshape(b.size, -1)
        return jnp.linalg.solve(matrix, b.ravel())

    def loss(fields, solve):
        def one(field):  # Some lanes are periodic, and some are not.
            return jnp.sum(
                solve(diffusion(jnp.exp(field), 1.0 * (field[0, 0] > 0).astype(float))) ** 2
            )

        return jax.lax.scan(lambda total, f: (total + jax.vmap(one)(f).sum(), None), 0.0, fields)[0]

    fields[:, :, 0, 0] = [[1, -1], [-1, -1]]
    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    assert relative_error(gradient(fields, ours), gradient(fields, exact)) < 1e-8


@pytest.mark.slow
def test_ordinary_inputs_and_a_second_call_that_compiles_nothing(compiles):
    b = normal((12, 12))
    M = multigrid(poisson, like=[[0] * 12] * 12)
    x = M @ b
    assert relative_error(M @ (b + 2j * b), (1 + 2j) * np.asarray(x)) < 1e-14
    assert relative_error(M @ b.astype(np.float32), x) < 1e-6
    compiles.clear()
    assert (
        relative_error(multigrid(lambda u: poisson(u), like=[[1] * 12] * 12) @ b.tolist(), x) == 0
        and not compiles
    )
    with pytest.raises(ValueError, match=r"shape \(12, 12\), not \(144,\)"):
        M @ b.ravel()


def with_identity_rows(u):
    return jnp.where(np.pad(np.ones((10, 10), bool), 1), poisson(u), u)


@pytest.mark.parametrize(
    "A",
    [
        lambda u: poisson(poisson(u)),
        *(
            pytest.param(A, marks=pytest.mark.slow)
            for A in [
                with_identity_rows,
                lambda u: poisson(u) + u**3,
                lambda u: poisson(u) + u.mean(),
            ]
        ),
    ],
)
def test_what_is_no_stencil_is_refused(A):
    with pytest.raises(cgjax.ConvergenceError, match="only to those next to it") as caught:
        multigrid(A, like=np.zeros((12, 12)))
    assert caught.value.result.status == cgjax.Status.NOT_A_STENCIL


@pytest.mark.slow
def test_the_policy_under_jit_and_on_complex_and_flattened_operators():
    def cycle(c, on_failure):
        A = lambda u: poisson(u) + c * poisson(poisson(u))  # noqa: E731
        return multigrid(A, like=np.zeros((8, 8)), on_failure=on_failure) @ np.ones((8, 8))

    cycle = jax.jit(cycle, static_argnums=1)
    assert np.isfinite(cycle(0.0, "raise")).all() and np.isfinite(cycle(1e-3, "ignore")).all()
    with pytest.raises(Exception, match="second-order stencil"):
        cycle(1e-3, "raise").block_until_ready()
    with pytest.warns(cgjax.ConvergenceWarning, match="flattened"):
        multigrid(laplacian(5), on_failure="warn")
    with pytest.raises(cgjax.ConvergenceError, match="real and symmetric"):
        multigrid([[2, 1j], [-1j, 2]])


@pytest.mark.slow
def test_the_solve_names_a_wrong_sign_and_a_nan():
    b = np.ones((20, 20))
    for c, status in [(-1.0, "NOT_POSITIVE_DEFINITE"), (np.nan, "NON_FINITE")]:
        A = lambda u, c=jnp.asarray(c): c * poisson(u)  # noqa: E731, B008
        sol = cgjax.solve(A, b, preconditioner=multigrid(A, like=b), on_failure="ignore")
        assert sol.status == cgjax.Status[status]


@pytest.mark.parametrize("like", [np.ones((2, 2, 2, 2)), {"u": np.ones(3)}, np.ones(0)])
def test_a_bad_like_is_named(like):
    with pytest.raises(ValueError, match="`like` must be one array"):
        multigrid(lambda u: u, like=like)
