"""Memory between solves: it saves steps, and whatever it holds, the answer is right."""

import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from problems import counted, laplacian, normal, penalised, relative_error, spd, with_spectrum

import cgjax

N, SIZE = 120, 8
BULK = np.linspace(1, 4, N - SIZE)
SPECTRA = {
    "small": np.r_[np.geomspace(1e-4, 1e-1, SIZE), BULK],
    "large": np.r_[BULK, np.geomspace(30, 1e5, SIZE)],
    "both": np.r_[np.geomspace(1e-3, 1e-1, 3), BULK, np.geomspace(30, 1e4, 5)],
}
A, b = with_spectrum(SPECTRA["both"]), normal(N)


def along(systems, memory, solve=cgjax.solve):
    """The solutions of a sequence, each with the memory of the last, unless that is None."""
    solutions = []
    for matrix, c in systems:
        solutions.append(solve(matrix, c, recycle=memory))
        memory = solutions[-1].recycle
        assert relative_error(solutions[-1].x, np.linalg.solve(matrix, c)) < 1e-6
    return solutions


def steps(solutions):
    return sum(int(sol.num_steps) for sol in solutions)


def drifting(spectrum, dtype=np.float64):
    matrix = with_spectrum(spectrum, dtype=dtype)
    return [(matrix @ (np.eye(N) + 1e-7 * t * matrix), normal(N, t, dtype)) for t in range(8)]


@pytest.fixture(scope="module")
def memory():
    return along(drifting(SPECTRA["both"])[:2], cgjax.recycler(b, SIZE))[-1].recycle


@pytest.mark.parametrize("end", SPECTRA)
@pytest.mark.slow
def test_it_finds_the_outliers_at_either_end(end):
    systems = drifting(SPECTRA[end])
    recycled = along(systems, cgjax.recycler(b, SIZE))
    assert steps(recycled) < steps(along(systems, None)) / 2
    # The default tolerance is at the rounding floor here, where luck adds up to ten steps.
    last = cgjax.solve(*systems[-1], recycle=recycled[-2].recycle, rtol=1e-8)
    without_outliers = cgjax.solve(np.diag(np.linspace(1, 4, N)), b, rtol=1e-8)
    assert int(last.num_steps) <= 1.25 * int(without_outliers.num_steps)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.slow
def test_with_a_preconditioner_they_are_those_of_the_product(dtype):
    d = np.geomspace(1e-2, 1e2, N).astype(dtype)
    systems = [(d[:, None] * matrix * d, d * c) for matrix, c in drifting(SPECTRA["both"], dtype)]

    def solve(matrix, c, recycle):
        return cgjax.solve(matrix, c, preconditioner=np.diag(d**-2), recycle=recycle)

    recycled = along(systems, cgjax.recycler(d, SIZE), solve)
    assert steps(recycled) < steps(along(systems, None, solve)) / 2
    assert recycled[-1].num_steps <= 26  # As for a condition number of 4.


def test_a_smooth_path_is_extrapolated():
    matrix, terms = spd(N, 1e3), normal((3, N))
    path = [(matrix, terms[0] + t * terms[1] + t**2 * terms[2]) for t in np.arange(5) / 10]
    solutions = along(path, cgjax.recycler(b, SIZE))
    assert 5 * solutions[-1].num_steps < solutions[1].num_steps


@given(
    seed=st.integers(0, 10**6), damage=st.sampled_from(["noise", "copies", "nan", "units", "other"])
)
@pytest.mark.slow
def test_a_bad_memory_never_costs_accuracy(memory, seed, damage):
    rng = np.random.default_rng(seed)

    def spoil(u):
        if u.dtype.kind == "i":
            return jnp.asarray(rng.choice([0, 10**6]), u.dtype)
        spoilt = {
            "noise": rng.standard_normal(u.shape),
            "copies": np.broadcast_to(u[0] if u.ndim else u, u.shape),
            "nan": np.where(rng.random(u.shape) < 0.01, np.nan, u),
            "units": np.asarray(u) * 10.0 ** rng.integers(-30, 30),
        }
        return jnp.asarray(spoilt.get(damage, u))

    matrix = spd(N, 100.0, seed) if damage == "other" else A
    first, _, third = along(
        [(matrix, normal(N, seed + k)) for k in range(3)], jax.tree.map(spoil, memory)
    )
    assert first.residual_norm <= 1e-10 * np.linalg.norm(normal(N, seed))
    assert all(np.isfinite(u).all() for u in jax.tree.leaves(first.recycle))
    assert int(third.num_steps) <= 1.2 * int(cgjax.solve(matrix, b).num_steps)


def test_failures_keep_their_status_and_leave_a_memory_that_works(memory):
    for matrix, c, status in [
        (A - 2 * np.eye(N), b, cgjax.Status.NOT_POSITIVE_DEFINITE),
        (A, np.nan * b, cgjax.Status.NON_FINITE),
        (A, 0 * b, cgjax.Status.CONVERGED),
    ]:
        sol = cgjax.solve(matrix, c, recycle=memory, on_failure="ignore")
        assert sol.status == status
        along([(A, b)], sol.recycle)


