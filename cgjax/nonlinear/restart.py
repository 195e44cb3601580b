"""Restart rules: when to drop the last direction and take steepest descent.

M. J. D. Powell, Restart procedures for the conjugate gradient method (1977).
Y.-H. Dai and C.-X. Kou, A nonlinear conjugate gradient algorithm with an optimal property and
an improved Wolfe line search (2013), section 4.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar
from cgjax.nonlinear.beta import Products
from cgjax.nonlinear.directions import Direction
from cgjax.nonlinear.problem import Trial, misfit

Count = Int[Array, ""]
_POWELL = 0.2  # His own choice, as are the next three Dai and Kou's.
_CYCLES = 6
_QUADRATIC_STEPS = 3
_QUADRATIC = 1e-3  # The misfit of a parabola, as a share of the step's fall.


class RestartRule(eqx.Module):
    """The base of the rules, and itself the one that never asks for a restart."""

    rescales: ClassVar[bool] = False
    """Whether its restarts come often enough to carry a learned scaling of the variables."""

    def init(self) -> Count:
        return jnp.int32(0)

    def due(self, state: Count, last: Direction) -> Flag:
        """Before a step."""
        return jnp.array(False)

    def review(self, beta: Scalar, p: Products) -> tuple[Scalar, Flag | bool]:
        """Once β is known: the β to use, and whether to restart after all."""
        return beta, False

    def update(
        self, state: Count, used: Direction, start: Trial, end: Trial, noise: Scalar
    ) -> Count:
        """After a step."""
        return state


def _older(last: Direction, steps: int) -> Flag:
    return last.age >= min(steps, 2**31 - 1)


class Periodic(RestartRule):
    """Every so many steps: by default, as many as there are variables."""

    period: int | None = None

    def due(self, state: Count, last: Direction) -> Flag:
        return _older(last, self.period or vec.real_size(last.d))


class Powell(RestartRule):
    """When |gᴴMg_old| ≥ 0.2·gᴴMg: on a quadratic, successive gradients are orthogonal."""

    def review(self, beta: Scalar, p: Products) -> tuple[Scalar, Flag]:
        return beta, jnp.abs(p.gz - p.zy) >= _POWELL * p.gz


class Adaptive(RestartRule):
    """When f has turned quadratic, as CG is finite only from a fresh start; and every 6n steps.

    Its state counts the latest steps that fit a parabola. β is never negative.
    """

    rescales = True

    def due(self, state: Count, last: Direction) -> Flag:
        turned = (state == _QUADRATIC_STEPS) & (last.age > _QUADRATIC_STEPS)
        return turned | _older(last, _CYCLES * vec.real_size(last.d))

    def review(self, beta: Scalar, p: Products) -> tuple[Scalar, bool]:
        return jnp.maximum(beta, 0), False

    def update(
        self, state: Count, used: Direction, start: Trial, end: Trial, noise: Scalar
    ) -> Count:
        fall = jnp.abs(end.t * (start.slope + end.slope) / 2)
        quadratic = misfit(start, end) <= noise + _QUADRATIC * fall
        return jnp.where(quadratic, jnp.where(used.age == 1, 0, state) + 1, 0)


class Always(RestartRule):
    """For a quasi-Newton metric, which makes the direction conjugate by itself."""

    def due(self, state: Count, last: Direction) -> Flag:
        return jnp.array(True)
