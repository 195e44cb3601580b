"""What a few products with scrambled vectors tell about an operator."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import loops
from cgjax.core import vectors as vec
from cgjax.core.vectors import WHOLE, Flag, LinearMap, Scalar, Space, Vector

ROW_PROBES = 3  # The fewest for which the reciprocal of an estimate has a finite variance.
_RUIZ_ROUNDS = 5  # Each halves the decades between the rows, so sixteen come down to a half.
_SKEW_ROUNDING = 256  # In ε: room for rounding inside A, and far below a fault that upsets CG.


def rounding_floor(A: LinearMap, x: Vector, products: Int[Array, ""], space: Space) -> Scalar:
    """ε‖x‖ times a lower bound on ‖A‖, from a power iteration with this many products.

    It starts from `x` scrambled, so one product gives the residual that an error of ε in each
    entry would cause. That is the sharp floor, even if A is badly scaled. More products approach
    ε‖A‖‖x‖, which also covers the rounding inside A. With none, the result is zero.
    """

    def amplify(k: Array, carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        image = A(carry[0])
        size = space.norm(image)
        return vec.scale(length / size, image), size

    length = space.norm(x)
    _, size = loops.repeat(products, amplify, (vec.scramble(x), jnp.zeros_like(length)))
    return jnp.where(jnp.isfinite(size), vec.epsilon(x) * size, 0)


def row_norms(A: LinearMap, weights: Vector, like: Vector, seed: Array | int = 0) -> Vector:
    """The norm of each row of A·diag(weights), whose output is `like`. Most are within 2×."""

    def probe(k: Array, peaks: Vector) -> Vector:
        image = A(vec.scramble(weights, seed * ROW_PROBES + k))
        return jax.tree.map(jnp.maximum, peaks, vec.magnitudes(image))

    return loops.repeat(ROW_PROBES, probe, vec.magnitudes(vec.zeros_like(like)))


def equilibration(A: LinearMap, like: Vector, needed: Flag, space: Space = WHOLE) -> Vector:
    """Weights W that give the rows of WAW about the same norm. They are 1 unless `needed`.

    D. Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices (2001).
    """

    def rebalance(k: Array, W: Vector) -> Vector:
        norms = row_norms(A, vec.cast_like(W, like), like, k)
        W = jax.tree.map(lambda w, n: jnp.where(n > 0, jnp.sqrt(w) / jnp.sqrt(n), 0), W, norms)
        # A row of zeros has nothing to balance, and any weight will do.
        top = vec.reciprocal(space.max_abs(W))
        return jax.tree.map(lambda w: jnp.where(w > 0, w * top, 1), W)

    ones = vec.magnitudes(vec.ones_like(like))
    return loops.repeat(jnp.where(needed, _RUIZ_ROUNDS, 0), rebalance, ones)


def is_skew(A: LinearMap, like: Vector, limit: Scalar | float, space: Space = WHOLE) -> Flag:
    """Whether ⟨u, Av⟩ and ⟨Au, v⟩ differ by more than rounding, and than this share of a term."""
    u, v = (vec.scramble(vec.ones_like(like), seed) for seed in (0, 1))
    Au, Av = A(u), A(v)
    # Against a random u, ⟨u, w⟩ is about ‖w‖, so the test does not loosen with n.
    gap = jnp.abs(space.inner(u, Av) - space.inner(Au, v))
    return gap > jnp.maximum(_SKEW_ROUNDING * vec.epsilon(like), limit) * space.norm(Av)
