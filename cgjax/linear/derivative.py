"""The derivative rule: differentiate the equation, never the loop."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax import loops
from cgjax._jax.transposition import (
    adjoint_of,
    can_transpose,
    in_transposable_form,
    linear_solve,
)
from cgjax.core import vectors as vec
from cgjax.core.advice import followable
from cgjax.core.failure import enforce
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.equilibration import Rows
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence
from cgjax.linear.probes import is_asymmetric
from cgjax.linear.problem import System
from cgjax.linear.refinement import by_method, refine
from cgjax.linear.solution import Solution

_ROUGHLY_SOLVED = 1 / 32  # With a residual under this share of ‖b‖, a derivative is still of use.
IN_DERIVATIVE = ("The solve for a derivative failed.", "Its settings are `{adjoint}=`.")


def attach(x: Vector, residual: Callable, invert: Callable) -> Vector:
    """Give `x`, a root of `residual`, the derivative that the implicit function theorem states.

    `invert(residual, x, v)` must apply the inverse of the Jacobian at `x` to `v`, linearly and
    differentiably. Both callables must be pytrees that hold every traced value they use.
    """
    return _attach(jax.lax.stop_gradient(x), residual, invert)


@eqx.filter_custom_jvp
def _attach(x: Vector, residual: Callable, invert: Callable) -> Vector:
    return x


@_attach.def_jvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    _, residual, invert = primals
    x = _attach(*primals)  # Not primals[0]: higher orders need this rule again.
    if not jax.tree.leaves(tangents[1]):
        return x, vec.zeros_like(x)
    _, change = eqx.filter_jvp(lambda f: f(x), (residual,), (tangents[1],))
    rhs = jax.tree.map(lambda leaf, c: jnp.zeros_like(leaf) if c is None else -c, x, change)
    return x, invert(residual, x, rhs)


class Inverse(eqx.Module):
    """How the solves inside a derivative apply A⁻¹ and A⁻ᴴ. None of it has a derivative itself."""

    M: LinearMap | None
    settings: Settings
    rows: Rows | None = None
    method: Recurrence = eqx.field(static=True, default=recurrence)
    corrections: Callable = eqx.field(static=True, default=by_method)
    context: tuple[str, ...] = eqx.field(static=True, default=IN_DERIVATIVE)
    hermitian: bool = eqx.field(static=True, default=False)  # by construction, so it needs no check

    def __call__(self, A: LinearMap, b: Vector) -> Vector:
        """A⁻¹b, as an operation that JAX can transpose and differentiate."""
        form = self.transposable(A, b)
        A = A if form is None else form

        def adjoint(true_product: LinearMap, rhs: Vector) -> Vector:
            AH = None if form is None else lambda v: vec.conj(true_product(v))
            return self.adjoint(A, AH, vec.conj(rhs))

        # JAX transposes without conjugating. Under that pairing v ↦ conj(Av) has the transpose
        # v ↦ conj(Aᴴv). With that, second derivatives also hold along changes that break symmetry.
        return linear_solve(
            lambda v: vec.conj(A(v)),
            vec.conj(b),
            lambda _, rhs: self._solve(System(A, self.M, vec.conj(rhs), self.rows)),
            adjoint,
            symmetric=form is None,
        )

    def transposable(self, A: LinearMap, like: Vector) -> LinearMap | None:
        if self.method.HERMITIAN:
            return A if can_transpose(A, like) else None
        return in_transposable_form(A, like)

    def adjoint(self, A: LinearMap, AH: LinearMap | None, b: Vector) -> Vector:
        """A⁻ᴴb. A method for Hermitian operators steps with A, but is judged by Aᴴ.

        Where that is not known, A stands in for it, and must prove Hermitian.
        """
        system = System(A, self.M, b, self.rows)
        if AH is None or self.hermitian:
            return self._solve(system, unverified=True)
        if self.method.HERMITIAN:

            def residual(x: Vector, c: Array) -> tuple[Vector, None]:
                return vec.sub(vec.scale(c, b), AH(x)), None

            return self._solve(system._replace(residual=residual))
        rows = None if self.rows is None else self.rows.transposed
        return self._solve(System(AH, adjoint_preconditioner(self.M, b), b, rows))

    def _solve(self, system: System, unverified: bool = False) -> Vector:
        sol = refine(system, None, self.settings, self.method, corrections=self.corrections)
        if not self.hermitian and (self.method.HERMITIAN or unverified):
            sol = _diagnose_symmetry(sol, system, self.settings, unverified)
        return report(sol, self.settings, self.context).x


def adjoint_preconditioner(M: LinearMap | None, like: Vector) -> LinearMap | None:
    """Mᴴ. Where JAX cannot find that, M itself costs only steps."""
    form = None if M is None else in_transposable_form(M, like)
    return M if form is None else adjoint_of(form, like)


def _diagnose_symmetry(
    solution: Solution, system: System, settings: Settings, unverified: bool
) -> Solution:
    """Probe A if the solve failed, or if it stands in for one with Aᴴ and is `unverified`."""
    (A, _, b, *_), space = system, settings.space
    out_of_steps = solution.status == Status.MAX_STEPS
    failed = ~solution.converged & ~(out_of_steps & settings.truncate)
    probe = failed | unverified
    asymmetric = probe & loops.if_any(
        probe, lambda: is_asymmetric(A, b, settings.rtol, space), probe
    )
    x = solution.x
    if settings.on_failure == "ignore":
        # A derivative has no status to read, so one that is simply wrong must show it.
        rough = solution.residual_norm < _ROUGHLY_SOLVED * space.norm(b)
        cut_short = out_of_steps & (solution.num_steps < jnp.asarray(space.size(b), jnp.int32))
        x = vec.scale(jnp.where(asymmetric & ~(failed & (rough | cut_short)), jnp.nan, 1.0), x)
    status = jnp.where(asymmetric, Status.NOT_SYMMETRIC.value, solution.status)
    return dataclasses.replace(solution, x=x, status=status)


def report(solution: Solution, settings: Settings, context: tuple[str, ...]) -> Solution:
    """Apply the policy of a derivative's solve."""
    solution = dataclasses.replace(excused(solution, settings), _accepted=settings.accepted)
    return enforce(solution, settings.on_failure, followable(context, settings.accepted) + " ")


def excused(solution: Solution, settings: Settings) -> Solution:
    """With `truncate`, the step limit is no failure."""
    if not settings.truncate:
        return solution
    cut = solution.status == Status.MAX_STEPS
    return dataclasses.replace(
        solution, status=jnp.where(cut, Status.CONVERGED.value, solution.status)
    )
