"""What a minimiser is given, and the points and lines that it looks at."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax._jax import loops
from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.implicit.box import Box


class Point(NamedTuple):
    x: Vector
    f: Scalar
    g: Vector  # the direction of steepest ascent: the conjugate of `jax.grad`
    g_max: Scalar
    aux: Any
    full: Vector = None
    """With bounds, the whole gradient. `g` is then zero wherever a bound holds its variable."""

    @property
    def full_finite(self) -> Vector:
        """That without infinite multipliers, as a root has on its bound. They are no fault."""
        return jax.tree.map(lambda full, g: jnp.where(jnp.isinf(full), g, full), self.full, self.g)


class Trial(NamedTuple):
    """The objective at step length t along a line."""

    t: Scalar
    f: Scalar
    slope: Scalar


class Line(NamedTuple):
    origin: Point
    d: Vector
    slope: Scalar
    box: Box | None = None  # onto which the line is projected

    @property
    def start(self) -> Trial:
        return Trial(jnp.zeros_like(self.slope), self.origin.f, self.slope)

    def projected(self, t: Scalar, point: Point) -> tuple[Flag, Scalar, tuple[Trial, Trial]]:
        """Whether a bound has bent the path to `point`; its slope there; and its chord's ends."""
        assert self.box is not None
        stopped, origin = self.box.stops(point.x, self.d), self.origin
        onward = vec.zeroed(stopped, self.d)
        mean = vec.scale(vec.ratio(1, t, t > 0), vec.sub(point.x, origin.x))
        chord = jax.tree.map(jnp.where, stopped, mean, self.d)
        bent = ~vec.WHOLE.all(jax.tree.map(jnp.equal, onward, self.d))
        start = self.start._replace(slope=vec.dot(origin.g, chord))
        end = Trial(t, point.f, vec.dot(g := point.full_finite, chord))
        return bent, vec.dot(g, onward), (start, end)

    @property
    def descends(self) -> Flag:
        return (self.slope < 0) & (self.slope > -jnp.inf)


def rise(a: Trial | Point, b: Trial | Point) -> Scalar:
    """The change in value from `a` to `b`, in the dtype of slopes."""
    return (b.f - a.f).astype(a.slope.dtype if isinstance(a, Trial) else a.g_max.dtype)


def misfit(a: Trial, b: Trial) -> Scalar:
    """How far two trials are from lying on one parabola, in units of f."""
    return jnp.abs(rise(a, b) - (b.t - a.t) * (a.slope + b.slope) / 2)


class Tolerances(NamedTuple):
    gtol: Scalar
    by_default: bool
    """`gtol` is a default: it adapts to the problem's scales, and the rounding floor passes."""
    ftol: Scalar | None
    eps: float  # of x or of f, whichever is coarser


class Problem(NamedTuple):
    evaluate: Callable[[Vector], Point]
    M: LinearMap | None
    tolerances: Tolerances
    free: Any = None
    """For each variable, whether it may move. None means that all may."""
    box: Box | None = None
    """The bounds, which `evaluate` then keeps to."""

    def hessian_times(self, x: Vector, v: Vector, needed: Flag) -> Vector:
        def product() -> Vector:
            return jax.jvp(lambda x: self.evaluate(x).g, (x,), (v,))[1]

        return loops.if_any(needed, product, vec.zeros_like(v))


def evaluator(
    objective: Callable[[Vector], tuple[Scalar, Any]], differentiate: Callable = jax.value_and_grad
) -> Callable[[Vector], Point]:
    # Differentiated once, however many places call it.
    both = jax.jit(differentiate(lambda x: objective(x), has_aux=True))

    def evaluate(x: Vector) -> Point:
        (f, aux), grad = both(x)
        return Point(x, f, vec.conj(grad), vec.max_abs(grad), aux)

    return evaluate
