"""`solve`: from the user's arguments to `refinement.py`, and from there to the result."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from cgjax._jax.cache import compiled, holds_user_code
from cgjax._jax.placement import placed_like
from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax._jax.transposition import adjoint_of, transposable
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.vectors import LinearMap, Space, Vector
from cgjax.linear import equilibration
from cgjax.linear.controls import Adjoint, Controls, Precision  # Pickles look for `Controls` here.
from cgjax.linear.derivative import Inverse, attach
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence
from cgjax.linear.krylov.methods import Method, as_method
from cgjax.linear.null_space import NullSpace, as_vectors
from cgjax.linear.problem import System
from cgjax.linear.recycling.deflation import refine_with_memory
from cgjax.linear.recycling.memory import Recycler, check_memory
from cgjax.linear.refinement import refine
from cgjax.linear.solution import OF_SOLVE, Solution
from cgjax.operators.coerce import as_operand, as_operator, check_matrix
from cgjax.operators.sparse_formats.matrix import Sparse
from cgjax.operators.sparse_formats.ordering import take
from cgjax.operators.tracing import trace, trace_preconditioner, trace_system, trace_user_code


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
        rtol: The relative tolerance. None means 1e-5 in float32 and 1e-10 in float64. It also
            evens out uneven rows, goes on while x may be over 0.1% off, and accepts an answer that
            is as good as rounding allows.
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
    diagonal: Array | None = None  # of a sparse matrix, once A no longer shows its entries

    @property
    def others(self) -> tuple:
        """What the answer's type depends on, beside A and b."""
        return self.M, self.x0, self.controls, self.null_space, self.memory


def solve_checked(request: Request, columns: bool = False) -> Solution:
    """Find the compiled program, and solve under the failure policy: for `b`, or its `columns`."""
    A, M, b, _, controls, *_ = request
    if holds_user_code((A, M)):
        one = _one_column(b) if columns else b
        A, M, one = trace_user_code(A, M, one, "b", Space(controls.axes), request.others)
        b = jax.tree.map(lambda u, model: u.astype(model.dtype), b, one) if columns else one
    # JAX can only transpose in an abstract b. With a concrete one, a failure can raise at once.
    abstract = is_traced(stop_gradient(b))
    sol = compiled(_solve, request._replace(A=A, M=M, b=b), columns, abstract)
    return sol if abstract else enforce(sol, controls.forward.on_failure)


def _one_column(B: Vector) -> Vector:
    return jax.tree.map(lambda u: u.sum(-1), B)


def _solve(request: Request, columns: bool, abstract: bool) -> Solution:
    A, M, b, x0, _, null_space, method, memory, _ = request
    # A sparse solve permutes once on the way in, and once on the way out. Beside the work on a
    # memory, though, two gathers in each product are nothing.
    if isinstance(A, Sparse) and A.pattern.ordering.order is not None and memory is None:
        inner, ordering = (permuted := A.permuted()).inner, permuted.ordering
        one = _one_column(b) if columns else b
        check_matrix("A", A, one, "b")  # Once they are permuted, a gather would hide a wrong shape.
        if M is not None:
            trace("preconditioner", M, one)
            M = ordering.of(M)
        if null_space is not None:
            as_vectors(null_space, one)
        vectors = {"b": b, "x0": x0, "null_space": null_space, "diagonal": _diagonal(request)}
        vectors = jax.tree.map(lambda u: take(u, ordering.order), vectors)
        sol = _solve(request._replace(A=inner, M=M, **vectors), columns, abstract)
        return dataclasses.replace(sol, x=placed_like(take(sol.x, ordering.places), b))

    def solve_one(b: Vector, x0: Vector | None) -> Solution:
        return solve_system(request._replace(b=b, x0=x0), abstract)

    if not columns:
        return solve_one(b, x0)
    by_column = Solution(0, -1, 0, 0, 0, 0, 0, _method=method.NAME)  # type: ignore[arg-type]
    return jax.vmap(solve_one, -1, by_column)(b, x0)


def _diagonal(request: Request) -> Array | None:
    """That of a sparse positive definite matrix, whose rows then need no probes."""
    if isinstance(A := request.A, Sparse) and request.method.DEFINITE:
        return stop_gradient(A).diagonal()
    return request.diagonal


def solve_system(request: Request, abstract: bool = False) -> Solution:
    """A differentiable solve. If `abstract`, it applies its failure policy and transposes."""
    A, M, b, x0, controls, null_space, method, memory, _ = request
    space = Space(controls.axes)
    A, b = trace_system(A, b, space=space, others=request.others)
    x0 = None if x0 is None else vec.cast_like(x0, b)
    x0, controls, memory, like = stop_gradient((x0, controls, memory, vec.zeros_like(b)))
    settings, M, rows, null = (
        controls.forward.resolve(b, space),
        trace_preconditioner(M, b),
        None,
        None,
    )
    if (diagonal := _diagonal(request)) is not None:
        rows = equilibration.from_diagonal(stop_gradient(A), diagonal, like, space)
    if null_space is not None:
        if rows is None:  # Those of A itself, since the null space's shift would hide small ones.
            rows = equilibration.from_products(stop_gradient(A), like, method.HERMITIAN, space)
        rows = rows._replace(singular=jnp.zeros_like(rows.uneven))  # The answer is projected.
        null = NullSpace(A, null_space, rows, like, space)
        A = trace("A", null.regular, like)
        M = None if M is None else trace_preconditioner(null.preconditioner(M), like)
    inverse = Inverse(M, controls.backward.resolve(b, space), rows, method)

    def project(v: Vector) -> Vector:
        return v if null is None or v is None else null.project(v)

    def forward(b: Vector) -> Solution:
        fixed, guess = stop_gradient((System(A, M, c := project(b), rows), project(x0)))
        if memory is None:
            sol = refine(fixed, guess, settings, method, controls.history_steps, controls.progress)
        else:
            options = (controls.history_steps, controls.progress, memory)
            sol = refine_with_memory(fixed, guess, settings, *options)
        sol = dataclasses.replace(sol, x=attach(sol.x, _Residual(A, c), _Invert(inverse)))
        return sol if null is None else null.judged(sol, b, settings.rtol)

    if not abstract:
        return forward(b)
    general = None if method.HERMITIAN else inverse.transposable(A, like)

    def enforced(b: Vector) -> tuple[Vector, Solution]:
        sol = enforce(forward(b), settings.on_failure)
        return sol.x, dataclasses.replace(sol, x=None)

    def adjoint(b: Vector) -> Vector:
        AH = None if general is None else adjoint_of(general, like)
        return project(inverse.adjoint(A, AH, project(b)))

    x, sol = transposable(A if general is None else general, b, enforced, adjoint, general is None)
    return dataclasses.replace(sol, x=x)


class _Residual(eqx.Module):
    A: LinearMap
    b: Vector

    def __call__(self, x: Vector) -> Vector:
        return vec.sub(self.A(x), self.b)


class _Invert(eqx.Module):
    inverse: Inverse

    def __call__(self, residual: _Residual, x: Vector, v: Vector) -> Vector:
        return self.inverse(residual.A, v)
