"""Second derivatives of a likelihood. Nothing here is traced unless one is asked for.

The first derivative is taken with the solves and the preconditioner held fixed. So that rule is
cut off from any further derivative, and a term that is zero to first order supplies the Hessian.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from cgjax._jax.transforms import first_derivative_fixed, no_derivative, stop_gradient, varying
from cgjax._jax.transposition import linear_solve
from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar
from cgjax.gp import dense
from cgjax.gp.resources import Resources
from cgjax.linear.controls import Settings
from cgjax.linear.derivative import IN_DERIVATIVE, report
from cgjax.linear.logdet import Estimate, Sampling, whitened
from cgjax.linear.problem import System
from cgjax.linear.refinement import refine
from cgjax.operators.kernel_matrices.matrix import KernelMatrix

_NO_THIRD = "A likelihood from cgjax has first and second derivatives only."
_RTOL = {64: 1e-6, 32: 1e-2}  # of the whitened solves, by the bits of the dtype


def twice_differentiable(
    once: Callable[[KernelMatrix, Array], Estimate], K: KernelMatrix, y: Array, *settings: Any
) -> Estimate:
    """`once(K, y)`, a log-density, with the Hessian of one estimated under these settings."""
    est = once(*first_derivative_fixed((K, y)))
    return dataclasses.replace(est, value=est.value + _zero((K, y), settings))


@eqx.filter_custom_jvp
def _zero(problem: tuple, settings: tuple) -> Scalar:
    return jnp.zeros((), problem[1].dtype)


@_zero.def_jvp
def _zero_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    value, gradient = _zeros(*varying(primals[0], tangents[0]), primals[1])
    return value, vec.dot(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0])).astype(
        value.dtype
    )


@eqx.filter_custom_jvp
def _zeros(moving: tuple, rest: tuple, settings: tuple) -> tuple[Scalar, tuple]:
    """In place of the value and the gradient, whose derivatives they have."""
    return jnp.zeros((), eqx.combine(moving, rest)[1].dtype), vec.zeros_like(moving)


@_zeros.def_jvp
def _zeros_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    *parts, settings = no_derivative(_NO_THIRD, primals)

    def both(moving: tuple, rest: tuple) -> tuple[Scalar, tuple]:
        surrogate = _surrogate(*eqx.combine(moving, rest), *settings)
        gradient = jax.grad(lambda moving: surrogate(*eqx.combine(moving, rest)))(moving)
        return stop_gradient(surrogate)(*eqx.combine(moving, rest)), gradient

    return _zeros(*parts, settings), eqx.filter_jvp(both, tuple(parts), tuple(tangents[:2]))[1]


def _surrogate(
    K: KernelMatrix, y: Array, key: PRNGKeyArray, resources: Resources, sampling: Sampling
) -> Callable:
    """A function whose gradient at (K, y) is the log-density's, and varies with them as it does."""
    if resources.method == "cholesky":
        return jax.tree_util.Partial(_by_cholesky)
    fixed, count = resources.stored(stop_gradient(K)), sampling.num_probes
    pivot_key, probe_key = jax.random.split(key)
    P = resources.precondition(fixed, fixed, pivot_key)
    rtol = _RTOL.get(vec.precision(y).bits, _RTOL[32])
    settings = Settings(rtol, 0, jnp.int32(sampling.max_steps), on_failure="nan").resolve(y)

    def whitened_matrix(K: KernelMatrix) -> Callable:
        return lambda v: whitened(P, K(whitened(P, v, True)))

    def solver(_: Callable, b: Array) -> Array:
        sol = refine(System(whitened_matrix(fixed), None, b), None, settings)
        return report(sol, settings, IN_DERIVATIVE).x

    def solved(b: Array) -> Array:
        return whitened(P, linear_solve(whitened_matrix(K), b, solver, solver, True), True)

    probes = jax.random.rademacher(probe_key, (count, len(y)), y.dtype)
    left = jax.vmap(solved)(jnp.vstack([probes, whitened(P, y)]))
    right = jax.vmap(lambda z: whitened(P, z, True) / count)(probes)
    return jax.tree_util.Partial(_by_probes, left, jnp.vstack([right, -left[-1]]))


def _by_cholesky(K: KernelMatrix, y: Array) -> Scalar:
    L = dense.lower_factor(dense.entries(K))
    return -jnp.sum(jnp.log(jnp.diag(L)) + solve_triangular(L, y, lower=True) ** 2 / 2)


def _by_probes(left: Array, right: Array, K: KernelMatrix, y: Array) -> Scalar:
    return -jnp.sum(left * jax.vmap(K)(right)) / 2 - jnp.sum(left[-1] * y)