@pytest.mark.slow
def test_huge_rows_and_null_spaces_get_the_usual_treatment():
    S, c = penalised(8, 1e20)
    memory = cgjax.recycler(c, SIZE)
    for scale in (1, 1.01, 1.02):
        sol = cgjax.solve(scale * S, c, recycle=memory)
        memory = sol.recycle
        assert relative_error(sol.x, scipy.sparse.linalg.spsolve(scale * S, c)) < 1e-8
    L, c = laplacian(8, singular=True), normal(64)
    first = cgjax.solve(L, c, null_space=np.ones(64), recycle=memory)
    second = cgjax.solve(L, 2 * c, null_space=np.ones(64), recycle=first.recycle)
    assert relative_error(second.x, 2 * np.linalg.pinv(L.toarray(), 1e-10) @ c) < 1e-8
    assert second.num_steps < 5


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_a_null_vector_in_the_memory_passes_no_inconsistent_system(dtype):
    L = laplacian(8, singular=True).toarray().astype(dtype)
    for seed in range(20):
        c, memory = normal(64, seed), cgjax.recycler(L[0], SIZE)
        for t, outside in enumerate(6 * [1e-3] + 6 * [0]):
            d = c + 0.1 * normal(64, 100 + t) * (seed % 2)
            limit = 60 if seed % 4 < 2 and outside else 1000  # A run cut short keeps its memory.
            options = {"recycle": memory, "max_steps": limit, "on_failure": "ignore"}
            sol = cgjax.solve(L, dtype(d - d.mean() + outside), **options)
            memory = sol.recycle
            assert sol.converged == (outside == 0), (seed, t, sol.message)


@pytest.mark.slow
def test_a_refresh_is_paid_for_only_now_and_then(memory):
    product, calls = counted(lambda v: A @ v)
    solve = jax.jit(lambda c, memory: cgjax.solve(product, c, recycle=memory, rtol=1e-2))
    extra = []
    for t in range(12):
        calls.clear()
        sol = solve(normal(N, t), memory)
        jax.effects_barrier()
        memory, extra = sol.recycle, [*extra, len(calls) - int(sol.num_steps)]
    assert len(set(extra)) == 2 and 1 <= extra.count(max(extra)) <= 4


@pytest.mark.slow
def test_a_guess_a_history_and_a_step_limit(memory):
    x = np.linalg.solve(A, c := normal(N, 9))
    assert cgjax.solve(A, c, x, recycle=memory, rtol=1e-8).num_steps == 0
    sol = cgjax.solve(A, c, recycle=memory, history=True, max_steps=5, on_failure="ignore")
    assert sol.status == cgjax.Status.MAX_STEPS and sol.num_steps == 5
    norms = sol.history.residual_norms
    assert norms[5] == pytest.approx(np.linalg.norm(c - A @ sol.x)) and norms[5] < norms[0] / 10


@pytest.mark.slow
def test_it_is_a_carry_in_float32_and_derivatives_ignore_it(float32):
    matrix, B = with_spectrum(np.r_[BULK, np.geomspace(10, 300, SIZE)]), normal((6, N))

    def total(shift):
        def one(memory, c):
            def product(v):
                Av = matrix @ jnp.concatenate([v["u"].ravel(), v["w"]])
                return {
                    "u": Av[:100].reshape(10, 10) + shift * v["u"],
                    "w": Av[100:] + shift * v["w"],
                }

            sol = cgjax.solve(product, {"u": c[:100].reshape(10, 10), "w": c[100:]}, recycle=memory)
            return sol.recycle, (sol.x["w"].sum(), sol.num_steps)

        like = {"u": np.zeros((10, 10), int), "w": np.zeros(20)}
        memory, (sums, counts) = jax.lax.scan(jax.checkpoint(one), cgjax.recycler(like, SIZE), B)
        return sums.sum() + memory.vectors["w"].sum(), counts

    slopes, counts = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(jnp.array([0.0, 1.0]))
    for shift, slope in zip([0, 1], slopes, strict=True):
        inverse = np.linalg.inv(matrix + shift * np.eye(N))
        assert slope == pytest.approx(-(inverse @ inverse @ B.T)[100:].sum(), rel=1e-3)
    assert np.all(2 * counts[:, -1] < counts[:, 0])


def test_it_can_be_stored(memory):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, memory)
    file.seek(0)
    wanted = cgjax.solve(A, normal(N, 9), recycle=memory)
    for restored in (
        eqx.tree_deserialise_leaves(file, cgjax.recycler(b, SIZE)),
        pickle.loads(pickle.dumps(memory)),
    ):
        np.testing.assert_array_equal(cgjax.solve(A, normal(N, 9), recycle=restored).x, wanted.x)


@pytest.mark.slow
def test_more_vectors_than_unknowns_and_a_callback():
    small = spd(3)

    def product(v):
        return jax.pure_callback(lambda u: small @ np.asarray(u), v, v)

    first = cgjax.solve(product, [1, 2, 3], recycle=cgjax.recycler([0, 0, 0]))
    second = cgjax.solve(product, [1, 0, 0], recycle=first.recycle)
    assert second.num_steps <= 1 and relative_error(second.x, np.linalg.inv(small)[0]) < 1e-9


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match=r"`recycle` must come from `cgjax.recycler\(b\)`"):
        cgjax.solve(A, b, recycle=True)
    with pytest.raises(ValueError, match="`recycle` was made from must have the shape of `b`"):
        cgjax.solve(A, b, recycle=cgjax.recycler(b[:5]))
    with pytest.raises(ValueError, match='`recycle` needs `method="cg"`'):
        cgjax.solve(A, b, method="minres", recycle=cgjax.recycler(b))
    with pytest.raises(ValueError, match="`size` must be at least 1"):
        cgjax.recycler(b, 0)
