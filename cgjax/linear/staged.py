"""A checked solve, on its way through `jit`, `vmap` and transposition to the driver."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from cgjax._jax.cache import compiled, holds_user_code, is_eager
from cgjax._jax.placement import placed_like
from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax._jax.transposition import adjoint_of, in_transposable_form, transposable
from cgjax.core import vectors as vec
from cgjax.core.failure import enforce
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Space, Vector
from cgjax.linear.controls import Controls, Settings
from cgjax.linear.driver import derivative
from cgjax.linear.driver.drive import Program, best_program, drive
from cgjax.linear.driver.solution import Solution
from cgjax.linear.driver.system import System
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence
from cgjax.linear.null_space import as_vectors, solve_with_null_space
from cgjax.linear.recycling.deflation import drive_with_memory
from cgjax.linear.recycling.memory import Recycler
from cgjax.operators.coerce import check_matrix
from cgjax.operators.sparse_formats.matrix import Sparse
from cgjax.operators.sparse_formats.ordering import take
from cgjax.operators.tracing import trace, trace_preconditioner, trace_system, trace_user_code


class Request(NamedTuple):
    """The arguments of a solve, checked."""

    A: LinearMap
    M: LinearMap | None
    b: Vector
    x0: Vector | None
    controls: Controls
    null_space: Vector | None = None
    method: Recurrence = recurrence
    memory: Recycler | None = None
    stage: Any = None  # the `program` of `drive`, or None for the whole solve

    @property
    def others(self) -> tuple:
        """What the answer's type depends on, beside A and b."""
        return self.M, self.x0, self.controls, self.null_space, self.memory


def solve_checked(request: Request, columns: bool = False) -> Solution:
    """Solve under the failure policy, for `b` or for each of its `columns`."""
    A, M, b, _, controls, *_ = request
    if holds_user_code((A, M)):
        one = _one_column(b) if columns else b
        A, M, one = trace_user_code(A, M, one, "b", Space(controls.axes), request.others)
        b = _in_dtypes(b, one) if columns else one
    # JAX can only transpose in an abstract b. With a concrete one, a failure can raise at once.
    abstract = is_traced(stop_gradient(b))
    request = request._replace(A=A, M=M, b=b)
    sol = in_stages(
        lambda stage: compiled(solve_staged, request._replace(stage=stage), columns, abstract),
        at_once=request.memory is not None or controls.progress or is_traced(request),
    )
    return sol if abstract else enforce(sol, controls.forward.on_failure)


def in_stages(solve: Callable[[Any], Solution], at_once: bool) -> Solution:
    """`solve(stage)`. Where the attempt runs now, the rescue is compiled only if it is needed."""
    if at_once or not is_eager():
        return solve(None)
    sol = solve(Program.ATTEMPT)
    if np.any(np.asarray(sol.status) == Status.RUNNING):
        return solve(sol._state)
    return dataclasses.replace(sol, _state=None)


def _one_column(B: Vector) -> Vector:
    return jax.tree.map(lambda u: u.sum(-1), B)


def _in_dtypes(b: Vector, model: Vector) -> Vector:
    return jax.tree.map(lambda u, m: u.astype(m.dtype), b, model)


