"""`init` and `step`, for people who drive the loop themselves."""

from collections.abc import Hashable
from typing import Any

from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Space, Vector
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.recurrence import State
from cgjax.linear.solve import as_system
from cgjax.operators.coerce import as_operator
from cgjax.operators.tracing import compiled_system


def init(
    A: Any,
    b: Vector,
    x0: Vector | None = None,
    *,
    preconditioner: Any = None,
    axis_name: Hashable = None,
) -> State:
    """The state before CG's first step.

    The state has `x`, `num_steps`, `status` and `residual_norm`. That norm is the recurrence's, so
    to be sure of an answer, pass it to `solve` as `x0`: a good one takes no steps.

    Args:
        A, b, x0, preconditioner, axis_name: As for `cgjax.solve`.

    Example:
        >>> import cgjax
        >>> A, b = [[4, 1], [1, 3]], [5, 4]
        >>> state = cgjax.init(A, b)
        >>> while state.residual_norm > 1e-4 and state.status == cgjax.Status.RUNNING:
        ...     state = cgjax.step(A, state)
        >>> print(state.x.round(4))
        [1. 1.]
    """
    (A, M, b, x0), space = as_system(A, preconditioner, b, x0), Space.named(axis_name)
    return compiled_system(_init, A, M, b, x0, space, space=space)


def step(A: Any, state: State, *, preconditioner: Any = None) -> State:
    """One CG step, with one product.

    Args:
        A, preconditioner: Those that `init` was given.
        state: From `init`, or from the last step.
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from `cgjax.init`, but is a {type(state).__name__}.")
    if (preconditioner is None) != (state.z is None):
        raise ValueError("Pass the same `preconditioner` to `init` and to every `step`.")

    def typed(name: str, operator: Any) -> LinearMap:
        operator = as_operator(name, operator)
        return lambda v: vec.cast_like(operator(v), v)

    # Not compiled here: tracing a function for each step would cost more than the step.
    M = None if preconditioner is None else typed("preconditioner", preconditioner)
    return recurrence.step(typed("A", A), M, state)


def _init(A: LinearMap, M: LinearMap | None, b: Vector, x0: Vector | None, space: Space) -> State:
    x = vec.zeros_like(b) if x0 is None else vec.cast_like(x0, b)
    r = b if x0 is None else vec.sub(b, A(x))
    return recurrence.init(M, x, r, space)
