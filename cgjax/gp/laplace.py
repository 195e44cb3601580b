"""Laplace's approximation, as a regression on pseudo-data.

C. E. Rasmussen and C. K. I. Williams, Gaussian Processes for Machine Learning (2006), chapter 3.

With slope g and curvature −W at f, log p(y | ·) is to second order that of Gaussian targets
z = f + g/W with noise 1/W. The posterior mean of that regression is Newton's next iterate. At the
mode, its posterior is Laplace's, and so is its likelihood but for a term in f alone.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from cgjax._jax import loops
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient, zeros_of
from cgjax.core import vectors as vec
from cgjax.core.advice import WIDER
from cgjax.core.status import Status, first_status
from cgjax.gp import weights
from cgjax.gp.resources import Resources
from cgjax.gp.responses import Observed, Values
from cgjax.linear.controls import Controls
from cgjax.linear.derivative import attach
from cgjax.linear.logdet import Estimate
from cgjax.operators.kernel_matrices.matrix import KernelMatrix

_MAX_STEPS = 100  # Five to ten are usual. Where labels separate, f grows by only 1 in each.
_ROUNDING = 16  # in ε, of a pseudo-target
_NEAR = 0.01  # A step this short that is no shorter than the last is rounding.


class Problem(NamedTuple):
    K: KernelMatrix  # Its noise is replaced.
    prior: Values  # the mean of f
    observed: Observed
    key: PRNGKeyArray
    controls: Controls
    resources: Resources

    def regression(self, f: Values) -> tuple[KernelMatrix, Values]:
        """The matrix, and the pseudo-targets less their mean."""
        z, noise = pseudo_data(self.observed, f)
        return dataclasses.replace(self.K, noise=noise), z - self.prior

    def newton(self, f: Values, guess: Values, M: Any = None) -> tuple[Values, weights.Solved]:
        """The step from `f`, and the solve for it."""
        K, y = self.regression(f)
        solved = weights.solve(K, y, self.key, self.controls, self.resources, guess, M)
        slope = self.observed.likelihood._derivatives(self.observed.y, f)[0]
        return K.noise * (slope - solved.solution.x), solved


class Mode(NamedTuple):
    f: Values
    weights: Values
    M: Any  # CG's preconditioner there
    status: Int[Array, ""]


def pseudo_data(observed: Observed, f: Values) -> tuple[Values, Values]:
    """The targets and their noise. A floor on W keeps f from being lost in a huge target."""
    slope, W = observed.likelihood._derivatives(observed.y, f)
    noise = 1 / jnp.maximum(W, vec.epsilon(f) ** 0.75)
    return f + noise * slope, noise


def find_mode(problem: Problem, start: Values | None = None) -> Mode:
    """By Newton's method, with no derivatives."""
    problem, observed = stop_gradient(problem), stop_gradient(problem.observed)
    problem = problem._replace(K=problem.resources.stored(problem.K))
    start = observed.likelihood._start(observed.y) if start is None else start
    eps, keeps_M = vec.epsilon(start), problem.resources.method != "cholesky"

    def advance(carry: tuple) -> tuple:
        (f, guess, *_), last, k = carry
        step, (sol, M) = problem.newton(f, guess)
        size = jnp.max(jnp.abs(step) - _ROUNDING * eps * jnp.abs(pseudo_data(observed, f)[0]))
        close = (size < eps**0.5) | ((size < _NEAR) & (size >= last))
        status = first_status(
            (~sol.converged, sol.status),
            (~jnp.isfinite(size), Status.NON_FINITE),
            (close, Status.CONVERGED),
            (k >= _MAX_STEPS, Status.MAX_STEPS),
        )
        # W changes by at most a factor of e for each unit of f, and so this step cannot overshoot
        # in one dimension (Sun and Tran-Dinh, Generalized self-concordant functions, 2019).
        f = jnp.where(jnp.isfinite(size), f + jnp.sign(step) * jnp.log1p(jnp.abs(step)), f)
        return Mode(f, sol.x, M if keeps_M else None, status), size, k + 1

    first = Mode(start, jnp.zeros_like(start), None, jnp.int32(Status.RUNNING.value))
    if keeps_M:
        K, precondition = problem.K, problem.resources.precondition
        first = first._replace(M=zeros_of(lambda: precondition(K, K, problem.key)))
    carry = (first, jnp.full((), jnp.inf, start.dtype), jnp.int32(1))
    return loops.while_loop(lambda c: c[0].status == Status.RUNNING, advance, carry)[0]


def with_derivative(problem: Problem, mode: Mode) -> Values:
    """The mode is a root of Newton's step, whose Jacobian there is minus the identity."""
    residual = Closure(lambda f: -problem.newton(f, mode.weights, mode.M)[0], mode.f)
    return attach(mode.f, residual, _unchanged)


def _unchanged(residual: Closure, f: Values, v: Values) -> Values:
    return v


class LaplaceEstimate(Estimate):
    """Of a likelihood that rests on a mode."""

    _mode_status: Int[Array, "..."] = dataclasses.field(repr=False)

    def _explain(self, accepted: tuple[str, ...] = ("max_steps",)) -> str:
        if self._mode_status == Status.CONVERGED:
            return super()._explain(accepted)
        return explain(self._mode_status)


def explain(status: Any) -> str:
    if status == Status.NON_FINITE:
        advice = "Look for NaN or infinity, and for a `y` that the likelihood does not allow."
    else:
        advice = f"A smaller kernel variance helps most. {WIDER}"
    return f"Newton's method for the latent mode ended as {Status(int(status)).name}. {advice}"


def likelihood(problem: Problem, mode: Mode, gaussian: Callable) -> tuple[Estimate, Any]:
    """`gaussian(K, y)` gives the likelihood of a regression, and anything else."""
    f, (kind, y) = with_derivative(problem, mode), problem.observed
    K, targets = problem.regression(f)
    est, extra = gaussian(K, targets)
    pseudo = -(K.noise * kind._derivatives(y, f)[0] ** 2 + jnp.log(2 * math.pi * K.noise)) / 2
    value = est.value + jnp.sum(kind._log_density(y, f) - pseudo)
    status = jnp.where(mode.status == Status.CONVERGED, est.status, mode.status)
    numbers = (est.stderr, est.num_steps, est.residual_norm)
    return LaplaceEstimate(status, value, *numbers, mode.status), extra
