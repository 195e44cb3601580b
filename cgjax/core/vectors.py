"""Vector algebra on pytrees, leaf by leaf: nothing here flattens or concatenates."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from cgjax._jax import fusion, shards
from cgjax._jax.placement import placed_like

Vector: TypeAlias = Any
"""A pytree of real or complex arrays."""
LinearMap: TypeAlias = Callable[[Vector], Vector]
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]

# On a CPU, max|x| stores |x| first. Above this size that takes fresh pages: two passes beat it.
_HUGE = 2**22


def precision(x: Vector) -> jnp.finfo:
    """The floating-point limits of the coarsest leaf."""
    return max((jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(x)), key=lambda f: float(f.eps))


def at_most(size: Any, limit: int) -> bool:
    """A symbolic size may be any, so it is not."""
    return isinstance(size, int) and size <= limit


def epsilon(x: Vector) -> float:
    return float(precision(x).eps)


def scalar_dtype(x: Vector) -> np.dtype:
    """The real dtype of inner products: that of the finest leaf, and at least float32."""
    double = any(jnp.finfo(leaf.dtype).bits > 32 for leaf in jax.tree.leaves(x))
    return np.dtype(np.float64 if double else np.float32)


def common_dtype(*values: Any) -> np.dtype:
    """What these promote to by JAX's standard rules, even if the user has asked for strict ones."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*values)


def promoted(*values: Any) -> list[Array]:
    dtype = common_dtype(*values)
    return [jnp.asarray(value, dtype) for value in values]


def _widen(leaf: Array) -> Array:
    return leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf


def _times(a: ArrayLike, b: Array) -> Array:
    return jnp.multiply(*promoted(a, _widen(b)))


def _combined(combine: Callable, parts: Any) -> Array:
    return functools.reduce(combine, promoted(*jax.tree.leaves(parts)))


def _extreme(reduce: Callable, leaf: Array, if_empty: float) -> Array:
    return reduce(leaf, initial=if_empty if leaf.size == 0 else None)


