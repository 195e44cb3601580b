"""Maximising the likelihood with an optax optimiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from cgjax._jax import loops
from cgjax._jax.transforms import zeros_of
from cgjax.core import vectors as vec
from cgjax.core.progress import Progress
from cgjax.core.vectors import Scalar
from cgjax.gp.fitting.objective import Evaluation, Objective, Outcome, evaluate, rise
from cgjax.gp.likelihood import marginal

_SETTLED = 0.01  # nats: a run of steps that each change the likelihood by less ends the fit


def descend(objective: Objective, optimizer: Any, num_steps: int, progress: bool) -> Outcome:
    unknowns, X, y, key, resources, sampling, _, observed, _ = objective
    n, start, data = len(y), unknowns.zero, y if observed is None else observed

    def at(params: Array) -> tuple:
        return marginal(*unknowns.decode(params), X, data, key, resources, sampling), None

    @jax.jit  # Traced once for both of its uses.
    def loss_at(params: Array) -> Evaluation:
        loss = evaluate(at, params, n)[0]
        return loss._replace(value=jnp.where(loss.estimate.converged, loss.value, jnp.nan))

    optimizer = optax.with_extra_args_support(optimizer)
    state = optimizer.init(start)
    # A line search has already evaluated the point that it accepts.
    searches = all(optax.tree.get(state, name) is not None for name in ("value", "grad"))
    patience = 3 if searches else 10  # Momentum pauses wherever it turns.
    bar = Progress("Fitting", "change in nats", jnp.int32(num_steps)) if progress else None

    def advance(carry: tuple) -> tuple:
        k, params, state, good, values, small_steps, _ = carry

        def recall() -> Evaluation:
            value, grad = (optax.tree.get(state, name) for name in ("value", "grad"))
            return Evaluation(params, value, grad, good.estimate)

        if searches:
            known = (k > 0) & jnp.isfinite(optax.tree.get(state, "value"))
            here = loops.cond(~known, lambda: loss_at(params), recall())
        else:
            here = loss_at(params)
        change = jnp.where(k > 0, n * jnp.abs(here.value - good.value), jnp.inf)
        small_steps = jnp.where(change < _SETTLED, small_steps + 1, 0)
        good = vec.where(here.estimate.converged, here, good)
        if bar is not None:
            bar.update(k, change, jnp.full_like(change, _SETTLED))

        def update() -> tuple[Array, Any]:
            value_fn = _searched(loss_at, here, n)
            extra = {"value": here.value, "grad": here.grad, "value_fn": value_fn}
            with jax.numpy_dtype_promotion("standard"):  # Adam, for one, needs it.
                updates, new = optimizer.update(here.grad, state, params, **extra)
            return optax.apply_updates(params, updates), new

        go_on = here.estimate.converged & (small_steps < patience) & (k < num_steps)
        params, state = loops.cond(go_on, update, (params, state))
        values = values.at[k].set(-n * here.value)
        return k + 1, params, state, good, values, small_steps, (go_on, here.estimate, change)

    nothing, zero = zeros_of(loss_at, start), jnp.int32(0)
    values = jnp.zeros(num_steps + 1, start.dtype)
    latest = (jnp.array(True), nothing.estimate, nothing.value)
    carry = (zero, start, state, nothing, values, zero, latest)
    k, _, _, good, values, _, (_, last, change) = loops.while_loop(
        lambda c: c[-1][0], advance, carry
    )
    if bar is not None:
        bar.close(k - 1, change, jnp.full_like(change, _SETTLED))
    return Outcome(good.params, values, k, last, None)


def _searched(loss_at: Callable[[Array], Evaluation], origin: Evaluation, n: int) -> Callable:
    """The loss for a line search from `origin`, with values that agree with the slopes."""

    def value_fn(params: Array) -> Scalar:
        loss = loss_at(lax.stop_gradient(params))
        value = origin.value + rise(origin, loss, 3 * loss.estimate.stderr / n)
        return value + vec.dot(loss.grad, params - loss.params)  # Zero, with the gradient as slope.

    return value_fn
