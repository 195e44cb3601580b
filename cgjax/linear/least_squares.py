"""Linear least squares by CG on the normal equations, whose iterates are those of CGLS.

Å. Björck, Numerical Methods for Least Squares Problems (1996), section 7.4.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from cgjax._jax.cache import compiled, holds_user_code
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient
from cgjax._jax.transposition import adjoint_of
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.linear.controls import Adjoint, Controls, Settings
from cgjax.linear.derivative import Inverse, attach
from cgjax.linear.equilibration import from_sizes, row_norms
from cgjax.linear.problem import System
from cgjax.linear.refinement import refine
from cgjax.linear.solution import Solution
from cgjax.operators.base import Matrix
from cgjax.operators.coerce import as_operand, as_operator, example_vector
from cgjax.operators.tracing import trace_preconditioner, trace_rectangular


def least_squares(
    A: Any,
    b: Vector,
    x0: Vector | None = None,
    *,
    damping: ArrayLike = 0.0,
    preconditioner: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    adjoint: Adjoint | None = None,
    history: bool = False,
    progress: bool = False,
    on_failure: OnFailure = "raise",
) -> Solution:
    """Minimise ‖Ax − b‖² + damping·‖x‖², with a product by A and one by its transpose a step.

    With fewer equations than unknowns the answer is the one of least norm, so `x0` then gives only
    the shape, and a preconditioner is refused.

    The tolerances, `residual_norm`, the history and the preconditioner are those of the normal
    equations, (AᴴA + damping·I)x = Aᴴb. Derivatives need damping or an `A` of full rank.

    Args:
        A: A rectangular array, a sparse matrix or a linear function.
        b: An array or a pytree like the output of `A`.
        x0: A first guess. A function needs one unless x has the shape of b. A real one means a real
            unknown.
        damping: The weight of the penalty on x.
        preconditioner: It approximates the inverse of AᴴA + damping·I.
        rtol, atol, max_steps, adjoint, history, progress, on_failure: As for `cgjax.solve`.

    Example:
        >>> import cgjax
        >>> print(f"{cgjax.least_squares([[1], [1], [1]], [1, 2, 6]).x[0]:.3f}")
        3.000
    """
    A = as_operator("A", A)
    b = as_operand("b", b, A)
    like = _unknown(A, b, x0)
    M = None if preconditioner is None else as_operator("preconditioner", preconditioner)
    controls = Controls.checked(
        vec.size(like), rtol, atol, max_steps, on_failure, adjoint, history, progress
    )
    guessed, damping = x0 is not None, arguments.nonnegative("damping", damping)
    if holds_user_code((A, M)):
        A, b, like = trace_rectangular(A, b, like, guessed, others=(M, damping, controls))
        M = trace_preconditioner(M, like, "x0")
    sol = compiled(_least_squares, A, M, b, like, guessed, damping, controls)
    return enforce(dataclasses.replace(sol, _accepted=_ACCEPTED), on_failure, _NORMAL)


def _unknown(A: LinearMap, b: Vector, x0: Any) -> Vector:
    """`x0`, or any vector like it."""
    if not isinstance(A, Matrix):
        shaped = hasattr(getattr(A, "owner", None), "in_structure")
        return example_vector("x0", b if x0 is None and not shaped else x0, A)
    if not eqx.is_array(b) or b.ndim > 2 or b.shape[:1] != A.shape[:1]:
        raise ValueError(
            f"`A` has shape {A.shape}, so `b` must be one array of shape {A.shape[:1]}, or columns."
        )
    shape = (A.shape[1], *b.shape[1:])
    like = example_vector("x0", np.zeros(shape, int) if x0 is None else x0, A)
    if getattr(like, "shape", None) == shape[:1] and shape[1:] == (1,):
        return like[:, None]
    if getattr(like, "shape", None) != shape:
        raise ValueError(f"`A` has shape {A.shape}, so `x0` must have shape {shape}.")
    return like


_COLUMN_PROBES = 8  # Their noise goes into the weights, and costs steps.
_LARGEST_PROBE = 1.8  # The largest of so many is about so many times the column's norm.
_ACCEPTED = ("preconditioner", "rtol", "max_steps")
_NORMAL = "On the normal equations, whose condition number is that of A squared (`damping` helps): "


class _Normal(eqx.Module):
    """The problem with A scaled to about unit size, which keeps AᴴA in range. x is scaled back."""

    closure: Closure
    b: Vector
    damping: Scalar
    gain: Scalar
    like: Vector

    def A(self, x: Vector) -> Vector:
        return vec.scale(self.gain, vec.cast_like(self.closure(x), self.b))

    def AH(self, y: Vector) -> Vector:
        return adjoint_of(self.A, self.like)(y)

    def _ridge(self) -> Scalar:
        return self.damping * self.gain * self.gain

    def gram(self, x: Vector) -> Vector:
        return vec.axpy(self._ridge(), x, self.AH(self.A(x)))

    def dual_gram(self, y: Vector) -> Vector:
        return vec.axpy(self._ridge(), y, self.A(self.AH(y)))

    def residual(self, x: Vector, unit: ArrayLike = 1) -> tuple[Vector, Vector]:
        """Of the normal equations, and of the fit."""
        # Subtracting before the transpose is what makes CGLS more accurate than forming AᴴA.
        misfit = vec.sub(vec.scale(unit, self.b), self.A(x))
        return vec.axpy(-self._ridge(), x, self.AH(misfit)), misfit

    def __call__(self, x: Vector) -> Vector:
        return vec.scale(-1, self.residual(x)[0])

    def system(self, M: LinearMap | None, wide: bool) -> System:
        """The rows of AᴴA are as large as the squares of A's columns."""
        columns = row_norms(self.AH, vec.ones_like(self.b), self.like, count=_COLUMN_PROBES)
        columns = vec.scale(1 / _LARGEST_PROBE, columns)
        rows = from_sizes(jax.tree.map(lambda c: c * c + self._ridge(), columns))
        if wide:  # Weights would lead away from the solution of least norm.
            rows = rows._replace(uneven=jnp.zeros_like(rows.uneven))
        # The error of a running sum grows as the root of its length, and is a few ε at least.
        terms = jnp.sqrt(jnp.asarray(vec.size(self.b), self.gain.dtype))
        share = vec.epsilon(self.b) * jnp.maximum(terms / 4, 4) / terms

        def residual(x: Vector, unit: Scalar) -> tuple[Vector, Vector]:
            """Its error is ε·‖column‖·‖misfit‖ or so, which is the test that LSQR stops on."""
            r, misfit = self.residual(x, unit)
            return r, vec.scale(share * vec.norm(misfit), columns)

        return System(self.gram, M, self.AH(self.b), rows, residual, normal=True)


