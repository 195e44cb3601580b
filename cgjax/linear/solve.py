"""`solve`, and the checks on its arguments."""

from collections.abc import Hashable
from typing import Any

from jaxtyping import ArrayLike

from cgjax.core import arguments
from cgjax.core.failure import OnFailure
from cgjax.core.vectors import Space, Vector
from cgjax.linear.controls import Adjoint, Controls, Precision
from cgjax.linear.driver.solution import OF_SOLVE, Solution
from cgjax.linear.krylov.methods import Method, as_method
from cgjax.linear.recycling.memory import Recycler, check_memory
from cgjax.linear.staged import Request, solve_checked
from cgjax.operators.coerce import as_operand, as_operator


def solve(
    A: Any,
    b: Vector,
    x0: Vector | None = None,
    *,
    method: Method = "cg",
    restart: int | None = None,
    precision: Precision = "full",
    preconditioner: Any = None,
    null_space: Vector | None = None,
    recycle: Recycler | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    adjoint: Adjoint | None = None,
    history: bool = False,
    progress: bool = False,
    on_failure: OnFailure = "raise",
    axis_name: Hashable = None,
) -> Solution:
    """Solve Ax = b: by conjugate gradients for a Hermitian positive definite A, or by `method`.

    Converged means that the true residual meets ‖b − Ax‖ ≤ max(rtol·‖b‖, atol). The answer is
    differentiable, in both modes and to any order, in `b` and in whatever `A` holds.

    Args:
        A: A function of a vector, a square array, a sparse matrix, or an object with `.mv`.
        b: An array, or any pytree of arrays that `A` maps to one like it.
        x0: A first guess. The default is zero.
        method: "cg"; "minres" for a Hermitian A of any signs; "bicgstab" or "gmres" for any A.
        restart: How many steps GMRES takes before it restarts. It stores a vector for each, or two
            with a preconditioner. The default is 30, or n if that is at most 64.
        precision: With "mixed", a float64 solve takes its steps in float32, which is quicker on a
            long one. The answer is as accurate as with "full".
        preconditioner: An operator that approximates A⁻¹, in any form that `A` may take. It must
            be Hermitian positive definite, except for BiCGStab and GMRES.
        null_space: A vector like `b` that `A` maps to zero, or several on an extra last axis.
            Their part of `b` is dropped, and `x` is orthogonal to them.
        recycle: A `recycler`, or the `.recycle` of the last solution in a slowly changing sequence.
        rtol: The relative tolerance. None means 1e-5 in float32 and 1e-10 in float64, and also
            accepts an answer that is as good as rounding allows, but none that is close only in
            some huge rows.
        atol: The absolute tolerance.
        max_steps: The step limit. The default is 10n, and at least 1,000.
        adjoint: `rtol`, `atol`, `max_steps` and `on_failure` for the solves inside derivatives.
        history: Whether to record residuals and coefficients in `.history`.
        progress: Whether to show a progress bar.
        on_failure: "raise", "warn", "ignore", or "nan", which makes a failed answer and its
            derivatives NaN. The last two need no host callback.
        axis_name: Inside `shard_map`, the mesh axis, or tuple of them, that one system is spread
            over. With None, each shard solves its own.

    Example:
        >>> import cgjax
        >>> sol = cgjax.solve([[4, 1], [1, 3]], [5, 4])
        >>> print(sol.x.round(4), sol.num_steps, sol.converged)
        [1. 1.] 2 True
    """
    A, M, b, x0 = as_system(A, preconditioner, b, x0)
    null_space = None if null_space is None else as_operand("null_space", null_space, A)
    space = Space.named(axis_name)
    krylov = as_method(method, restart, space.size(b))
    if recycle is not None:
        check_memory(recycle, b, "b", method)
        if precision == "mixed":
            raise ValueError('`recycle` needs `precision="full"`. Leave out one of the two.')
    controls = Controls.checked(
        space.size(b),
        rtol,
        atol,
        max_steps,
        on_failure,
        adjoint,
        history,
        progress,
        space,
        precision,
    ).accepting((*OF_SOLVE, "adjoint"))
    return solve_checked(Request(A, M, b, x0, controls, null_space, krylov, recycle))


def as_system(A: Any, M: Any, b: Any, x0: Any, b_name: str = "b") -> tuple:
    """The user's arguments as operators and vectors."""
    A = as_operator("A", A)
    M = None if M is None else as_operator("preconditioner", M)
    b = as_operand(b_name, b, A)
    if x0 is not None:
        x0 = as_operand("x0", x0, A)
        arguments.check_like("`x0`", x0, f"`{b_name}`", b)
    return A, M, b, x0
