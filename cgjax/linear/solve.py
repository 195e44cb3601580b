"""`solve`: checks the arguments, then joins the driver, the derivative rule and the policy."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike

from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.cache import compiled, is_foreign
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.linearity import transposable
from cgjax.core.placement import placed_like
from cgjax.core.staging import constant, is_traced
from cgjax.core.vectors import WHOLE, LinearMap, Space, Vector
from cgjax.linear.engine import derivative
from cgjax.linear.engine.driver import drive
from cgjax.linear.engine.solution import Solution
from cgjax.linear.engine.system import Settings, System
from cgjax.linear.null_space import as_vectors, solve_with_null_space
from cgjax.linear.settings import Adjoint, Options, adjoint_options, default_max_steps
from cgjax.operators.coerce import (
    as_operand,
    as_operator,
    check_matrix,
    trace,
    trace_foreign,
    trace_system,
)
from cgjax.operators.ordering import take
from cgjax.operators.sparse_matrix import Sparse


def solve(
    A: Any,
    b: Vector,
    x0: Vector | None = None,
    *,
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
    """Solve Ax = b for a Hermitian positive definite A by conjugate gradients.

    Converged means that the true residual meets ‖b − Ax‖ ≤ max(rtol·‖b‖, atol). The answer is
    differentiable, in both modes and to any order, in `b` and in whatever `A` holds.

    Args:
        A: A function of a vector, a square array, a sparse matrix, or an object with `.mv`.
        b: An array, or any pytree of arrays that `A` maps to one like it.
        x0: A first guess. The default is zero.
        preconditioner: An operator that approximates A⁻¹, in any form that `A` may take.
        null_space: A vector like `b` that `A` maps to zero, or several on an extra last axis.
            Their part of `b` is dropped, and `x` is orthogonal to them.
        rtol: The relative tolerance. None means 1e-5 in float32 and 1e-10 in float64, and also
            accepts an answer that is as good as rounding allows, but none that is close only in
            some huge rows.
        atol: The absolute tolerance.
        max_steps: The step limit. The default is 10n, and at least 1,000.
        adjoint: `rtol`, `atol`, `max_steps` and `on_failure` for the solves inside derivatives.
        history: Whether to record residuals and coefficients in `.history`.
        progress: Whether to show a progress bar.
        on_failure: "raise", "warn" or "ignore".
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
    controls = check_controls(
        space.size(b), rtol, atol, max_steps, adjoint, history, progress, on_failure, space
    )
    return solve_checked(A, M, b, x0, controls, null_space)


class Controls(eqx.Module):
    forward: Options
    backward: Options
    history_steps: int | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    axes: tuple = eqx.field(static=True)  # of the `Space`; posteriors store this class


def check_controls(
    n: int,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    adjoint: Any,
    history: Any,
    progress: Any,
    on_failure: Any,
    space: Space = WHOLE,
) -> Controls:
    arguments.check_flag("history", history)
    arguments.check_flag("progress", progress)
    return Controls(
        Options(rtol, atol, max_steps, on_failure),
        adjoint_options(adjoint, on_failure, rtol, max_steps),
        history_room(history, max_steps, default_max_steps(n)),
        progress,
        space.axes,
    )


def history_room(history: bool, max_steps: Any, default: int) -> int | None:
    """The number of steps that a history must hold, or None if none is kept."""
    if not history:
        return None
    return default if max_steps is None else arguments.static_count("max_steps", max_steps)


def as_system(A: Any, M: Any, b: Any, x0: Any, b_name: str = "b") -> tuple:
    """The user's arguments as operators and vectors."""
    A = as_operator("A", A)
    M = None if M is None else as_operator("preconditioner", M)
    b = as_operand(b_name, b, A)
    if x0 is not None:
        x0 = as_operand("x0", x0, A)
        arguments.check_like("`x0`", x0, f"`{b_name}`", b)
    return A, M, b, x0


def solve_checked(
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    x0: Vector | None,
    controls: Controls,
    null_space: Vector | None,
    columns: bool = False,
) -> Solution:
    """Solve under the failure policy, for `b` or for each of its `columns`."""
    if is_foreign((A, M)):
        one, others = _one_column(b) if columns else b, (x0, controls, null_space)
        A, M, one = trace_foreign(A, M, one, "b", Space(controls.axes), others)
        b = _in_dtypes(b, one) if columns else one
    # JAX can only transpose in an abstract b. With a concrete one, a failure can raise at once.
    abstract = is_traced(constant(b))
    sol = compiled(solve_staged, A, M, b, x0, controls, null_space, columns, abstract)
    return sol if abstract else enforce(sol, controls.forward.on_failure)


