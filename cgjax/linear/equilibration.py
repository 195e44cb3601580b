"""The sizes of an operator's rows, and weights that even them out, from products alone.

D. Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices (2001).
A. M. Bradley and W. Murray, Matrix-free approximate equilibration (2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import loops
from cgjax._jax.transposition import adjoint_of, can_transpose
from cgjax.core import vectors as vec
from cgjax.core.vectors import WHOLE, Flag, LinearMap, Scalar, Space, Vector

ROW_PROBES = 3  # The fewest for which the reciprocal of an estimate has a finite variance.
RUIZ_ROUNDS = 5  # Each halves the decades between the rows, so sixteen come down to a half.
_BADLY_SCALED = 1e3  # Noise alone spreads the estimated norms of 10⁷ equal rows by less.


def row_probe(A: LinearMap, weights: Vector, known: Vector, seed: Array | int) -> Vector:
    """The `known` estimates of the row norms of A·diag(weights), raised by one more product."""
    return jax.tree.map(jnp.maximum, known, vec.magnitudes(A(vec.scramble(weights, seed))))


def row_norms(A: LinearMap, weights: Vector, like: Vector, seed: Array | int = 0) -> Vector:
    """The norm of each row of A·diag(weights), whose output is `like`. Most are within 2×."""

    def probe(k: Array, known: Vector) -> Vector:
        return row_probe(A, weights, known, seed * ROW_PROBES + k)

    return loops.repeat(ROW_PROBES, probe, vec.magnitudes(vec.zeros_like(like)))


def ruiz_step(W: Vector, norms: Vector, level: Scalar) -> Vector:
    """Weights that take the row norms of WAW halfway to `level`. `norms` are those of AW."""
    return jax.tree.map(lambda w, n: jnp.sqrt(w) * (jnp.sqrt(level) / jnp.sqrt(n)), W, norms)


class RowSizes(NamedTuple):
    norms: Vector  # with the largest in place of any zero
    W: Vector  # if they are `uneven`, weights that give the rows of WAW about the same norm
    uneven: Flag


def row_sizes(A: LinearMap, like: Vector, equilibrate: bool, space: Space) -> RowSizes:
    """The first round of Ruiz's iteration measures the rows. The rest run if they are uneven."""

    def measure(W: Vector, k: Array | int) -> tuple[Vector, Scalar]:
        norms = row_norms(A, vec.cast_like(W, like), like, k)
        largest = space.max_abs(norms)
        return jax.tree.map(lambda n: jnp.where(n > 0, n, largest), norms), largest

    def rebalance(carry: tuple[Array, RowSizes]) -> tuple[Array, RowSizes]:
        k, old = carry
        norms, largest = measure(old.W, k)
        least = space.min(norms)
        uneven = old.uneven | (largest > _BADLY_SCALED * least)
        W = ruiz_step(old.W, norms, least)
        return k + 1, RowSizes(vec.where(k == 0, norms, old.norms), W, uneven)

    def unfinished(carry: tuple[Array, RowSizes]) -> Flag:
        return carry[0] < jnp.where(carry[1].uneven, RUIZ_ROUNDS, 1)

    ones, no = vec.magnitudes(vec.ones_like(like)), jnp.array(False)
    if not equilibrate:
        return RowSizes(measure(ones, 0)[0], None, no)
    return loops.while_loop(unfinished, rebalance, (jnp.int32(0), RowSizes(ones, ones, no)))[1]


def balanced(A: LinearMap, like: Vector, columns: bool) -> tuple[Vector, Vector, int]:
    """Weights W and D that even out the rows and then the columns of WAD, for any square A.

    Each is 1 unless those are badly scaled. D is also 1 without `columns`, or if JAX cannot
    transpose A. Last comes the number of products taken.
    """

    def weights(A: LinearMap) -> Vector:
        norms = row_sizes(A, like, False, WHOLE).norms
        least = WHOLE.min(norms)
        uneven = vec.max_abs(norms) > _BADLY_SCALED * least
        return jax.tree.map(lambda norm: jnp.where(uneven, least / norm, 1), norms)

    W = weights(A)
    if not (columns and can_transpose(A, like)):
        return W, vec.ones_like(W), ROW_PROBES
    return W, weights(adjoint_of(lambda v: vec.multiply(W, A(v)), like)), 2 * ROW_PROBES
