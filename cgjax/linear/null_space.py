"""Solves with a known null space Q, through the definite operator A + c·QQᴴ."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Space, Vector
from cgjax.linear.driver.solution import Solution

# c, as a share of A's size. Rounding in the long sum ⟨q, x⟩ enters the residual times c, and must
# stay under that of Ax. As b has no part along Q, a small c costs no steps.
_SHIFT = 2**-8


def solve_with_null_space(
    solve: Callable[[LinearMap, LinearMap | None, Vector, Vector], Solution],
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    x0: Vector | None,
    null_space: Vector,
    space: Space,
) -> Solution:
    """A⁺b. Being an ordinary definite solve between projections, it differentiates as one."""
    basis = _orthonormal(null_space, b, space)

    def null_part(v: Vector) -> Vector:
        total = vec.zeros_like(v)
        for q in basis:
            total = vec.axpy(space.inner(q, v), q, total)
        return total

    def project(v: Vector) -> Vector:
        return vec.sub(v, null_part(v))

    probe = vec.scramble(vec.ones_like(b))
    gain = stop_gradient(space.norm(A(probe)) / space.norm(probe))
    gain = jnp.where(gain == 0, 1, gain)
    c = gain * max(_SHIFT, vec.epsilon(b) ** 0.5)
    # If b lies mostly in the null space, what one projection leaves is mostly rounding error there.
    rough = project(b)
    b = project(rough)

    def definite(v: Vector) -> Vector:
        return vec.axpy(c, null_part(v), A(v))

    def preconditioner(v: Vector) -> Vector:
        # What approximates A⁺ may be huge along Q, which would give CG an outlier to remove.
        assert M is not None
        return vec.axpy(1 / c, part := null_part(v), project(M(vec.sub(v, part))))

    x0 = None if x0 is None else project(x0)
    sol = solve(definite, None if M is None else preconditioner, b, x0)
    x = project(sol.x)

    # If Q is not null, that solved another system. The residual of this one shows it.
    residual, size = stop_gradient(
        (space.norm(vec.sub(b, A(x))), gain * space.norm(x) + space.norm(rough))
    )
    allowed = 2 * jnp.maximum(sol.tolerance, sol.residual_norm) + 4 * vec.epsilon(b) * size
    status = jnp.where(
        sol.converged & (residual > allowed), Status.NOT_A_NULL_SPACE.value, sol.status
    )
    return dataclasses.replace(sol, x=x, status=status, residual_norm=residual)


def as_vectors(null_space: Vector, b: Vector) -> list[Vector]:
    """One by one, each checked against `b`."""
    first = jax.tree.leaves(null_space)[0]
    vectors = [null_space]
    if first.ndim > jax.tree.leaves(b)[0].ndim:
        vectors = [
            jax.tree.map(lambda u, k=k: u[..., k], null_space) for k in range(first.shape[-1])
        ]
    for v in vectors:
        arguments.check_like("Each vector of `null_space`", v, "`b`", b)
    return vectors


def _orthonormal(null_space: Vector, b: Vector, space: Space) -> list[Vector]:
    basis: list[Vector] = []
    for v in as_vectors(null_space, b):
        v = vec.cast_like(v, b)
        length = space.norm(v)
        for q in 2 * basis:  # Twice, for orthogonality to rounding.
            v = vec.axpy(-space.inner(q, v), q, v)
        independent = space.norm(v) > vec.epsilon(b) ** 0.5 * length
        basis.append(vec.scale(jnp.where(independent, 1 / space.norm(v), 0), v))
    return basis
