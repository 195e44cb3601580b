"""`fixed_point` and `root`: they check the arguments, run a loop, and attach the derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from cgjax._jax.cache import compiled
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments, parameters
from cgjax.core.buckets import Buckets
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.vectors import LinearMap, Vector
from cgjax.implicit.jacobian import InvertJacobian
from cgjax.implicit.optimality import Rule
from cgjax.implicit.roots import StepResidual
from cgjax.linear.controls import Adjoint, Controls
from cgjax.linear.derivative import attach
from cgjax.nonlinear.equations import newton_krylov, safeguard
from cgjax.nonlinear.equations.result import Root
from cgjax.operators.tracing import as_preconditioner, trace_preconditioner


def fixed_point(
    step: Callable,
    x0: Any,
    args: Any = (),
    *,
    memory: int = 10,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    adjoint: Adjoint | None = None,
    on_failure: OnFailure = "raise",
) -> Root:
    """Find x = `step(x, *args)` by iteration with Anderson acceleration.

    Converged means ‖step(x) − x‖ ≤ max(rtol·‖x‖, atol). The fixed point is differentiable in `args`
    and in whatever `step` closes over.

    Args:
        step: A function from `x0` to a pytree like it.
        x0: The start: an array, a pytree or an Equinox model, real or complex.
        args: A tuple of further arguments to the function.
        memory: How many past steps are combined. Each stores two vectors. 0 is plain iteration.
        rtol: The relative tolerance. None means 1e-5 in float32 and 1e-10 in float64, and also
            waits for entries that are far smaller than the others.
        atol: The absolute tolerance.
        max_steps: The step limit. The default is 10,000.
        adjoint: `rtol`, `atol`, `max_steps` and `on_failure` for the solves inside derivatives.
        on_failure: As for `cgjax.solve`.

    Example:
        >>> import jax.numpy as jnp, cgjax
        >>> print(f"{cgjax.fixed_point(jnp.cos, 1.0).x:.4f}")
        0.7391
    """
    memory = arguments.static_count("memory", memory)
    limit = 10_000 if max_steps is None else max_steps
    controls = Controls.for_outer_loop(rtol, atol, limit, on_failure, adjoint)
    controls = controls.accepting(("rtol", "max_steps", "adjoint"))
    x, rest = parameters.split("x0", x0)
    traced, x = parameters.trace_equation("step", step, x, rest, args, controls)
    return _reported(compiled(_fixed_point, traced, x, controls, memory), rest, on_failure)


def root(
    residual: Callable,
    x0: Any,
    args: Any = (),
    *,
    preconditioner: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    adjoint: Adjoint | None = None,
    on_failure: OnFailure = "raise",
) -> Root:
    """Find `residual(x, *args)` = 0 by Newton's method, with no matrix for the Jacobian.

    Converged means ‖residual(x)‖ ≤ max(rtol·‖residual(x0)‖, atol). The root is differentiable in
    `args` and in whatever `residual` closes over.

    Args:
        residual: A smooth function from `x0` to a pytree like it.
        x0, args: As for `cgjax.fixed_point`.
        preconditioner: An operator that approximates the inverse of the Jacobian, or its negative.
        rtol: The relative tolerance. None means 1e-5 in float32 and 1e-10 in float64, waits until
            x has settled too, and also accepts an answer that is as good as rounding allows.
        atol: The absolute tolerance.
        max_steps: The limit on Newton steps. The default is 1,000.
        adjoint, on_failure: As for `cgjax.fixed_point`.

    Example:
        >>> import jax, cgjax
        >>> cube_root = lambda a: cgjax.root(lambda x: x**3 - a, 1.0).x
        >>> print(f"{cube_root(8.0):.4f} {12 * jax.grad(cube_root)(8.0):.4f}")
        2.0000 1.0000
    """
    limit = 1000 if max_steps is None else max_steps
    controls = Controls.for_outer_loop(rtol, atol, limit, on_failure, adjoint)
    x, rest = parameters.split("x0", x0)
    others = (preconditioner, controls)
    traced, x = parameters.trace_equation("residual", residual, x, rest, args, others)
    M = as_preconditioner(preconditioner, x, "x0")
    return _reported(compiled(_root, traced, x, controls, M), rest, on_failure)


def _reported(sol: Root, rest: Any, on_failure: OnFailure) -> Root:
    return enforce(dataclasses.replace(sol, x=eqx.combine(sol.x, rest)), on_failure)


def _fixed_point(step: Closure, x0: Vector, controls: Controls, memory: int) -> Root:
    buckets, (fixed, x0, controls) = Buckets(x0, flat=True), stop_gradient((step, x0, controls))
    settings = controls.forward.resolve(x0)
    sol = safeguard.iterate(buckets.of(fixed), buckets.join(x0), settings, memory)
    return _differentiable(buckets.split(sol), StepResidual(step), None, controls)


def _root(residual: Closure, x0: Vector, controls: Controls, M: LinearMap | None) -> Root:
    buckets, (fixed, x0, controls) = Buckets(x0), stop_gradient((residual, x0, controls))
    settings, M = controls.forward.resolve(x0), trace_preconditioner(M, x0, "x0")
    sol = newton_krylov.iterate(buckets.of(fixed), buckets.join(x0), settings, buckets.of(M))
    return _differentiable(buckets.split(sol), residual, M, controls)


def _differentiable(sol: Root, residual: Callable, M: LinearMap | None, controls: Controls) -> Root:
    invert = InvertJacobian(Rule(M, None, controls.backward.resolve(sol.x)), False, None)
    return dataclasses.replace(sol, x=attach(sol.x, residual, invert))
