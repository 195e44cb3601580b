"""Multigrid from a closure, with its set-up in every call. Options: --sizes, --write.

Lognormal k is exp of a standard normal, drawn for each cell. Inclusions are overlapping balls with
k = 1,000 in a medium with k = 1. The memory of --sizes is the compiled program's workspace.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.ndimage
import scipy.sparse
from harness import compile_timed, race, record, timed

import cgjax

jax.config.update("jax_enable_x64", True)
RTOL = 1e-8


def lognormal(shape):
    return np.exp(np.random.default_rng(0).standard_normal(shape))


def inclusions(shape, count, radius):
    away = np.ones(shape, bool)
    away[tuple(np.random.default_rng(0).integers(0, shape, (count, len(shape))).T)] = False
    return np.where(scipy.ndimage.distance_transform_edt(away) < radius, 1e3, 1.0)


def padded(u, axis):
    return jnp.pad(u, [(int(a == axis),) * 2 for a in range(u.ndim)])


def both_sides(u, axis):
    return jax.lax.slice_in_dim(u, 0, -1, axis=axis) + jax.lax.slice_in_dim(u, 1, None, axis=axis)


def conductances(k, stretch=(1, 1, 1)):
    """Of the faces across each axis, by finite volumes, with zero beyond the edges."""
    return [stretch[a] * 2 / both_sides(padded(1 / k, a), a) for a in range(k.ndim)]


def product(faces, u):
    return -sum(jnp.diff(f * jnp.diff(padded(u, a), axis=a), axis=a) for a, f in enumerate(faces))


def diagonal(faces):
    return sum(both_sides(f, a) for a, f in enumerate(faces))


def assembled(faces):
    centre = np.asarray(diagonal(faces))
    A = scipy.sparse.diags_array(centre.ravel())
    for axis, f in enumerate(faces):
        links, stride = np.delete(np.asarray(f), 0, axis), centre.strides[axis] // centre.itemsize
        np.moveaxis(links, axis, 0)[-1] = 0
        A -= scipy.sparse.diags_array([links.ravel()[:-stride]] * 2, offsets=[-stride, stride])
    return scipy.sparse.csr_array(A)


def ours(faces, b):
    A = partial(product, faces)
    M = cgjax.preconditioners.multigrid(A, like=b)
    return cgjax.solve(A, b, preconditioner=M, rtol=RTOL)


def jax_with_jacobi(faces, b):
    inverse = 1 / diagonal(faces)
    return jax.scipy.sparse.linalg.cg(partial(product, faces), b, tol=RTOL, M=inverse.__mul__)[0]


def prepared(k, stretch=(1, 1, 1)):
    b = jnp.asarray(np.random.default_rng(1).standard_normal(k.shape))
    faces = conductances(jnp.asarray(k), stretch)
    jax.clear_caches()
    return faces, b, *compile_timed(ours, faces, b)


def beside_peers(name, k, stretch=(1, 1, 1), with_jax=False):
    faces, b, program, compiling = prepared(k, stretch)
    A, flat = assembled(faces), np.array(b).ravel()

    def checked(x):
        assert np.linalg.norm(flat - A @ np.ravel(x)) <= 1.1 * RTOL * np.linalg.norm(flat)

    def by_pyamg(build):
        norms = []
        x, seconds = timed(
            lambda: build(A).solve(flat, tol=RTOL, accel="cg", maxiter=500, residuals=norms)
        )
        checked(x)
        return seconds, len(norms) - 1

    checked((sol := program(faces, b)).x)
    times = [timed(program, faces, b)[1] for _ in range(2)]
    theirs = None
    if with_jax:
        x, theirs = timed(compile_timed(jax_with_jacobi, faces, b)[0], faces, b)
        checked(x)
    times += [timed(program, faces, b)[1] for _ in range(2)]
    classical = partial(pyamg.ruge_stuben_solver, CF=("RS", {"second_pass": k.max() == 1e3}))
    direct = partial(classical, interpolation="direct")
    best, steps = min(map(by_pyamg, [classical, direct, pyamg.smoothed_aggregation_solver]))
    mine = np.median(times)
    peers = (
        "" if theirs is None else f"{theirs:.3g} ({theirs / mine:.1f}×)",
        f"{steps} / {best:.3g} ({best / mine:.1f}×)",
    )
    print(name, sol.num_steps, mine, compiling, peers, file=sys.stderr, flush=True)
    return [name, sol.num_steps, f"{mine:.2f}", f"{compiling:.1f}", *peers]


def problems():
    square = (1000, 1000)
    rows = [
        beside_peers("1000², lognormal", lognormal(square), with_jax=True),
        beside_peers("1000², 30 inclusions", inclusions(square, 30, 50)),
        beside_peers("1000², 500 inclusions", inclusions(square, 500, 12)),
        beside_peers("1000², 2,000 small inclusions", inclusions(square, 2000, 6)),
        beside_peers("1000², anisotropy 100:1", np.ones(square), stretch=(100, 1)),
        beside_peers("1000², anisotropy 1:100", np.ones(square), stretch=(1, 100)),
        beside_peers("70³, lognormal", lognormal((70,) * 3), with_jax=True),
        beside_peers("70³, 30 inclusions", inclusions((70,) * 3, 30, 8)),
        beside_peers("128³, lognormal", lognormal((128,) * 3), with_jax=True),
    ]
    header = ["problem", "steps", "s", "compile, s", "JAX's cg, s", "pyamg, steps / s"]
    record("multigrid", header, rows, "pyamg")


def sizes():
    rows = []
    for side in (316, 1000, 3162):
        faces, b, program, compiling = prepared(lognormal((side, side)))
        (seconds,) = race({"cgjax": partial(program, faces, b)}, rounds=3).values()
        memory = program.memory_analysis().temp_size_in_bytes / b.size
        cells = (
            f"{seconds:.3g}",
            f"{1e9 * seconds / b.size:.0f}",
            f"{memory:.0f}",
            f"{compiling:.1f}",
        )
        hard = (inclusions(b.shape, 500, 0.012 * side), (1, 1)), (np.ones(b.shape), (100, 1))
        others = [program(conductances(jnp.asarray(k), s), b).num_steps for k, s in hard]
        rows.append([f"{side}²", program(faces, b).num_steps, *cells, *others])
    header = ["grid", "lognormal: steps", "s", "ns a cell", "bytes a cell", "compile, s"]
    record("multigrid-sizes", [*header, "500 inclusions: steps", "100:1: steps"], rows)


if __name__ == "__main__":
    (sizes if "--sizes" in sys.argv else problems)()
