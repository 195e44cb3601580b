"""What every result has: a status, and a message that explains it."""

import abc
import dataclasses
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from cgjax._jax.transforms import is_traced, known_true, stop_gradient
from cgjax.core.advice import WIDER
from cgjax.core.status import Status

T = TypeVar("T")
BULKY = {"bulky": True}
"""Metadata for a field of a result that its message does not need."""


def padded(rows: Array, count: Int[Array, "..."]) -> Array:
    """A record whose first axis after those of `count` has so many entries, with NaN after them.

    Results store zeros there and pad when read, since a stored NaN would trip `jax.debug_nans`.
    """
    index = jax.lax.broadcasted_iota(count.dtype, rows.shape, count.ndim)
    with jax.debug_nans(False):
        return jnp.where(
            index < jnp.expand_dims(count, range(count.ndim, rows.ndim)), rows, jnp.nan
        )


def nan_unless(ok: Bool[Array, "*columns"], tree: T) -> T:
    """`tree` with NaN in its floating-point arrays, or in their columns, where `ok` is false.

    It is a product, since a `where` would give the NaN a derivative of zero.
    """

    def spoiled(leaf: Array) -> Array:
        factor = jnp.where(ok, jnp.ones((), leaf.dtype), jnp.nan)
        return leaf * jnp.expand_dims(factor, range(leaf.ndim - factor.ndim))

    return jax.tree.map(lambda leaf: spoiled(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


class Result(eqx.Module):
    """The base of all results. Under `vmap`, each field gains the batch axes."""

    status: Int[Array, "..."]
    _ANSWER: ClassVar[tuple[str, ...]] = ("x",)  # The other fields report on it, and stay finite.

    @property
    def converged(self) -> Bool[Array, "..."]:
        return self.status == Status.CONVERGED

    @abc.abstractmethod
    def _explain(self) -> str:
        """The message of one element of a batch, from the fields that `_summary` keeps."""

    def _advised(self) -> str:
        dtypes = {leaf.dtype for leaf in jax.tree.leaves(self) if leaf.dtype.kind == "f"}
        is_double = dtypes == {np.dtype(np.float64)}
        return self._explain().replace(f" {WIDER}", "") if is_double else self._explain()

    def _nan_unless(self, ok: Bool[Array, "..."]) -> Self:
        if known_true(ok):
            return self
        answer = nan_unless(ok, {name: getattr(self, name) for name in self._ANSWER})
        return dataclasses.replace(self, **answer)

    def _summary(self) -> Self:
        """This result without its vectors, small enough to send to the host."""
        dropped = {f.name: None for f in dataclasses.fields(self) if f.metadata.get("bulky")}
        return stop_gradient(dataclasses.replace(self, **dropped))  # type: ignore[arg-type]

    @property
    def message(self) -> str:
        """What happened, with the numbers, and what to try. Not available inside `jit`."""
        summary = self._summary()
        if is_traced(summary):
            raise TypeError(
                "`.message` needs concrete values. Return the result from the transformed "
                "function and read it there, or use `.status` inside."
            )
        summary = jax.tree.map(np.asarray, summary)
        if summary.status.ndim == 0:
            return summary._advised()
        failed = np.argwhere(~summary.converged)
        if len(failed) == 0:
            return f"All {summary.status.size} converged."
        first = jax.tree.map(lambda leaf: leaf[tuple(failed[0])], summary)
        return (
            f"{len(failed)} of {summary.status.size} failed. "
            f"The first, at index {failed[0].tolist()}: {first._advised()}"
        )

    def __repr__(self) -> str:
        def show(name: str) -> str:
            value = getattr(self, name)
            if isinstance(value, eqx.Module) and type(value).__repr__ is not eqx.Module.__repr__:
                return repr(value)
            if not (eqx.is_array(value) and value.ndim == 0) or is_traced(value):
                return eqx.tree_pformat(value, width=1000)
            return Status(int(value)).name if name == "status" else f"{value.item():.6g}"

        names = (
            f.name for f in dataclasses.fields(self) if f.repr and getattr(self, f.name) is not None
        )
        return f"{type(self).__name__}({', '.join(f'{n}={show(n)}' for n in names)})"
