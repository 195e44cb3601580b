"""`multigrid`: reads a user's stencil, checks it, and builds the hierarchy."""

import dataclasses
import math
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike, Inexact, Int

from cgjax._jax import placement, shards
from cgjax._jax.cache import compiled
from cgjax._jax.transforms import depending_on, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import LinearMap
from cgjax.operators.base import Operator
from cgjax.operators.coerce import as_operator, example_vector
from cgjax.operators.tracing import trace_system
from cgjax.preconditioners.entries import without_derivative
from cgjax.preconditioners.grids import hierarchy, stencil
from cgjax.preconditioners.grids.hierarchy import Hierarchy, Level
from cgjax.preconditioners.grids.stencil import Stencil
from cgjax.preconditioners.grids.torus import Torus


class Multigrid(Operator):
    levels: Hierarchy
    grid: Torus
    shape: tuple[int, ...] = eqx.field(static=True)  # of the vectors, with their axes of size 1

    def __call__(self, v: Inexact[ArrayLike, "..."]) -> Inexact[Array, "..."]:
        v = arguments.as_array("v", v)
        if self.shape not in (v.shape, v.shape[:-1]):
            raise ValueError(
                f"This preconditioner was made for vectors of shape {self.shape}, not {v.shape}."
            )
        return compiled(_apply, without_derivative(self), v)


def _apply(M: Multigrid, v: Array) -> Array:
    if v.shape != M.shape:
        return jax.vmap(_apply, (None, -1), -1)(M, v)
    if jnp.iscomplexobj(v):
        real, imaginary = jax.vmap(_apply, (None, 0))(M, jnp.stack([v.real, v.imag]))
        return jax.lax.complex(real, imaginary)
    dtype = M.levels.inverse.dtype
    b = v.astype(dtype).reshape(M.grid.shape)
    x = placement.automatic(hierarchy.cycle, PartitionSpec(*placement.spec(b)), M.grid, M.levels, b)
    return x.reshape(v.shape).astype(vec.common_dtype(v, dtype))


class Reading(Result):
    """Whether the stencil that was read gives the operator's product."""

    num_wrong: Int[Array, "..."]
    num_cells: int = eqx.field(static=True)
    kept: Any = eqx.field(default=None, metadata=BULKY)
    _ANSWER = ("kept",)

    def _explain(self) -> str:
        if self.converged:
            return "The stencil gives the operator's product."
        return (
            "`multigrid` needs an `A` that is linear, real and symmetric, and couples each cell "
            f"only to those next to it. This one is not, at {self.num_wrong} of {self.num_cells} "
            "cells. If it reaches further, build the preconditioner from a second-order stencil "
            "for the same problem, or use `amg`. If the grid is flattened, keep its shape. If "
            "identity rows impose boundary values, zero those columns too. "
            "`cgjax.check_operator(A, like)` tests linearity and symmetry."
        )


def multigrid(
    A: Any, *, like: ArrayLike | None = None, on_failure: OnFailure = "raise"
) -> Multigrid:
    """A multigrid V-cycle for a stencil on a grid. Its set-up works on traced coefficients.

    It reads the stencil with a few products. The edges may be of any kind, periodic too, and
    cells may be masked. If `A` is singular, pass `null_space=` to the solve.

    Args:
        A: A real symmetric positive definite operator on an array with one, two or three axes,
            which couples each cell to those next to it, diagonally too.
        like: Any array that `A` acts on. Only its shape, dtype and sharding matter.
        on_failure: As for `cgjax.solve`. It applies if one more product shows that `A` is no such
            operator. The cycle may then be a poor preconditioner, or an indefinite one.

    Example:
        >>> import jax.numpy as jnp, cgjax
        >>> def A(u):
        ...     p = jnp.pad(u, 1)
        ...     return 4 * u - p[:-2, 1:-1] - p[2:, 1:-1] - p[1:-1, :-2] - p[1:-1, 2:]
        >>> b = jnp.ones((50, 50))
        >>> M = cgjax.preconditioners.multigrid(A, like=b)
        >>> print(cgjax.solve(A, b, preconditioner=M, rtol=1e-3).num_steps < 8)
        True
    """
    check_policy(on_failure)
    A = as_operator("A", A)
    like = example_vector("like", like, A)
    if not eqx.is_array(like) or like.size == 0 or sum(n > 1 for n in like.shape) > 3:
        raise ValueError(
            f"`like` must be one array with one, two or three axes, not {eqx.tree_pformat(like)}. "
            "For a batch of grids use `jax.vmap`, and for several fields a `multigrid` for each."
        )
    A, like = trace_system(A, stop_gradient(like), "like", cure=shards.NOT_ACROSS_SHARDS)
    M, reading = compiled(_set_up, stop_gradient(A), like)
    # Through the cycle's arrays, so that the compiler cannot drop the check.
    inverse = enforce(dataclasses.replace(reading, kept=M.levels.inverse), on_failure).kept
    return depending_on(dataclasses.replace(M, levels=M.levels._replace(inverse=inverse)), A)


def _set_up(A: LinearMap, like: Array) -> tuple[Multigrid, Reading]:
    mesh, shape = placement.mesh_of((like, A)), [n for n in like.shape if n > 1] or [1]
    ones = jnp.ones_like(like, vec.scalar_dtype(like)).reshape(shape)
    grid = Torus(ones.shape, placement.pieces(ones, mesh))
    if grid.pieces:  # An automatic mesh infers how to split the probes from this.
        ones = jnp.where(False, like.real.astype(ones.dtype).reshape(shape), ones)

    def product(v: Array) -> Array:
        image = A(v.astype(like.dtype).reshape(like.shape)).reshape(shape)
        # A complex entry shows as an asymmetry.
        return vec.cast_like(image.real + image.imag if jnp.iscomplexobj(image) else image, ones)

    noise = vec.scramble(ones)
    periodic, image = stencil.survey(product, noise)
    entries = stencil.read(product, ones, grid, periodic)
    own, looped = hierarchy.plan(grid, min(math.prod(grid.pieces), max(mesh.size, 1)))

    def finish(entries: Array, periodic: Array, noise: Array, image: Array) -> tuple:
        found = Stencil(grid, grid.with_halo(entries))
        error = jnp.abs(found.times(grid.with_halo(noise)) - image)
        # Far above rounding, and too little to harm a preconditioner.
        wrong = error > vec.epsilon(like) ** 0.5 * sum(found.row_sizes())
        return hierarchy.build(found, periodic, own, looped), wrong.sum(dtype=jnp.int32)

    split, P = placement.spec(ones), cast(Any, PartitionSpec)
    level = Level(P(None, *split), P(*split), P(None, *split))
    specs = Hierarchy((level,) * own, Level(P(), P(), P()), P()), P()
    levels, count = placement.automatic(finish, specs, entries, periodic, noise, image)
    status = first_status((count > 0, Status.NOT_A_STENCIL), otherwise=Status.CONVERGED)
    return Multigrid(levels, grid, like.shape), Reading(status, count, grid.num_cells)
