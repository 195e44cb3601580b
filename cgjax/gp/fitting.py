"""Learning a Gaussian process's parameters by maximum marginal likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cgjax.core import arguments, loops
from cgjax.core import vectors as vec
from cgjax.core.cache import compiled
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.progress import Progress
from cgjax.core.result import BULKY, Result, Status, padded
from cgjax.core.staging import is_traced, no_derivative
from cgjax.core.vectors import Scalar, Vector
from cgjax.gp.data import as_data, as_mean
from cgjax.gp.kernels import Positive
from cgjax.gp.likelihood import Resources, likelihood
from cgjax.gp.posterior import Posterior, condition
from cgjax.linear.logdet import NUM_PROBES, Estimate, Sampling
from cgjax.nonlinear.optimizer import nonlinear_cg
from cgjax.operators.kernel_matrix import MEMORY_BUDGET
from cgjax.operators.points import Inputs

_OPTIMIZER = nonlinear_cg(memory=11, gtol=0)  # The fit has a test of its own.
_SETTLED = 0.01  # nats: a run of steps that each change the likelihood by less ends the fit
_NO_DERIVATIVE = (
    "`fit` has no derivatives. Give it its inputs through `jax.lax.stop_gradient`, and "
    "differentiate `condition` at the parameters that it learns."
)


def fit(
    kernel: Callable,
    X: ArrayLike,
    y: ArrayLike,
    noise_variance: ArrayLike,
    *,
    key: PRNGKeyArray,
    mean: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 100,
    rank: int | None = None,
    num_probes: int = NUM_PROBES,
    memory_budget: int = MEMORY_BUDGET,
    progress: bool = False,
    on_failure: OnFailure = "raise",
) -> Posterior:
    """Learn the kernel, the noise and the mean from these starting values, and condition on data.

    Our kernels' parameters and the noise stay positive. Any other floating-point array in `kernel`
    or `mean` is learned as it stands. Noise that is given for each point keeps its proportions.

    Args:
        optimizer: Any optax optimiser. The default is `cgjax.nonlinear_cg(memory=11)`.
        num_steps: At most so many updates. It stops sooner once the likelihood has settled.
        progress: Whether to show a progress bar.
        on_failure: What to do if the likelihood cannot be computed where the optimiser goes.

    The rest are as for `log_marginal_likelihood`. Differentiating the fit raises an error.
    """
    check_policy(on_failure)
    arguments.check_flag("progress", progress)
    inputs, y, noise = as_data(kernel, X, y, noise_variance)
    if not is_traced(noise) and not noise.max() > 0:
        raise ValueError("`noise_variance` must start above zero, to be learned.")
    key, mean = arguments.as_key(key), as_mean(mean)
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(f"`optimizer` must be an optax optimiser, not {type(optimizer).__name__}.")
    settings = Resources(len(y), rank, memory_budget), Sampling(num_probes, None, 2000)
    steps = arguments.static_count("num_steps", num_steps)
    problem = no_derivative(_NO_DERIVATIVE, (kernel, mean, noise, inputs, y))
    learned, noise, values, count, last = compiled(
        _fit, *problem, key, *settings, optimizer, steps, progress
    )
    kernel, mean = eqx.combine(learned, (kernel, mean))
    options: dict = {"rank": rank, "memory_budget": memory_budget, "on_failure": on_failure}
    post = condition(kernel, X, y, noise, key=key, mean=mean, **options)
    post = dataclasses.replace(post, fit_values=padded(values, count))
    return enforce(_Fit(last.status, last, post), on_failure).posterior


class _Fit(Result):
    """A fit whose likelihood failed still holds the posterior at its last good parameters."""

    last: Estimate
    posterior: Posterior = eqx.field(metadata=BULKY)

    def _explain(self) -> str:
        return (
            "The fit met parameters whose likelihood could not be computed. A smaller learning "
            f"rate or another start may avoid them. {self.last._explain()}"
        )


def _on_positives(f: Callable, tree: Any) -> Any:
    def is_positive(node: Any) -> bool:
        return isinstance(node, Positive)

    def apply(node: Any) -> Any:
        return jax.tree.map(f, node) if is_positive(node) else node

    return jax.tree.map(apply, tree, is_leaf=is_positive)


class _Seen(NamedTuple):
    """The loss, which is minus the likelihood for each point, at some parameters."""

    params: Vector
    value: Scalar
    grad: Vector
    estimate: Estimate


def _fit(
    kernel: Callable,
    mean: Any,
    noise: Array,
    X: Inputs,
    y: Array,
    key: PRNGKeyArray,
    resources: Resources,
    sampling: Sampling,
    optimizer: Any,
    num_steps: int,
    progress: bool,
) -> tuple[Any, Array, Array, Array, Estimate]:
    n = len(y)
    model, fixed = eqx.partition((kernel, mean), eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(_on_positives(jnp.log, model))
    # On noise-free data the noise would fall until the matrix is singular to rounding.
    least = jnp.minimum(max(1e-6, 1e4 * vec.epsilon(y)) * y.var() / noise.mean(), 0.5)
    # A flat list, as optax looks up "value" and "grad" by name anywhere in its state.
    start = [jnp.asarray(leaf, y.dtype) for leaf in (*leaves, jnp.log1p(-least))]

    def decode(params: Vector) -> tuple[Any, Array]:
        model = _on_positives(jnp.exp, jax.tree.unflatten(structure, params[:-1]))
        return model, noise * (least + jnp.exp(params[-1]))

    @jax.jit  # Traced once for both of its uses.
    def look(params: Vector) -> _Seen:
        def loss(params: Vector) -> tuple[Scalar, Estimate]:
            model, noise = decode(params)
            kernel, mean = eqx.combine(model, fixed)
            est = likelihood(kernel, mean, noise, X, y, key, resources, sampling)
            return -est.value / n, est

        (value, est), grad = jax.value_and_grad(loss, has_aux=True)(params)
        status = jnp.where(
            est.converged & ~vec.all_finite(grad), Status.NON_FINITE.value, est.status
        )
        est = dataclasses.replace(est, status=status)
        return _Seen(params, jnp.where(est.converged, value, jnp.nan), grad, est)

    optimizer = optax.with_extra_args_support(_OPTIMIZER if optimizer is None else optimizer)
    state = optimizer.init(start)
    # A line search has already evaluated the point that it accepts.
    searches = all(optax.tree.get(state, name) is not None for name in ("value", "grad"))
    patience = 3 if searches else 10  # Momentum pauses wherever it turns.
    bar = Progress("Fitting", "change in nats", jnp.int32(num_steps)) if progress else None

    def advance(carry: tuple) -> tuple:
        k, params, state, good, values, calm, _ = carry

        def recall() -> _Seen:
            value, grad = (optax.tree.get(state, name) for name in ("value", "grad"))
            return _Seen(params, value, grad, good.estimate)

        if searches:
            known = (k > 0) & jnp.isfinite(optax.tree.get(state, "value"))
            here = loops.if_own(~known, lambda: look(params), recall())
        else:
            here = look(params)
        change = jnp.where(k > 0, n * jnp.abs(here.value - good.value), jnp.inf)
        calm = jnp.where(change < _SETTLED, calm + 1, 0)
        good = vec.where(here.estimate.converged, here, good)
        if bar is not None:
            bar.update(k, change, jnp.full_like(change, _SETTLED))

        def update() -> tuple[Vector, Any]:
            extra = {"value": here.value, "grad": here.grad, "value_fn": _consistent(look, here, n)}
            with jax.numpy_dtype_promotion("standard"):  # Adam, for one, needs it.
                updates, new = optimizer.update(here.grad, state, params, **extra)
            return optax.apply_updates(params, updates), new

        go_on = here.estimate.converged & (calm < patience) & (k < num_steps)
        params, state = loops.if_own(go_on, update, (params, state))
        values = values.at[k].set(-n * here.value)
        return k + 1, params, state, good, values, calm, (go_on, here.estimate, change)

    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(look, start))
    zero, values = jnp.int32(0), jnp.zeros(num_steps + 1, y.dtype)
    latest = (jnp.array(True), blank.estimate, blank.value)
    carry = (zero, start, state, blank._replace(params=start), values, zero, latest)
    k, _, _, good, values, _, (_, last, change) = loops.while_loop(
        lambda c: c[-1][0], advance, carry
    )
    if bar is not None:
        bar.close(k - 1, change, jnp.full_like(change, _SETTLED))
    return *decode(good.params), values, k, last


def _consistent(look: Callable[[Vector], _Seen], origin: _Seen, n: int) -> Callable:
    """The loss as a line search from `origin` should see it.

    The stochastic gradient is not the derivative of the estimated value, and near the optimum they
    disagree on which way is down. So of all values within three standard errors of the estimate,
    report the one closest to the integral of the gradient from the origin.
    """

    def loss(params: Vector) -> Scalar:
        at = lax.stop_gradient(params)
        seen = look(at)
        rise = vec.dot(vec.axpy(1, seen.grad, origin.grad), vec.sub(at, origin.params)) / 2
        room = 3 * seen.estimate.stderr / n
        value = jnp.clip(origin.value + rise, seen.value - room, seen.value + room)
        return value + vec.dot(seen.grad, vec.sub(params, at))  # Zero, with the gradient as slope.

    return loss
