"""Solves with a known null space Q, through the regular operator A + c·UUᴴ.

U is Q times the sizes of A's rows, so the shift suits each row. For a b in the range of A, any U
that Q is not orthogonal to gives a solution, whose part along Q is then dropped.
"""

import dataclasses

import jax
import jax.numpy as jnp

from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Scalar, Space, Vector
from cgjax.linear.controls import default_rtol
from cgjax.linear.equilibration import Rows
from cgjax.linear.solution import Solution

# c. Rounding in the long sum ⟨u, x⟩ enters the residual times c, and must stay under that of Ax.
# As b has no part along Q, a small c costs no steps.
_SHIFT = 2**-8
_NEARLY_NULL = 1e-5  # However loose the tolerance, A must shrink a null vector by so much.


class NullSpace:
    def __init__(
        self, A: LinearMap, vectors: Vector, rows: Rows, like: Vector, space: Space
    ) -> None:
        self.A, self.space, self.c = A, space, max(_SHIFT, vec.epsilon(like) ** 0.5)
        self.basis = _orthonormal(
            [vec.cast_like(v, like) for v in as_vectors(vectors, like)], space
        )
        sizes = rows.diagonal
        mean = space.sum_abs(sizes) / jnp.asarray(space.size(sizes), vec.scalar_dtype(sizes))
        root = jax.tree.map(lambda s: jnp.sqrt(jnp.where(rows.uneven, s, mean)), sizes)
        self.weights = jax.tree.map(jnp.reciprocal, root)
        # These are orthonormal once the rows are evened out: Q in another basis, and U.
        evened = _orthonormal([vec.multiply(root, q) for q in stop_gradient(self.basis)], space)
        self.Q, self.U = ([vec.multiply(w, v) for v in evened] for w in (self.weights, root))

    def _plus(self, v: Vector, c: float, left: list, right: list, of: Vector) -> Vector:
        """v + c·left·rightᴴ·of."""
        for u, w in zip(left, right, strict=True):
            v = vec.axpy(c * self.space.inner(w, of), u, v)
        return v

    def project(self, v: Vector) -> Vector:
        # Twice: if v lies mostly in the null space, one pass leaves mostly rounding error there.
        for _ in range(2):
            v = self._plus(v, -1, self.basis, self.basis, v)
        return v

    def regular(self, v: Vector) -> Vector:
        return self._plus(self.A(v), self.c, self.U, self.U, v)

    def preconditioner(self, M: LinearMap) -> LinearMap:
        """What approximates A⁺ may be huge along Q, which would give CG an outlier to remove."""

        def apply(v: Vector) -> Vector:
            y = M(self._plus(v, -1, self.U, self.Q, v))
            return self._plus(self._plus(y, -1, self.Q, self.U, y), 1 / self.c, self.Q, self.Q, v)

        return apply

    def judged(self, sol: Solution, b: Vector, rtol: Scalar) -> Solution:
        """The regular system's solution as one of Ax = b, if the vectors prove to be null."""
        space, x = self.space, self.project(sol.x)
        images = [vec.multiply(self.weights, self.A(q)) for q in self.Q]
        limit = jnp.maximum(jnp.minimum(rtol, _NEARLY_NULL), default_rtol(b))
        wrong = jnp.max(jnp.stack([space.norm(image) for image in stop_gradient(images)])) > limit
        # If Aᴴ does not map them to zero too, that was another system, as the residual shows.
        residual = space.norm(stop_gradient(vec.sub(self.project(b), self.A(x))))
        terms = vec.multiply(jax.tree.map(lambda w: w**-2, self.weights), stop_gradient(x))
        rounding = 4 * vec.epsilon(b) * (space.norm(terms) + space.norm(stop_gradient(b)))
        missed = residual > 2 * jnp.maximum(sol.tolerance, sol.residual_norm) + rounding
        wrong |= sol.converged & missed
        status = jnp.where(wrong, Status.NOT_A_NULL_SPACE.value, sol.status)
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


def _orthonormal(vectors: list[Vector], space: Space) -> list[Vector]:
    """With zeros in place of those that depend on earlier ones."""
    basis: list[Vector] = []
    for v in vectors:
        length = space.norm(v)
        for q in 2 * basis:  # Twice, for orthogonality to rounding.
            v = vec.axpy(-space.inner(q, v), q, v)
        independent = space.norm(v) > vec.epsilon(v) ** 0.5 * length
        basis.append(vec.scale(jnp.where(independent, 1 / space.norm(v), 0), v))
    return basis
