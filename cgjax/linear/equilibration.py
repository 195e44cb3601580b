"""The sizes of an operator's rows, and weights that even them out.

D. Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices (2001).
A. M. Bradley and W. Murray, Matrix-free approximate equilibration (2011).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import loops
from cgjax._jax.transposition import adjoint_of, can_transpose, in_transposable_form
from cgjax.core import vectors as vec
from cgjax.core.vectors import WHOLE, Flag, LinearMap, Scalar, Space, Vector

ROW_PROBES = 3  # The fewest for which the reciprocal of an estimate has a finite variance.
RUIZ_ROUNDS = 5  # Each halves the decades between the rows, so sixteen come down to a half.
_BADLY_SCALED = 1e3  # Noise alone spreads the estimated norms of 10⁷ equal rows by less.

# Limits on the spread of the rows, mean(size)·mean(1/size), which is 1 if they are equal.
_UNEVEN = 4  # Above this, a sparse matrix is scaled.
_UNEVEN_BY_PROBES = 16  # Estimated weights add noise of their own, so they must have more to gain.
_PROBES = 4  # in each round but the first two, which have two
# Once its rows are 1, a round of products makes a vector of stiffness and mass matrices grow by
# under 10. It grows by far more if the rows share a term of low rank, as a network's curvature has.
_SHARED_GROWTH = 16
_ROW_SLACK = 8  # The sizes are estimates, whose noise must cost an ordinary solve no steps.
_EVENED_SLACK = 0.5  # With weights, small rows are cheap to solve, even if their sizes are 2× off.
_ROUNDING = 8  # In ε: what a row that sums to zero leaves, on average.


class Rows(NamedTuple):
    """Weights of 1/√size on both sides of A give it rows and columns of about size 1."""

    sizes: Vector
    uneven: Flag  # enough to be worth those weights
    # Two reasons to doubt the weights:
    shared: Any = False  # They would spread the cluster of eigenvalues of a damped low-rank matrix.
    singular: Any = False  # A maps a constant to zero, and they lead away from the least norm.
    columns: Vector = None  # The sizes for the right side, if A need not be Hermitian.

    @property
    def diagonal(self) -> Vector:
        """About how much an entry of x changes its own row."""
        if self.columns is None:
            return self.sizes
        return jax.tree.map(lambda s, c: jnp.sqrt(s) * jnp.sqrt(c), self.sizes, self.columns)

    @property
    def transposed(self) -> "Rows":
        return (
            self if self.columns is None else self._replace(sizes=self.columns, columns=self.sizes)
        )

    def emphasis(self, b: Vector, b_norm: Scalar, space: Space) -> Vector:
        """Factors of 1 or more, which lift each row to about the size of those in which b lies."""
        x_size = space.norm(
            jax.tree.map(lambda u, s: jnp.divide(*vec.promoted(u, s)), b, self.diagonal)
        )
        slack = jnp.where(self.uneven & ~jnp.asarray(self.shared), _EVENED_SLACK, _ROW_SLACK)
        level = vec.ratio(b_norm / slack.astype(b_norm.dtype), x_size, x_size > 0)
        return jax.tree.map(lambda size: jnp.maximum(level / size, 1), self.diagonal)

    def weights(self, wanted: Flag) -> tuple[Vector, Vector]:
        """For the left and the right side. They are ones, unless they are `wanted`."""
        sides = (self.sizes, self.columns)
        left, right = jax.tree.map(lambda s: jax.lax.rsqrt(jnp.where(wanted, s, 1)), sides)
        return left, left if right is None else right


def from_sizes(sizes: Vector, space: Space = WHOLE, exact: bool = False) -> Rows:
    mean, inverse = (space.sum_abs(u) / _count(sizes, space) for u in (sizes, _inverses(sizes)))
    uneven = mean * inverse > (_UNEVEN if exact else _UNEVEN_BY_PROBES)
    return Rows(_positive(sizes, mean), uneven)


def from_diagonal(A: LinearMap, diagonal: Array, like: Array, space: Space) -> Rows:
    """For a sparse positive definite matrix, whose diagonal gives nearly the best weights."""
    sizes = jnp.broadcast_to(jnp.expand_dims(diagonal, range(1, like.ndim)), like.shape)
    rows = from_sizes(vec.cast_like(vec.magnitudes(sizes), vec.magnitudes(like)), space, exact=True)
    sums = vec.magnitudes(A(vec.ones_like(like)))
    return rows._replace(
        singular=rows.uneven & _vanishes(space.sum_abs(sums / rows.sizes), like, space)
    )


def from_products(A: LinearMap, like: Vector, hermitian: bool, space: Space) -> Rows:
    if hermitian:
        return _ruiz(A, like, vec.scramble, space)
    if (form := in_transposable_form(A, like)) is None:
        # Weights that are found from the rows alone can make the columns far less even.
        rows = from_sizes(row_norms(A, vec.ones_like(like), like), space)
        return rows._replace(uneven=jnp.zeros_like(rows.uneven))
    # The rows of the Hermitian operator [[0, A], [Aᴴ, 0]] are the rows and the columns of A.
    AH = adjoint_of(form, like)

    def alike(pair: tuple, seed: Array) -> tuple:  # So that a Hermitian A stays so.
        return tuple(vec.scramble(v, seed) for v in pair)

    both = _ruiz(lambda v: (A(v[1]), AH(v[0])), (like, like), alike, space)
    return both._replace(sizes=both.sizes[0], columns=both.sizes[1])


def _ruiz(A: LinearMap, like: Vector, scramble: Callable, space: Space) -> Rows:
    """One loop of rounds, so that A is compiled once. Even rows need only the first round.

    A second confirms that they are uneven, since in a large batch some will look so by chance.
    They then go on as Ruiz's iteration, which finds the weights d. Last, a round of power iteration
    and a product with a constant tell whether there is reason to doubt those.
    """
    ones, n, last = vec.magnitudes(vec.ones_like(like)), _count(like, space), RUIZ_ROUNDS + 3

    def advance(carry: tuple) -> tuple:
        k, d, seen, _, shared = carry
        measuring, constant = k < last - 1, k == last

        def step(d: Array, s: Array) -> Array:
            return jnp.where((s > 0) & (k > 1) & ~constant, d * jax.lax.rsqrt(s), d)

        def probe(j: Array, seen: Vector) -> Vector:
            v = vec.where(measuring | (j == 0), scramble(ones, k * _PROBES + j), seen)
            image = A(vec.cast_like(vec.where(constant, ones, vec.multiply(d, v)), like))
            largest = jax.tree.map(jnp.maximum, seen, vec.multiply(d, vec.magnitudes(image)))
            return vec.where(measuring, largest, vec.multiply(d, vec.cast_like(image, d)))

        d, count = jax.tree.map(step, d, seen), jnp.where(constant, 1, jnp.where(k > 1, _PROBES, 2))
        seen = loops.repeat(count, probe, vec.where(k == 1, seen, vec.zeros_like(ones)))
        total = space.sum_abs(seen)
        other = space.sum_abs(vec.where(constant, vec.multiply(d, seen), _inverses(seen)))
        shared |= (k == last - 1) & (total > _SHARED_GROWTH * n)
        return k + 1, d, seen, (total, other), shared

    def unfinished(carry: tuple) -> Flag:
        k, _, _, (total, inverse_total), _ = carry
        uneven = total / n * inverse_total > _UNEVEN_BY_PROBES * n
        return jnp.where((k == 1) | (k == 2), uneven, k <= last)

    start = (jnp.int32(0), ones, ones, (0 * n, 0 * n), jnp.array(False))
    k, d, seen, (total, other), shared = loops.while_loop(unfinished, advance, start)
    sizes = vec.where(k > 2, jax.tree.map(lambda d: 1 / (d * d), d), _positive(seen, total / n))
    return Rows(sizes, k > 2, shared, _vanishes(other, like, space))


def _inverses(sizes: Vector) -> Vector:
    return jax.tree.map(lambda s: jnp.where(s > 0, 1 / s, 0), sizes)


def _count(like: Vector, space: Space) -> Scalar:
    return jnp.asarray(space.size(like), vec.scalar_dtype(like))


def _positive(sizes: Vector, mean: Scalar) -> Vector:
    """A row of zeros is taken to be an ordinary one."""
    return jax.tree.map(lambda s: jnp.where(s > 0, s, jnp.where(mean > 0, mean, 1)), sizes)


def _vanishes(total: Scalar, like: Vector, space: Space) -> Flag:
    """Whether the rows sum to zero, given the total of their sums over their sizes."""
    return total <= _ROUNDING * vec.epsilon(like) * _count(like, space)


def row_norms(
    A: LinearMap, weights: Vector, like: Vector, seed: Array | int = 0, count: int = ROW_PROBES
) -> Vector:
    """The norm of each row of A·diag(weights), whose output is `like`. Most are within 2×."""

    def probe(k: Array, known: Vector) -> Vector:
        image = A(vec.scramble(weights, seed * count + k))
        return jax.tree.map(jnp.maximum, known, vec.magnitudes(image))

    return loops.repeat(count, probe, vec.magnitudes(vec.zeros_like(like)))


def ruiz_step(W: Vector, norms: Vector, level: Scalar) -> Vector:
    """Weights that take the row norms of WAW halfway to `level`. `norms` are those of AW."""
    return jax.tree.map(lambda w, n: jnp.sqrt(w) * (jnp.sqrt(level) / jnp.sqrt(n)), W, norms)


def balanced(A: LinearMap, like: Vector, columns: bool) -> tuple[Vector, Vector, int]:
    """Weights W and D that even out the rows and then the columns of WAD, for any square A.

    Each is 1 unless those are badly scaled. D is also 1 without `columns`, or if JAX cannot
    transpose A. Last comes the number of products taken.
    """

    def weights(A: LinearMap) -> Vector:
        norms = row_norms(A, vec.ones_like(like), like)
        largest = vec.max_abs(norms)
        norms = jax.tree.map(lambda n: jnp.where(n > 0, n, largest), norms)
        least = WHOLE.min(norms)
        uneven = largest > _BADLY_SCALED * least
        return jax.tree.map(lambda norm: jnp.where(uneven, least / norm, 1), norms)

    W = weights(A)
    if not (columns and can_transpose(A, like)):
        return W, vec.ones_like(W), ROW_PROBES
    return W, weights(adjoint_of(lambda v: vec.multiply(W, A(v)), like)), 2 * ROW_PROBES