def _one_column(B: Vector) -> Vector:
    return jax.tree.map(lambda u: u.sum(-1), B)


def _in_dtypes(b: Vector, model: Vector) -> Vector:
    return jax.tree.map(lambda u, m: u.astype(m.dtype), b, model)


_BY_COLUMN = Solution(0, -1, 0, 0, 0, 0)  # type: ignore[arg-type]


def solve_staged(
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    x0: Vector | None,
    controls: Controls,
    null_space: Vector | None,
    columns: bool,
    abstract: bool,
) -> Solution:
    if isinstance(A, Sparse) and A.pattern.ordering.order is not None:
        return _in_own_order(A, M, b, x0, controls, null_space, columns, abstract)

    def each(fun: Callable, out_axes: Any) -> Callable:
        return jax.vmap(fun, -1, out_axes) if columns else fun

    @jax.jit  # The adjoint shares this trace, unless its options make another program.
    def solve_one(b: Vector, x0: Vector | None, controls: Controls) -> Solution:
        return solve_system(A, M, b, x0, controls, null_space)

    def forward(b: Vector) -> Solution:
        return each(lambda b, x0: solve_one(b, x0, controls), _BY_COLUMN)(b, x0)

    def enforced(b: Vector) -> tuple[Vector, Solution]:
        sol = enforce(forward(b), controls.forward.on_failure)
        return sol.x, dataclasses.replace(sol, x=None)

    def backward(b: Vector) -> Solution:
        options = controls.backward
        sol = solve_one(b, None, Controls(options, options, None, False, controls.axes))
        settings = options.resolve(b)
        return derivative.diagnose_symmetry(sol, System(A, M, b), settings, unverified=True)

    def adjoint(b: Vector) -> Vector:
        sol = each(backward, _BY_COLUMN)(b)
        return derivative.report(sol, controls.backward.resolve(b), derivative.IN_DERIVATIVE).x

    if not abstract:
        return forward(b)
    A, one = trace_system(A, _one_column(b) if columns else b, space=Space(controls.axes))
    b = _in_dtypes(b, one)
    x, sol = transposable(each(A, -1), b, enforced, adjoint)
    return dataclasses.replace(sol, x=x)


def _in_own_order(
    A: Sparse,
    M: LinearMap | None,
    b: Vector,
    x0: Vector | None,
    controls: Controls,
    null_space: Vector | None,
    columns: bool,
    abstract: bool,
) -> Solution:
    """A sparse solve that permutes once on the way in, and once on the way out."""
    inner, ordering = (permuted := A.permuted()).inner, permuted.ordering
    one = _one_column(b) if columns else b
    check_matrix("A", A, one, "b")
    if M is not None:
        trace("preconditioner", M, one)  # Once it is permuted, a gather would hide a wrong shape.
        M = ordering.of(M)
    if null_space is not None:
        as_vectors(null_space, one)
    c, x0, null_space = jax.tree.map(lambda u: take(u, ordering.order), (b, x0, null_space))
    sol = solve_staged(inner, M, c, x0, controls, null_space, columns, abstract)
    return dataclasses.replace(sol, x=placed_like(take(sol.x, ordering.places), b))


def solve_system(
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    x0: Vector | None,
    controls: Controls,
    null_space: Vector | None = None,
) -> Solution:
    """A differentiable solve. Only its derivatives apply a failure policy."""
    space = Space(controls.axes)
    A, b = trace_system(A, b, space=space, others=(M, x0, controls, null_space))
    x0 = None if x0 is None else vec.cast_like(x0, b)
    M = None if M is None else constant(trace("preconditioner", M, b))
    if null_space is not None:
        definite = functools.partial(solve_system, controls=controls)
        return solve_with_null_space(definite, A, M, b, x0, null_space, space)
    system, x0, controls = constant((System(A, M, b), x0, controls))
    settings = controls.forward.resolve(b, space)
    solution = drive(system, x0, settings, controls.history_steps, controls.progress)
    invert = _Invert(M, controls.backward.resolve(b, space))
    return dataclasses.replace(solution, x=derivative.attach(solution.x, _Residual(A, b), invert))


class _Residual(eqx.Module):
    A: LinearMap
    b: Vector

    def __call__(self, x: Vector) -> Vector:
        return vec.sub(self.A(x), self.b)


class _Invert(eqx.Module):
    M: LinearMap | None
    settings: Settings

    def __call__(self, residual: _Residual, x: Vector, v: Vector) -> Vector:
        return derivative.derivative_solve(residual.A, self.M, v, self.settings)
