"""`multigrid`: reads a user's stencil, checks it, and builds the hierarchy."""

import dataclasses
import math
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Int

from cgjax._jax import placement, shards
from cgjax._jax.cache import compiled
from cgjax._jax.transforms import depending_on, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import LinearMap, Vector
from cgjax.operators.base import Operator
from cgjax.operators.coerce import as_operator, example_vector
from cgjax.operators.tracing import trace_system
from cgjax.preconditioners.entries import without_derivative
from cgjax.preconditioners.grids import hierarchy, stencil
from cgjax.preconditioners.grids.hierarchy import Hierarchy, Level
from cgjax.preconditioners.grids.layout import Layout, layout_of
from cgjax.preconditioners.grids.stencil import Stencil
from cgjax.preconditioners.grids.torus import Torus


class Multigrid(Operator):
    levels: Hierarchy
    grid: Torus
    layout: Layout

    def __call__(self, v: Vector) -> Vector:
        v, wanted = arguments.as_vector("v", v), self.layout
        leaves, structure = jax.tree.flatten(v)
        if structure != wanted.structure:
            raise ValueError(
                f"This preconditioner was made for vectors like {wanted.structure}, "
                f"not {structure}."
            )
        for u in leaves:
            if wanted.shape not in (u.shape, u.shape[:-1]) or u.shape != leaves[0].shape:
                raise ValueError(
                    f"This preconditioner was made for vectors of shape {wanted.shape}, "
                    f"not {u.shape}."
                )
        return compiled(_apply, without_derivative(self), v)


def _apply(M: Multigrid, v: Vector) -> Vector:
    if jax.tree.leaves(v)[0].shape != M.layout.shape:
        return jax.vmap(_apply, (None, -1), -1)(M, v)
    return M.layout.vector(_cycle(M, M.layout.field(v)))


def _cycle(M: Multigrid, b: Array) -> Array:
    if jnp.iscomplexobj(b):
        real, imaginary = jax.vmap(_cycle, (None, 0))(M, jnp.stack([b.real, b.imag]))
        return jax.lax.complex(real, imaginary)
    dtype, split = M.levels.last.kept.dtype, PartitionSpec(*placement.spec(b))
    x = placement.automatic(hierarchy.cycle, split, M.grid, M.levels, b.astype(dtype))
    return x.astype(vec.common_dtype(b, dtype))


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
            "for the same problem, or use `amg`. If the grid is flattened, keep its shape. If the "
            "last axis holds four components or more, pass them as a pytree. If "
            "identity rows impose boundary values, zero those columns too. "
            "`cgjax.check_operator(A, like)` tests linearity and symmetry."
        )


def multigrid(A: Any, *, like: Vector | None = None, on_failure: OnFailure = "raise") -> Multigrid:
    """A multigrid V-cycle for a stencil on a grid. Its set-up works on traced coefficients.

    It reads the stencil with a few products. The edges may be of any kind, periodic too, and
    cells may be masked. If `A` is singular, pass `null_space=` to the solve.

    Args:
        A: A real symmetric positive definite operator on a grid with one, two or three axes,
            which couples each cell to those next to it, diagonally too.
        like: Any vector that `A` acts on. Only its shape, dtype and sharding matter. A vector
            field is an array whose last axis holds two or three components, or a pytree of
            equal grids.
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
    layout = layout_of(like)
    A, like = trace_system(A, stop_gradient(like), "like", cure=shards.NOT_ACROSS_SHARDS)
    M, reading = compiled(_set_up, stop_gradient(A), like, layout)
    # Through the cycle's arrays, so that the compiler cannot drop the check.
    last = enforce(dataclasses.replace(reading, kept=M.levels.last), on_failure).kept
    return depending_on(dataclasses.replace(M, levels=M.levels._replace(last=last)), A)


def _set_up(A: LinearMap, like: Vector, layout: Layout) -> tuple[Multigrid, Reading]:
    mesh = placement.mesh_of((like, A))
    model = layout.field(like).real.astype(vec.scalar_dtype(like))
    ones = jnp.ones_like(model)
    pieces = placement.pieces(ones, mesh)[1:]
    grid = Torus(layout.grid, pieces if math.prod(pieces) > 1 else ())
    if grid.pieces:  # An automatic mesh infers how to split the probes from this.
        ones = jnp.where(False, model, ones)

    def product(v: Array) -> Array:
        image = layout.field(A(vec.cast_like(layout.vector(v), like)))
        # A complex entry shows as an asymmetry.
        return vec.cast_like(image.real + image.imag if jnp.iscomplexobj(image) else image, ones)

    noise = vec.scramble(ones)
    periodic, image = stencil.survey(product, noise)
    entries = stencil.read(product, ones, grid, periodic)
    own, looped = hierarchy.plan(grid, len(ones), min(math.prod(grid.pieces), max(mesh.size, 1)))

    def finish(entries: Array, periodic: Array, noise: Array, image: Array) -> tuple:
        found = Stencil(grid, grid.with_halo(entries))
        error = jnp.abs(found.times(grid.with_halo(noise)) - image)
        # Far above rounding, and too little to harm a preconditioner.
        allowed = vec.epsilon(like) ** 0.5 * found.row_sizes()
        count = (error > allowed).any(0).sum(dtype=jnp.int32)
        return hierarchy.build(found, periodic, own, looped), count

    split, P = placement.spec(ones)[1:], cast(Any, PartitionSpec)
    level = Level(P(None, None, None, *split), P(None, None, *split), P(None, None, *split), P())
    specs = Hierarchy((level,) * own, *[P()] * 3), P()
    levels, count = placement.automatic(finish, specs, entries, periodic, noise, image)
    status = first_status((count > 0, Status.NOT_A_STENCIL), otherwise=Status.CONVERGED)
    return Multigrid(levels, grid, layout), Reading(status, count, grid.num_cells)
