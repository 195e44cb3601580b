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
from cgjax._jax.transforms import zeros_of
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.vectors import Flag, LinearMap, Scalar
from cgjax.gp import blocks
from cgjax.gp.dense import exactly
from cgjax.gp.fitting import quadratic
from cgjax.gp.fitting.objective import Evaluation, Objective, Outcome, rise
from cgjax.gp.fitting.start import sample
from cgjax.gp.likelihood import density, sampled
from cgjax.gp.resources import ScatteredResources
from cgjax.linear.controls import Settings
from cgjax.linear.logdet import Estimate, whitened
from cgjax.linear.problem import System
from cgjax.linear.refinement import refine
from cgjax.operators.base import Whitener, matmul
from cgjax.operators.kernel_matrices.matrix import KernelMatrix

MOST_UNKNOWNS = 48  # Each takes a product with K in every step.
_TOLERANCE = 5e-3  # nats left to gain, where the gradient is exact
_APPROXIMATE_TOLERANCE = 0.05  # On scattered points: a tenth of the cost of one standard error.
_FIRST_RADIUS, _RADIUS = 1.0, 2.0  # in the logarithm of any one parameter
_GOOD, _GROW, _SHRINK = 0.25, 2, 3  # With that share of the predicted gain, the radius grows.
_STANDARD_ERRORS = 3  # by which an estimated gain may be wrong
_LEAST_RADIUS = 0.1  # If failures have cut the radius to less, they ended the fit before its top.
_NEAR = 0.5  # Over a shorter step, the change of the gradient corrects the curvature.
_STALE = 0.01  # Half the mean square change of the whitened eigenvalues that is worth a rebuild.
_RETRIES, _LOG_MORE_NOISE = 8, 3.0  # A start that fails is tried again, with e³ times the noise.
_CURVATURE_RTOL, _CURVATURE_STEPS = 0.05, 200  # An error in the curvature only slows the steps.
_PILOT_POINTS = 1500  # points. Fitting them first by Cholesky saves about half of the steps by CG.
_ENTRIES = 2**17  # of the kernel at a time, which then stay in a CPU's cache


class _Point(NamedTuple):
    loss: Evaluation
    information: Float[Array, "p p"]
    weights: Float[Array, " n"]
    mode: Float[Array, " n"] | None = None


class _Preconditioner(NamedTuple):
    P: Whitener | None
    params: Float[Array, " p"]  # at which it was built
    num_steps: Int[Array, ""]  # that CG took there
    stale: Flag


class _State(NamedTuple):
    best: _Point
    trial: Float[Array, " p"]
    predicted: Scalar  # the gain in nats that the quadratic model predicts there
    radius: Scalar
    preconditioner: _Preconditioner
    values: Float[Array, " steps"]  # the likelihood at each accepted point
    num_accepted: Int[Array, ""]
    num_trials: Int[Array, ""]
    any_failed: Flag


def score(objective: Objective, num_steps: int, progress: bool) -> Outcome:
    start, n, resources = objective.unknowns.zero, len(objective.y), objective.resources
    if resources.method == "cholesky":  # A small problem can afford more steps.
        tolerance = _TOLERANCE * min(max(n / 1000, 0.1), 1) ** 2
    elif isinstance(resources, ScatteredResources):
        tolerance = _APPROXIMATE_TOLERANCE
    else:  # The probes' noise alone costs so much.
        tolerance = len(start) / (2 * objective.sampling.num_probes)
        plain = resources.grid is None and objective.observed is None
        if num_steps and n > 2 * _PILOT_POINTS and plain:
            few = objective.on(sample(objective.X, _PILOT_POINTS))
            start = _iterate(few, start, 1, num_steps, progress).params
    return _iterate(objective, start, tolerance, num_steps, progress)


