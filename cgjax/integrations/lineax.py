"""CG, MINRES and BiCGStab as lineax solvers, and so for optimistix and diffrax too."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import ArrayLike

from cgjax._jax.lifting import ComparableClosure
from cgjax._jax.transposition import conjugated, in_transposable_form
from cgjax.core import vectors as vec
from cgjax.core.arguments import check_like
from cgjax.core.imports import import_extra
from cgjax.core.status import Severity, Status, milder_than
from cgjax.core.vectors import LinearMap, Vector
from cgjax.linear.controls import Controls, Settings
from cgjax.linear.derivative import adjoint_preconditioner
from cgjax.linear.krylov.methods import METHODS, Method
from cgjax.linear.solve import Request, as_system, solve_system
from cgjax.operators.coerce import as_operator
from cgjax.operators.tracing import trace

if TYPE_CHECKING:
    import lineax
else:
    lineax = import_extra("lineax", "lineax")

__all__ = ["CG", "MINRES", "BiCGStab"]

# Any other status is a breakdown. lineax turns `singular` into `nonfinite_input` if b is at fault.
_RESULTS = {
    Status.CONVERGED: lineax.RESULTS.successful,
    Status.MAX_STEPS: lineax.RESULTS.max_steps_reached,
    Status.STAGNATED: lineax.RESULTS.stagnation,
    Status.SINGULAR: lineax.RESULTS.singular,
    Status.NON_FINITE: lineax.RESULTS.singular,
}


class _State(eqx.Module):
    """diffrax needs it to keep its structure when the Jacobian is found again."""

    A: ComparableClosure
    AT: ComparableClosure | None  # where JAX cannot find it
    symmetric: bool = eqx.field(static=True)
    negated: bool = eqx.field(static=True)


class _Krylov(lineax.AbstractLinearSolver):
    rtol: ArrayLike | None = None
    atol: ArrayLike = 0.0
    max_steps: ArrayLike | None = eqx.field(default=None, kw_only=True)
    _METHOD: ClassVar[Method]

    def __check_init__(self) -> None:
        Settings.checked(self.rtol, self.atol, self.max_steps, "ignore")

    def init(self, operator: lineax.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        like = operator.in_structure()
        check_like("The operator's output", operator.out_structure(), "its input", like)
        negated = self._METHOD == "cg" and lineax.is_negative_semidefinite(operator)
        operator = lineax.linearise(-operator if negated else operator)
        A, symmetric = ComparableClosure(operator.mv, like), lineax.is_symmetric(operator)
        return _State(A, None if symmetric else _own_transpose(operator, A), symmetric, negated)

    def compute(
        self, state: _State, vector: Vector, options: dict[str, Any]
    ) -> tuple[Vector, lineax.RESULTS, dict[str, Any]]:
        b = vec.scale(-1, vector) if state.negated else vector
        limits = (self.rtol, self.atol, self.max_steps)
        controls = Controls.checked(vec.size(b), *limits, "ignore")
        A, M, b, x0 = as_system(state.A, options.get("preconditioner"), b, options.get("y0"))
        sol = solve_system(Request(A, M, b, x0, controls, method=METHODS[self._METHOD]))
        result = lineax.RESULTS.breakdown
        for status, theirs in _RESULTS.items():
            result = lineax.RESULTS.where(sol.status == status, theirs, result)
        if self.rtol is not None and self.max_steps is not None:
            # With no tolerance, lineax's solvers are asked only to take their steps.
            taken = (self.rtol == 0) & (self.atol == 0) & milder_than(Severity.BROKEN, sol.status)
            result = lineax.RESULTS.where(taken, lineax.RESULTS.successful, result)
        stats = {name: getattr(sol, name) for name in ("status", "num_steps", "residual_norm")}
        return sol.x, result, stats | {"max_steps": self.max_steps}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict]:
        like, hermitian = _zeros(state.A), METHODS[self._METHOD].HERMITIAN
        if not state.symmetric:
            state = dataclasses.replace(state, A=state.AT or _transpose(state.A), AT=state.A)

        def transposed(M: Any) -> LinearMap:
            return conjugated(M if hermitian else adjoint_preconditioner(M, like) or M)

        return state, _changed(options, transposed, like)

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict]:
        like = _zeros(state.A)
        AT = state.AT and ComparableClosure(conjugated(state.AT), like)
        state = dataclasses.replace(state, A=ComparableClosure(conjugated(state.A), like), AT=AT)
        return state, _changed(options, conjugated, like)

    def assume_full_rank(self) -> bool:
        return True


def _zeros(A: ComparableClosure) -> Vector:
    return vec.zeros_like(A.inputs[0])


def _transpose(A: ComparableClosure) -> ComparableClosure:
    if (form := in_transposable_form(A, like := _zeros(A))) is None:
        raise TypeError(
            "Reverse mode needs the operator's transpose, which JAX cannot find through a "
            "`while_loop` or a callback. If it is symmetric, tag it `lineax.symmetric_tag`."
        )
    return ComparableClosure(lambda v: jax.linear_transpose(form, like)(v)[0], like)


def _own_transpose(
    operator: lineax.AbstractLinearOperator, A: ComparableClosure
) -> ComparableClosure | None:
    """That of a user's class of operator, whose product JAX cannot transpose."""
    if in_transposable_form(A, like := _zeros(A)) is not None:
        return None
    try:
        return ComparableClosure(operator.transpose().mv, like)
    except Exception:  # It asked JAX too. Only reverse mode will miss it.
        return None


def _changed(options: dict[str, Any], change: Callable, like: Vector) -> dict[str, Any]:
    """The options for a related system, for which `y0` is no guess."""
    if (M := options.get("preconditioner")) is None:
        return {}
    M = trace("preconditioner", as_operator("preconditioner", M), like)
    return {"preconditioner": ComparableClosure(change(M), like)}


class CG(_Krylov):
    """Conjugate gradients, for a Hermitian positive definite operator. It needs no tag.

    An operator that is tagged `lineax.negative_semidefinite_tag` is negated first. `options` may
    hold a `"preconditioner"`, which is a lineax operator or one of ours, and a first guess `"y0"`.
    The solution's `stats` hold `num_steps`, `max_steps`, the true `residual_norm` and our `status`.

    Args:
        rtol: As for `cgjax.solve`.
        atol: The absolute tolerance. lineax applies it to the solves inside derivatives too.
        max_steps: The step limit. The default is 10n, and at least 1,000. With both tolerances
            zero, taking so many steps is a success, as in lineax.

    Example:
        >>> import jax.numpy as jnp, lineax, cgjax
        >>> A = lineax.MatrixLinearOperator(jnp.array([[4.0, 1.0], [1.0, 3.0]]))
        >>> sol = lineax.linear_solve(A, jnp.array([5.0, 4.0]), cgjax.integrations.lineax.CG())
        >>> print(sol.value.round(4))
        [1. 1.]
    """

    _METHOD = "cg"


class MINRES(_Krylov):
    """MINRES, for a Hermitian operator of any signs. It is used as `CG` is.

    Args:
        rtol, atol, max_steps: As for `CG`.
    """

    _METHOD = "minres"


class BiCGStab(_Krylov):
    """BiCGStab, for any square operator, with any preconditioner. It is used as `CG` is.

    Args:
        rtol, atol: As for `CG`.
        max_steps: As for `CG`. A step has two products.
    """

    _METHOD = "bicgstab"
