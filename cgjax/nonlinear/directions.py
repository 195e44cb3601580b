"""Direction rules: d ← −z + βd, where z is the preconditioned gradient. `beta.py` has the formulas.

J. W. Daniel, The conjugate gradient method for linear and nonlinear operator equations (1967).
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgjax.core import vectors as vec
from cgjax.core.vectors import Flag, LinearMap, Scalar, Vector
from cgjax.nonlinear.beta import Products

_DESCENT = 1e-6  # A direction must keep this share of the slope of steepest descent.


class Direction(NamedTuple):
    """A direction, and what the next β needs to know of it."""

    d: Vector
    g: Vector  # the gradient where it was chosen
    gz: Scalar
    gd: Scalar
    dd: Scalar  # in the norm of M⁻¹
    age: Int[Array, ""]  # directions since the last restart, this one included


class DirectionRule(eqx.Module):
    """The base of the rules. One defines `beta`."""

    products: ClassVar[int] = 0
    """The Hessian-vector products that `beta` spends."""
    preconditioned: ClassVar[bool] = True
    """Whether `beta` holds for any z, so that the gradient may be rescaled."""

    @abc.abstractmethod
    def beta(self, p: Products, old: Direction, g: Vector, z: Vector, H: LinearMap) -> Scalar: ...

    def init(self, x: Vector) -> Direction:
        zero = jnp.zeros((), vec.scalar_dtype(x))
        return Direction(vec.zeros_like(x), vec.zeros_like(x), zero, zero, zero, jnp.int32(0))

    def update(
        self,
        old: Direction,
        g: Vector,
        z: Vector,
        H: LinearMap,
        restart: Flag,
        review: Callable[[Scalar, Products], tuple[Scalar, Flag | bool]],
    ) -> Direction:
        """The direction at gradient `g`. `review` is the restart rule's say on β."""
        gz, gd, overlap = vec.dot(g, z), vec.dot(g, old.d), vec.dot(old.g, z)
        yMy = gz - 2 * overlap + old.gz
        products = Products(gz, old.gz, gd, gz - overlap, gd - old.gd, yMy, old.dd)
        beta = self.beta(products, old, g, z, H)
        descends = jnp.isfinite(beta) & (beta * gd - gz < -_DESCENT * gz)
        beta, refused = review(beta, products)
        restart |= refused | ~descends
        beta = jnp.where(restart, 0, beta)

        # A preconditioner that is not finite must not reach x, even through a step of length zero.
        usable = (gz > 0) & (gz < jnp.inf)
        d = jax.tree.map(lambda u: jnp.where(usable, u, 0), vec.axpy(beta, old.d, vec.scale(-1, z)))
        dd = gz + jnp.where(restart, 0, beta * (beta * old.dd - 2 * gd))
        return Direction(d, g, gz, beta * gd - gz, dd, jnp.where(restart, 1, old.age + 1))


class Formula(DirectionRule):
    """β from inner products alone."""

    formula: Callable[[Products], Scalar]

    def beta(self, p: Products, old: Direction, g: Vector, z: Vector, H: LinearMap) -> Scalar:
        return self.formula(p)


class Daniel(DirectionRule):
    """β = zᴴHd / dᴴHd."""

    products = 1

    def beta(self, p: Products, old: Direction, g: Vector, z: Vector, H: LinearMap) -> Scalar:
        Hd = H(old.d)
        return vec.dot(z, Hd) / vec.dot(old.d, Hd)


class Custom(DirectionRule):
    """A user's `function(grad, previous_grad, previous_direction)`."""

    function: Callable[[Vector, Vector, Vector], Scalar]
    preconditioned = False

    def beta(self, p: Products, old: Direction, g: Vector, z: Vector, H: LinearMap) -> Scalar:
        beta = jnp.asarray(jnp.real(self.function(g, old.g, old.d)), p.gz.dtype)
        if beta.shape != ():
            raise ValueError(f"`method` must return a scalar β, but returned shape {beta.shape}.")
        return beta
