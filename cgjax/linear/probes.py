"""What a few products with scrambled vectors tell about an operator."""

import jax.numpy as jnp

from cgjax._jax import fusion, loops
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.vectors import WHOLE, Flag, LinearMap, Scalar, Space, Vector

_ROUNDING_IN_A = 256  # In ε: room for rounding inside A, and far below a fault that upsets CG.


def differ(u: Vector, v: Vector, limit: Scalar) -> Flag:
    """Whether two products differ by more than rounding, and than this share of their size."""
    share = jnp.maximum(_ROUNDING_IN_A * vec.epsilon(u), limit)
    return vec.norm(vec.sub(u, v)) > share * vec.norm(u)


def is_asymmetric(A: LinearMap, like: Vector, limit: Scalar | float, space: Space = WHOLE) -> Flag:
    """Whether ⟨u, Av⟩ and ⟨Au, v⟩ differ by more than rounding, and than this share of a term."""
    buckets = Buckets(like)
    A, like = fusion.outlined(buckets.of(A)), buckets.join(like)
    u, v = (vec.scramble(vec.ones_like(like), seed) for seed in (0, 1))
    Au, Av = A(u), A(v)
    # Against a random u, ⟨u, w⟩ is about ‖w‖, so the test does not loosen with n.
    gap = jnp.abs(space.inner(u, Av) - space.inner(Au, v))
    return gap > jnp.maximum(_ROUNDING_IN_A * vec.epsilon(like), limit) * space.norm(Av)


def scale_once(first: Flag, gain: Scalar, image: Vector, space: Space) -> Scalar:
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
