"""The solves behind a log-determinant, and how far their sums can be from the truth.

G. H. Golub and G. Meurant, Matrices, Moments and Quadrature with Applications (2010), chapter 6.
Gauss quadrature errs to one side, so no number of probes would average its error away.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax._jax import fusion, loops
from cgjax._jax.invariants import hoisted
from cgjax.core import vectors as vec
from cgjax.core.status import Severity, Status, first_status, milder_than, worst
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.linear import refinement
from cgjax.linear.controls import Settings
from cgjax.linear.krylov import recurrence
from cgjax.linear.problem import Problem, System, pose
from cgjax.linear.refinement import State
from cgjax.linear.solution import Solution

# A probe has a component of about 1 along each eigenvector, whatever n is. Under this residual
# norm, then, no eigenvalue is left undiscovered, however small and however lonely.
_RESOLVED = 0.25
_HARMLESS = 1 / 64  # Eigenvalues known to be above this, where most are near 1, need no finding.
_NEGLIGIBLE_NATS = 0.01
_SHARE_OF_NOISE = 1 / 4  # An error of this share of the sampling error adds 3% to the total.
_LOWER = 0.5  # A second round aims so much lower, so that no third is needed.
_ROUNDING = 32  # In ε for each eigenvalue. It covers their logarithms in any likely units.


class Quadrature(NamedTuple):
    value: Scalar
    stderr: Scalar
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    residual_norm: Scalar  # the largest, relative
    x: Vector  # the solutions, one a row


class _Spectrum(NamedTuple):
    """What the probes have shown."""

    mean: Scalar  # of tr log A
    variance: Scalar  # of that mean
    low: Scalar
    high: Scalar


def quadrature(
    A: LinearMap, rows: Vector, count: int, settings: Settings, room: int, least: Scalar | float
) -> Quadrature:
    """tr log A from the first `count` rows, which are probes, plus yᴴA⁻¹y if a row y follows.

    `least` is a known lower bound on the spectrum of a whitened A, or zero.
    """
    one = jax.tree.map(lambda u: u[0], rows)
    n, eps, sizes = vec.size(one), vec.epsilon(rows), jax.vmap(vec.norm)(rows)
    rtol = jnp.minimum(settings.rtol, jnp.where(least > _HARMLESS, 1, _RESOLVED / n**0.5))
    A = fusion.outlined(hoisted(A, one))

    def posed(b: Vector, aim: Scalar) -> Problem:
        own = dataclasses.replace(settings, rtol=jnp.zeros_like(aim), atol=aim, truncate=True)
        return pose(System(A, None, b), own, recurrence)

    def solve(b: Vector, aim: Scalar, state: State) -> tuple[State, Solution]:
        problem = posed(b, aim)
        state = refinement.resumed(problem, state)
        state = refinement.iterate(problem, refinement.by_method(problem), state)
        return state, refinement.solution(problem, state)

    def advance(carry: tuple) -> tuple:
        aims, states, *_ = carry
        states, solves = jax.vmap(solve)(rows, aims, states)
        spectrum = _spectrum(jax.tree.map(lambda u: u[:count], solves), n, least)
        # How close y's solve must come is known only now. Few need another round for that.
        allowed = jnp.maximum(_SHARE_OF_NOISE * jnp.sqrt(spectrum.variance), _NEGLIGIBLE_NATS)
        aim = jnp.sqrt(allowed) * jnp.sqrt(spectrum.low)
        short = (solves.converged & (solves.residual_norm > aim)).at[:count].set(False)
        return jnp.where(short, _LOWER * aim, aims), states, solves, spectrum, short.any()

    states = jax.vmap(lambda *row: refinement.begin(posed(*row), None, room))(rows, rtol * sizes)
    blank = jax.vmap(lambda b, aim, state: refinement.solution(posed(b, aim), state))
    none = _Spectrum(*[jnp.zeros_like(sizes[0])] * 4)
    first = (rtol * sizes, states, blank(rows, sizes, states), none, jnp.array(True))
    _, _, end, found, _ = loops.while_loop(lambda carry: carry[-1], advance, first)
    norms = end.residual_norm

    # What the residual holds is counted at about the mean eigenvalue, but may lie at the lowest.
    bias = jnp.mean(norms[:count] ** 2) * jnp.maximum(found.mean / n - jnp.log(found.low), 1)
    value, rounding = found.mean, _ROUNDING * eps * n
    if len(sizes) > count:
        x, history = jax.tree.map(lambda u: u[-1], (end.x, end.history))
        value += (form := history._energy())
        bias += (norms[-1] / jnp.sqrt(found.low)) ** 2
        rounding += eps * (4 * form + (jnp.sqrt(found.high) * vec.norm(x)) ** 2 / n**0.5)

    # The user's tolerance decides the status. To miss the tighter one only widens the error.
    relative = norms / jnp.maximum(sizes, jnp.finfo(sizes.dtype).tiny)
    status = first_status(
        (~milder_than(Severity.BROKEN, end.status), end.status),
        (relative <= settings.rtol, Status.CONVERGED),
        otherwise=end.status,
    )
    stderr = jnp.sqrt(found.variance + bias**2 + rounding**2)
    return Quadrature(value, stderr, worst(status), end.num_steps.max(), relative.max(), end.x)


def _spectrum(probes: Solution, n: int, least: Scalar | float) -> _Spectrum:
    history = probes.history
    assert history is not None
    samples, high = n * history._mean_log(), jnp.max(history.max_eigenvalue)
    resolved = jnp.all(probes.residual_norm <= _RESOLVED)
    low = jnp.where(resolved, jnp.min(history.min_eigenvalue), vec.epsilon(high) * high)
    variance = samples.var(ddof=1) / len(samples)
    return _Spectrum(samples.mean(), variance, jnp.maximum(low, least), high)
