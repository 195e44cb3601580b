"""A low-rank matrix plus a diagonal, as a preconditioner."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from cgjax._jax.transforms import first_order_only, no_derivative, stop_gradient
from cgjax._jax.transposition import linear_solve
from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar
from cgjax.operators.base import Factored, matmul
from cgjax.operators.kernel_matrices.matrix import KernelMatrix
from cgjax.operators.kernel_matrices.points import as_noise

_NO_DERIVATIVE = (
    "A low-rank preconditioner's `sample` has no derivatives. Build the preconditioner from "
    "`jax.lax.stop_gradient` of the operator, or draw with a Cholesky factor."
)


class LowRank(Factored):
    """The inverse of P = LᴴL + diag(d).

    With G = L·diag(d)^-½ and GGᴴ = V·diag(s)·Vᴴ, any power of I + GᴴG is I plus a low-rank term.
    """

    factor: Inexact[Array, "rank n"]
    s: Float[Array, " rank"]
    V: Inexact[Array, "rank rank"]

    def __init__(self, factor: Array, d: Array) -> None:
        d = jnp.maximum(d, least_diagonal(vec.dot(factor, factor).astype(d.dtype)))
        self.factor, self.d = factor, d
        L, d = stop_gradient((factor, d))
        s, self.V = jnp.linalg.eigh(matmul(L / d[None].astype(L.dtype), L.conj().T))
        self.s = jnp.maximum(s, 0)

    @property
    def _root(self) -> Array:
        return jnp.sqrt(stop_gradient(self.d))

    def _alike(self, *arrays: Array) -> list[Array]:
        return [u.astype(vec.common_dtype(self.factor, *arrays)) for u in arrays]

    def _power(self, v: Array, weights: Array) -> Array:
        """(I + GᴴV·diag(weights)·VᴴG) v."""
        L, (v, root, weights) = stop_gradient(self.factor), self._alike(v, self._root, weights)
        small = matmul(self.V, weights * matmul(matmul(L, v / root).conj(), self.V).conj())
        return v + matmul(small.conj(), L).conj() / root

    def _inverse(self, v: Array) -> Array:
        v, root = self._alike(v, self._root)

        def solver(_: Any, u: Array) -> Array:
            return self._power(u.conj() / root, -1 / (1 + self.s)) / root

        # A solve with P, so that derivatives reach the factor and never its eigenvectors.
        return linear_solve(lambda u: self._forward(u).conj(), v.conj(), solver, solver, True)

    def sample(self, key: PRNGKeyArray) -> Inexact[Array, " n"]:
        """A draw from N(0, P). It has no derivatives."""
        return Factored.sample(no_derivative(_NO_DERIVATIVE, self), key)

    def _whiten(self, v: Array, adjoint: bool) -> Array:
        (v, root), grown = self._alike(v, self._root), jnp.sqrt(1 + self.s)
        weights = -1 / (grown * (1 + grown))
        return self._power(v, weights) / root if adjoint else self._power(v / root, weights)

    def _forward(self, v: Array) -> Array:
        v, d = self._alike(v, self.d)
        return matmul(matmul(self.factor, v).conj(), self.factor).conj() + d * v

    def least_eigenvalue(self, noise: Array) -> Scalar:
        """A lower bound for P⁻¹K, if LᴴL never exceeds K less this noise."""
        return jnp.min(noise / self.d)

    def logdet(self) -> Scalar:
        return _logdet(self.factor, self.d, self.s, self.V)


@jax.custom_jvp
def _logdet(L: Array, d: Array, s: Array, V: Array) -> Scalar:
    return jnp.log(d).sum() + jnp.log1p(s).sum()


@_logdet.defjvp
def _logdet_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """tr(P⁻¹dP) in closed form, so that no eigendecomposition is differentiated."""
    (L, d, s, V), (dL, dd, _, _) = primals, tangents
    L, d = first_order_only((L, d))
    # L·P⁻¹, and the diagonal of P⁻¹.
    solved = vec.scale(1 / d[None], matmul(matmul(vec.scale(1 / (1 + s[None]), V), V.conj().T), L))
    diagonal = (1 - jnp.sum((L.conj() * solved).real, axis=0)) / d
    return _logdet(*primals), 2 * vec.dot(solved, dL) + vec.dot(diagonal, dd)


def least_diagonal(energy: Scalar) -> Scalar:
    """It keeps the condition number of P where the dtype can invert it. `energy` is ‖L‖²."""
    info = jnp.finfo(energy.dtype)
    return jnp.maximum(16 * info.eps * stop_gradient(energy), info.tiny)


def known_noise(A: Any, noise_variance: Any, n: int) -> Array | None:
    """The part of the diagonal of `A` that is noise, if the user or the operator says."""
    if noise_variance is None:
        return A.noise if isinstance(A, KernelMatrix) else None
    return jnp.broadcast_to(as_noise(noise_variance, n), n)


def default_rank(n: int) -> int:
    """Set-up is O(n·rank²), so this costs a few products of a dense matrix with the probes."""
    return min(n, max(500, min(int(5 * n**0.5), 2**25 // n)))
