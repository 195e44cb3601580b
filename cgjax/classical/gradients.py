"""Conjugate gradients: conjugate directions, made from the gradients as they come."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from cgjax.classical.conjugacy import Rows, conjugated
from cgjax.classical.path import Move, Path, check_quadratic, exact_move, follow
from cgjax.classical.quadratic import Point, Quadratic
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure
from cgjax.linear.krylov import recurrence
from cgjax.operators.base import Dense, matmul


def conjugate_gradient(
    f: Quadratic,
    x0: ArrayLike | None = None,
    *,
    full: bool = False,
    rtol: ArrayLike | None = None,
    max_steps: int = 1000,
    history: bool = True,
    on_failure: OnFailure = "raise",
) -> Path:
    """CG, by the recurrence of `cgjax.solve`, with its iterates and directions on view.

    In exact arithmetic each gradient needs conjugating against the last direction only. With
    `full` it is conjugated against all of them, which keeps termination in n steps under rounding
    and costs O(nk) memory for k steps.

    Args:
        f, x0, rtol, max_steps, history, on_failure: As for `steepest_descent`.
        full: Whether to conjugate against every earlier direction.

    Example:
        >>> from cgjax import classical
        >>> f = classical.Quadratic([[1, -0.5], [-0.5, 1]], [0, 0])
        >>> print(classical.conjugate_gradient(f, [8, 3]).num_steps)
        2
    """
    check_quadratic(f)
    arguments.check_flag("full", full)
    if full:
        room = min(arguments.static_count("max_steps", max_steps), len(f.b))
        blank = jnp.zeros((max(room, 1), len(f.b)), f.b.dtype)
        return follow(_against_all, f, x0, (blank, blank), max_steps, rtol, history, on_failure)
    x = jnp.zeros_like(f.b) if x0 is None else f._point("x0", x0)
    state = recurrence.init(None, x, -f.gradient(x))
    return follow(_by_recurrence, f, x, state, max_steps, rtol, history, on_failure)


def _by_recurrence(f: Quadratic, k: Array, g: Point, state: Any) -> Move:
    state = recurrence.step(Dense(f.A), None, state)
    # The compiler shares this product with the one in the step.
    Ad = matmul(f.A, state.p) / state.unit
    return Move(state.p / state.unit, Ad, state.alpha.astype(g.dtype), state)


def _against_all(f: Quadratic, k: Array, g: Point, memory: tuple[Rows, Rows]) -> Move:
    slot = k % len(memory[0])
    # After n directions there are no more, so any further round starts afresh.
    directions, duals = (jnp.where(slot == 0, 0, rows) for rows in memory)
    d, Ad, alpha, _ = exact_move(f, g, conjugated(-g, directions, duals))
    unit = vec.unit_scale(d)
    dual = jnp.where(d.any(), Ad / vec.dot(unit * d, Ad), 0)
    return Move(d, Ad, alpha, (directions.at[slot].set(unit * d), duals.at[slot].set(dual)))
