"""Methods that forget their earlier steps.

J. R. Shewchuk, An introduction to the conjugate gradient method without the agonizing pain (1994).
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from cgjax.classical.path import Move, Path, check_quadratic, exact_move, follow
from cgjax.classical.quadratic import Point, Quadratic
from cgjax.core import arguments
from cgjax.core.failure import OnFailure
from cgjax.core.vectors import Scalar
from cgjax.operators.base import matmul


def gradient_descent(
    f: Quadratic,
    x0: ArrayLike | None = None,
    *,
    rate: ArrayLike = 1.0,
    backtrack: bool = False,
    ftol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int = 1000,
    history: bool = True,
    on_failure: OnFailure = "raise",
) -> Path:
    """x ← x − rate·g.

    Args:
        f, x0, rtol, max_steps, history, on_failure: As for `steepest_descent`.
        rate: The step's length, as a multiple of the gradient g.
        backtrack: Whether each step halves the rate until Armijo's condition holds.
        ftol: If given, also stop once a step lowers f by no more than this.
    """
    check_quadratic(f)
    arguments.check_flag("backtrack", backtrack)
    rate = jnp.asarray(arguments.nonnegative("rate", rate), f.b.dtype)
    choose = _backtracking if backtrack else _fixed
    return follow(choose, f, x0, rate, max_steps, rtol, history, on_failure, ftol)


def _fixed(f: Quadratic, k: Array, g: Point, rate: Scalar) -> Move:
    return Move(-g, -matmul(f.A, g), rate, rate)


def _backtracking(f: Quadratic, k: Array, g: Point, rate: Scalar) -> Move:
    # On a quadratic, f falls by at least c·α‖g‖² just when α ≤ 2(1 − c)·α_exact. Here c = ¼.
    move = exact_move(f, g, -g, rate)
    alpha = lax.while_loop(
        lambda a: (a > 1.5 * move.alpha) & (move.alpha > 0), lambda a: a / 2, rate
    )
    return move._replace(alpha=alpha)


def steepest_descent(
    f: Quadratic,
    x0: ArrayLike | None = None,
    *,
    rtol: ArrayLike | None = None,
    max_steps: int = 1000,
    history: bool = True,
    on_failure: OnFailure = "raise",
) -> Path:
    """The exact step along −g, with one product a step.

    Args:
        f: A `Quadratic`.
        x0: The start. The default is zero.
        rtol: Stop when the gradient is this share of ‖b‖ or of the first gradient, whichever is
            larger. The default is 1e-5 in float32 and 1e-10 in float64.
        max_steps: The step limit.
        history: Whether to keep `.iterates` and `.directions`.
        on_failure: As for `cgjax.solve`.
    """
    check_quadratic(f)
    return follow(_steepest, f, x0, None, max_steps, rtol, history, on_failure)


def _steepest(f: Quadratic, k: Array, g: Point, _: Any) -> Move:
    return exact_move(f, g, -g)


def coordinate_descent(
    f: Quadratic,
    x0: ArrayLike | None = None,
    *,
    rtol: ArrayLike | None = None,
    max_steps: int = 1000,
    history: bool = True,
    on_failure: OnFailure = "raise",
) -> Path:
    """The exact step along each axis in turn. n steps make one sweep of Gauss-Seidel.

    Args:
        f, x0, rtol, max_steps, history, on_failure: As for `steepest_descent`.
    """
    check_quadratic(f)
    return follow(_along_axis, f, x0, None, max_steps, rtol, history, on_failure)


def _along_axis(f: Quadratic, k: Array, g: Point, _: Any) -> Move:
    i = k % len(g)
    return Move(jnp.zeros_like(g).at[i].set(1), f.A[i], -g[i] / f.A[i, i])
