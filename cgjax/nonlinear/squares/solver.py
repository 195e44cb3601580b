"""`nonlinear_least_squares`: checks the arguments, runs the loop, and attaches the derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from cgjax._jax import shards
from cgjax._jax.cache import compiled
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments, parameters
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.implicit.active_set import on_free, pinned
from cgjax.implicit.bounds import as_box
from cgjax.implicit.box import Box
from cgjax.implicit.minimiser import attach_minimiser, attach_outputs
from cgjax.linear.controls import Adjoint, Controls, default_max_steps
from cgjax.nonlinear.squares import dense, iteration, jacobian, matrix_free, uncertainty
from cgjax.nonlinear.squares.problem import (
    Loss,
    Parameters,
    Squares,
    flatten,
    trace_residual,
    unflatten,
)
from cgjax.nonlinear.squares.result import Fit
from cgjax.operators.tracing import as_preconditioner, trace_preconditioner

_CG_RTOL = 0.01  # Tighter solves are wasted far from the answer, and looser ones restart too often.


def nonlinear_least_squares(
    residual: Callable,
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    loss: Loss = "linear",
    loss_scale: ArrayLike | None = None,
    preconditioner: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    adjoint: Adjoint | None = None,
    on_failure: OnFailure = "raise",
) -> Fit:
    """Minimise ½‖`residual(x, *args)`‖² by Levenberg and Marquardt's method.

    The Jacobian is formed only if it is small. The solution is differentiable in `args`, in the
    bounds and in whatever `residual` closes over.

    Args:
        residual: A smooth function to an array or a pytree of any shape, real or complex.
        x0: The start: an array, a pytree or an Equinox model, in any units.
        args: A tuple of further arguments to the function.
        bounds: As for `cgjax.minimize`.
        loss: "linear" for plain squares; "huber" or "cauchy" to limit the pull of outliers.
        loss_scale: The size of residual at which a robust loss departs from the square. About
            twice the noise's deviation is usual. The default is 1.
        preconditioner: For many parameters: an operator that approximates the inverse of JᵀJ.
        rtol: Stop when an undamped step would change the residual by less than this share of its
            norm, or than rounding. None means 1e-5 in float32 and 1e-10 in float64, and also
            accepts a small gradient where no step lowers the sum.
        atol: Also stop when that change, or the residual itself, has a norm below this.
        max_steps: The step limit. The default is 2,000.
        adjoint: `rtol`, `atol`, `max_steps` and `on_failure` for the solves inside derivatives.
        on_failure: As for `cgjax.solve`.

    Example:
        >>> import jax.numpy as jnp, cgjax
        >>> t, y = jnp.arange(5.0), jnp.array([5.1, 2.9, 1.9, 1.1, 0.7])
        >>> sol = cgjax.nonlinear_least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [1, 1])
        >>> print(f"{sol.x[1]:.2f} ± {sol.standard_errors()[1]:.2f}")
        0.51 ± 0.02
    """
    scale = _checked_scale(loss, loss_scale)
    limit = 2000 if max_steps is None else max_steps
    controls = Controls.for_outer_loop(rtol, atol, limit, on_failure, adjoint)
    x, rest = parameters.split("x0", x0)
    if vec.size(x) == 0:
        raise ValueError("`x0` holds only empty arrays, so there is nothing to fit.")
    box = as_box(bounds, x, "x0")
    traced = trace_residual("residual", residual, x, rest, args)
    x = shards.varying_like(x, traced.output, box)  # Shards with data of their own get their own x.
    if not traced.takes(x):
        traced = trace_residual("residual", residual, x, rest, args)
    shards.check_local("residual", traced, x)
    M = as_preconditioner(preconditioner, x, "x0")
    sol = compiled(_fit, Squares(traced, scale, loss), x, box, M, controls)
    return enforce(dataclasses.replace(sol, x=eqx.combine(sol.x, rest)), on_failure)


def _checked_scale(loss: Any, scale: Any) -> Scalar | None:
    arguments.check_choice("loss", loss, get_args(Loss))
    if loss == "linear":
        if scale is not None:
            raise ValueError("`loss_scale` needs a robust `loss`: 'huber' or 'cauchy'.")
        return None
    scale = arguments.nonnegative("loss_scale", 1.0 if scale is None else scale)
    arguments.check_finite("loss_scale", scale, np.finfo(float).tiny)
    return scale


def _fit(
    squares: Squares, x0: Vector, box: Box | None, M: LinearMap | None, controls: Controls
) -> Fit:
    def flat(v: Vector) -> Parameters:
        whole = jax.tree.map(lambda u, x: jnp.broadcast_to(u, x.shape), v, x0)
        return flatten(whole, squares.dtype)

    M, controls = trace_preconditioner(M, x0, "x0"), stop_gradient(controls)
    flat_M = None if M is None else lambda v: flat(M(unflatten(v, x0)))
    flat_box = None if box is None else stop_gradient(Box(*map(flat, box)))
    constant, start = stop_gradient((squares, flat(x0)))
    limit = arguments.step_limit("max_steps", default_max_steps(len(start)))
    cg = matrix_free.Options(_CG_RTOL, limit, flat_M)
    settings = controls.forward.resolve((x0, squares.residual.output))
    end = iteration.iterate(constant, start, flat_box, cg, settings)

    fixed = jnp.zeros_like(start, bool) if flat_box is None else flat_box.lower == flat_box.upper
    design = uncertainty.design(constant, end.x, fixed) if jacobian.is_dense(squares, cg) else None
    x = unflatten(end.x, x0)
    objective = Closure(lambda x: _objective(squares, x), x)
    outputs = stop_gradient(objective)(x)
    inverse: LinearMap | None = _inverse_curvature(end.scale, design, x) if M is None else M
    active = None
    if box is not None:
        active = stop_gradient(box).active(x, unflatten(end.gradient, x0))
        objective, inverse = pinned(objective, box, active, x), on_free(inverse, active, x)
    x = attach_minimiser(objective, x, inverse, controls.backward.resolve(x))
    value, r = attach_outputs(outputs, objective, x)
    x = x if box is None else box.pin(x, active)
    counts = (end.num_steps, end.num_evals, end.num_cg_steps)
    loss = (constant.loss_scale, squares.loss)
    return Fit(end.status, x, value, r, *counts, end.cosine, active, design, fixed, *loss)


def _objective(squares: Squares, x: Vector) -> tuple[Scalar, Vector]:
    r = squares.residual(x)
    return jnp.sum(squares.shrunk(flatten(r, squares.dtype)) ** 2) / 2, r


def _inverse_curvature(scale: Parameters, design: uncertainty.Design | None, x: Vector) -> Closure:
    """About (JᵀJ)⁻¹, to precondition the solves with the full Hessian in derivatives."""
    weights = 1 / dense.positive(scale if design is None else design.norms)

    def inverse(v: Vector) -> Vector:
        w = weights * flatten(v, weights.dtype)
        if design is not None:
            J = dense.Dense(design.R.T, design.rank_tolerance)
            # The damping keeps it definite where J is singular, and the Hessian may not be.
            damping = jnp.asarray(design.rank_tolerance**0.5, w.dtype)
            w = J.solve(J.factor(jnp.ones_like(w), damping), w, None)[0]
        return unflatten(weights * w, x)

    return Closure(inverse, x)