def _headroom(x: Vector) -> int:
    return min(precision(x).maxexp // 16, 8)


def _peak(leaf: Array, sizes: Array) -> Array:
    if at_most(leaf.size, _HUGE) or jnp.iscomplexobj(leaf):
        return _extreme(jnp.max, sizes, 0)
    return jnp.maximum(_extreme(jnp.max, leaf, 0), -_extreme(jnp.min, leaf, 0)).astype(sizes.dtype)


@dataclasses.dataclass(frozen=True)
class Space:
    """Inner products and norms, of vectors that are spread over these axes of a `shard_map`."""

    axes: shards.Axes = ()

    @classmethod
    def named(cls, axis_name: Any) -> "Space":
        return cls(shards.as_axes(axis_name))

    def size(self, x: Vector) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(x)) * shards.count(self.axes)

    def total(self, parts: Any) -> Array:
        """The sum over leaves and shards. A leaf that every shard holds whole counts once."""
        parts = jax.tree.leaves(parts)
        if spread := shards.varying_axes(parts).intersection(self.axes):
            parts = [p / shards.count(spread - shards.varying_axes(p)) for p in parts]
        total = _combined(operator.add, parts)
        return lax.psum(total, self.axes) if self.axes else total

    def dot(self, x: Vector, y: Vector) -> Scalar:
        """Re⟨x, y⟩, which is all that a Hermitian problem needs."""
        # A product and a sum, not vdot: as fast, never rounded down on a TPU, and fine sharded.
        return self.total(jax.tree.map(lambda a, b: jnp.sum(_times(a.conj(), b).real), x, y))

    def inner(self, x: Vector, y: Vector) -> Array:
        """⟨x, y⟩, conjugate in x."""
        return self.total(jax.tree.map(lambda a, b: jnp.sum(_times(a.conj(), b)), x, y))

    def scalar(self, x: Vector, y: Vector, complex_linear: Flag | bool = True) -> Array:
        """⟨x, y⟩ as a coefficient: real, unless the vectors and the operator are complex."""
        if not is_complex(x):
            return self.dot(x, y)
        return real_unless(complex_linear, self.inner(x, y))

    def max_abs(self, x: Vector) -> Scalar:
        """The largest magnitude of an entry. Some backends pass over a NaN: see `all_finite`."""
        peak = _combined(jnp.maximum, jax.tree.map(_peak, x, magnitudes(x)))
        return lax.pmax(lax.stop_gradient(peak), self.axes) if self.axes else peak

    def sum_abs(self, x: Vector) -> Scalar:
        """The 1-norm. On a CPU it is several times quicker than `max_abs`."""
        return self.total(jax.tree.map(jnp.sum, magnitudes(x)))

    def min(self, x: Vector) -> Scalar:
        """The least entry of a real vector."""
        least = _combined(jnp.minimum, jax.tree.map(lambda u: _extreme(jnp.min, u, jnp.inf), x))
        return lax.pmin(lax.stop_gradient(least), self.axes) if self.axes else least

    def all(self, flags: Any) -> Flag:
        every = functools.reduce(operator.and_, (u.all() for u in jax.tree.leaves(flags)))
        return lax.pmin(every.astype(jnp.int32), self.axes) > 0 if self.axes else every

    def all_finite(self, x: Vector) -> Flag:
        return self.all(jax.tree.map(jnp.isfinite, x))

    def unit_scale(self, x: Vector) -> Scalar:
        """A power of two that takes `x` to where its inner products neither over- nor underflow.

        Scaling by it is exact. The largest entry lands near 256 (in float16, near 2), since
        residuals go down from there.
        """
        return reciprocal(self.max_abs(x), shift=_headroom(x))

    def rough_scale(self, x: Vector) -> Scalar:
        """As `unit_scale` and quicker, but the largest entry may land up to n times lower."""
        if any(u.dtype == np.float16 for u in jax.tree.leaves(x)):  # There that would underflow.
            return self.unit_scale(x)
        return reciprocal(self.sum_abs(x), shift=_headroom(x))

    def norm(self, x: Vector) -> Scalar:
        """The 2-norm, right wherever it is representable, even if its square is not."""
        factor = self.rough_scale(x := fusion.sealed(x))
        x = scale(factor, x)
        return jnp.sqrt(self.dot(x, x)) * reciprocal(factor)


WHOLE = Space()
"""For vectors that are not spread over a `shard_map`, which is nearly all of them."""
size, dot, inner, norm, max_abs = WHOLE.size, WHOLE.dot, WHOLE.inner, WHOLE.norm, WHOLE.max_abs
all_finite, unit_scale = WHOLE.all_finite, WHOLE.unit_scale


def real_size(x: Vector) -> int:
    """With a complex entry counted twice."""
    return sum(u.size * (2 if jnp.iscomplexobj(u) else 1) for u in jax.tree.leaves(x))


def is_complex(x: Vector) -> bool:
    """Whether every leaf is, so that `x` can be multiplied by i."""
    return all(map(jnp.iscomplexobj, jax.tree.leaves(x)))


def real_unless(keep: Flag | bool, z: Array) -> Array:
    return jnp.where(keep, z, z.real.astype(z.dtype))


def ratio(top: ArrayLike, bottom: Array, valid: Flag) -> Array:
    """Zero unless `valid`. With the division last, XLA compiles this as one kernel."""
    return jnp.where(valid, top, 0) / jnp.where(valid, bottom, 1)


@functools.partial(jax.jit, static_argnames="shift")
def reciprocal(value: Scalar, shift: int = 0) -> Scalar:
    """2^(shift − ⌊log₂ value⌋), kept a normal number. Of a power of two, the exact reciprocal."""
    # On the exponent's bits: XLA would merge a division with the next one, and overflow.
    info, bits = jnp.finfo(value.dtype), np.dtype(f"int{8 * value.dtype.itemsize}")
    twice_bias = 2 * (info.maxexp - 1)
    exponent = twice_bias + shift - (lax.bitcast_convert_type(value, bits) >> info.nmant)
    exponent = lax.clamp(bits.type(1), exponent, bits.type(twice_bias - 1))
    return lax.bitcast_convert_type(fusion.sealed(exponent) << info.nmant, value.dtype)


