"""Conjugate sets: how to make one, and two ways to solve with it."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from cgjax._jax.cache import compiled
from cgjax.classical.path import Move, Path, check_quadratic, exact_move, follow
from cgjax.classical.quadratic import Point, Quadratic
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.result import BULKY, Result
from cgjax.core.status import Status, first_status
from cgjax.linear.controls import default_rtol
from cgjax.operators.base import matmul

Rows = Float[Array, "k n"]


def conjugated(v: Point, directions: Rows, duals: Rows) -> Point:
    """`v` less its A-projections on the directions, where each dual is Ad / dᵀAd."""
    for _ in range(2):  # The second pass removes what rounding left in the first.
        v = v - matmul(matmul(duals, v), directions)
    return v


class ConjugateSet(Result):
    """The result of `gram_schmidt`. A vector that is not `independent` leaves a row of zeros."""

    directions: Rows = eqx.field(metadata=BULKY)
    independent: Bool[Array, " k"]
    _ANSWER = ("directions",)

    def _explain(self) -> str:
        if self.converged:
            return f"All {len(self.independent)} vectors are independent."
        if self.status == Status.DEPENDENT:
            rows = (~self.independent).nonzero()[0].tolist()
            return f"The vectors in rows {rows} depend on earlier ones. Drop or replace them."
        return "A is not positive definite along these vectors, or they are not finite."


def _rows(name: str, f: Quadratic, vectors: ArrayLike) -> Rows:
    check_quadratic(f)
    rows = arguments.as_array(name, vectors)
    if rows.ndim != 2 or rows.shape[1] != len(f.b) or not len(rows):
        raise ValueError(f"`{name}` must have shape (k, {len(f.b)}), one a row, not {rows.shape}.")
    return rows.astype(f.b.dtype)


def gram_schmidt(
    f: Quadratic, vectors: ArrayLike, *, on_failure: OnFailure = "raise"
) -> ConjugateSet:
    """Make the rows of `vectors` mutually conjugate, each against those before it.

    Args:
        f, on_failure: As for `steepest_descent`.
        vectors: Of shape (k, n), one a row.
    """
    check_policy(on_failure)
    return enforce(compiled(_gram_schmidt, f, _rows("vectors", f, vectors)), on_failure)


def _gram_schmidt(f: Quadratic, vectors: Rows) -> ConjugateSet:
    def add(carry: tuple[Rows, Rows], k: Array) -> tuple[tuple[Rows, Rows], tuple[Array, Array]]:
        directions, duals = carry
        d = conjugated(vectors[k], directions, duals)
        independent = ~(vec.norm(d) <= vec.epsilon(d) ** 0.75 * vec.norm(vectors[k]))
        Ad = matmul(f.A, d)
        d, dual = (jnp.where(independent, u, 0) for u in (d, Ad / matmul(d, Ad)))
        positive = ~independent | (matmul(d, Ad) > 0)
        return (directions.at[k].set(d), duals.at[k].set(dual)), (independent, positive)

    blank = jnp.zeros_like(vectors)
    (directions, _), (independent, positive) = lax.scan(add, (blank, blank), jnp.arange(len(blank)))
    status = first_status(
        (~positive.all(), Status.NOT_POSITIVE_DEFINITE),
        (~independent.all(), Status.DEPENDENT),
        otherwise=Status.CONVERGED,
    )
    return ConjugateSet(status, directions, independent)


def conjugate_directions(
    f: Quadratic,
    directions: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    rtol: ArrayLike | None = None,
    history: bool = True,
    on_failure: OnFailure = "raise",
) -> Path:
    """The exact step along each row of `directions` in turn. n conjugate ones reach the minimum.

    Args:
        f, x0, rtol, history, on_failure: As for `steepest_descent`.
        directions: Of shape (k, n), one a row.
    """
    rows = _rows("directions", f, directions)
    return follow(_along_row, f, x0, rows, len(rows), rtol, history, on_failure)


def _along_row(f: Quadratic, k: Array, g: Point, rows: Rows) -> Move:
    return exact_move(f, g, rows[k], rows)


def expand(
    f: Quadratic,
    directions: ArrayLike,
    *,
    rtol: ArrayLike | None = None,
    on_failure: OnFailure = "raise",
) -> Path:
    """x* = Σ (dₖᵀb / dₖᵀAdₖ) dₖ all at once, for a conjugate basis such as A's eigenvectors.

    The result's `iterates` are the partial sums.

    Args:
        f, directions, rtol, on_failure: As for `conjugate_directions`.
    """
    check_policy(on_failure)
    rows = _rows("directions", f, directions)
    rtol = arguments.nonnegative("rtol", default_rtol(f.b) if rtol is None else rtol)
    curvatures = jnp.sum(rows * matmul(rows, f.A), axis=1)
    used = rows.any(axis=1)
    terms = (matmul(rows, f.b) / jnp.where(used, curvatures, 1))[:, None] * rows
    iterates = jnp.cumsum(jnp.vstack([jnp.zeros_like(f.b), terms]), axis=0)
    x = iterates[-1]
    residual = vec.norm(f.gradient(x))
    status = first_status(
        (jnp.any(used & (curvatures <= 0)), Status.NOT_POSITIVE_DEFINITE),
        (~jnp.isfinite(residual), Status.NON_FINITE),
        (residual <= rtol * vec.norm(f.b), Status.CONVERGED),
        otherwise=Status.MAX_STEPS,
    )
    return enforce(
        Path(status, x, f(x), jnp.int32(len(rows)), residual, iterates, rows, f), on_failure
    )
