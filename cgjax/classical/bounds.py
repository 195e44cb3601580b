"""What the condition number κ promises about the error in the A-norm, relative to the start."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from cgjax.core import arguments
from cgjax.core.vectors import promoted


def _kappa(condition_number: ArrayLike) -> Array:
    kappa = arguments.as_array("condition_number", condition_number)
    arguments.check_finite("condition_number − 1", kappa - 1, least=0)
    return kappa


def _bound(kappa: Array, steps: ArrayLike) -> Array:
    kappa, steps = jnp.broadcast_arrays(*promoted(kappa, arguments.as_array("steps", steps)))
    return jnp.where(steps == 0, 1, jnp.exp(steps * jnp.log1p(-2 / (kappa + 1))))


def _steps(kappa: Array, tolerance: Array) -> Array:
    kappa, tolerance = jnp.broadcast_arrays(*promoted(kappa, tolerance))
    needed = jnp.ceil(jnp.log(tolerance) / jnp.log1p(-2 / (kappa + 1)))
    return jnp.where(tolerance >= 1, 0, jnp.maximum(needed, 1))


def steepest_descent_bound(condition_number: ArrayLike, steps: ArrayLike) -> Array:
    """((κ − 1)/(κ + 1))^steps.

    Args:
        condition_number: κ, the ratio of the largest eigenvalue to the least.
        steps: A number of steps, or an array of them.
    """
    return _bound(_kappa(condition_number), steps)


def cg_bound(condition_number: ArrayLike, steps: ArrayLike) -> Array:
    """2((√κ − 1)/(√κ + 1))^steps.

    Args:
        condition_number, steps: As for `steepest_descent_bound`.
    """
    return 2 * _bound(jnp.sqrt(_kappa(condition_number)), steps)


def steepest_descent_steps(condition_number: ArrayLike, tolerance: ArrayLike) -> Array:
    """The fewest steps at which that method's bound meets `tolerance`, as a whole float.

    Args:
        condition_number: As for `steepest_descent_bound`.
        tolerance: The error in the A-norm, relative to that at the start.
    """
    return _steps(_kappa(condition_number), arguments.as_array("tolerance", tolerance))


def cg_steps(condition_number: ArrayLike, tolerance: ArrayLike) -> Array:
    """The fewest steps at which CG's bound meets `tolerance`, as a whole float.

    Args:
        condition_number, tolerance: As for `steepest_descent_steps`.
    """
    return _steps(
        jnp.sqrt(_kappa(condition_number)), arguments.as_array("tolerance", tolerance) / 2
    )
