"""Mixed precision: corrections in float32, for residuals in float64.

G. L. G. Sleijpen and H. A. van der Vorst, Reliable updated residuals in hybrid Bi-CG methods
(1996). M. A. Clark et al., Solving lattice QCD systems of equations using mixed precision solvers
on GPUs (2010). CG keeps its direction when its residual is replaced. The other methods restart.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax._jax.narrowing import in_single_precision, narrowed
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Scalar, Space, Vector
from cgjax.linear.krylov import recurrence
from cgjax.linear.krylov.interface import Recurrence
from cgjax.linear.krylov.run import Corrector, Goal, either, run

_REPLACE = 1 / 8  # The fall in CG's residual between two that are computed in float64.
_RESTART = 1e-4  # And in that of the other methods, which must start again each time.
_LEAST_STEPS = 100  # Float32 gets n steps, which would do without rounding, and at least so many.


@dataclasses.dataclass
class _Continued:
    """CG that goes on along βp of the run before, which is given without that run's scaling."""

    direction: Vector
    beta: Scalar
    NAME, HERMITIAN, DEFINITE = recurrence.NAME, True, True
    step, measure = staticmethod(recurrence.step), staticmethod(recurrence.measure)

    def init(self, M: LinearMap | None, x: Vector, r: Vector, space: Space, taken: Array) -> Any:
        new = recurrence.init(M, x, r, space, taken)
        p = vec.scale(new.unit * new.gain, self.direction)
        return dataclasses.replace(new, p=p, beta=self.beta)


def corrector(
    method: Recurrence, A: LinearMap, M: LinearMap | None, b: Vector, in_float64: Callable
) -> Corrector:
    """The first way is in float32. Once that stops helping, the second is `in_float64`."""
    A, M = in_single_precision(A, b), None if M is None else in_single_precision(M, b)
    is_cg, like = method is recurrence, narrowed(vec.zeros_like(b))
    most = _REPLACE if is_cg else _RESTART

    def in_float32(goal: Goal, carry: Any) -> tuple:
        n = arguments.step_limit("n", jax.core.max_dim(goal.space.size(b), _LEAST_STEPS))
        if goal.deepest is not None:  # Only the last run need go on while x may be inaccurate.
            deepest = jnp.maximum(goal.deepest, _RESTART)
            goal = goal._replace(deepest=jnp.where(goal.reduction > most, deepest, most))
        goal = goal._replace(
            r=narrowed(goal.r),
            reduction=jnp.maximum(goal.reduction, most),
            max_steps=jnp.minimum(goal.max_steps, n),
            weights=narrowed(goal.weights),
        )
        steps: Any = _Continued(*carry) if is_cg else method
        end, ran = run(steps, goal.evened(A), M, goal)
        if is_cg:
            carry = vec.scale(vec.reciprocal(end.unit * end.gain), end.p), end.beta
        # What is singular in float32 need not be in float64.
        ran = ran._replace(condition=jnp.minimum(ran.condition, 1 / vec.epsilon(like)))
        return vec.cast_like(end.x, b), ran, carry

    def correct(goal: Goal, way: Array, carry: Any) -> tuple:
        narrow = functools.partial(in_float32, carry=carry)
        wide = functools.partial(in_float64, way=way, carry=carry)
        return either(way == 0, narrow, wide, goal, carry)

    return Corrector(correct, 2, (like, jnp.zeros((), jnp.float32)) if is_cg else None)
