"""Searches that shorten a long first trial until f(t) ≤ f(0) + c₁·t·f′(0).

L. Armijo, Minimization of functions having Lipschitz continuous first partial derivatives (1966).
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar
from cgjax.nonlinear.problem import Line, Problem, Trial
from cgjax.nonlinear.searches.base import ARMIJO, LineSearch, sufficient_decrease
from cgjax.nonlinear.searches.bracket import Attempt
from cgjax.nonlinear.termination import Monitor

_NOT_PAST_MINIMUM = 0.4  # On a parabola, this c₁ refuses a step over 1.2 times the exact one.
_MOST_EXTRAPOLATION = 10  # Two slopes that are nearly equal say little of where the minimum is.
_CONCAVE_STRETCH = 4  # With no positive curvature, the minimum is further off than the last.


class Armijo(LineSearch):
    """Its first trial is long on purpose: backtracking from there interpolates the minimum."""

    backtracks, stretch = True, 2

    def accepts(self, attempt: Attempt) -> Flag:
        strict = (attempt.number == 0) & (not self.quasi_newton)
        return sufficient_decrease(attempt, jnp.where(strict, _NOT_PAST_MINIMUM, ARMIJO))

    def update(self, state: Scalar, start: Trial, end: Trial) -> Scalar:
        """Where the minimum was, by the secant of the slopes."""
        change = jnp.minimum(start.slope - end.slope, start.slope / _MOST_EXTRAPOLATION)
        return super().update(state, start, end) * jnp.where(change < 0, start.slope / change, 1)


class Curvature(LineSearch):
    """From t = −gᴴd / dᴴHd, which is exact on a quadratic."""

    backtracks = True

    def accepts(self, attempt: Attempt) -> Flag:
        return sufficient_decrease(attempt, ARMIJO)

    def refine(
        self, t: Scalar, problem: Problem, line: Line, monitor: Monitor, wanted: Flag
    ) -> tuple[Scalar, Int[Array, ""]]:
        exact = -line.slope / vec.dot(line.d, problem.hessian_times(line.origin.x, line.d, wanted))
        guess = jnp.where(monitor.steepest_descent, t, _CONCAVE_STRETCH * t)
        usable = wanted & (exact > 0) & (exact < jnp.inf)
        return jnp.where(usable, exact, guess), wanted.astype(jnp.int32)
