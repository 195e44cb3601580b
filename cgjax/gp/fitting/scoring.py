"""Maximising the likelihood by Fisher scoring, in a trust region.

The curvature is the average information of Gilmour, Thompson and Cullis (1995): with α = K⁻¹y it is
VᵀK⁻¹V, where column j of V is ∂ⱼK·α/√2 + ∂ⱼmean. It needs no traces, and makes the steps and the
test of convergence independent of all units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.vectors import Flag, LinearMap, Scalar
from cgjax.gp.dense import exactly
from cgjax.gp.fitting import quadratic
from cgjax.gp.fitting.objective import Objective, Outcome, Seen, blank, look, rise
from cgjax.gp.fitting.start import sample
from cgjax.gp.likelihood import density, sampled
from cgjax.linear.driver.drive import drive
from cgjax.linear.driver.system import Settings, System
from cgjax.linear.logdet import whitened
from cgjax.operators.base import Whitener, matmul
from cgjax.operators.kernel_matrices.matrix import KernelMatrix

MOST_UNKNOWNS = 48  # Each takes a product with K in every step.
_TOLERANCE = 5e-3  # nats left to gain, where the gradient is exact
_FIRST_RADIUS, _RADIUS = 1.0, 2.0  # in the logarithm of any one parameter
_CORNERED = 0.1  # A radius that failures have cut to less has ended the fit before its maximum.
_NEAR = 0.5  # Over a shorter step, the change of the gradient corrects the curvature.
_STALE = 0.01  # Half the mean square change of the whitened eigenvalues that is worth a rebuild.
_RESCUES, _RESCUE = 8, 3.0  # A start that fails is tried again, with e³ times the noise.
_CURVATURE_RTOL, _CURVATURE_STEPS = 0.05, 200  # An error in the curvature only slows the steps.
_REHEARSAL = 1500  # points. Fitting them first by Cholesky saves about half of the steps by CG.
_ENTRIES = 2**17  # of the kernel at a time, which then stay in a CPU's cache


class _Point(NamedTuple):
    seen: Seen
    information: Float[Array, "p p"]
    weights: Float[Array, " n"]
    P: Whitener | None


class _Built(NamedTuple):
    """The age of the preconditioner."""

    params: Float[Array, " p"]
    num_steps: Int[Array, ""]  # that CG took there
    stale: Flag


class _State(NamedTuple):
    best: _Point  # but with the latest preconditioner
    trial: Float[Array, " p"]
    promise: Scalar  # the gain in nats that the model predicts there
    radius: Scalar
    built: _Built
    values: Float[Array, " steps"]
    num_values: Int[Array, ""]
    tries: Int[Array, ""]
    failed: Flag  # whether the likelihood ever did


def score(objective: Objective, num_steps: int, progress: bool) -> Outcome:
    start, n, resources = objective.unknowns.zero, len(objective.y), objective.resources
    if resources.method == "cholesky":  # A small problem can afford more steps.
        tolerance = _TOLERANCE * min(max(n / 1000, 0.1), 1) ** 2
    else:  # The probes' noise alone costs so much.
        tolerance = len(start) / (2 * objective.sampling.num_probes)
        if num_steps and n > 2 * _REHEARSAL and resources.grid is None:
            few = objective.on(sample(objective.X, _REHEARSAL))
            start = _iterate(few, start, 1, num_steps, False).params
    return _iterate(objective, start, tolerance, num_steps, progress)


def _iterate(
    objective: Objective, start: Array, tolerance: float, num_steps: int, progress: bool
) -> Outcome:
    """Until less than `tolerance` nats are left to gain."""
    exact = objective.resources.method == "cholesky"
    rescues = _RESCUES if num_steps and objective.unknowns.learns_noise else 0
    bar = Progress("Fitting", "nats to gain", jnp.int32(num_steps)) if progress else None
    # Traced once for both of its uses.
    evaluate = jax.jit(lambda *a: _exact(objective, a[0]) if exact else _sampled(objective, *a))

    def unfinished(state: _State) -> Flag:
        room = (state.num_values <= num_steps) & (state.tries <= 2 * num_steps + 2 * _RESCUES)
        hopeful = (state.promise > tolerance) & room
        return jnp.where(
            state.best.seen.estimate.converged & (state.tries > 0), hopeful, state.tries <= rescues
        )

    def advance(state: _State) -> _State:
        new = evaluate(state.trial, state.best.weights, state.best.P, state.built.stale)
        state = _updated(objective, state, new)
        if bar is not None:
            bar.update(state.num_values - 1, state.promise, jnp.asarray(tolerance))
        return state

    P = None if exact else blank(lambda: _precondition(objective, *[objective.at(start)[0]] * 2))
    yes, zero, none = jnp.array(True), jnp.zeros_like(start[0]), jnp.int32(0)
    nothing = blank(evaluate, start, jnp.zeros_like(objective.y), P, yes)
    values = jnp.zeros(num_steps + 1, start.dtype)
    first = _State(nothing, start, zero, zero, _Built(start, none, yes), values, none, none, ~yes)
    end = loops.while_loop(unfinished, advance, first)
    if bar is not None:
        bar.close(end.num_values - 1, end.promise, jnp.asarray(tolerance))
    seen, cornered = end.best.seen, end.failed & (end.radius < _CORNERED)
    params, weights = vec.where(
        seen.estimate.converged, (seen.params, end.best.weights), (start, nothing.weights)
    )
    return Outcome(
        params, end.values, end.num_values, seen.estimate, None if exact else weights, cornered
    )


def _updated(objective: Objective, state: _State, new: _Point) -> _State:
    """Accept the trial point or not, and choose the next."""
    unknowns, n, old, first = (
        objective.unknowns,
        len(objective.y),
        state.best,
        state.num_values == 0,
    )
    moved, est = new.seen.params - old.seen.params, new.seen.estimate
    room = 3 * jnp.maximum(est.stderr, old.seen.estimate.stderr) / n + vec.epsilon(moved) ** 0.5
    gain = -n * rise(old.seen, new.seen, room)
    accepted = est.converged & (first | (gain > 0))
    length = quadratic.length(unknowns, old.information, moved, n)
    radius = jnp.where(accepted & (gain > state.promise / 4), 2 * state.radius, length / 3)
    radius = jnp.where(first, _FIRST_RADIUS, jnp.minimum(radius, _RADIUS))

    best = vec.where(accepted | first, new._replace(P=None), old._replace(P=None))
    secant = quadratic.secant(best.information, moved, n * (new.seen.grad - old.seen.grad))
    telling = ~first & est.converged & ((length <= _NEAR) | ~accepted)
    best = best._replace(information=jnp.where(telling, secant, best.information), P=new.P)
    step, promise = quadratic.step(unknowns, best.information, n * best.seen.grad, radius, n)
    trial = jnp.where(first & ~accepted, state.trial.at[-1].add(_RESCUE), best.seen.params + step)

    built = vec.where(state.built.stale, _Built(state.trial, est.num_steps, first), state.built)
    drift = jnp.where(unknowns.in_mean, 0, trial - built.params)
    stale = vec.dot(drift, matmul(best.information, drift)) > _STALE * n
    stale |= ~est.converged | (4 * est.num_steps > 5 * built.num_steps + 4)

    values = state.values.at[state.num_values].set(jnp.where(accepted, est.value, 0))
    counts = jnp.where(accepted, state.num_values + 1, state.num_values), state.tries + 1
    failed = state.failed | ~est.converged
    return _State(
        best, trial, promise, radius, built._replace(stale=stale), values, *counts, failed
    )


def _precondition(objective: Objective, K: KernelMatrix, stored: KernelMatrix) -> Whitener | None:
    return objective.resources.precondition(K, stored, jax.random.split(objective.key)[0])


def _directions(objective: Objective, params: Array, weights: Array) -> Float[Array, "n p"]:
    """V. A product that is an FFT, or is shared among devices, is differentiated as a whole."""
    weights, whole = weights * 0.5**0.5, type(objective.at(params)[0]) is not KernelMatrix

    def effect(params: Array) -> Array:
        K, y = objective.at(params)
        return (K(weights) if whole else K.noise * weights) - y

    def row(params: Array, i: Int[Array, ""]) -> Scalar:
        # In reverse mode, one pass over a row serves all the unknowns.
        return matmul(objective.at(params)[0].covariances(i[None])[0], weights)

    V = jax.jacfwd(effect)(params)
    if whole:
        return V
    rows = jax.vmap(lambda i: jax.grad(row)(params, i))
    return V + loops.in_batches(rows, jnp.arange(len(V)), max(_ENTRIES // len(V), 1))


def _exact(objective: Objective, params: Array) -> _Point:
    def likelihood(params: Array) -> tuple:
        total, weights, factor = exactly(*objective.at(params))
        return density(total, len(weights)), (weights, factor)

    seen, (weights, factor) = look(likelihood, params, len(objective.y))
    V = factor.whiten(_directions(objective, params, weights))
    return _Point(seen, matmul(V.T, V), weights, None)


def _sampled(objective: Objective, params: Array, guess: Array, P: Any, rebuild: Flag) -> _Point:
    """With the preconditioner held fixed, which makes the gradient smooth from step to step."""
    K = objective.at(params)[0]
    stored, key = K.store(objective.resources.memory_budget), jax.random.split(objective.key)[1]
    P = loops.cond(rebuild, lambda: _precondition(objective, K, stored), P)

    def likelihood(params: Array) -> tuple:
        K, y = objective.at(params)
        return sampled(K, stored, P, y, key, objective.sampling, guess=guess)

    seen, weights = look(likelihood, params, len(guess))
    V = jax.vmap(lambda v: whitened(P, v), 1, 1)(_directions(objective, params, weights))
    return _Point(seen, _gram(lambda v: whitened(P, stored(whitened(P, v, True))), V), weights, P)


def _gram(A: LinearMap, V: Float[Array, "n p"]) -> Float[Array, "p p"]:
    """VᵀA⁻¹V, by loose solves. An orthonormal basis keeps nearly equal columns apart."""
    Q, R = jnp.linalg.qr(V)
    rtol, atol = jnp.asarray([_CURVATURE_RTOL, 0], V.dtype)
    settings = Settings(rtol, atol, jnp.int32(_CURVATURE_STEPS), False)
    inner = matmul(jax.vmap(lambda q: drive(System(A, None, q), None, settings).x)(Q.T), Q)
    values, vectors = jnp.linalg.eigh(inner)
    root = matmul(jnp.sqrt(jnp.abs(values))[:, None] * vectors.T, R)
    return matmul(root.T, root)