def scale(a: ArrayLike, x: Vector) -> Vector:
    return jax.tree.map(lambda u: _times(a, u).astype(u.dtype), x)


def multiply(weights: Vector, x: Vector) -> Vector:
    """Entry by entry, in the dtypes of `x`."""
    return jax.tree.map(scale, weights, x)


def weighted(weights: Vector, x: Vector) -> Vector:
    """Entry by entry, and no narrower than the weights: half precision may lack the range."""
    return jax.tree.map(_times, weights, x)


def axpy(a: ArrayLike, x: Vector, y: Vector) -> Vector:
    """a·x + y, in the dtypes of `y`."""
    return jax.tree.map(lambda u, v: jnp.add(*promoted(_times(a, u), v)).astype(v.dtype), x, y)


def sub(x: Vector, y: Vector) -> Vector:
    return jax.tree.map(jnp.subtract, x, y)


def conj(x: Vector) -> Vector:
    return jax.tree.map(jnp.conj, x)


def magnitudes(x: Vector) -> Vector:
    """The absolute values, all in the dtype of inner products."""
    return jax.tree.map(lambda u: jnp.abs(_widen(u)).astype(scalar_dtype(x)), x)


def zeros_like(x: Vector) -> Vector:
    return jax.tree.map(jnp.zeros_like, x)


def ones_like(x: Vector) -> Vector:
    return jax.tree.map(jnp.ones_like, x)


def where(condition: ArrayLike, x: Any, y: Any) -> Any:
    """One of two pytrees of the same structure."""
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), x, y)


def zeroed(flags: Any, x: Vector) -> Vector:
    """`x` with zeros at the flagged entries."""
    return jax.tree.map(lambda flag, u: jnp.where(flag, 0, u), flags, x)


def cast_like(x: Vector, like: Vector) -> Vector:
    """`x` in the dtypes and the sharding of `like`; a real leaf of `like` takes the real part."""

    def cast(leaf: Array, target: Array) -> Array:
        is_complex = jnp.issubdtype(target.dtype, jnp.complexfloating)
        return placed_like(
            jnp.asarray(leaf if is_complex else jnp.real(leaf), target.dtype), target
        )

    return jax.tree.map(cast, x, like)


def random_like(key: Array, like: Vector) -> Vector:
    """Standard normal entries, in the structure, dtypes and sharding of `like`."""
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(key, len(leaves))
    draws = (jax.random.normal(k, u.shape, u.dtype) for k, u in zip(keys, leaves, strict=True))
    return jax.tree.unflatten(structure, map(placed_like, draws, leaves))


def random_signs(key: Array, like: Vector) -> Vector:
    """Random entries of magnitude 1."""
    return jax.tree.map(lambda u: jnp.where(u == 0, 1, jnp.sign(u)), random_like(key, like))


@jax.jit
def scramble(x: Vector, seed: ArrayLike = 0) -> Vector:
    """`x` times fixed factors that look random: of either sign, and between ½ and 1½ in size.

    With signs alone, the entries of a stencil would often cancel exactly.
    """
    leaves, structure = jax.tree.flatten(x)

    def factors(number: int, leaf: Array) -> Array:
        # A hash of the position: far quicker to compile than a random generator.
        salt = jnp.asarray(seed).astype(np.uint32) * len(leaves) + (number + 1)
        h = lax.iota(np.uint32, leaf.size).reshape(leaf.shape) + salt * np.uint32(0x632BE5AB)
        for odd in (0x9E3779B1, 0x85EBCA77):
            h = (h ^ (h >> 15)) * np.uint32(odd)
        uniform = (h >> 8).astype(np.float32) / 2**23 - 1
        return placed_like(uniform + jnp.where(uniform < 0, -0.5, 0.5), leaf)

    return jax.tree.unflatten(structure, (scale(factors(k, u), u) for k, u in enumerate(leaves)))
