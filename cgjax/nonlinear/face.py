"""The active set: which variables a step leaves on their bounds.

W. W. Hager and H. Zhang, A new active set algorithm for box constrained optimization (2006). As
there, CG stays on a face while the gradient along it is worth following, and a projected gradient
step finds the next. Here that step is CG's own restart, and every search follows the projected
path. Variables that have nearly arrived: D. P. Bertsekas, Projected Newton methods for optimization
problems with simple constraints (1982).
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, Scalar, Vector
from cgjax.implicit.box import Box
from cgjax.nonlinear.metrics import Secant
from cgjax.nonlinear.problem import Line, Point, Problem

# CG leaves a face once the gradient along it is under this share of that away from it. The paper's
# μ = 0.1 took 7% more calls on CUTEst.
_LEAVE = 1.0
_NEAR = 0.1  # Of its last move: a variable so close to a bound would only bend the next line.
_ARRIVAL = 2  # It gets there in half of the first trial, and so in most steps that are shortened.


def boxed(evaluate: Callable[[Vector], Point], box: Box) -> Callable[[Vector], Point]:
    """The objective at the projection of x, which is the only place where it is ever called."""
    return lambda x: projected(evaluate(box.project(x)), box)


def projected(point: Point, box: Box) -> Point:
    g = vec.zeroed(box.binding(point.x, point.g), point.g)
    return point._replace(g=g, g_max=vec.max_abs(g), full=point.g)


class Face(NamedTuple):
    held: Any  # for each variable, whether the direction leaves it out
    arriving: Any  # those of them that go straight to their bounds
    restart: Flag


def choose(box: Box, point: Point, last: Vector, t: Scalar, restart: Flag) -> Face:
    """The face for a step that follows t·`last`, and whether it must `restart`."""
    x, g, touching = point.x, point.g, box.touching(point.x)

    def is_arriving(on: Array, gap: Array, d: Array, g: Array) -> Array:
        return ~on & (d * jnp.sign(g) < 0) & (jnp.abs(gap) <= _NEAR * jnp.abs(vec.scale(t, d)))

    arriving = jax.tree.map(is_arriving, touching, box.ahead(x, last), last, g)
    along = vec.norm(vec.zeroed(touching, g))
    away = vec.norm(jax.tree.map(lambda on, g: jnp.where(on, g, 0), touching, g))
    restart |= along < _LEAVE * away
    held = vec.where(restart, box.binding(x, point.full), touching)
    return Face(jax.tree.map(operator.or_, held, arriving), arriving, restart)


def with_arrivals(line: Line, face: Face, t: Scalar) -> Line:
    """The line on which the arriving variables reach their bounds well before length `t`."""
    assert line.box is not None
    x, g = line.origin.x, line.origin.g
    moves = vec.scale(_ARRIVAL / t, line.box.ahead(x, jax.tree.map(jnp.negative, g)))
    d = jax.tree.map(jnp.where, face.arriving, moves, line.d)
    return line._replace(d=d, slope=vec.dot(g, d))


def secant(old: Point, new: Point, face: Face) -> Secant:
    """The step as it was taken, and the change in the gradient along the face."""
    s = vec.sub(new.x, old.x)
    g_old, g = (vec.zeroed(face.held, point.full_finite) for point in (old, new))
    return Secant(jnp.ones_like(new.g_max), s, g_old, g, vec.dot(s, vec.sub(g, g_old)))


def on_face_of(point: Point, problem: Problem) -> Problem:
    """The problem in the variables that no bound holds at `point`."""
    assert problem.box is not None
    binding = problem.box.binding(point.x, point.full)

    def evaluate(x: Vector) -> Point:
        there = problem.evaluate(jax.tree.map(jnp.where, binding, point.x, x))
        return there._replace(g=vec.zeroed(binding, there.full_finite))

    return problem._replace(evaluate=evaluate)
