"""The base of our operators, and the dense one."""

import abc
import functools
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from cgjax._jax import placement
from cgjax._jax.transforms import stop_gradient
from cgjax.core.arguments import as_array
from cgjax.core.vectors import Scalar, Vector, dot, promoted, random_like


def matmul(a: Array, b: Array) -> Array:
    """In full precision: GPUs and TPUs would otherwise round float32 inputs."""
    if placement.is_split(a) and placement.is_split(b):
        # An explicit mesh has to be told which to keep split: the one with more entries.
        a, b = (a, placement.gathered(b)) if a.size >= b.size else (placement.gathered(a), b)
    return jnp.matmul(*promoted(a, b), precision="highest")


def total(terms: Iterable[Array]) -> Array:
    """An unrolled sum. In a long one, `lax` is several times quicker to trace than `+` and `*`."""
    return functools.reduce(jax.lax.add, terms)


def on_diagonal(indices: Int[Array, " m"], diagonal: Array) -> Inexact[Array, "m n"]:
    """These rows of a diagonal matrix."""
    columns = jnp.arange(len(diagonal), dtype=indices.dtype)
    return jnp.where(indices[:, None] == columns[None], diagonal[None], 0)


class Operator(eqx.Module):
    """A linear map that passes through `jit` as an argument. Apply it as `op(v)` or `op @ v`."""

    @abc.abstractmethod
    def __call__(self, v: Vector) -> Vector: ...

    def __matmul__(self, v: Vector) -> Vector:
        return self(v)


class Matrix(Operator):
    """An operator with entries. It multiplies an array of shape (n,) or (n, k)."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    def triplets(self) -> tuple[Array, Array, Array]:
        """Rows, columns and values. Duplicates add up, and indices out of range mean nothing."""
        rows, columns = jnp.indices(self.shape).reshape(2, -1)
        return rows, columns, self.rows(jnp.arange(self.shape[0])).reshape(-1)

    def diagonal(self) -> Inexact[Array, " n"]:
        rows, columns, values = self.triplets()
        return jax.ops.segment_sum(jnp.where(rows == columns, values, 0), rows, min(self.shape))

    def rows(self, indices: Int[Array, " m"]) -> Inexact[Array, "m n"]:
        """Some rows of a Hermitian matrix."""
        units = jax.nn.one_hot(indices, self.shape[0], dtype=self.diagonal().dtype)
        return jax.vmap(self)(units).conj()


class Dense(Matrix):
    entries: Inexact[Array, "m n"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    def __call__(self, v: Inexact[Array, "n ..."]) -> Inexact[Array, "m ..."]:
        return matmul(self.entries, as_array("v", v))

    def diagonal(self) -> Inexact[Array, " n"]:
        index = jnp.arange(min(self.shape))
        return placement.take(self.entries, (index, index))

    def rows(self, indices: Int[Array, " m"]) -> Inexact[Array, "m n"]:
        return placement.take(self.entries, indices)


class Whitener(Operator):
    """A preconditioner that applies P⁻¹ for a P = FFᴴ, and knows F⁻¹ and the determinant."""

    def __call__(self, v: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
        v = as_array("v", v)
        return jax.vmap(self._inverse, 1, 1)(v) if v.ndim == 2 else self._inverse(v)

    def _inverse(self, v: Array) -> Array:
        return self._whiten(self._whiten(v, False), True)

    @abc.abstractmethod
    def logdet(self) -> Scalar:
        """log det P."""

    @abc.abstractmethod
    def _whiten(self, v: Array, adjoint: bool) -> Array:
        """F⁻¹v, or F⁻ᴴv."""

    @abc.abstractmethod
    def _energy(self, z: Array) -> Scalar:
        """Any function with the derivative wᴴ dP w, where w = F⁻ᴴz."""


class Factored(Whitener):
    """One that can multiply by P too."""

    d: Float[Array, " n"]  # P, less any part of low rank

    def sample(self, key: PRNGKeyArray) -> Inexact[Array, " n"]:
        """A draw from N(0, P)."""
        return self._forward(self._whiten(random_like(key, self._forward(self.d)), True))

    def _energy(self, z: Array) -> Scalar:
        w = stop_gradient(self)._whiten(z, True)
        return dot(w, self._forward(w))

    @abc.abstractmethod
    def _forward(self, v: Array) -> Array:
        """Pv."""
