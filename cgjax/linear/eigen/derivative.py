"""Derivatives of eigenpairs, from AV = VΛ with Λ = VᴴAV.

    dλⱼ = vⱼᴴ·dA·vⱼ    Q(dV·Λ − A·dV) = Q(dA·V)

Q takes out of each vector its part in its own cluster. Along the other pairs that equation is a
division by a gap. Beyond them λⱼ − A is positive definite, and CG solves it. Λ is diagonal, but
its derivative is not, so second derivatives need it whole.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax.transforms import stop_gradient
from cgjax._jax.transposition import adjoint_of, in_transposable_form, linear_solve
from cgjax.core import stacks
from cgjax.core import vectors as vec
from cgjax.core.stacks import Geometry, Stack
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.derivative import report
from cgjax.linear.eigen import clusters
from cgjax.linear.eigen.clusters import Clusters
from cgjax.linear.problem import System
from cgjax.linear.refinement import refine

_CONTEXT = (
    "The derivative of an eigenvector needs a solve, whose settings are `adjoint=`.",
    "That is hard if the next eigenvalue is close to the last: try a larger `k`.",
)


class Signed(eqx.Module):
    A: LinearMap
    sign: int = eqx.field(static=True)

    def __call__(self, v: Vector) -> Vector:
        return self.A(v) if self.sign > 0 else jax.tree.map(jnp.negative, self.A(v))


class Rule(NamedTuple):
    """How derivatives are solved for. None of it has a derivative of its own."""

    M: LinearMap | None
    clusters: Clusters
    settings: Settings


@eqx.filter_custom_jvp
def attach(pairs: tuple[Array, Stack], A: Signed, rule: Rule) -> tuple[Array, Stack]:
    """Give the largest eigenpairs of `A` their derivatives."""
    return pairs


@attach.def_jvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    _, A, rule = primals
    values, V = pairs = attach(*primals)  # Not primals[0]: higher orders need this rule again.
    if not jax.tree.leaves(tangents[1]):
        return pairs, vec.zeros_like(pairs)
    _, change = eqx.filter_jvp(lambda A: _hermitian_product(A, V), (A,), (tangents[1],))
    change = jax.tree.map(lambda v, c: jnp.zeros_like(v) if c is None else c, V, change)
    geometry = Geometry(vec.WHOLE, rule.clusters.complex_linear)
    slopes = clusters.of_values(geometry.inner(V, change), rule.clusters, rule.settings)
    dV = _solve(A, stop_gradient(values), V, change, rule, geometry)
    return pairs, (slopes, clusters.of_vectors(dV, V, rule.clusters, rule.settings))


def _hermitian_product(A: LinearMap, V: Stack) -> Stack:
    """(A + Aᴴ)V/2, so that the gradient in a matrix is Hermitian, as that of `eigh` is."""
    like = jax.tree.map(lambda u: u[0], stop_gradient(V))
    if (form := in_transposable_form(A, like)) is None:
        return stacks.mapped(A, V, at_once=True)
    AH = adjoint_of(form, like)
    return stacks.mapped(lambda v: vec.scale(0.5, vec.axpy(1, A(v), AH(v))), V, at_once=True)


def _solve(
    A: LinearMap, values: Array, V: Stack, change: Stack, rule: Rule, geometry: Geometry
) -> Stack:
    same, (M, _, settings) = rule.clusters.same, rule
    Lambda = jnp.where(same, geometry.inner(V, _hermitian_product(A, V)), 0)
    fixed_A, fixed_V = stop_gradient((A, V))

    def Q(Y: Stack) -> Stack:
        return vec.sub(Y, stacks.combined(jnp.where(same, geometry.inner(V, Y), 0), V))

    # On the part that Q takes out, the operator is a multiple of the identity in the units of A.
    unit = jnp.where(vec.max_abs(values) > 0, vec.max_abs(values), 1)

    def product(Y: Stack) -> Stack:
        QY = Q(Y)
        image = Q(vec.sub(stacks.combined(Lambda, QY), _hermitian_product(A, QY)))
        return vec.axpy(unit, vec.sub(Y, QY), image)

    def beyond(v: Vector) -> Vector:
        return geometry.outside(fixed_V, v)

    def by_cg(value: Scalar, b: Vector, cut: Array) -> Vector:
        def shifted(v: Vector) -> Vector:
            u = beyond(v)
            return vec.axpy(unit, vec.sub(v, u), beyond(vec.sub(vec.scale(value, u), fixed_A(u))))

        inner = None if M is None else lambda v: beyond(M(beyond(v)))
        # Twice, since what one pass leaves may be mostly rounding error along V. A cut cluster has
        # no solution, and `clusters.py` says so.
        b = vec.where(cut, vec.zeros_like(b), beyond(beyond(b)))
        return report(refine(System(shifted, inner, b), None, settings), settings, _CONTEXT).x

    def solve(B: Stack) -> Stack:
        gaps = jnp.where(same, unit, values[:, None] - values[None])
        along = stacks.combined(vec.scale(1 / gaps, geometry.inner(fixed_V, B)), fixed_V)
        if len(values) == vec.size(B) // len(values):  # There is nothing beyond.
            return along
        return vec.axpy(1, jax.vmap(by_cg)(values, B, rule.clusters.cut), along)

    # The operator is Hermitian, and JAX transposes without conjugating.
    return linear_solve(
        product, Q(change), lambda _, B: solve(B), lambda _, B: vec.conj(solve(vec.conj(B)))
    )
