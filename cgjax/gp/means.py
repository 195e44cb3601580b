"""The posterior mean: row by row, or by one FFT where the new points share a grid's lattice."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cgjax._jax import loops
from cgjax._jax.placement import gathered
from cgjax._jax.transforms import is_traced
from cgjax.gp.data import mean_at
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.lattice import Grid, Lattice, on_host, pays
from cgjax.operators.kernel_matrices.points import Inputs, pairwise
from cgjax.operators.kernel_matrices.toeplitz import Convolution

_BATCH = 256  # new points at a time
_ENTRIES = 2**23  # and no more of the kernel's entries than this


class Nodes(eqx.Module):
    """The old and the new points on one lattice, whose first node is `corner` of the old one."""

    old: Int[Array, "n d"]
    new: Int[Array, "m d"]
    corner: Int[Array, "1 d"]
    lattice: Lattice = eqx.field(static=True)


def shared_lattice(grid: Grid, X_new: Any) -> Nodes | None:
    """None if an FFT cannot serve or would not pay. Traced points may want their derivatives."""
    if is_traced(X_new):
        return None
    if (cells := grid.lattice.locate(on_host("X_new", X_new))) is None:
        return None
    corner = np.minimum(cells.min(axis=0, keepdims=True), 0)
    shape = tuple((np.maximum(cells.max(axis=0) + 1, grid.lattice.shape) - corner[0]).tolist())
    if not pays(shape, len(cells) * len(grid)):
        return None
    new, corner = cells.astype(np.int32), corner.astype(np.int32)
    return Nodes(grid.cells, new, corner, grid.lattice._replace(shape=shape))  # type: ignore[arg-type]


def posterior_mean(
    kernel: Callable, mean: Any, X: Inputs, weights: Array, X_new: Inputs, nodes: Nodes | None
) -> Float[Array, " m"]:
    prior = mean_at(mean, X_new)
    if nodes is not None:
        convolution = Convolution(kernel, nodes.lattice, weights.dtype)
        return prior + convolution(weights, nodes.old - nodes.corner, nodes.new - nodes.corner)
    kernel = offsets.kernel_on(kernel, X_new)
    X, X_new = offsets.joined(offsets.alike(gathered(X), X_new)), offsets.joined(X_new)

    @jax.checkpoint
    def at(Z: Array) -> Array:
        return matmul(pairwise(kernel, Z, X), weights)

    return prior + loops.in_batches(at, X_new, max(min(_BATCH, _ENTRIES // len(X)), 1))
