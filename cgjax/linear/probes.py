"""What a few products with scrambled vectors tell about an operator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import fusion, loops
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.vectors import WHOLE, Flag, LinearMap, Scalar, Space, Vector

ROW_PROBES = 3  # The fewest for which the reciprocal of an estimate has a finite variance.
_BADLY_SCALED = 1e3  # Noise alone spreads the estimated norms of 10⁷ equal rows by less.
_RUIZ_ROUNDS = 5  # Each halves the decades between the rows, so sixteen come down to a half.
_POWER_STEPS = 3  # A power iteration has most of ‖A‖ by then.
_ROUNDING_IN_A = 256  # In ε: room for rounding inside A, and far below a fault that upsets CG.


def operator_norm(A: LinearMap, noise: Vector, needed: Flag, space: Space) -> Scalar:
    """About ‖A‖, by power iteration from a vector of `noise`. Zero, unless a lane needs it."""

    def amplify(k: Array, carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        image = A(carry[0])
        size = space.max_abs(image)
        return jax.tree.map(lambda u: u / size.astype(u.dtype), image), size

    start = (noise, jnp.zeros((), vec.scalar_dtype(noise)))
    return loops.if_any(needed, lambda: loops.repeat(_POWER_STEPS, amplify, start)[1], start[1])


def row_norms(A: LinearMap, weights: Vector, like: Vector, seed: Array | int = 0) -> Vector:
    """The norm of each row of A·diag(weights), whose output is `like`. Most are within 2×."""

    def probe(k: Array, peaks: Vector) -> Vector:
        image = A(vec.scramble(weights, seed * ROW_PROBES + k))
        return jax.tree.map(jnp.maximum, peaks, vec.magnitudes(image))

    return loops.repeat(ROW_PROBES, probe, vec.magnitudes(vec.zeros_like(like)))


class RowSizes(NamedTuple):
    """The sizes of an operator's rows."""

    norms: Vector  # with the largest in place of any zero
    W: Vector  # if they are `uneven`, weights that give the rows of WAW about the same norm
    uneven: Flag


def scaling(A: LinearMap, like: Vector, equilibrate: bool, space: Space) -> RowSizes:
    """The first round of Ruiz's iteration measures the rows. The rest run if they are uneven.

    D. Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices (2001).
    """

    def measure(W: Vector, k: Array | int) -> tuple[Vector, Scalar]:
        norms = row_norms(A, vec.cast_like(W, like), like, k)
        largest = space.max_abs(norms)
        return jax.tree.map(lambda n: jnp.where(n > 0, n, largest), norms), largest

    def rebalance(carry: tuple[Array, RowSizes]) -> tuple[Array, RowSizes]:
        k, old = carry
        norms, largest = measure(old.W, k)
        least = space.min(norms)
        W = jax.tree.map(lambda w, n: jnp.sqrt(w * least) / jnp.sqrt(n), old.W, norms)
        uneven = old.uneven | (largest > _BADLY_SCALED * least)
        return k + 1, RowSizes(vec.where(k == 0, norms, old.norms), W, uneven)

    def unfinished(carry: tuple[Array, RowSizes]) -> Flag:
        return carry[0] < jnp.where(carry[1].uneven, _RUIZ_ROUNDS, 1)

    ones, no = vec.magnitudes(vec.ones_like(like)), jnp.array(False)
    if not equilibrate:
        return RowSizes(measure(ones, 0)[0], None, no)
    return loops.while_loop(unfinished, rebalance, (jnp.int32(0), RowSizes(ones, ones, no)))[1]


def is_asymmetric(A: LinearMap, like: Vector, limit: Scalar | float, space: Space = WHOLE) -> Flag:
    """Whether ⟨u, Av⟩ and ⟨Au, v⟩ differ by more than rounding, and than this share of a term."""
    buckets = Buckets(like)
    A, like = fusion.outlined(buckets.of(A)), buckets.join(like)
    u, v = (vec.scramble(vec.ones_like(like), seed) for seed in (0, 1))
    Au, Av = A(u), A(v)
    # Against a random u, ⟨u, w⟩ is about ‖w‖, so the test does not loosen with n.
    gap = jnp.abs(space.inner(u, Av) - space.inner(Au, v))
    return gap > jnp.maximum(_ROUNDING_IN_A * vec.epsilon(like), limit) * space.norm(Av)


def gauge(first: Flag, gain: Scalar, image: Vector, space: Space) -> Scalar:
    """A power of two, set at the `first` step, that keeps an operator's squares in range."""
    return loops.if_any(first, lambda: jnp.where(first, space.unit_scale(image), gain), gain)


def is_complex_linear(
    needed: Flag, otherwise: Flag, A: LinearMap, v: Vector, Av: Vector, space: Space
) -> Flag:
    """Whether A(iv) = i·Av. That fails for the derivative of a function that is not holomorphic."""
    if not vec.is_complex(v):
        return otherwise

    def probe() -> Flag:
        gap = space.norm(vec.axpy(-1j, Av, A(vec.scale(1j, v))))
        return jnp.where(needed, gap <= _ROUNDING_IN_A * vec.epsilon(v) * space.norm(Av), otherwise)

    return loops.if_any(needed, probe, otherwise)