def _least_squares(
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    like: Vector,
    guessed: bool,
    damping: Scalar,
    controls: Controls,
) -> Solution:
    closure, b, like = trace_rectangular(A, b, like, guessed, others=(M, damping, controls))
    zero, wide = vec.zeros_like(stop_gradient(like)), vec.real_size(b) < vec.real_size(like)
    if wide and M is not None:
        raise ValueError("A `preconditioner` would change which solution of a wide `A` is found.")
    damping, controls = jnp.asarray(damping, vec.scalar_dtype(b)), stop_gradient(controls)

    plain = stop_gradient(_Normal(closure, b, damping, jnp.ones_like(damping), zero))
    size = vec.max_abs(plain.AH(vec.scale(vec.reciprocal(vec.max_abs(plain.b)), plain.b)))
    size = jnp.maximum(size, jnp.sqrt(plain.damping))
    gain = vec.reciprocal(jnp.where(size > 0, size, 1))
    problem, back = _Normal(closure, b, damping, gain, zero), vec.reciprocal(gain)

    fixed, settings = stop_gradient(problem), controls.forward.resolve(zero)
    settings = dataclasses.replace(settings, atol=settings.atol * gain)
    M = trace_preconditioner(M, zero, "x0")
    x0 = vec.scale(back, stop_gradient(like)) if guessed and not wide else zero
    system = fixed.system(M, wide)
    sol = refine(
        system, x0, settings, history_steps=controls.history_steps, progress=controls.progress
    )
    backward = controls.backward.resolve(zero)
    if wide:
        x = _attach_dual(sol.x, problem, backward)
    else:
        x = attach(sol.x, problem, _InvertGram(Inverse(M, backward, system.rows, hermitian=True)))
    return dataclasses.replace(
        sol,
        x=vec.scale(gain, x),
        residual_norm=back * sol.residual_norm,
        tolerance=back * sol.tolerance,
        history=None if sol.history is None else sol.history._rescaled(size=back),
    )


class _InvertGram(eqx.Module):
    inverse: Inverse

    def __call__(self, problem: _Normal, x: Vector, v: Vector) -> Vector:
        return self.inverse(problem.gram, v)


@eqx.filter_custom_jvp
def _attach_dual(x: Vector, problem: _Normal, settings: Settings) -> Vector:
    """AᴴA is singular for a wide A, so differentiate x = Aᴴ(AAᴴ + damping·I)⁻¹b instead."""
    return x


@_attach_dual.def_jvp
def _attach_dual_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    x, problem, settings = primals

    def dual(problem: _Normal) -> Vector:
        return problem.AH(Inverse(None, settings, hermitian=True)(problem.dual_gram, problem.b))

    return _attach_dual(*primals), eqx.filter_jvp(dual, (problem,), (tangents[1],))[1]
