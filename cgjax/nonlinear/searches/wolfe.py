"""Searches for a point that is lower, f(t) ≤ f(0) + c₁·t·f′(0), and flatter, |f′(t)| ≤ c₂·|f′(0)|.

W. W. Hager and H. Zhang, A new conjugate gradient method with guaranteed descent and an efficient
line search (2005). J. Nocedal and S. J. Wright, Numerical Optimization (2006), section 3.1.
"""

import jax.numpy as jnp

from cgjax.core.vectors import Flag
from cgjax.nonlinear.searches.base import ARMIJO, LineSearch, strong_curvature, sufficient_decrease
from cgjax.nonlinear.searches.bracket import Attempt

_CONJUGATE = 0.1  # The textbook's c₂ for CG, as conjugacy needs accurate steps.
_QUASI_NEWTON = 0.5
_QUASI_NEWTON_IN_A_BOX = 0.7  # Accuracy on one face is lost on the next. Best on CUTEst.
_FIRST_TRIAL = 0.01  # A guess must be very good to pass, as one more call would interpolate.
_PERSIST = 4  # After so many trials, accuracy is no longer worth its calls.
_DELTA, _SIGMA = 0.1, 0.9  # Hager and Zhang's constants for the approximate Wolfe conditions.


def _loose(search: LineSearch) -> float:
    return _QUASI_NEWTON_IN_A_BOX if search.bounded else _QUASI_NEWTON


def _wolfe(attempt: Attempt, flat: Flag) -> Flag:
    # Before a region where f is not finite, the slope may never flatten.
    at_edge = attempt.ends_non_finite & (attempt.number >= _PERSIST)
    return sufficient_decrease(attempt, ARMIJO) & (flat | at_edge)


class StrongWolfe(LineSearch):
    def accepts(self, attempt: Attempt) -> Flag:
        c2 = _loose(self) if self.quasi_newton else _CONJUGATE
        return _wolfe(attempt, strong_curvature(attempt, c2))


class AdaptiveWolfe(LineSearch):
    """The strong Wolfe conditions, with a c₂ that loosens from trial to trial.

    Users know it as "hager-zhang". From that paper it has only the approximate Wolfe conditions, as
    a last resort, and the rule for bisection. Its trials are cubic steps, not their double secants.
    """

    def accepts(self, attempt: Attempt) -> Flag:
        start, trial, number, *_ = attempt
        c2 = _loose(self) if self.quasi_newton else jnp.where(number == 0, _FIRST_TRIAL, _CONJUGATE)
        approximate = sufficient_decrease(attempt, _DELTA) & (trial.slope >= _SIGMA * start.slope)
        return _wolfe(attempt, strong_curvature(attempt, c2) | (approximate & (number >= _PERSIST)))
