"""The record of a solve, and what CG's coefficients say about the spectrum and the error."""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cgjax._jax import loops
from cgjax.core.result import padded
from cgjax.core.vectors import Flag, Scalar
from cgjax.linear.krylov.interface import Lanczos


class History(eqx.Module):
    """What `history=True` records. Arrays have room for `max_steps` steps, padded with NaN.

    The estimates are computed when read. With a preconditioner M, the eigenvalues are those of
    MA. They lie inside its spectrum, so the condition number is a lower bound.
    """

    _norms: Float[Array, "*batch steps+1"]
    _alphas: Float[Array, "*batch steps+1"]  # zero where there are no coefficients
    _betas: Float[Array, "*batch steps+1"]  # zero where CG started afresh
    _lengths: Float[Array, "*batch steps+1"]  # of each step, in the A-norm
    _num_steps: Int[Array, "*batch"]

    @classmethod
    def _empty(cls, max_steps: int, dtype: np.dtype) -> Self:
        row = jnp.zeros(max_steps + 1, dtype)
        return cls(row, row, row, row, jnp.int32(0))

    def _with_residual(self, norm: Scalar) -> Self:
        return dataclasses.replace(self, _norms=self._norms.at[self._num_steps].set(norm))

    def _with_step(
        self, count: Int[Array, ""], norm: Scalar, step: Lanczos | None, rescaled: Flag | None
    ) -> Self:
        """Record what has made the steps number `count`."""
        rows = (self._alphas, self._betas, self._lengths)
        if step is not None:
            # A rescaled run's coefficients are those of another operator.
            kept = (count > self._num_steps) & (rescaled is None or ~rescaled)
            index = jnp.where(kept, count - 1, len(self._alphas))
            rows = jax.tree.map(
                lambda row, u: row.at[index].set(u.astype(row.dtype), mode="drop"),
                rows,
                (step.alpha * step.gain, step.beta, step.length),
            )
        return type(self)(self._norms.at[count].set(norm), *rows, count)

    def _rescaled(self, lengths: Scalar | int = 1, size: Scalar | int = 1) -> Self:
        """With longer steps; or for the normal equations of A, from those of A/size."""
        rows = (
            size * self._norms,
            self._alphas / size / size,
            self._betas,
            lengths * self._lengths,
        )
        return type(self)(*rows, self._num_steps)

    def _mean_log(self) -> Float[Array, "*batch"]:
        """Gauss quadrature for bᴴ log(A) b / ‖b‖², from a solve with no guess or preconditioner."""
        return _log_quadrature(self._alphas, self._betas)

    def _energy(self) -> Float[Array, "*batch"]:
        """The fall in the squared A-norm of the error. From zero, Gauss quadrature for bᴴA⁻¹b.

        Unlike bᴴx, it does not rest on an orthogonality that rounding destroys.
        """
        return jnp.sum(self._lengths**2, axis=-1)

    @property
    def residual_norms(self) -> Float[Array, "*batch steps+1"]:
        """Entry k is ‖b − Ax‖ after k steps: by recurrence, but true for the first and the last."""
        return padded(self._norms, self._num_steps + 1)

    @property
    def min_eigenvalue(self) -> Float[Array, "*batch"]:
        return _extreme_ritz_values(self._alphas, self._betas)[..., 0]

    @property
    def max_eigenvalue(self) -> Float[Array, "*batch"]:
        return _extreme_ritz_values(self._alphas, self._betas)[..., 1]

    @property
    def condition_number(self) -> Float[Array, "*batch"]:
        extremes = _extreme_ritz_values(self._alphas, self._betas)
        return extremes[..., 1] / extremes[..., 0]

    @property
    def error_norms(self) -> Float[Array, "*batch steps+1"]:
        """Entry k estimates ‖x* − x‖ in the A-norm after k steps, rounding error left aside."""
        errors = _error_norms(self._norms, self._alphas, self._lengths, self.min_eigenvalue)
        return padded(errors, _count(self._alphas) + 1)


def _count(alphas: Array) -> Array:
    return jnp.sum(alphas > 0, axis=-1, dtype=jnp.int32)


@jax.jit
@functools.partial(jnp.vectorize, signature="(k),(k)->(2)")
def _extreme_ritz_values(alphas: Array, betas: Array) -> Array:
    """The ends of the spectrum of the Lanczos matrix T = LDLᵀ, where D = 1/α and L² = β.

    Bisection on a count of negative pivots needs O(k) memory, and on the factors it finds even a
    tiny eigenvalue to full relative accuracy.
    """
    count = _count(alphas)
    pivots = alphas[0] / alphas  # In units of the first.
    info = jnp.finfo(alphas.dtype)

    def count_below(shifts: Array) -> Array:
        def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            excess, below = carry
            pivot = pivots[j] + excess
            pivot = jnp.where(pivot == 0, -float(info.eps) * pivots[j], pivot)
            return excess / pivot * pivots[j] * betas[j + 1] - shifts, jnp.where(
                pivot < 0, below + 1, below
            )

        return loops.repeat(count, eliminate, (-shifts, jnp.zeros_like(shifts, jnp.int32)))[1]

    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        passed = count_below(middle) >= jnp.stack([1, count])
        return jnp.where(passed, low, middle), jnp.where(passed, middle, high)

    limit = jnp.full(2, info.eps**-3, alphas.dtype)
    _, high = loops.repeat(info.nmant + 8, bisect, (1 / limit, limit))
    return high / alphas[0]


@functools.partial(jnp.vectorize, signature="(k),(k)->()")
def _log_quadrature(alphas: Array, betas: Array) -> Array:
    """e₁ᵀ log(T) e₁, as the integral over t > 0 of 1/(1 + t) − e₁ᵀ(T + t)⁻¹e₁.

    That takes O(k) work for the k steps taken, where an eigendecomposition of the padded T would
    take O(max_steps³). In log t the trapezoid rule is exact to rounding. Steps after a restart
    have β = 0 before them, and so no weight.
    """
    pivots, spacing = alphas[0] / alphas, 0.5
    reach = -np.log(float(jnp.finfo(alphas.dtype).eps))
    shifts = jnp.asarray(np.exp(np.arange(-2 * reach, reach, spacing)), alphas.dtype)

    def eliminate(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        excess, weight, resolvent = carry
        pivot = pivots[j] + excess
        ratio = pivots[j] / pivot * betas[j + 1]
        return (
            excess * ratio + shifts,
            weight * ratio * pivots[j] / pivot,
            resolvent + weight / pivot,
        )

    start = (shifts, jnp.ones_like(shifts), jnp.zeros_like(shifts))
    resolvent = loops.repeat(_count(alphas), eliminate, start)[2]
    return spacing * jnp.sum(shifts * (1 / (1 + shifts) - resolvent)) - jnp.log(alphas[0])


@jax.jit
@functools.partial(jnp.vectorize, signature="(k),(k),(k),()->(k)")
def _error_norms(residuals: Array, alphas: Array, lengths: Array, smallest: Array) -> Array:
    """Steps are A-orthogonal, so the squared error is the sum of all later squared lengths.

    For the steps never taken, with ρ = rᴴMr, that sum is at most 1 / (λ_min Σ 1/ρ).
    """
    count = _count(alphas)
    squares = (lengths / lengths[0]) ** 2
    rho = squares / (alphas * smallest)
    last_rho = rho[count - 1] * (residuals[count] / residuals[count - 1]) ** 2
    tail = 1 / (jnp.nansum(1 / rho) + 1 / last_rho)
    return lengths[0] * jnp.sqrt(lax.cumsum(squares, reverse=True) + tail)
