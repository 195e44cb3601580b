"""Metrics: what turns the gradient g into z, learned from the steps s and the changes y in g.

J. C. Gilbert and C. Lemaréchal, Some numerical experiments with variable-storage quasi-Newton
algorithms (1989), for the diagonal. J. Nocedal, Updating quasi-Newton matrices with limited
storage (1980), for L-BFGS.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector

# Long after a restart, every eighth step teaches the diagonal as much, for fewer passes.
_LEARN_ALL_UNTIL, _THEN_LEARN_EVERY = 48, 8
_LEAST_SHARE = 1e-3  # Of a pair's curvature: with less left on the face, the pair is mostly noise.


class StepKind(NamedTuple):
    """The step that is about to be taken."""

    restart: Flag
    after_failure: Flag
    steepest_descent: Flag  # with nothing learned
    g_max: Scalar
    held: Any = None  # with bounds, for each variable whether the step leaves it out


class Secant(NamedTuple):
    """A step s = t·d, from gradient `g_old` to `g`."""

    t: Scalar
    d: Vector
    g_old: Vector
    g: Vector
    sy: Scalar

    def pair(self) -> tuple[Vector, Vector]:
        return vec.scale(self.t, self.d), vec.sub(self.g, self.g_old)


class MetricRule(eqx.Module):
    """The base of the metrics."""

    @abc.abstractmethod
    def init(self, x: Vector, M: LinearMap | None) -> Any: ...

    @abc.abstractmethod
    def apply(
        self, state: Any, M: LinearMap | None, g: Vector, kind: StepKind
    ) -> tuple[Vector, Flag, Any]:
        """z; whether it is scaled so that the natural step length is 1; and the state."""

    def update(self, state: Any, M: LinearMap | None, step: Secant, age: Int[Array, ""]) -> Any:
        return state

    def rescale(self, state: Any, diagonal: Vector) -> Any:
        """Start again from a measured inverse diagonal of the Hessian, if it can use one."""
        return state


class Fixed(MetricRule):
    """The user's preconditioner, or none. Its state is a gain that keeps z in range."""

    normalise: bool

    def init(self, x: Vector, M: LinearMap | None) -> Scalar:
        return jnp.ones((), vec.scalar_dtype(x))

    def apply(
        self, state: Scalar, M: LinearMap | None, g: Vector, kind: StepKind
    ) -> tuple[Vector, Flag, Scalar]:
        z = g if M is None else M(g)
        if self.normalise:
            state = jnp.where(kind.steepest_descent, vec.reciprocal(vec.max_abs(z)), state)
            z = vec.scale(state, z)
        return z, jnp.array(False), state


class DiagonalState(NamedTuple):
    learned: Vector  # the inverse of the Hessian's estimated diagonal
    adopted: Vector  # as of the last restart: CG needs a fixed preconditioner between them
    fitted: Flag  # `learned` fits the last step


class Diagonal(MetricRule):
    """The diagonal of the BFGS update."""

    def init(self, x: Vector, M: LinearMap | None) -> DiagonalState:
        return DiagonalState(_ones(x), _ones(x), jnp.array(False))

    def apply(
        self, state: DiagonalState, M: LinearMap | None, g: Vector, kind: StepKind
    ) -> tuple[Vector, Flag, DiagonalState]:
        learned, fitted = _reset(state.learned, kind), state.fitted & ~kind.steepest_descent
        adopted = vec.where(kind.restart, learned, state.adopted)
        return (
            vec.multiply(adopted, g),
            fitted & kind.restart,
            DiagonalState(learned, adopted, fitted),
        )

    def update(
        self, state: DiagonalState, M: LinearMap | None, step: Secant, age: Int[Array, ""]
    ) -> DiagonalState:
        def learn() -> tuple[Vector, Flag]:
            s, y = step.pair()
            gamma, valid = _fit(step.sy, vec.dot(y, vec.multiply(state.learned, y)))
            learned = _bfgs_diagonal(state.learned, s, y, step.sy, gamma, valid & wanted)
            return learned, jnp.where(wanted, valid, state.fitted)

        wanted = (age < _LEARN_ALL_UNTIL) | (age % _THEN_LEARN_EVERY == 0)
        learned, fitted = loops.if_any(wanted, learn, (state.learned, state.fitted))
        return DiagonalState(learned, state.adopted, fitted)

    def rescale(self, state: DiagonalState, diagonal: Vector) -> DiagonalState:
        return DiagonalState(vec.cast_like(diagonal, state.learned), state.adopted, jnp.array(True))


class LimitedMemoryState(NamedTuple):
    s: Vector  # a ring of the last steps
    y: Vector
    weights: Float[Array, " memory"]  # 1 / sᴴy; a slot with zero has no effect
    head: Int[Array, ""]  # the next slot to fill
    gamma: Scalar  # fits the user's preconditioner to the last step
    learned: Vector  # the diagonal that stands in for that preconditioner, or None
    fitted: Flag


