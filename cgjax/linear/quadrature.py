"""The solves behind a log-determinant, and how far their sums can be from the truth.

G. H. Golub and G. Meurant, Matrices, Moments and Quadrature with Applications (2010), chapter 6.
Gauss quadrature errs to one side, so no number of probes would average its error away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cgjax._jax import fusion, loops
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.status import Severity, Status, first_status, milder_than, worst
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.driver.run import Run, Start, reduction_to, run
from cgjax.linear.driver.system import System
from cgjax.linear.krylov import recurrence

# A probe has a component of about 1 along each eigenvector, whatever n is. Under this residual
# norm, then, no eigenvalue is left undiscovered, however small and however lonely.
_RESOLVED = 0.25
_HARMLESS = 1 / 64  # Eigenvalues known to be above this, where most are near 1, need no finding.
_NEGLIGIBLE_NATS = 0.01
_SHARE_OF_NOISE = 1 / 4  # An error of this share of the sampling error adds 3% to the total.
_USEFUL = 0.5  # A run must shrink the true residual by this factor, or rounding has stopped it.
_ROUNDING = 32  # In ε for each eigenvalue. It covers their logarithms in any likely units.


class Quadrature(NamedTuple):
    value: Scalar
    stderr: Scalar
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    residual_norm: Scalar  # the largest, relative
    x: Vector  # the solutions, one a row


class _Solves(NamedTuple):
    """One for each row."""

    x: Vector
    r: Vector  # the true residual
    norm: Float[Array, " rows"]
    aim: Float[Array, " rows"]
    going: Bool[Array, " rows"]
    status: Int[Array, " rows"]
    run: Run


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
    n, eps, buckets = vec.size(one), vec.epsilon(rows), Buckets(one)
    A = fusion.outlined(System(A, None, one).prepared(buckets).A)
    rows, sizes = jax.vmap(buckets.join)(rows), jax.vmap(vec.norm)(rows)
    rtol = jnp.minimum(settings.rtol, jnp.where(least > _HARMLESS, 1, _RESOLVED / n**0.5))

    def advance(carry: tuple) -> tuple[_Solves, _Spectrum, Flag]:
        solves = jax.vmap(lambda b, old: _attempt(A, b, old, carry[2], settings))(rows, carry[0])
        spectrum = _spectrum(jax.tree.map(lambda u: u[:count], solves), n, least)
        # How close y's solve must come is known only now. Few need another round for that.
        allowed = jnp.maximum(_SHARE_OF_NOISE * jnp.sqrt(spectrum.variance), _NEGLIGIBLE_NATS)
        aim = solves.aim.at[count:].min(jnp.sqrt(allowed) * jnp.sqrt(spectrum.low))
        return solves._replace(aim=aim, going=solves.going & (solves.norm > aim)), spectrum, ~yes[0]

    none, yes = jax.vmap(lambda b: Run.none(b, room))(rows), jnp.ones_like(sizes, bool)
    first = _Solves(vec.zeros_like(rows), rows, sizes, rtol * sizes, yes, none.status, none)
    carry = (first, _Spectrum(*[jnp.zeros_like(sizes[0])] * 4), yes[0])
    end, found, _ = loops.while_loop(lambda carry: carry[0].going.any(), advance, carry)

    # What the residual holds is counted at about the mean eigenvalue, but may lie at the lowest.
    bias = jnp.mean(end.norm[:count] ** 2) * jnp.maximum(found.mean / n - jnp.log(found.low), 1)
    value, rounding = found.mean, _ROUNDING * eps * n
    if len(sizes) > count:
        x, history = jax.tree.map(lambda u: u[-1], (end.x, end.run.history))
        value += (form := history._energy())
        bias += (end.norm[-1] / jnp.sqrt(found.low)) ** 2
        rounding += eps * (4 * form + (jnp.sqrt(found.high) * vec.norm(x)) ** 2 / n**0.5)

    # The user's tolerance decides the status. To miss the tighter one only widens the error.
    relative = end.norm / jnp.maximum(sizes, jnp.finfo(sizes.dtype).tiny)
    status = first_status(
        (~milder_than(Severity.BROKEN, end.status), end.status),
        (relative <= settings.rtol, Status.CONVERGED),
        (end.status == Status.RUNNING, Status.STAGNATED),
        otherwise=end.status,
    )
    stderr, x = jnp.sqrt(found.variance + bias**2 + rounding**2), jax.vmap(buckets.split)(end.x)
    return Quadrature(value, stderr, worst(status), end.run.num_steps.max(), relative.max(), x)


def _attempt(A: LinearMap, b: Vector, old: _Solves, first: Flag, settings: Settings) -> _Solves:
    """For one row: a run of CG from its residual, if it is still going, and the true residual."""
    reduction = reduction_to(jnp.where(first, old.aim, _USEFUL * old.aim), old.r, old.norm)
    start = Start(old.r, old.norm, jnp.where(old.going, reduction, 1))
    end, ran = run(recurrence, A, None, start, settings, old.run, None)
    x = vec.axpy(1, end.x, old.x)
    norm = vec.norm(r := vec.sub(b, A(x)))
    status = jnp.where(norm < jnp.inf, ran.status, Status.NON_FINITE.value)
    # A later run that breaks down has met only rounding, which takes nothing from the first.
    status = jnp.where(first | (status == Status.MAX_STEPS), status, old.status)
    going = old.going & (ran.status == Status.RUNNING) & (first | (norm < _USEFUL * old.norm))
    x, r, norm = vec.where(first | (norm < old.norm), (x, r, norm), (old.x, old.r, old.norm))
    return _Solves(x, r, norm, old.aim, going, status, ran._replace(watch=old.run.watch))


def _spectrum(probes: _Solves, n: int, least: Scalar | float) -> _Spectrum:
    history = probes.run.history
    assert history is not None
    samples, high = n * history._mean_log(), jnp.max(history.max_eigenvalue)
    resolved = jnp.all(probes.norm <= _RESOLVED)
    low = jnp.where(resolved, jnp.min(history.min_eigenvalue), vec.epsilon(high) * high)
    variance = samples.var(ddof=1) / len(samples)
    return _Spectrum(samples.mean(), variance, jnp.maximum(low, least), high)
