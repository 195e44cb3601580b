"""A linear system as refinement sees it: in safe units, and with its rows measured."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from cgjax._jax import fusion
from cgjax._jax.invariants import hoisted
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.progress import Progress
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.linear import equilibration
from cgjax.linear.controls import Settings
from cgjax.linear.equilibration import Rows
from cgjax.linear.krylov.interface import Recurrence


class System(NamedTuple):
    """Ax = b, with the preconditioner M. None of it has derivatives."""

    A: LinearMap
    M: LinearMap | None
    b: Vector
    rows: Rows | None = None  # if they are known without products
    residual: Callable[[Vector, Scalar], tuple[Vector, Vector]] | None = None
    """`residual(x, c)` is c·b − Ax by a truer way than that formula, and its error or None."""
    normal: bool = False  # These are the normal equations of a fit, and that error is given.


class Problem(NamedTuple):
    """A system in units where b has a safe size, with its small leaves joined."""

    system: System  # Its `rows` are None under an explicit tolerance.
    settings: Settings
    method: Recurrence
    buckets: Buckets
    unit: Scalar
    b_norm: Scalar  # or 1, if b is zero. All other norms here are relative to it.
    trivial: Flag  # b is zero
    atol: Scalar
    tolerance: Scalar
    emphasis: Vector | None  # on each row, in `merit`
    bar: Progress | None
    change: Scalar | float = 0.0  # the residual that the guess itself has already removed

    def norm(self, v: Vector) -> Scalar:
        return jnp.sqrt(self.settings.space.dot(v, v)) / self.b_norm

    def absolute(self, norm: Scalar) -> Scalar:
        """In the user's units."""
        return norm * self.b_norm * vec.reciprocal(self.unit)

    def merit(self, v: Vector) -> Scalar:
        """A norm that is at least the plain one, and in which huge rows cannot hide the others."""
        return self.norm(v if self.emphasis is None else vec.weighted(self.emphasis, v))

    def terms(self, x: Vector) -> Vector:
        """About |A||x|, which is the residual that errors as large as x itself would cause."""
        return vec.weighted(self.rows.diagonal, x)

    def size(self, x: Vector) -> Scalar:
        """A norm of x, for comparing it with a correction."""
        return self.merit(self.terms(x)) if self.by_default else self.settings.space.sum_abs(x)

    def in_units(self, x: Vector) -> Vector:
        """A guess in these units. If they cannot hold it, zero is a better one."""
        x, finite = fusion.sealed(self.buckets.join(x)), self.settings.space.all_finite
        scaled = vec.scale(self.unit, x)
        return vec.where(finite(x) & ~finite(scaled), vec.zeros_like(x), scaled)

    @property
    def rows(self) -> Rows:
        assert self.system.rows is not None
        return self.system.rows

    @property
    def by_default(self) -> bool:
        """Whether the program holds the default tolerance. With a traced `rtol`, it holds both."""
        return self.system.rows is not None

    @property
    def may_even(self) -> bool:
        return self.by_default and self.system.M is None

    @property
    def may_be_singular(self) -> bool:
        """The normal equations always have a solution, and a truncated run keeps its last x."""
        return self.method.DEFINITE and not (self.system.normal or self.settings.truncate)


def pose(system: System, settings: Settings, method: Recurrence, progress: bool = False) -> Problem:
    space, buckets = settings.space, Buckets(system.b)
    b, rows, emphasis = fusion.sealed(buckets.join(system.b)), None, None
    b = vec.scale(unit := space.unit_scale(b), b)
    trivial = (square := space.dot(b, b)) == 0
    b_norm = jnp.sqrt(jnp.where(trivial, 1, square))
    A = hoisted(buckets.of(system.A), b)
    M = None if system.M is None else hoisted(buckets.of(system.M), b)
    if settings.by_default is not False:
        if (rows := system.rows) is None:
            rows = equilibration.from_products(A, b, method.HERMITIAN, space)
        else:
            rows = rows._replace(sizes=buckets.join(rows.sizes), columns=buckets.join(rows.columns))
        rows = rows._replace(uneven=rows.uneven & settings.by_default)
        emphasis = rows.emphasis(b, jnp.where(settings.by_default, b_norm, 0), space)
    atol = settings.atol * unit / b_norm
    numbers = (unit, b_norm, trivial, atol, jnp.maximum(settings.rtol, atol))
    system = System(A, M, b, rows, buckets.of(system.residual), system.normal)
    bar = Progress(method.NAME, "residual", settings.max_steps) if progress else None
    return Problem(system, settings, method, buckets, *numbers, emphasis, bar)
