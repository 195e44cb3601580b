"""A last test before a run converges at the rounding floor: does Newton's step lower the value?

In a narrow valley no variable can move alone, and rounding x makes a gradient across the valley
that hides the one along it. Linear CG keeps x fixed, so it can remove the first and see the second.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.linear.trust_region import truncated_cg
from cgjax.nonlinear import termination
from cgjax.nonlinear.problem import Point, Problem, rise
from cgjax.nonlinear.termination import Monitor

_MOVE = 1 / 4  # ε to this power, times x. With the usual ½, rounding swamps a valley's curvature.
_STEPS_A_VARIABLE = 10  # With 4, CG misses the valleys of float32 polynomial fits.
_FEW = 16  # variables. With more, the test may add only a share to the run's calls.
_SHARE = 8
_FLATTEST = 0.01  # In ε: the least curvature that the test could find, which bounds what it gains.


def newton_step(
    problem: Problem, point: Point, monitor: Monitor, W: Vector, size: Scalar, wanted: Flag
) -> tuple[Point, Flag, Int[Array, ""]]:
    """Where it leads, whether that is surely lower, and the calls that it took.

    In the variables x/W the Hessian's rows have norm 1, and x has about this `size`.
    """
    eps, n = problem.tolerances.eps, vec.real_size(point.x)

    def moved(t: Scalar | float, u: Vector) -> Point:
        return problem.evaluate(vec.axpy(t, vec.multiply(W, u), point.x))

    def hessian_times(u: Vector) -> Vector:
        t = eps**_MOVE * size / vec.max_abs(u)
        there = moved(t, u)
        factor = jnp.where(jnp.isfinite(there.f), 1 / t, jnp.nan)  # Outside f's domain, stop.
        return vec.scale(factor, vec.multiply(W, vec.sub(there.g, point.g)))

    x = jax.tree.map(jnp.divide, vec.magnitudes(point.x), W)
    noise = termination.value_noise(problem.tolerances, monitor, point) + eps**2 * vec.dot(x, x)
    downhill = vec.scale(-1, vec.multiply(W, point.g))
    wanted &= vec.dot(downhill, downhill) > _FLATTEST * eps * noise

    steps = _STEPS_A_VARIABLE * n if n <= _FEW else monitor.num_evals // _SHARE
    steps = jnp.where(wanted, steps, jnp.int32(0))
    radius, rtol = jnp.full_like(size, jnp.inf), jnp.full_like(size, eps)
    cg = truncated_cg(hessian_times, None, downhill, radius, rtol, steps)
    trial = moved(1.0, cg.state.x)
    lower = wanted & (rise(trial, point) > noise) & jnp.isfinite(trial.f) & (trial.g_max < jnp.inf)
    return trial, lower, cg.num_products + 1
