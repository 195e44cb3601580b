"""The derivative rule: differentiate the equation, never the loop."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from cgjax._jax import loops
from cgjax._jax.transposition import (
    adjoint_of,
    can_transpose,
    conjugated,
    in_transposable_form,
    linear_solve,
)
from cgjax.core import vectors as vec
from cgjax.core.advice import followable
from cgjax.core.failure import enforce
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver.drive import best_program, drive
from cgjax.linear.driver.solution import Solution
from cgjax.linear.driver.system import System
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence
from cgjax.linear.probes import is_asymmetric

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


def derivative_solve(
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    settings: Settings,
    context: tuple[str, ...] = IN_DERIVATIVE,
    hermitian: bool = False,
    method: Recurrence = recurrence,
) -> Vector:
    """A⁻¹b, as an operation that JAX can transpose and differentiate.

    A method for Hermitian operators multiplies by A in both directions. Unless A is `hermitian` by
    construction, the transposed solve takes its true residuals from Aᴴ, so it is right or it fails.
    """
    if not method.HERMITIAN and (general := in_transposable_form(A, b)) is not None:

        def solve(A: LinearMap, M: LinearMap | None, b: Vector) -> Vector:
            return report(
                drive(System(A, M, b), None, settings, method=method), settings, context
            ).x

        return general_solve(general, M, b, solve)

    def checked(system: System, unverified: bool) -> Vector:
        solution = drive(
            system, None, settings, method=method, program=best_program(system, settings)
        )
        if not hermitian and (method.HERMITIAN or unverified):
            solution = diagnose_symmetry(solution, system, settings, unverified)
        return report(solution, settings, context).x

    return hermitian_solve(A, M, b, checked, hermitian)


def hermitian_solve(
    A: LinearMap, M: LinearMap | None, b: Vector, solve: Callable, trusted: bool = False
) -> Vector:
    """A⁻¹b by `solve(system, unverified)`, with A in the place of Aᴴ once it is transposed."""

    # JAX transposes without conjugating. Under that pairing v ↦ conj(Av) is its own transpose.
    def product(v: Vector) -> Vector:
        return vec.conj(A(v))

    def solver(_: LinearMap, rhs: Vector) -> Vector:
        return solve(System(A, M, vec.conj(rhs)), False)

    def transposed(true_product: LinearMap, rhs: Vector) -> Vector:
        def residual(x: Vector, c: jax.Array) -> Vector:
            return vec.conj(vec.sub(vec.scale(c, rhs), true_product(x)))

        return solve(System(A, M, vec.conj(rhs), None if trusted or opaque else residual), opaque)

    # With the true transpose, second derivatives also hold along changes that break symmetry.
    opaque = not can_transpose(product, b)
    return linear_solve(product, vec.conj(b), solver, transposed, symmetric=opaque)


def general_solve(A: LinearMap, M: LinearMap | None, b: Vector, solve: Callable) -> Vector:
    """A⁻¹b by `solve(A, M, b)`, which gets the adjoints of both once it is transposed."""

    def transposed(AT: LinearMap, rhs: Vector) -> Vector:
        x = solve(conjugated(AT), adjoint_preconditioner(M, rhs), vec.conj(rhs))
        return vec.conj(x)

    return linear_solve(A, b, lambda A, rhs: solve(A, M, rhs), transposed)


def adjoint_preconditioner(M: LinearMap | None, like: Vector) -> LinearMap | None:
    """Mᴴ. Where JAX cannot find that, M itself costs only steps."""
    form = None if M is None else in_transposable_form(M, like)
    return M if form is None else adjoint_of(form, like)


def diagnose_symmetry(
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
