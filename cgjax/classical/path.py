"""The loop that the classical methods share, and the record of where it went."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cgjax._jax.cache import compiled
from cgjax.classical.quadratic import Point, Quadratic
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import check_policy, enforce
from cgjax.core.result import BULKY, Result, padded
from cgjax.core.status import Status, first_status
from cgjax.core.vectors import Scalar
from cgjax.linear.controls import default_rtol
from cgjax.operators.base import matmul

_EVENTS = {
    Status.CONVERGED: "converged",
    Status.SMALL_DECREASE: "met `ftol`",
    Status.MAX_STEPS: "ran out of steps or of conjugate directions; allow more, or loosen `rtol`",
    Status.NOT_POSITIVE_DEFINITE: "met a direction with dᵀAd ≤ 0: A is not positive definite",
    Status.UNBOUNDED: "would diverge: `rate` must be below 2 over A's largest eigenvalue",
    Status.NON_FINITE: "met NaN or infinity in A, b or x0",
}


class Path(Result):
    """The result of a classical method.

    Attributes:
        x, fun, residual_norm: The last iterate, f there, and the norm of the true gradient.
        iterates: Row k is x after k steps, and NaN after the last. None without `history`.
        directions: Row k is the direction of the step from iterate k, likewise.
    """

    x: Point = eqx.field(metadata=BULKY)
    fun: Scalar
    num_steps: Int[Array, "..."]
    residual_norm: Scalar
    _iterates: Float[Array, "steps+1 n"] | None = eqx.field(metadata=BULKY, repr=False)
    _directions: Float[Array, "steps n"] | None = eqx.field(metadata=BULKY, repr=False)
    f: Quadratic = eqx.field(metadata=BULKY, repr=False)
    _ANSWER = ("x", "fun")

    @property
    def iterates(self) -> Float[Array, "steps+1 n"] | None:
        return None if self._iterates is None else padded(self._iterates, self.num_steps + 1)

    @property
    def directions(self) -> Float[Array, "steps n"] | None:
        return None if self._directions is None else padded(self._directions, self.num_steps)

    @property
    def converged(self) -> Bool[Array, "..."]:
        return (self.status == Status.CONVERGED) | (self.status == Status.SMALL_DECREASE)

    def _explain(self) -> str:
        return (
            f"After {self.num_steps} steps, at a gradient of {float(self.residual_norm):.3g}, the "
            f"method {_EVENTS[Status(int(self.status))]}."
        )


class Move(NamedTuple):
    """x ← x + alpha·d."""

    d: Point
    Ad: Point
    alpha: Scalar
    memory: Any = None


def exact_move(f: Quadratic, g: Point, d: Point, memory: Any = None) -> Move:
    """To the minimum along d: α = −gᵀd / dᵀAd."""
    Ad = matmul(f.A, d)
    unit = vec.unit_scale(d)  # So that neither product underflows as d gets small.
    alpha = -vec.dot(g, unit * d) / vec.dot(unit * d, Ad)
    return Move(d, Ad, jnp.where(d.any(), alpha, 0), memory)


def follow(
    choose: Callable[..., Move],
    f: Quadratic,
    x0: Any,
    memory: Any,
    max_steps: Any,
    rtol: Any,
    history: Any,
    on_failure: Any,
    ftol: Any = None,
) -> Path:
    """Take the moves `choose(f, k, g, memory)` until the gradient g is small."""
    check_policy(on_failure)
    arguments.check_flag("history", history)
    x = jnp.zeros_like(f.b) if x0 is None else f._point("x0", x0)
    rtol = arguments.nonnegative("rtol", default_rtol(x) if rtol is None else rtol)
    ftol = None if ftol is None else arguments.nonnegative("ftol", ftol)
    limits = (arguments.static_count("max_steps", max_steps), rtol, ftol, bool(history))
    path = compiled(_follow, choose, f, x, memory, *limits)
    return enforce(path, on_failure)


def check_quadratic(f: Any) -> None:
    if not isinstance(f, Quadratic):
        raise TypeError(f"`f` must be a `classical.Quadratic(A, b)`, not {type(f).__name__}.")


def _follow(
    choose: Callable[..., Move],
    f: Quadratic,
    x: Point,
    memory: Any,
    max_steps: int,
    rtol: Scalar,
    ftol: Scalar | None,
    history: bool,
) -> Path:
    g = f.gradient(x)
    tolerance = rtol * jnp.maximum(vec.norm(f.b), vec.norm(g))

    def advance(carry: tuple) -> tuple:
        _, k, x, g, memory, iterates, directions = carry
        d, Ad, alpha, memory = choose(f, k, g, memory)
        unit = vec.unit_scale(d)
        curvature = vec.dot(unit * d, Ad)
        fall = -alpha * (vec.dot(g, unit * d) + alpha * curvature / 2) / unit
        fault = first_status(
            ((curvature <= 0) & d.any(), Status.NOT_POSITIVE_DEFINITE),
            (~jnp.isfinite(alpha), Status.NON_FINITE),
            (fall < 0, Status.UNBOUNDED),
        )
        moved = fault == Status.RUNNING
        x, g = vec.where(moved, (x + alpha * d, g + alpha * Ad), (x, g))
        # The update saves a product, but only the true gradient may end the run.
        g = lax.cond(vec.norm(g) <= tolerance, lambda: f.gradient(x), lambda: g)
        if history:
            iterates = iterates.at[k + 1].set(x)
            directions = directions.at[k].set(d)
        status = first_status(
            (~moved, fault),
            (vec.norm(g) <= tolerance, Status.CONVERGED),
            (False if ftol is None else fall <= ftol, Status.SMALL_DECREASE),
            (k + 1 == max_steps, Status.MAX_STEPS),
        )
        return status, jnp.where(moved, k + 1, k), x, g, memory, iterates, directions

    status = first_status(
        (~vec.all_finite(g), Status.NON_FINITE),
        (vec.norm(g) <= tolerance, Status.CONVERGED),
        (max_steps == 0, Status.MAX_STEPS),
    )
    blank = jnp.zeros((max(max_steps, 1), len(x)), x.dtype)
    records = (jnp.vstack([x, blank]), blank) if history else (None, None)
    start = (status, jnp.int32(0), x, g, memory, *records)
    status, k, x, _, _, *records = lax.while_loop(lambda c: c[0] == Status.RUNNING, advance, start)  # type: ignore[assignment]
    x = jnp.where(status == Status.NON_FINITE, jnp.nan, x)
    return Path(status, x, f(x), k, vec.norm(f.gradient(x)), records[0], records[1], f)
