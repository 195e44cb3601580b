"""The failure policy: what `on_failure` does, eagerly and inside compiled code."""

import functools
import warnings
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from cgjax._jax import placement
from cgjax._jax.callbacks import log_without_traceback
from cgjax._jax.transforms import any_in_batch, is_traced
from cgjax.core.arguments import check_choice
from cgjax.core.result import Result, nan_unless
from cgjax.core.status import Status

OnFailure: TypeAlias = Literal["raise", "warn", "ignore", "nan"]
R = TypeVar("R", bound=Result)
_OR_NAN = ' For a NaN that a sampler or an adaptive stepper can reject, pass `on_failure="nan"`.'


class ConvergenceError(RuntimeError):
    """An iteration failed. `.result` holds its best iterate and its status."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class ConvergenceWarning(RuntimeWarning):
    """An iteration failed under `on_failure="warn"`."""


log_without_traceback(ConvergenceError)


def check_policy(on_failure: Any, name: str = "on_failure") -> None:
    check_choice(name, on_failure, get_args(OnFailure))


def enforce(result: R, on_failure: OnFailure, context: str = "") -> R:
    """Apply the policy to `result`. `context` opens the message."""
    if on_failure == "ignore":
        return result
    if on_failure == "nan":
        return result._nan_unless(result.converged)
    if is_traced(result._summary()):
        arrays, rest = eqx.partition(result, eqx.is_array)
        return eqx.combine(cgjax_enforce(arrays, on_failure, context), rest)
    _report(result, on_failure, context)
    return result


def _report(result: Result, on_failure: OnFailure, context: str, closing: str = "") -> None:
    if np.all(jax.tree.map(np.asarray, result._summary()).converged):
        return
    message = context + result.message
    if on_failure == "raise":
        raise ConvergenceError(message + closing, result)
    warnings.warn(message, ConvergenceWarning, stacklevel=4)


@functools.partial(jax.jit, static_argnums=(1, 2))
def cgjax_enforce(result: R, on_failure: OnFailure, context: str) -> R:
    """The policy at run time. `fingerprint.OURS` explains the name."""

    def on_host(summary: Result) -> np.ndarray:
        _report(summary, on_failure, context, _OR_NAN)
        return np.array(True)

    @custom_vmap
    def report(summary: Result) -> jax.Array:
        call = functools.partial(jax.pure_callback, on_host, jax.ShapeDtypeStruct((), bool))
        # If only one device raised, the others would wait for it at their next reduction.
        return placement.on_every_device(call, summary, mesh)

    @report.def_vmap
    def report_batch(size: int, batched: list, summary: Result) -> tuple[jax.Array, bool]:
        def broadcast(is_batched: bool, x: jax.Array) -> jax.Array:
            return x if is_batched else jnp.broadcast_to(x, (size, *x.shape))

        return report(jax.tree.map(broadcast, batched[0], summary)), False

    mesh = placement.mesh_of(result)
    failed = any_in_batch(~jnp.all(result.converged))
    reported = jax.lax.cond(failed, lambda: report(result._summary()), lambda: jnp.array(True))
    # Every output depends on the report, so the compiler cannot drop it. A runtime may drop its
    # error, and return anything in its place. The numbers are then NaN, and no status is a success.
    sound = reported & ~failed if on_failure == "raise" else reported
    status = jnp.where(reported | ~result.converged, result.status, Status.RUNNING.value)

    def unless_sound(leaf: jax.Array) -> jax.Array:
        if eqx.is_inexact_array(leaf):
            return nan_unless(sound, leaf)
        return jnp.where(sound, leaf, jnp.full_like(leaf, Status.RUNNING.value))

    return eqx.tree_at(lambda r: r.status, jax.tree.map(unless_sound, result), status)
