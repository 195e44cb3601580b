"""Gauss-Newton CG for optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int

from cgjax._jax import loops
from cgjax._jax.cache import compiled
from cgjax._jax.transforms import is_traced
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Scalar, Vector
from cgjax.nonlinear.optimizer import check_not_injected, strongly_typed, unshared
from cgjax.nonlinear.squares import matrix_free
from cgjax.nonlinear.squares.jacobian import linearised
from cgjax.nonlinear.squares.problem import Squares, flatten, trace_residual, unflatten
from cgjax.nonlinear.squares.step import FIRST_DAMPING, rounding_error, step

_CG_RTOL = 0.1  # In training, many rough steps beat a few exact ones.
_OVERFITTED = 2  # The damping's rise after a step that was bad for the next batch.
_REMEASURE = 16  # If J shrinks, its old scale keeps the damping up. Measuring takes 16 products.


class GaussNewtonCGState(NamedTuple):
    """The optimiser's state. Users store it, so its fields must stay as they are."""

    count: Int[Array, ""]  # type: ignore[assignment]
    value: Scalar  # half the sum of squares, after the last update
    status: Int[Array, ""]
    num_cg_steps: Int[Array, ""]  # in the last update
    damping: Scalar  # in units of scale²
    scale: Scalar  # the Jacobian's Frobenius norm, when it was last measured
    previous: Vector  # the parameters before the last update


def gauss_newton_cg(
    *, max_cg_steps: ArrayLike = 25, num_rows: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Damped Gauss-Newton steps for a loss that is a sum of squares. It needs no learning rate.

    Call it as `opt.update(grad, state, params, residual_fn=f)`, where `f(params)` returns the
    residuals. Other keywords go to `f`. The step comes from `f` alone, so put any penalty among the
    residuals. `grad` only says what is frozen: a parameter with a zero there does not move.

    Args:
        max_cg_steps: The limit for each of the two linear solves of an update.
        num_rows: How many rows of the Jacobian precondition them. By default a small Jacobian is
            factored whole, and a large one gives as many rows as cost a few products.

    Example:
        >>> import jax, jax.numpy as jnp, optax, cgjax
        >>> f = lambda w: jnp.array([1 - w[0], 10 * (w[1] - w[0] ** 2)])
        >>> opt, w = cgjax.gauss_newton_cg(), jnp.array([-1.2, 1.0])
        >>> state = opt.init(w)
        >>> for _ in range(20):
        ...     grad = jax.grad(lambda w: jnp.sum(f(w) ** 2) / 2)(w)
        ...     updates, state = opt.update(grad, state, w, residual_fn=f)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(3))
        [1. 1.]
    """
    check_not_injected(num_rows=num_rows)
    count = None if num_rows is None else arguments.static_count("num_rows", num_rows)
    limit = arguments.step_limit("max_cg_steps", max_cg_steps)
    if not is_traced(limit) and limit < 1:
        raise ValueError("`max_cg_steps` must be at least 1, or no update would move.")
    cg = matrix_free.Options(_CG_RTOL, limit, None, count)

    def init(params: Vector) -> GaussNewtonCGState:
        params = strongly_typed(params)
        zero, none = jnp.zeros((), vec.scalar_dtype(params)), jnp.int32(0)
        value, running, damping = zero + jnp.inf, first_status(), zero + FIRST_DAMPING
        return unshared(GaussNewtonCGState(none, value, running, none, damping, zero, params))

    def update(
        updates: Vector,
        state: GaussNewtonCGState,
        params: Vector = None,
        *,
        residual_fn: Callable | None = None,
        **extra_args: Any,
    ) -> tuple[Vector, GaussNewtonCGState]:
        if params is None or residual_fn is None:
            raise TypeError(
                f"gauss_newton_cg is missing `{'params' if params is None else 'residual_fn'}`. "
                "Call it as `opt.update(grad, state, params, residual_fn=f)`."
            )
        count: Any = optax.safe_increment(state.count)
        if vec.size(x := strongly_typed(params)) == 0:  # As in an empty part of a partition.
            return updates, state._replace(count=count)
        arguments.check_like("`updates`", updates := strongly_typed(updates), "`params`", x)
        fun, nothing = lambda x: residual_fn(x, **extra_args), jax.tree.map(lambda _: None, x)
        traced = trace_residual("residual_fn", fun, x, nothing, ())
        if getattr(traced.output, "shape", None) == () and vec.size(x) > 1:
            raise TypeError(
                "`residual_fn` must return the residuals, but returned one number. If that is the "
                "loss, return what it squares; if it is the only residual, give it the shape (1,)."
            )
        return compiled(_update, Squares(traced), cg, x, updates, state._replace(count=count))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _update(
    squares: Squares,
    cg: matrix_free.Options,
    params: Vector,
    updates: Vector,
    state: GaussNewtonCGState,
) -> tuple[Vector, GaussNewtonCGState]:
    given = (params, state.previous, vec.cast_like(updates, params))
    x, previous, g = (flatten(v, squares.dtype) for v in given)
    at = linearised(squares, x, cg, state.count)
    size = vec.norm(at.r)
    scale, damping = state.scale.astype(x.dtype), state.damping.astype(x.dtype)
    # One scale for all: a network's weights have one unit, and a small column is no reason to move.
    at_floor = damping < 2 * at.J.least_damping
    due = (scale == 0) | (at_floor & (state.count % _REMEASURE == 0))
    scale = jnp.where(due, loops.if_any(due, lambda: vec.norm(at.J.column_norms()), scale), scale)
    noise = rounding_error(x, size, scale / len(x) ** 0.5, squares.eps)
    # A step always suits its own batch. Whether it was too bold shows on the next.
    before, distance = squares(previous), scale * vec.norm(x - previous)
    felt = vec.ratio(vec.norm(at.r - before), distance, distance > 0) ** 2
    overfitted = vec.norm(before) + noise < size
    damping = jnp.where(overfitted, _OVERFITTED * jnp.maximum(damping, felt), damping)
    scales = jnp.full_like(x, jnp.where(scale > 0, scale, 1))
    new = step(squares, at, scales, damping, previous, g == 0, noise)
    finite = vec.all_finite((size, scale, new.change))
    status = first_status((~finite, Status.NON_FINITE), (~new.gained, Status.STAGNATED))
    numbers = (
        jnp.sum(new.r**2) / 2,
        jnp.where(finite, new.damping, damping),
        jnp.where(jnp.isfinite(scale), scale, 0),
    )
    value, damping, scale = (u.astype(state.value.dtype) for u in numbers)
    change = unflatten(jnp.where(finite, new.x - x, 0), params)
    return change, GaussNewtonCGState(
        state.count, value, status, new.num_cg_steps, damping, scale, params
    )
