"""The derivative rule: differentiate the equation, never the loop."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from cgjax.core import loops
from cgjax.core import vectors as vec
from cgjax.core.failure import enforce
from cgjax.core.linearity import can_transpose, linear_solve
from cgjax.core.result import Status
from cgjax.core.vectors import LinearMap, Vector
from cgjax.linear.engine import recurrence
from cgjax.linear.engine.driver import drive
from cgjax.linear.engine.probes import is_skew
from cgjax.linear.engine.solution import Solution
from cgjax.linear.engine.system import Recurrence, Settings, System

_ROUGHLY_SOLVED = 1 / 32  # With a residual under this share of ‖b‖, a derivative is still of use.
IN_DERIVATIVE = "In the solve for a derivative, whose settings are `adjoint=`: "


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
    context: str = IN_DERIVATIVE,
    hermitian: bool = False,
    method: Recurrence = recurrence,
) -> Vector:
    """A⁻¹b, as an operation that JAX can transpose and differentiate.

    The steps multiply by A in both directions. Unless it is `hermitian` by construction, the
    transposed solve takes its true residuals from Aᴴ, so it is right or it fails.
    """

    # JAX transposes without conjugating. Under that pairing v ↦ conj(Av) is its own transpose.
    def product(v: Vector) -> Vector:
        return vec.conj(A(v))

    def solver(true_product: LinearMap, rhs: Vector, unverified: bool = False) -> Vector:
        def residual(x: Vector, c: jax.Array) -> Vector:
            return vec.conj(vec.sub(vec.scale(c, rhs), true_product(x)))

        system = System(A, M, vec.conj(rhs), None if hermitian else residual)
        solution = drive(system, None, settings, method=method)
        if not hermitian:
            solution = diagnose_symmetry(solution, system, settings, unverified)
        return report(solution, settings, context).x

    def transposed(true_product: LinearMap, rhs: Vector) -> Vector:
        return solver(true_product, rhs, unverified=opaque)

    # With the true transpose, second derivatives also hold along changes that break symmetry.
    opaque = not can_transpose(product, b)
    return linear_solve(product, vec.conj(b), solver, transposed, symmetric=opaque)


def diagnose_symmetry(
    solution: Solution, system: System, settings: Settings, unverified: bool
) -> Solution:
    """Probe A if the solve failed, or if it stands in for one with Aᴴ and is `unverified`."""
    (A, _, b, *_), space = system, settings.space
    out_of_steps = solution.status == Status.MAX_STEPS
    failed = ~solution.converged & ~(out_of_steps & settings.truncate)
    probe = failed | unverified
    skew = probe & loops.if_any(probe, lambda: is_skew(A, b, settings.rtol, space), probe)
    x = solution.x
    if settings.on_failure == "ignore":
        # A derivative has no status to read, so one that is simply wrong must show it.
        rough = solution.residual_norm < _ROUGHLY_SOLVED * space.norm(b)
        cut_short = out_of_steps & (solution.num_steps < jnp.asarray(space.size(b), jnp.int32))
        x = vec.scale(jnp.where(skew & ~(failed & (rough | cut_short)), jnp.nan, 1.0), x)
    status = jnp.where(skew, Status.NOT_SYMMETRIC.value, solution.status)
    return dataclasses.replace(solution, x=x, status=status)


def report(solution: Solution, settings: Settings, context: str) -> Solution:
    """Apply the policy of a derivative's solve."""
    if settings.truncate:
        cut = solution.status == Status.MAX_STEPS
        solution = dataclasses.replace(
            solution, status=jnp.where(cut, Status.CONVERGED.value, solution.status)
        )
    return enforce(solution, settings.on_failure, context)