def _iterate(
    objective: Objective, start: Array, tolerance: float, num_steps: int, progress: bool
) -> Outcome:
    """Until less than `tolerance` nats are left to gain."""
    exact, observed = objective.resources.method == "cholesky", objective.observed
    by_cg = not exact and not isinstance(objective.resources, ScatteredResources)
    retries = _RETRIES if num_steps and objective.unknowns.learns_noise else 0
    title = "Fitting" if objective.rows is None else f"Fitting {len(objective.y):,} points first"
    bar = Progress(title, "nats to gain", jnp.int32(num_steps)) if progress else None

    @jax.jit  # Traced once for both of its uses.
    def point_at(params: Array, guess: Array, mode: Any, P: Any, rebuild: Flag) -> tuple:
        here = objective.with_mode(params, mode)
        if by_cg:
            point, P = _sampled(here, params, guess, P, rebuild)
        else:
            point = (_exact if exact else _by_blocks)(here, params)
        return point._replace(mode=here.mode and here.mode.f), P

    def unfinished(state: _State) -> Flag:
        started = state.best.loss.estimate.converged & (state.num_trials > 0)
        room = (state.num_accepted <= num_steps) & (state.num_trials <= 2 * (num_steps + _RETRIES))
        return jnp.where(started, (state.predicted > tolerance) & room, state.num_trials <= retries)

    def advance(state: _State) -> _State:
        old, (*_, weights, mode) = state.preconditioner, state.best
        state = _step(objective, state, *point_at(state.trial, weights, mode, old.P, old.stale))
        if bar is not None:
            bar.update(state.num_accepted - 1, state.predicted, jnp.asarray(tolerance))
        return state

    P, mode = None, observed and observed.likelihood._start(observed.y)
    if by_cg and observed is None:  # A mode brings its own.
        P = zeros_of(lambda: _precondition(objective, *[objective.at(start)[0]] * 2))
    yes, zero, none = jnp.array(True), jnp.zeros_like(start[0]), jnp.int32(0)
    first = _State(
        best=zeros_of(point_at, start, jnp.zeros_like(objective.y), mode, P, yes)[0]._replace(
            mode=mode
        ),
        trial=start,
        predicted=zero,
        radius=zero,
        preconditioner=_Preconditioner(P, start, none, stale=yes),
        values=jnp.zeros(num_steps + 1, start.dtype),
        num_accepted=none,
        num_trials=none,
        any_failed=~yes,
    )
    end = loops.while_loop(unfinished, advance, first)
    if bar is not None:
        bar.close(end.num_accepted - 1, end.predicted, jnp.asarray(tolerance))
    last = end.best.loss.estimate
    params = jnp.where(last.converged, end.best.loss.params, start)
    guess = jnp.where(last.converged, end.best.weights, 0) if by_cg else None
    guess = guess if mode is None else end.best.mode
    stopped_short = end.any_failed & (end.radius < _LEAST_RADIUS)
    return Outcome(params, end.values, end.num_accepted, last, guess, stopped_short)


def _step(objective: Objective, state: _State, new: _Point, P: Whitener | None) -> _State:
    """One iteration of a trust-region method (Nocedal and Wright, algorithm 4.1)."""
    unknowns, n = objective.unknowns, len(objective.y)
    old, estimate, first = state.best, new.loss.estimate, state.num_accepted == 0

    # Accept the trial if it gains, and resize the region by how much.
    s, gain = new.loss.params - old.loss.params, _gain(old.loss, new.loss, n)
    accepted = estimate.converged & (first | (gain > 0))
    length = quadratic.length(unknowns, old.information, s, n)
    good = accepted & (gain > _GOOD * state.predicted)
    radius = jnp.minimum(jnp.where(good, _GROW * state.radius, length / _SHRINK), _RADIUS)
    radius = jnp.where(first, _FIRST_RADIUS, radius)
    best = vec.where(accepted | first, new, old)

    # After a short step or a rejected one, correct the curvature by the change in the gradient.
    secant = quadratic.secant(best.information, s, n * (new.loss.grad - old.loss.grad))
    corrects = ~first & estimate.converged & ((length <= _NEAR) | ~accepted)
    best = best._replace(information=jnp.where(corrects, secant, best.information))

    # Minimise the model in the region. If the start itself has failed, raise the noise instead.
    step, predicted = quadratic.step(unknowns, best.information, n * best.loss.grad, radius, n)
    noisier = state.trial.at[-1].add(_LOG_MORE_NOISE)
    trial = jnp.where(first & ~accepted, noisier, best.loss.params + step)
    return _State(
        best=best,
        trial=trial,
        predicted=predicted,
        radius=radius,
        preconditioner=_aged(objective, state, P, estimate, best.information, trial),
        values=state.values.at[state.num_accepted].set(jnp.where(accepted, estimate.value, 0)),
        num_accepted=jnp.where(accepted, state.num_accepted + 1, state.num_accepted),
        num_trials=state.num_trials + 1,
        any_failed=state.any_failed | ~estimate.converged,
    )


