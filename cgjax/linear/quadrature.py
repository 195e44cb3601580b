"""The solves behind a log-determinant, and how far their sums can be from the truth.

G. H. Golub and G. Meurant, Matrices, Moments and Quadrature with Applications (2010), chapter 6.
Gauss quadrature errs to one side, so no number of probes would average its error away.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.status import Severity, Status, milder_than, worst
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver.drive import drive
from cgjax.linear.driver.solution import Solution
from cgjax.linear.driver.system import System

# A probe has a component of about 1 along each eigenvector, whatever n is. Under this residual
# norm, then, no eigenvalue is left undiscovered, however small and however lonely.
_RESOLVED = 0.25
_HARMLESS = 1 / 64  # Eigenvalues known to be above this, where most are near 1, need no finding.
_NEGLIGIBLE_NATS = 0.01
_SHARE_OF_NOISE = 1 / 4  # An error of this share of the sampling error adds 3% to the total.
_ROUNDING = 32  # In ε for each eigenvalue. It covers their logarithms in any likely units.


class Quadrature(NamedTuple):
    value: Scalar
    stderr: Scalar
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    residual_norm: Scalar  # the largest, relative
    x: Vector  # the solutions, one a row


def quadrature(
    A: LinearMap, rows: Vector, count: int, settings: Settings, room: int, least: Scalar | float
) -> Quadrature:
    """tr log A from the first `count` rows, which are probes, plus yᴴA⁻¹y if a row y follows.

    `least` is a known lower bound on the spectrum of a whitened A, or zero.
    """
    n, eps = vec.size(rows) // len(jax.tree.leaves(rows)[0]), vec.epsilon(rows)
    rtol = jnp.minimum(settings.rtol, _RESOLVED / n**0.5)
    tight = dataclasses.replace(settings, rtol=jnp.where(least > _HARMLESS, settings.rtol, rtol))
    sol = jax.vmap(lambda b: drive(System(A, None, b), None, tight, room))(rows)
    probes = jax.tree.map(lambda u: u[:count], sol)
    samples, squares = n * probes.history._mean_log(), probes.residual_norm**2

    high = jnp.max(probes.history.max_eigenvalue)
    resolved = jnp.all(probes.residual_norm <= _RESOLVED)
    low = jnp.where(resolved, jnp.min(probes.history.min_eigenvalue), eps * high)
    low = jnp.maximum(low, least)
    variance = samples.var(ddof=1) / count
    # What the residual holds is counted at about the mean eigenvalue, but may lie at the lowest.
    bias = squares.mean() * jnp.maximum(samples.mean() / n - jnp.log(low), 1)
    value, rounding, x, steps = samples.mean(), _ROUNDING * eps * n, sol.x, sol.num_steps.max()

    if len(sol.status) > count:
        y, first = jax.tree.map(lambda u: u[-1], (rows, sol))
        allowed = jnp.maximum(_SHARE_OF_NOISE * jnp.sqrt(variance), _NEGLIGIBLE_NATS)
        goal = jnp.sqrt(allowed) * jnp.sqrt(low)
        form = _quadratic_form(A, y, first, goal, settings, room)
        value, steps = value + form.value, jnp.maximum(steps, form.num_steps)
        bias += (form.residual_norm / jnp.sqrt(low)) ** 2
        rounding += eps * (4 * form.value + (jnp.sqrt(high) * vec.norm(form.x)) ** 2 / n**0.5)
        x = jax.tree.map(lambda u, v: u.at[-1].set(v), x, form.x)

    # The user's tolerance decides the status. To miss the tighter one only widens the error.
    relative = sol.residual_norm / jnp.maximum(jax.vmap(vec.norm)(rows), jnp.finfo(low.dtype).tiny)
    excused = (relative <= settings.rtol) & milder_than(Severity.BROKEN, sol.status)
    status = worst(jnp.where(excused, Status.CONVERGED.value, sol.status))
    stderr = jnp.sqrt(variance + bias**2 + rounding**2)
    return Quadrature(value, stderr, status, steps, relative.max(), x)


class _Form(NamedTuple):
    value: Float[Array, ""]
    x: Vector
    residual_norm: Scalar
    num_steps: Int[Array, ""]


def _quadratic_form(
    A: LinearMap, y: Vector, first: Solution, goal: Scalar, settings: Settings, room: int
) -> _Form:
    """yᴴA⁻¹y, with more steps if the `first` solve left a residual above `goal`."""

    def summed(sol: Solution, before: _Form | None = None) -> _Form:
        assert sol.history is not None
        form = _Form(sol.history._energy(), sol.x, sol.residual_norm, sol.num_steps)
        if before is None:
            return form
        form = form._replace(
            value=before.value + form.value, num_steps=before.num_steps + sol.num_steps
        )
        return vec.where(milder_than(Severity.BROKEN, sol.status), form, before)

    form = summed(first)
    left = settings.max_steps - form.num_steps
    further = dataclasses.replace(settings, rtol=0 * goal, atol=goal, max_steps=left)
    return loops.if_any(
        form.residual_norm > goal,
        lambda: summed(drive(System(A, None, y), form.x, further, room), form),
        form,
    )
