"""What the line searches share: the initial step, and the conditions that they are built from.

J. Nocedal and S. J. Wright, Numerical Optimization (2006), sections 3.1 and 3.5.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.nonlinear.directions import Direction
from cgjax.nonlinear.problem import Line, Problem, Trial, rise
from cgjax.nonlinear.searches.bracket import Attempt, Limits, Outcome, search
from cgjax.nonlinear.termination import Monitor

ARMIJO = 1e-4  # The textbook's c₁.
_FIRST_MOVE = 0.01  # Hager and Zhang's ψ₀: the first trial moves x by this share of its size.
_FIRST_MOVE_IN_A_BOX = 0.1  # Bounds catch a long step, and this saved calls on CUTEst.
_BENT, _BENT_TRIALS = 0.9, 3  # A bent path is followed while so steep, for so many more trials.


class LineSearch(eqx.Module):
    """The base of the searches. One defines `accepts`. The state is the last step length."""

    quasi_newton: bool
    """The metric has memory. Unit steps are then good, and need not be accurate."""
    bounded: bool = False
    backtracks: ClassVar[bool] = False
    """Whether every trial is shorter than the last."""
    stretch: ClassVar[float] = 1
    """The first trial, as a multiple of the expected length."""

    @abc.abstractmethod
    def accepts(self, attempt: Attempt) -> Flag: ...

    def accepts_bent(self, chord: Attempt, onward: Scalar) -> Flag:
        """Past a bound, where the minimum may be a kink. `onward` is the slope of the path."""
        start = chord.start.slope
        far_enough = (onward >= _BENT * start) | (chord.number >= _BENT_TRIALS) | self.backtracks
        return (start < 0) & sufficient_decrease(chord, ARMIJO) & far_enough

    def init(self, x: Vector) -> Scalar:
        return jnp.ones((), vec.scalar_dtype(x))

    def initial_step(
        self,
        state: Scalar,
        line: Line,
        old: Direction,
        new: Direction,
        unit: Flag,
        monitor: Monitor,
    ) -> Scalar:
        # The geometric mean of keeping the last length and keeping the last fall in value.
        t = jnp.where(unit, 1, self.stretch * state * jnp.sqrt(old.gd / new.gd))

        def from_size_of_x() -> Scalar:
            x, d = line.origin.x, line.d
            share = _FIRST_MOVE_IN_A_BOX if self.bounded else _FIRST_MOVE
            first = jnp.where(vec.max_abs(x) > 0, share * monitor.x_scale, 1) / vec.max_abs(d)
            doubling = vec.dot(vec.magnitudes(x), vec.magnitudes(d)) / vec.dot(d, d)
            retry = vec.epsilon(x) ** 0.5 * doubling  # After failures: short, but above rounding.
            length = jnp.where(monitor.first_search, first, jnp.minimum(retry, first))
            return jnp.where(monitor.steepest_descent, length, t)

        return loops.if_any(monitor.steepest_descent, from_size_of_x, t)

    def refine(
        self, t: Scalar, problem: Problem, line: Line, monitor: Monitor, wanted: Flag
    ) -> tuple[Scalar, Int[Array, ""] | int]:
        """A better initial step, if the search can buy one, and the calls that it cost."""
        return t, 0

    def search(self, problem: Problem, line: Line, t: Scalar, limits: Limits) -> Outcome:
        tests = (self.accepts, self.accepts_bent)
        return search(problem.evaluate, *tests, self.backtracks, line, usable(t), limits)

    def update(self, state: Scalar, start: Trial, end: Trial) -> Scalar:
        return jnp.where(end.t > 0, end.t, state)


def usable(t: Scalar) -> Scalar:
    return jnp.where((t > 0) & (t < jnp.inf), t, 1)


def sufficient_decrease(attempt: Attempt, c1: Any) -> Flag:
    """Armijo's condition. Where the values cannot tell, a parabola through the slopes does."""
    start, trial, _, noise, _ = attempt
    level = trial.f >= start.f - noise.astype(start.f.dtype)
    by_slopes = level & (trial.slope <= (2 * c1 - 1) * start.slope)
    return by_slopes | (rise(start, trial) < c1 * trial.t * start.slope - noise)


def strong_curvature(attempt: Attempt, c2: Any) -> Flag:
    return jnp.abs(attempt.trial.slope) <= -c2 * attempt.start.slope