class LimitedMemory(MetricRule):
    """L-BFGS, built on the user's preconditioner or else on the learned diagonal."""

    memory: int

    def init(self, x: Vector, M: LinearMap | None) -> LimitedMemoryState:
        dtype = vec.scalar_dtype(x)
        slots = jax.tree.map(
            lambda u: jnp.broadcast_to(jnp.zeros_like(u), (self.memory, *u.shape)), x
        )
        ring = (slots, slots, jnp.zeros(self.memory, dtype), jnp.int32(0), jnp.ones((), dtype))
        return LimitedMemoryState(*ring, _ones(x) if M is None else None, jnp.array(False))

    def apply(
        self, state: LimitedMemoryState, M: LinearMap | None, g: Vector, kind: StepKind
    ) -> tuple[Vector, Flag, LimitedMemoryState]:
        gamma, learned = _reset((state.gamma, state.learned), kind)
        weights = jnp.where(kind.after_failure | kind.steepest_descent, 0, state.weights)
        fitted = state.fitted & ~kind.steepest_descent
        state = state._replace(weights=weights, gamma=gamma, learned=learned, fitted=fitted)

        def pair(age: Array) -> tuple[Vector, Vector, Scalar]:
            slot = (state.head - 1 - age) % self.memory
            s, y, weight = jax.tree.map(
                lambda u: lax.dynamic_index_in_dim(u, slot, keepdims=False), state[:3]
            )
            if kind.held is None:
                return s, y, weight
            # The pair as the face sees it, if it still shows positive curvature there.
            s, y = vec.zeroed(kind.held, s), vec.zeroed(kind.held, y)
            sy = vec.dot(s, y)
            return s, y, vec.ratio(1, sy, sy * weight > _LEAST_SHARE)

        def first_loop(v: Vector, age: Array) -> tuple[Vector, Scalar]:
            s, y, weight = pair(age)
            share = weight * vec.dot(s, v)
            return vec.axpy(-share, y, v), share

        def second_loop(v: Vector, item: tuple[Array, Scalar]) -> tuple[Vector, None]:
            s, y, weight = pair(item[0])
            return vec.axpy(item[1] - weight * vec.dot(y, v), s, v), None

        ages = jnp.arange(self.memory, dtype=jnp.int32)
        v, shares = lax.scan(first_loop, g, ages)
        v = vec.multiply(learned, v) if M is None else vec.scale(gamma, M(v))
        return lax.scan(second_loop, v, (ages, shares), reverse=True)[0], fitted, state

    def update(
        self, state: LimitedMemoryState, M: LinearMap | None, step: Secant, age: Int[Array, ""]
    ) -> LimitedMemoryState:
        (s, y), learned, slot = step.pair(), state.learned, state.head
        gamma, valid = _fit(step.sy, vec.dot(y, vec.multiply(learned, y) if M is None else M(y)))
        if M is None:
            learned = _bfgs_diagonal(learned, s, y, step.sy, gamma, valid)
        entry = (s, y, jnp.where(valid, 1 / step.sy, 0))
        s, y, weights = jax.tree.map(lambda slots, u: slots.at[slot].set(u), state[:3], entry)
        head = jnp.where(valid, slot + 1, slot) % self.memory
        gamma = jnp.where(valid, gamma, state.gamma)
        return LimitedMemoryState(s, y, weights, head, gamma, learned, valid)

    def rescale(self, state: LimitedMemoryState, diagonal: Vector) -> LimitedMemoryState:
        if state.learned is None:
            return state
        return state._replace(
            learned=vec.cast_like(diagonal, state.learned), fitted=jnp.array(True)
        )


def _ones(x: Vector) -> Vector:
    return jax.tree.map(lambda u: jnp.ones_like(u, vec.scalar_dtype(u)), x)


def _reset(learned: Any, kind: StepKind) -> Any:
    """For steepest descent, a level that gives z a size of about 1."""
    level = vec.reciprocal(kind.g_max)
    return jax.tree.map(
        lambda u: jnp.where(kind.steepest_descent, level.astype(u.dtype), u), learned
    )


def _fit(sy: Scalar, yMy: Scalar) -> tuple[Scalar, Flag]:
    """The factor that fits M to a step. One that shows no positive curvature teaches nothing."""
    gamma = sy / yMy
    return gamma, (sy > 0) & (gamma > 0) & jnp.isfinite(gamma + 1 / sy)


def _bfgs_diagonal(
    inverse: Vector, s: Vector, y: Vector, sy: Scalar, gamma: Scalar, valid: Flag
) -> Vector:
    """With B = 1/(γ·inverse), the inverse of the diagonal of B − BssᴴB/sᴴBs + yyᴴ/sᴴy."""
    s, y, old = vec.magnitudes((s, y, inverse))
    sBs = vec.dot(s, jax.tree.map(jnp.divide, s, old))

    def update(stored: Array, p: Array, s: Array, y: Array) -> Array:
        kept = jnp.maximum(1 - s / p * (s / sBs), float(jnp.finfo(stored.dtype).eps))
        new = (1 / (kept / (gamma * p) + y * (y / sy))).astype(stored.dtype)
        return jnp.where(valid & (new > 0) & (new < jnp.inf), new, stored)

    return jax.tree.map(update, inverse, old, s, y)
