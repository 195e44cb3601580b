"""A user's residual as a function between flat real arrays, and the robust losses."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cgjax._jax import placement
from cgjax._jax.cache import on_device
from cgjax._jax.closure import Closure
from cgjax._jax.jaxprs import last_sum
from cgjax.core import arguments, parameters
from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar, Vector

Loss: TypeAlias = Literal["linear", "huber", "cauchy"]
Parameters: TypeAlias = Float[Array, " n"]
Residuals: TypeAlias = Float[Array, " m"]


def trace_residual(name: str, fun: Callable, x: Vector, rest: Any, args: Any) -> Closure:
    if not callable(fun):
        raise TypeError(f"`{name}` must be a function, but is a {type(fun).__name__}.")

    def residual(x: Vector) -> Vector:
        r = parameters.split(f"the output of {name}", fun(eqx.combine(x, rest), *args))[0]
        if vec.size(r) == 0:
            raise ValueError(f"`{name}` returned only empty arrays, so there is nothing to fit.")
        return r

    fun, rest, args = on_device((fun, rest, tuple(map(_as_data, parameters.as_args(args)))))
    try:
        with placement.on_mesh_of(args):
            traced = Closure(residual, x)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(f"Write `{name}` with `jax.numpy`, and give it arrays in place of pandas.")
        raise
    _check_not_outer(name, traced)
    return traced


def _as_data(argument: Any) -> Any:
    """A list of numbers or pandas' data becomes an array, as in SciPy's `curve_fit`."""

    def convert(u: Any) -> Any:
        return arguments.on_host(u) if hasattr(u, "to_numpy") else u

    is_list = arguments.is_number_list(argument)
    return arguments.on_host(argument) if is_list else jax.tree.map(convert, argument)


def _check_not_outer(name: str, residual: Closure) -> None:
    """A column less a flat array is a square. Its fit would succeed, and mean nothing."""
    for shape in {u.shape for u in residual.outputs}:
        is_square = len(shape) == 2 and (m := shape[0]) == shape[1] > 1
        if is_square and last_sum(residual.trace, shape) == {(m, 1), (1, m)}:
            raise ValueError(
                f"`{name}` returned shape {shape}, by broadcasting a column against a row. "
                "Flatten the column, of the data or the model, with `.ravel()`. If you do mean "
                "every pair, flatten the result."
            )


def flatten(tree: Vector, dtype: np.dtype) -> Array:
    """The leaves end to end. A complex one gives its real part and then its imaginary part."""
    leaves = jax.tree.leaves(placement.gathered(tree))
    parts = [p for u in leaves for p in ((u.real, u.imag) if jnp.iscomplexobj(u) else (u,))]
    return jnp.concatenate([p.ravel().astype(dtype) for p in parts])


def unflatten(v: Array, like: Vector) -> Vector:
    leaves, structure = jax.tree.flatten(like)
    sizes = list(map(vec.real_size, leaves))

    def leaf(part: Array, u: Any) -> Array:
        part = lax.complex(*jnp.split(part, 2)) if jnp.iscomplexobj(u) else part
        return placement.placed_like(part.reshape(u.shape).astype(u.dtype), u)

    return jax.tree.unflatten(structure, map(leaf, lax.split(v, sizes), leaves))


class Squares(eqx.Module):
    """The function whose squares are summed: the user's, flat, and shrunk by any robust loss."""

    residual: Closure
    loss_scale: Scalar | None = None
    loss: Loss = eqx.field(static=True, default="linear")

    @property
    def like(self) -> Vector:
        return self.residual.inputs[0]

    @property
    def dtype(self) -> np.dtype:
        return vec.scalar_dtype((self.like, self.residual.output))

    @property
    def eps(self) -> float:
        return vec.epsilon((self.like, self.residual.output))

    @property
    def shape(self) -> tuple[int, int]:
        """That of the Jacobian."""
        return vec.real_size(self.residual.output), vec.real_size(self.like)

    def __call__(self, x: Parameters) -> Residuals:
        return self.shrunk(self.raw(x))

    def raw(self, x: Parameters) -> Residuals:
        return flatten(self.residual(unflatten(x, *self.residual.zeros())), self.dtype)

    def shrunk(self, r: Residuals) -> Residuals:
        """Residuals whose squares are the losses of `r`, so that one method serves every loss."""
        if self.loss == "linear":
            return r
        scale = jnp.asarray(self.loss_scale, r.dtype)
        # Each `where` is doubled, so that the branch not taken has a finite derivative.
        if self.loss == "huber":
            far = jnp.abs(r) > scale
            size = jnp.where(far, jnp.abs(r) / scale, 1)
            return jnp.where(far, jnp.sign(r) * scale * jnp.sqrt(2 * size - 1), r)
        far = jnp.abs(r) > self.eps**0.25 * scale  # Within that, two terms of the series are exact.
        size, near = jnp.where(far, jnp.abs(r) / scale, 1), jnp.where(far, 0, r)
        logarithm = jnp.logaddexp(0, 2 * jnp.log(size))  # log(1 + size²), which cannot overflow
        series = near * (1 - (near / scale) ** 2 / 4)
        return jnp.where(far, jnp.sign(r) * scale * jnp.sqrt(logarithm), series)

    def rank_tolerance(self) -> float:
        """Rounding alone makes singular values this large in a Jacobian with unit columns."""
        m, n = self.shape
        return self.eps * (4 + n + math.sqrt(m))
