"""Multigrid on vector fields."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import diffusion, normal, relative_error

import cgjax
from cgjax.preconditioners import multigrid

pytestmark = pytest.mark.slow


def elasticity(E, clamped=True):
    """Multilinear elements with both of Lamé's constants equal to E, which has one for each."""
    d = E.ndim
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    signs, K = 2 * corners - 1, 0
    for point in signs / 3**0.5:
        factors = (1 + signs * point) / 2
        slopes = signs * factors.prod(1, keepdims=True) / factors
        outer = np.einsum("ia,jb->iajb", slopes, slopes)
        K += outer + outer.swapaxes(1, 3) + np.einsum("icjc,ab->iajb", outer, np.eye(d))
    places = [tuple(slice(s, s + n) for s, n in zip(k, E.shape, strict=True)) for k in corners]

    def A(u):
        inner = u.at[0].set(0) if clamped else u
        local = jnp.stack([inner[place] for place in places], -2)
        forces = E[..., None, None] * jnp.tensordot(local, K.astype(u.dtype), 2)
        out = jnp.zeros_like(u)
        for k, place in enumerate(places):
            out = out.at[place].add(forces[..., k, :])
        return out.at[0].set(u[0]) if clamped else out

    return lambda u: A(jnp.asarray(u))


def frame(shape):
    """A box with two diagonals, in a void a million times as soft."""
    x, y = (np.indices(shape).T / shape).T
    bars = [y, 1 - y, 1 - x, x - y, 1 - x - y]
    return np.where(np.min(np.abs(bars), 0) < 0.08, 1, 1e-6)


def tip_load(E):
    f = np.zeros((*np.add(E.shape, 1), E.ndim), E.dtype)
    f[-1, -1, ..., 1] = 1
    return f


@jax.jit
def solved(E, f, rtol=1e-8):
    A = elasticity(E)
    return cgjax.solve(A, f, preconditioner=multigrid(A, like=f), rtol=rtol)


@pytest.mark.parametrize(("shape", "most"), [((512, 256), 30), ((255, 127), 50)], ids=str)
def test_a_frame_with_a_contrast_of_a_million(shape, most):
    """With an even number of nodes, a coarse grid has none on the far edge. That costs steps."""
    E = frame(shape)
    sol = solved(E, f := tip_load(E))
    assert sol.num_steps <= most and relative_error(elasticity(E)(sol.x), f) < 1.01e-8


def test_float32(float32):
    E = frame((64, 32)).astype(np.float32)
    sol = solved(E, f := tip_load(E), 1e-3)
    assert sol.num_steps <= 30 and relative_error(elasticity(E)(sol.x), f) < 2e-3


def test_three_dimensions():
    E = np.exp(normal((20, 11, 12)))
    sol = solved(E, f := tip_load(E))
    assert sol.num_steps <= 25 and relative_error(elasticity(E)(sol.x), f) < 1.01e-8


def test_a_free_body_with_its_rigid_motions():
    A, (x, y) = elasticity(np.ones((40, 25)), clamped=False), np.indices((41, 26))
    rigid = np.stack(
        [np.stack(u, -1) for u in [(1 + 0 * x, 0 * x), (0 * x, 1 + 0 * x), (-y, x)]], -1
    )
    f = A(normal((41, 26, 2)))
    sol = cgjax.solve(A, f, preconditioner=multigrid(A, like=f), null_space=rigid, rtol=1e-8)
    assert sol.num_steps <= 15 and relative_error(A(sol.x), f) < 1.01e-8


def test_the_gradient_of_the_compliance_is_minus_each_element_s_energy():
    E = np.exp(normal((12, 7)))
    f = tip_load(E)
    matrix = jax.vmap(elasticity(E))(jnp.eye(f.size).reshape(-1, *f.shape)).reshape(f.size, -1)
    u = np.linalg.solve(matrix, f.ravel()).reshape(f.shape)
    wanted = jax.grad(lambda E: -jnp.vdot(u, elasticity(E)(u)))(E)
    assert relative_error(jax.grad(lambda E: jnp.vdot(f, solved(E, f).x))(E), wanted) < 1e-6


def test_a_pytree_in_any_units_gets_the_cycle_of_a_last_axis():
    A, v = elasticity(frame((30, 17))), normal((31, 18, 2))
    wanted = multigrid(A, like=v) @ v
    for unit in jnp.array([1, 2.0**20]):

        def B(u, unit=unit):
            image = A(jnp.stack([u["x"], unit * u["y"]], -1))
            return {"x": image[..., 0], "y": unit * image[..., 1]}

        M = multigrid(B, like=(b := {"x": v[..., 0], "y": unit * v[..., 1]}))
        x = M @ b
        assert relative_error(np.stack([x["x"], unit * x["y"]], -1), wanted) < 1e-9
    with pytest.raises(ValueError, match="made for vectors like"):
        M @ v


@jax.jit
def exchanging(rate, b):
    def A(u):
        mean = sum(u) / len(u)
        return [diffusion(10.0**k + 0 * v)(v) + rate * (v - mean) for k, v in enumerate(u)]

    return cgjax.solve(A, b, preconditioner=multigrid(A, like=b), rtol=1e-8).num_steps


def test_four_species_that_turn_into_each_other_at_any_rate():
    for rate in [0.0, 1.0, 1e5]:
        assert exchanging(rate, list(normal((4, 45, 50)))) <= 12, rate
