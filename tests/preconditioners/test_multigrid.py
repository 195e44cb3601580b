"""Multigrid from a stencil closure."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import diffusion, laplacian, normal, poisson, relative_error

import cgjax
from cgjax.preconditioners import multigrid
from cgjax.preconditioners.grids import coarsest, stencil
from cgjax.preconditioners.grids.torus import Torus


def random_stencil(shape, periodic, seed, c=1):
    """With every neighbour, and links of both signs. It is definite, as its diagonal dominates."""
    rng, cells = np.random.default_rng(seed), np.arange(np.prod(shape)).reshape(shape)
    A, index = np.zeros((cells.size, c) * 2), np.indices(shape)
    for offset in itertools.product((-1, 0, 1), repeat=len(shape)):
        inside = np.ones(shape, bool)
        for i, step, n, wraps in zip(index, offset, shape, periodic, strict=False):
            inside &= wraps | ((0 <= i + step) & (i + step < n))
        others = np.roll(cells, np.negative(offset), range(len(shape)))
        A[cells[inside], :, others[inside]] += rng.uniform(-1, 0.3, (inside.sum(), c, c))
    A = np.triu(A.reshape(cells.size * c, -1), 1)
    return A + A.T + np.diag(np.abs(A + A.T).sum(1) + rng.uniform(0.001, 0.01, len(A)))


def on_grid(matrix):
    return lambda u: (matrix @ u.ravel()).reshape(u.shape)


def dense_cycle(matrix, shape):
    M = multigrid(on_grid(jnp.asarray(matrix)), like=np.zeros(shape))
    return np.asarray(M @ np.eye(len(matrix)).reshape(*shape, -1)).reshape(matrix.shape)


grids = {
    "shape": st.lists(st.integers(1, 8), min_size=1, max_size=3).map(tuple),
    "periodic": st.tuples(*[st.booleans()] * 3),
    "c": st.integers(1, 3),
    "seed": st.integers(0, 10**6),
}


@settings(max_examples=10)
@given(**grids)
@pytest.mark.slow
def test_probes_read_any_stencil_and_the_coarsest_grid_solves_it(shape, periodic, c, seed):
    matrix, v, grid = random_stencil(shape, periodic, seed, c), normal((c, *shape)), Torus(shape)

    def A(v):
        return jnp.moveaxis(on_grid(matrix)(jnp.moveaxis(v, 0, -1)), -1, 0)

    @jax.jit
    def product_and_solve(v):
        entries = stencil.read(A, v, grid, stencil.survey(A, v)[0])
        found = stencil.Stencil(grid, grid.with_halo(entries))
        return found.times(grid.with_halo(v)), coarsest.factor(found).solve(v)

    product, x = product_and_solve(v)
    np.testing.assert_allclose(product, A(v), atol=1e-12)
    np.testing.assert_allclose(A(x), v, atol=1e-9)


@settings(max_examples=6)
@given(
    shape=st.sampled_from([(33, 19), (17, 13, 2), (9, 11, 7)]),  # Few, as each has to compile.
    periodic=grids["periodic"],
    neumann=st.booleans(),
    masked=st.sampled_from([0, 0.05, 0.4]),
    stretch=st.sampled_from([1, 100, 1e5]),
    seed=grids["seed"],
)
@example((33, 19), (True, False, False), True, 0.4, 1e5, 0)
@example((17, 13, 2), (True, True, False), True, 0.05, 100, 0)
@example((9, 11, 7), (False, True, True), True, 0.05, 1, 0)
@pytest.mark.slow
def test_the_cycle_is_symmetric_and_definite(shape, periodic, neumann, masked, stretch, seed):
    rng, n = np.random.default_rng(seed), np.prod(shape)
    live, cells = rng.random(n) >= masked, np.arange(n).reshape(shape)
    A = np.diag(np.where(live, 0 if neumann else 1e-3, 1.0))
    for axis, wraps in enumerate(periodic[: len(shape)]):
        starts = range(shape[axis] - (not wraps))
        i, j = (u.take(starts, axis).ravel() for u in (cells, np.roll(cells, -1, axis)))
        D = (np.eye(n)[i] - np.eye(n)[j])[live[i] & live[j]]
        A += D.T * np.exp(2 * rng.normal(size=len(D))) / (stretch if axis else 1) @ D
    A += np.diag(1.0 * (np.diag(A) == 0))
    M = dense_cycle(A, shape)
    assert relative_error(M, M.T) < 1e-11
    root = np.linalg.cholesky(M)  # It raises unless M is definite.
    assert np.linalg.eigvalsh(root.T @ A @ root).max() < 1 + 1e-6


@pytest.mark.parametrize(
    "shape",
    [
        (19, 10),
        *(
            pytest.param(s, marks=pytest.mark.slow)
            for s in [(1,), (2, 2), (37,), (9, 1, 20), (5, 7, 6), (30, 21, 2)]
        ),
    ],
    ids=str,
)
def test_the_cycle_is_definite_and_no_eigenvalue_of_MA_is_over_one(shape):
    for seed, wraps in enumerate([False, True]):
        matrix = random_stencil(shape, [wraps] * 3, seed)
        M = dense_cycle(matrix, shape)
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
    check_every_edge((127, 150), np.float64, 12, 1.01e-8)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(31, 24, 29), (400, 341)], ids=str)
def test_as_few_in_three_dimensions_and_on_a_larger_grid(shape):
    check_every_edge(shape, np.float64, 13, 1.01e-8)


def steps_with_faces(faces, shape):
    """With zero beyond the edges. Each of `faces` is a number, or has one more along its axis."""

    def A(u):
        flows = (f * jnp.diff(u, axis=a, prepend=0, append=0) for a, f in enumerate(faces))
        return -sum(jnp.diff(flow, axis=a) for a, flow in enumerate(flows))

    b = normal(shape)
    sol = cgjax.solve(A, b, preconditioner=multigrid(A, like=b), rtol=1e-8)
    assert relative_error(A(sol.x), b) < 1.01e-8
    return sol.num_steps


too_fine = pytest.mark.xfail(
    reason="A known limit: inclusions finer than the coarsest grid take about 35 steps.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "radius", "most"), [(500, 12, 15), pytest.param(2000, 6, 25, marks=too_fine)]
)
def test_many_inclusions_with_thin_gaps_between_them(count, radius, most):
    away = np.ones((1002, 1002), bool)
    away[tuple(np.random.default_rng(0).integers(0, 1002, (2, count)))] = False
    r = np.where(scipy.ndimage.distance_transform_edt(away) < radius, 1e-3, 1)
    faces = 2 / (r[1:] + r[:-1])[:, 1:-1], 2 / (r[:, 1:] + r[:, :-1])[1:-1]
    assert steps_with_faces([*map(jnp.array, faces)], (1000, 1000)) <= most


@pytest.mark.slow
def test_anisotropy_along_either_axis():
    for faces in jnp.array([[100.0, 1], [1, 100], [1, 10], [1000, 1]]):
        assert steps_with_faces(faces, (127, 150)) <= 15, faces


@pytest.mark.slow
def test_a_thin_grid_whose_last_axis_is_read_as_components():
    for across in [1e-3, 1, 1e3]:
        assert steps_with_faces(jnp.array([1.0, 1, across]), (70, 61, 3)) <= 10, across
    k, b = np.exp(normal((70, 61, 3))), normal((70, 61, 3), 1)
    assert solved(k, 0.0, 0.0, 0 * b, b - b.mean(), 1 + 0 * b)[0] <= 10


@pytest.mark.slow
def test_a_stencil_with_only_diagonal_links_across_some_axes():
    """Trilinear elements have no link between cells that share a face."""
    kernel = np.array([8 / 3, 0, -1 / 6, -1 / 12])[np.abs(np.indices((3, 3, 3)) - 1).sum(0)]
    b = normal((31, 24, 29))

    def A(u):
        return jax.scipy.signal.convolve(u, kernel, "same") + 1e-3 * u

    assert cgjax.solve(A, b, preconditioner=multigrid(A, like=b), rtol=1e-8).num_steps <= 8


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


@pytest.mark.parametrize(
    "like", [np.ones((2, 2, 2, 20)), {"u": np.ones(3), "v": np.ones(4)}, np.ones(0)]
)
def test_a_bad_like_is_named(like):
    with pytest.raises(ValueError, match="`like` must be one array"):
        multigrid(lambda u: u, like=like)
