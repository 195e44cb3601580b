"""A quadratic function, and the geometry that its matrix defines."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from cgjax.core import arguments
from cgjax.core.vectors import Scalar, common_dtype
from cgjax.operators.base import matmul

Point = Float[Array, " n"]


class Quadratic(eqx.Module):
    """f(x) = ½xᵀAx − bᵀx + c. `A` is replaced by its symmetric part, which gives the same f.

    Args:
        A: A real matrix of shape (n, n).
        b: A real vector of shape (n,).
        c: The constant term.

    Example:
        >>> from cgjax.classical import Quadratic
        >>> f = Quadratic([[2, 2], [0, 2]], [3, 3])
        >>> print(f.gradient([1, 1]), f([1, 1]))
        [0. 0.] -3.0
    """

    A: Float[Array, "n n"]
    b: Point
    c: Scalar

    def __init__(self, A: ArrayLike, b: ArrayLike, c: ArrayLike = 0.0) -> None:
        A, b, c = (arguments.as_array(name, u) for name, u in {"A": A, "b": b, "c": c}.items())
        if b.ndim != 1 or A.shape != b.shape * 2 or c.ndim:
            raise ValueError(
                f"`A`, `b` and `c` must have shapes (n, n), (n,) and (), not {A.shape}, {b.shape} "
                f"and {c.shape}."
            )
        dtype = common_dtype(A, b)
        if any(map(jnp.iscomplexobj, (A, b, c))):
            raise TypeError("`A`, `b` and `c` must be real. `cgjax.solve` takes complex systems.")
        self.A, self.b, self.c = (u.astype(dtype) for u in ((A + A.T) / 2, b, c))

    @classmethod
    def from_form(cls, B: ArrayLike, b: ArrayLike, a: ArrayLike = 0.0) -> "Quadratic":
        """f(x) = xᵀBx + bᵀx + a. For a symmetric B, its minimiser solves 2Bx = −b.

        Args:
            B: A real matrix of shape (n, n).
            b: The linear term.
            a: The constant term.
        """
        return cls(2 * arguments.as_array("B", B), -arguments.as_array("b", b), a)

    def _point(self, name: str, x: ArrayLike) -> Point:
        point = arguments.as_array(name, x)
        arguments.check_like(f"`{name}`", point, "`b`", self.b)
        return point.astype(self.b.dtype)

    def __call__(self, x: ArrayLike) -> Scalar:
        x = self._point("x", x)
        return matmul(x, matmul(self.A, x) / 2 - self.b) + self.c

    def gradient(self, x: ArrayLike) -> Point:
        """Ax − b.

        Args:
            x: A point like `b`.
        """
        return matmul(self.A, self._point("x", x)) - self.b

    @property
    def minimiser(self) -> Point:
        """By Cholesky, so NaN if A is not positive definite."""
        factor = jnp.linalg.cholesky(self.A)
        return jnp.linalg.solve(factor.T, jnp.linalg.solve(factor, self.b))

    def inner(self, u: ArrayLike, v: ArrayLike) -> Scalar:
        """uᵀAv. Where it is zero, u and v are conjugate.

        Args:
            u, v: A vector like `b`.
        """
        return matmul(self._point("u", u), matmul(self.A, self._point("v", v)))

    def norm(self, v: ArrayLike) -> Scalar:
        """√(vᵀAv).

        Args:
            v: A vector like `b`.
        """
        return jnp.sqrt(self.inner(v, v))

    def project(self, v: ArrayLike, onto: ArrayLike) -> Point:
        """The multiple of `onto` that is closest to `v` in the A-norm.

        Args:
            v, onto: A vector like `b`.
        """
        return self.inner(v, onto) / self.inner(onto, onto) * self._point("onto", onto)