def _gain(old: Evaluation, new: Evaluation, n: int) -> Scalar:
    """In nats."""
    error = _STANDARD_ERRORS * jnp.maximum(new.estimate.stderr, old.estimate.stderr) / n
    return -n * rise(old, new, error + vec.epsilon(new.params) ** 0.5)


def _aged(
    objective: Objective,
    state: _State,
    P: Any,
    estimate: Estimate,
    information: Array,
    trial: Array,
) -> _Preconditioner:
    """`P` is stale if the next `trial` is far from where it was built, or CG slows by a quarter."""
    old = state.preconditioner
    params, steps = vec.where(
        old.stale, (state.trial, estimate.num_steps), (old.params, old.num_steps)
    )
    drift = jnp.where(objective.unknowns.in_mean, 0, trial - params)
    far = vec.dot(drift, matmul(information, drift)) > _STALE * len(objective.y)
    slow = ~estimate.converged | (4 * estimate.num_steps > 5 * steps + 4)
    return _Preconditioner(P, params, steps, far | slow)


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
    def gaussian(K: KernelMatrix, y: Array) -> tuple:
        total, weights, factor = exactly(K, y, objective.resources.memory_budget)
        return density(total, len(y)), (weights, factor)

    loss, (weights, factor) = objective.evaluate(params, gaussian)
    V = factor.whiten(_directions(objective, params, weights))
    return _Point(loss, matmul(V.T, V), weights)


def _by_blocks(objective: Objective, params: Array) -> _Point:
    loss, _ = objective.evaluate(
        params, lambda K, y: (density(blocks.estimate(K, y), len(y)), None)
    )
    return _Point(loss, blocks.information(objective.at, params), jnp.zeros_like(objective.y))


def _sampled(
    objective: Objective, params: Array, guess: Array, P: Any, rebuild: Flag
) -> tuple[_Point, Any]:
    """With the preconditioner held fixed, which makes the gradient smooth from step to step."""
    K = objective.at(params)[0]
    stored, key = objective.resources.stored(K), jax.random.split(objective.key)[1]
    if objective.mode is None:
        kept = P = loops.cond(rebuild, lambda: _precondition(objective, K, stored), P)
    else:
        kept, P, guess = None, objective.mode.M, objective.mode.weights

    def gaussian(K: KernelMatrix, y: Array) -> tuple:
        return sampled(K, stored, P, y, key, objective.sampling, guess=guess)

    loss, weights = objective.evaluate(params, gaussian)
    V = jax.vmap(lambda v: whitened(P, v), 1, 1)(_directions(objective, params, weights))
    return _Point(
        loss, _gram(lambda v: whitened(P, stored(whitened(P, v, True))), V), weights
    ), kept


def _gram(A: LinearMap, V: Float[Array, "n p"]) -> Float[Array, "p p"]:
    """VᵀA⁻¹V, by loose solves. An orthonormal basis keeps nearly equal columns apart."""
    Q, R = jnp.linalg.qr(V)
    rtol, atol = jnp.asarray([_CURVATURE_RTOL, 0], V.dtype)
    settings = Settings(rtol, atol, jnp.int32(_CURVATURE_STEPS), False, truncate=True)
    solve = jax.vmap(lambda q: refine(System(A, None, q), None, settings).x)
    inner = matmul(solve(Q.T), Q)
    values, vectors = jnp.linalg.eigh(inner)
    root = matmul(jnp.sqrt(jnp.abs(values))[:, None] * vectors.T, R)
    return matmul(root.T, root)
