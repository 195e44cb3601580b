"""K⁻¹y, by the method that suits the points."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cgjax._jax.transforms import stop_gradient
from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar
from cgjax.gp import blocks, dense
from cgjax.gp.resources import Resources
from cgjax.linear.controls import Controls, default_rtol
from cgjax.linear.solution import Solution
from cgjax.linear.solve import Request, solve_system
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.scattered import ScatteredMatrix

_USEFUL_ERROR = 0.01  # in the posterior mean, as a share of the targets' standard deviation


class Solved(NamedTuple):
    solution: Solution
    M: Any  # the Cholesky factor or the preconditioner that it used


def solve(
    K: KernelMatrix,
    y: Array,
    key: PRNGKeyArray,
    controls: Controls,
    resources: Resources,
    guess: Array | None = None,
    M: Any = None,
) -> Solved:
    """It is differentiable. CG builds a preconditioner unless it is given one."""
    if isinstance(K, ScatteredMatrix):
        return Solved(blocks.solve(K, y), None)
    controls = controls.with_floor_cap(_useful_share(stop_gradient(y)))
    if resources.method == "cholesky":
        return Solved(*dense.solve(K, y, controls.forward.resolve(y)))
    K = resources.stored(K) if K.stored is None else K
    M = resources.precondition(stop_gradient(K), stop_gradient(K), key) if M is None else M
    return Solved(solve_system(Request(K, M, y, guess, controls)), M)


def _useful_share(y: Array) -> Scalar:
    """Of ‖y‖, for the residual, which is the error of the posterior mean at the training points.

    An offset in y must not excuse that error, so it is measured against what varies.
    """
    varying = vec.norm(y - y.mean()) / vec.norm(y)
    return _USEFUL_ERROR * jnp.where(varying > default_rtol(y), varying, 1)
