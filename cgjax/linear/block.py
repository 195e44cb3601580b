"""Many right-hand sides at once."""

from collections.abc import Hashable
from typing import Any

import jax
from jaxtyping import ArrayLike

from cgjax.core.failure import OnFailure
from cgjax.core.vectors import Space, Vector
from cgjax.linear.controls import Adjoint, Controls, Precision
from cgjax.linear.krylov.methods import Method, as_method
from cgjax.linear.solution import OF_SOLVE, Solution
from cgjax.linear.solve import Request, as_system, solve_checked
from cgjax.operators.coerce import as_operand


def solve_block(
    A: Any,
    B: Vector,
    x0: Vector | None = None,
    *,
    method: Method = "cg",
    restart: int | None = None,
    precision: Precision = "full",
    preconditioner: Any = None,
    null_space: Vector | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    adjoint: Adjoint | None = None,
    history: bool = False,
    progress: bool = False,
    on_failure: OnFailure = "raise",
    axis_name: Hashable = None,
) -> Solution:
    """Solve AX = B for B of shape (n, k), with one matrix-matrix product a step.

    Each column takes its own steps to its own tolerance. `x` has the shape of `B`; the other fields
    have an entry for each.

    Args:
        A: As for `cgjax.solve`. It still maps one vector.
        B: The right-hand sides, as columns.
        x0: First guesses, like `B`.
        method, restart, precision, preconditioner, null_space, rtol, atol: As for `cgjax.solve`.
        max_steps, adjoint, history, progress, on_failure, axis_name: As for `cgjax.solve`.

    Example:
        >>> import cgjax
        >>> sol = cgjax.solve_block([[4, 1], [1, 3]], [[5, 0], [4, 0]])
        >>> print(sol.num_steps, sol.converged)
        [2 0] [ True  True]
    """
    A, M, B, x0 = as_system(A, preconditioner, B, x0, "B")
    shapes = [leaf.shape for leaf in jax.tree.leaves(B)]
    if len({shape[-1:] for shape in shapes}) > 1 or max(map(len, shapes)) < 2:
        raise ValueError(
            f"`B` must have shape (n, k), with the columns on the last axis of every leaf, but "
            f"has {', '.join(map(str, shapes))}. For one vector use `solve`."
        )
    space = Space.named(axis_name)
    n = space.size(B) // jax.core.max_dim(shapes[0][-1], 1)
    krylov = as_method(method, restart, n)
    controls = Controls.checked(
        n, rtol, atol, max_steps, on_failure, adjoint, history, progress, space, precision
    ).accepting((*OF_SOLVE, "adjoint"))
    null_space = None if null_space is None else as_operand("null_space", null_space, A)
    return solve_checked(Request(A, M, B, x0, controls, null_space, krylov), columns=True)
