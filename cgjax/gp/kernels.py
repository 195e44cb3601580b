"""Covariance functions. The formulas are those of Rasmussen and Williams (2006), chapter 4."""

import abc
import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from cgjax._jax.transforms import is_traced
from cgjax.core import arguments
from cgjax.gp.distance import root, smooth_root, squared_distances, sum_over_inputs
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices.points import Inputs, pairwise, rounded, takes_split


class Kernel(eqx.Module):
    """The base of our kernels. Call one on two points, or combine it with `+` and `*`.

    A subclass defines `pairwise`. Any plain function `k(x, z)` serves as a kernel too.
    """

    @abc.abstractmethod
    def pairwise(self, X: Float[Array, "n d"], Z: Float[Array, "m d"]) -> Float[Array, "n m"]:
        """The kernel at every pair of rows.

        Args:
            X: n points, as rows.
            Z: m points. The result has shape (n, m).
        """

    def __call__(self, x: ArrayLike, z: ArrayLike) -> Float[Array, ""]:
        x, z = (arguments.as_array(name, p).reshape(1, -1) for name, p in {"x": x, "z": z}.items())
        return self.pairwise(x, z)[0, 0]

    def __add__(self, other: Any) -> "Kernel":
        # `sum` starts from 0.
        return (
            self if isinstance(other, numbers.Real) and other == 0 else Sum(self, _as_term(other))
        )

    def __mul__(self, other: Any) -> "Kernel":
        return Product(self, _as_term(other))

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        values = (f"{f.name}={_shown(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(values)})"


def _shown(parameter: Any) -> str:
    if not eqx.is_inexact_array(parameter) or is_traced(parameter):
        return eqx.tree_pformat(parameter)
    digits: Any = {"all": "{:.4g}".format}
    return np.array2string(np.asarray(parameter), 10**6, separator=", ", formatter=digits)


def _as_term(other: Any) -> Callable:
    return Constant(other) if isinstance(other, numbers.Real) or eqx.is_array(other) else other


class Combination(Kernel):
    left: Callable
    right: Callable

    @property
    def _parts(self) -> tuple[Callable, Callable]:
        return self.left, self.right


def is_term(node: Any) -> bool:
    """An `is_leaf` that stops at the kernels of a sum or a product."""
    return not isinstance(node, Combination)


class Sum(Combination):
    @takes_split
    def pairwise(self, X: Inputs, Z: Inputs) -> Array:
        return pairwise(self.left, X, Z) + pairwise(self.right, X, Z)

    def __repr__(self) -> str:
        return f"{self.left!r} + {self.right!r}"


class Product(Combination):
    @takes_split
    def pairwise(self, X: Inputs, Z: Inputs) -> Array:
        return pairwise(self.left, X, Z) * pairwise(self.right, X, Z)

    def __repr__(self) -> str:
        return " * ".join(f"({k!r})" if isinstance(k, Sum) else repr(k) for k in self._parts)


class Positive(Kernel):
    """A kernel whose parameters are all positive, which `fit` keeps so."""

    def _set(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            array = arguments.as_array(name, value)
            if array.ndim > (name != "variance"):
                wanted = "one number" + ("" if name == "variance" else ", or one for each input")
                raise ValueError(f"`{name}` must be {wanted}, but has shape {array.shape}.")
            arguments.check_finite(name, array, least=jnp.finfo(array.dtype).tiny)
            setattr(self, name, array)

    def _for(self, X: Array) -> Any:
        """This kernel in the dtype of `X`, checked against its number of inputs."""
        for path, leaf in jax.tree.leaves_with_path(self):
            if leaf.shape not in ((), (1,), X.shape[1:]):
                raise ValueError(
                    f"`{path[0].name}` has {leaf.size} entries, but `X` has {X.shape[1]} inputs."
                )
        return jax.tree.map(lambda leaf: leaf.astype(X.dtype), self)


class Constant(Positive):
    variance: Array

    def __init__(self, variance: ArrayLike) -> None:
        self._set(variance=variance)

    def pairwise(self, X: Array, Z: Array) -> Array:
        return jnp.broadcast_to(self._for(X).variance, (len(X), len(Z)))


class _Scaled(Positive):
    lengthscale: Array
    variance: Array

    def __init__(self, lengthscale: ArrayLike = 1.0, variance: ArrayLike = 1.0) -> None:
        self._set(lengthscale=lengthscale, variance=variance)


class Radial(_Scaled):
    @abc.abstractmethod
    def _profile(self, squares: Array) -> Array: ...

    @takes_split
    def pairwise(self, X: Inputs, Z: Inputs) -> Array:
        k = self._for(rounded(X))
        return k.variance * self._profile(squared_distances(X, Z, k.lengthscale))


class RBF(Radial):
    """variance·exp(−r²/2), where r = ‖(x − z)/lengthscale‖.

    Args:
        lengthscale: The unit of distance: one positive number, or one for each input.
        variance: The factor before the formula.
    """

    def _profile(self, squares: Array) -> Array:
        return jnp.exp(-squares / 2)


class Matern12(Radial):
    """variance·exp(−r), where r = ‖(x − z)/lengthscale‖.

    Args:
        lengthscale, variance: As for `RBF`.
    """

    def _profile(self, squares: Array) -> Array:
        return jnp.exp(-root(squares))


@jax.custom_jvp
def _matern32(squares: Array) -> Array:
    # Inside a loop JAX can drop the rule below, so the formula too needs the right slope at zero.
    s = smooth_root(3 * squares)
    return (1 + s) * jnp.exp(-s)


# In r² the slope is finite at zero, and needs no division. It shares the value's exponential.
_matern32.defjvps(lambda change, _, squares: change * (-1.5 * jnp.exp(-smooth_root(3 * squares))))


class Matern32(Radial):
    """variance·(1 + s)·exp(−s), where s = √3·‖(x − z)/lengthscale‖.

    Args:
        lengthscale, variance: As for `RBF`.
    """

    def _profile(self, squares: Array) -> Array:
        return _matern32(squares)


@jax.custom_jvp
def _matern52(squares: Array) -> Array:
    s = smooth_root(5 * squares)
    return (1 + s + 5 / 3 * squares) * jnp.exp(-s)


_matern52.defjvps(lambda change, _, squares: change * (-5 / 6 * _matern32(5 / 3 * squares)))


class Matern52(Radial):
    """variance·(1 + s + s²/3)·exp(−s), where s = √5·‖(x − z)/lengthscale‖.

    Args:
        lengthscale, variance: As for `RBF`.
    """

    def _profile(self, squares: Array) -> Array:
        return _matern52(squares)


class Linear(_Scaled):
    """variance·(x/lengthscale)ᵀ(z/lengthscale).

    Args:
        lengthscale, variance: As for `RBF`.
    """

    def pairwise(self, X: Array, Z: Array) -> Array:
        k = self._for(X)
        lengthscale = k.lengthscale.reshape(1, -1)
        return k.variance * matmul(X / lengthscale, (Z / lengthscale).T)


class Periodic(Positive):
    """variance·exp(−2 Σ sin²(π(xᵢ − zᵢ)/periodᵢ) / lengthscaleᵢ²).

    Args:
        lengthscale: The smaller, the more detail within a period. One number, or one for each
            input.
        variance: As for `RBF`.
        period: One positive number, or one for each input.
    """

    lengthscale: Array
    variance: Array
    period: Array

    def __init__(
        self, lengthscale: ArrayLike = 1.0, variance: ArrayLike = 1.0, period: ArrayLike = 1.0
    ) -> None:
        self._set(lengthscale=lengthscale, variance=variance, period=period)

    @takes_split
    def pairwise(self, X: Inputs, Z: Inputs) -> Array:
        def term(gap: Array, period: Array, lengthscale: Array) -> Array:
            return (jnp.sin(gap * (jnp.pi / period)) / lengthscale) ** 2

        k = self._for(rounded(X))
        return k.variance * jnp.exp(-2 * sum_over_inputs(term, X, Z, k.period, k.lengthscale))


BY_NAME: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Sum, Product, Constant, RBF, Matern12, Matern32, Matern52, Linear, Periodic)
}
"""Ours. Saved files use these names."""
