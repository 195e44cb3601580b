"""Operators that number the unknowns their own way, and solves that stay in that numbering."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Inexact, Int

from cgjax._jax.placement import gathered
from cgjax.core.arguments import as_array
from cgjax.core.vectors import LinearMap
from cgjax.operators.base import Operator

Indices = Int[Array, " n"] | None
"""None leaves every entry where it is."""


def take(v: Array, indices: Indices) -> Array:
    if indices is None:
        return v
    return gathered(v).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def inverted(order: np.ndarray) -> np.ndarray:
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    return places


def as_indices(indices: np.ndarray) -> Indices:
    moved = np.any(indices[1:] < indices[:-1])
    return jax.device_put(indices.astype(np.int32, copy=False)) if moved else None


class Ordering(NamedTuple):
    """`take(v, order)` is in the new numbering, and `take` of that with `places` is `v` again."""

    order: Indices = None
    places: Indices = None

    def of(self, operator: LinearMap) -> LinearMap:
        """`operator`, for vectors in the new numbering."""
        if hasattr(operator, "_renumbered"):
            return operator._renumbered(self)
        return Permuted(operator, Ordering(self.places, self.order))


class Permuted(Operator):
    """An operator that works in another numbering than its callers."""

    inner: LinearMap
    ordering: Ordering

    def __call__(self, v: Inexact[Array, "n ..."]) -> Inexact[Array, "m ..."]:
        order, places = self.ordering
        v = as_array("v", v)
        if order is not None and v.shape[:1] != order.shape:
            n = len(order)
            raise ValueError(f"`v` must have shape ({n},) or ({n}, k), not {v.shape}.")
        return take(self.inner(take(v, order)), places)

    def _renumbered(self, new: Ordering) -> "Permuted":
        # If the two numberings are alike, these gathers read memory in order.
        order, places = self.ordering
        return Permuted(self.inner, Ordering(_then(new.places, order), _then(places, new.order)))


def _then(first: Indices, second: Indices) -> Indices:
    return second if first is None else take(first, second)