def solve_staged(request: Request, columns: bool, abstract: bool) -> Solution:
    A, M, b, x0, controls, *_ = request
    # Beside the work on a memory, two gathers in each product are nothing.
    if isinstance(A, Sparse) and A.pattern.ordering.order is not None and request.memory is None:
        return _in_own_order(A, request, columns, abstract)
    method = request.method
    by_column = Solution(0, -1, 0, 0, 0, 0, _state=0, _method=method.NAME)  # type: ignore[arg-type]

    def each(fun: Callable, out_axes: Any, in_axes: Any = -1) -> Callable:
        return jax.vmap(fun, in_axes, out_axes) if columns else fun

    @jax.jit  # The adjoint shares this trace, unless its options make another program.
    def solve_one(b: Vector, x0: Any, controls: Controls, memory: Any, state: Any) -> Solution:
        stage = request.stage if state is None else state
        changes = {"controls": controls, "memory": memory, "stage": stage}
        return solve_system(request._replace(b=b, x0=x0, **changes))

    def forward(b: Vector) -> Solution:
        def one(b: Vector, x0: Any, state: Any) -> Solution:
            return solve_one(b, x0, controls, request.memory, state)

        state = None if request.stage is Program.ATTEMPT else request.stage
        return each(one, by_column, (-1, -1, 0))(b, x0, state)

    if not abstract:
        return forward(b)
    traced, one = trace_system(A, _one_column(b) if columns else b, space=Space(controls.axes))
    general = None if method.HERMITIAN else in_transposable_form(traced, one)

    def enforced(b: Vector) -> tuple[Vector, Solution]:
        sol = enforce(forward(b), controls.forward.on_failure)
        return sol.x, dataclasses.replace(sol, x=None)

    def backward(b: Vector) -> Solution:
        options = controls.backward
        plain = Controls(options, options, axes=controls.axes)
        if general is None:
            sol, system = solve_one(b, None, plain, None, None), System(traced, M, b)
            return derivative.diagnose_symmetry(sol, system, options.resolve(b), unverified=True)
        fixed = trace_preconditioner(M, b)
        AH, MH = adjoint_of(general, b), derivative.adjoint_preconditioner(fixed, b)
        return solve_system(Request(AH, MH, b, None, plain, request.null_space, method))

    def adjoint(b: Vector) -> Vector:
        sol = each(backward, by_column)(b)
        return derivative.report(sol, controls.backward.resolve(b), derivative.IN_DERIVATIVE).x

    product = each(traced if general is None else general, -1)
    x, sol = transposable(product, _in_dtypes(b, one), enforced, adjoint, general is None)
    return dataclasses.replace(sol, x=x)


def _in_own_order(A: Sparse, request: Request, columns: bool, abstract: bool) -> Solution:
    """A sparse solve that permutes once on the way in, and once on the way out."""
    _, M, b, x0, _, null_space, *_ = request
    inner, ordering = (permuted := A.permuted()).inner, permuted.ordering
    one = _one_column(b) if columns else b
    check_matrix("A", A, one, "b")
    if M is not None:
        trace("preconditioner", M, one)  # Once it is permuted, a gather would hide a wrong shape.
        M = ordering.of(M)
    if null_space is not None:
        as_vectors(null_space, one)
    c, x0, null_space = jax.tree.map(lambda u: take(u, ordering.order), (b, x0, null_space))
    request = request._replace(A=inner, M=M, b=c, x0=x0, null_space=null_space)
    sol = solve_staged(request, columns, abstract)
    return dataclasses.replace(sol, x=placed_like(take(sol.x, ordering.places), b))


def solve_system(request: Request) -> Solution:
    """A differentiable solve. Only its derivatives apply a failure policy."""
    A, M, b, x0, controls, null_space, method, memory, stage = request
    space = Space(controls.axes)
    A, b = trace_system(A, b, space=space, others=request.others)
    x0 = None if x0 is None else vec.cast_like(x0, b)
    M = trace_preconditioner(M, b)
    if null_space is not None:

        def definite(*system: Any) -> Solution:
            return solve_system(Request(*system, controls, None, method, memory, stage))  # type: ignore[call-arg]

        return solve_with_null_space(definite, A, M, b, x0, null_space, space)
    system, x0, controls, memory = stop_gradient((System(A, M, b), x0, controls, memory))
    settings = controls.forward.resolve(b, space)
    plan = (settings, controls.history_steps, controls.progress)
    if memory is None:
        program = best_program(system, settings) if stage is None else stage
        solution = drive(system, x0, *plan, method, program)
    else:
        solution = drive_with_memory(system, x0, *plan, memory)
    invert = _Invert(M, controls.backward.resolve(b, space), method)
    return dataclasses.replace(solution, x=derivative.attach(solution.x, _Residual(A, b), invert))


class _Residual(eqx.Module):
    A: LinearMap
    b: Vector

    def __call__(self, x: Vector) -> Vector:
        return vec.sub(self.A(x), self.b)


class _Invert(eqx.Module):
    M: LinearMap | None
    settings: Settings
    method: Recurrence = eqx.field(static=True)

    def __call__(self, residual: _Residual, x: Vector, v: Vector) -> Vector:
        return derivative.derivative_solve(residual.A, self.M, v, self.settings, method=self.method)
