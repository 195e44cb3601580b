"""Distances between all pairs of points, exact at zero and quick to differentiate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices.points import Inputs, Split, rounded


def sum_over_inputs(
    term: Callable, X: Inputs, Z: Inputs, *parameters: Array
) -> Float[Array, "n m"]:
    """Σ term(xᵢ − zᵢ, *parametersᵢ) for every pair, with no array of shape (n, m, d)."""

    def add(total: Array, column: tuple) -> tuple[Array, None]:
        x, z, *rest = column
        gaps = jax.tree.map(lambda x, z: x[:, None] - z[None], x, z)
        return total + term(jax.tree.reduce(jnp.add, gaps), *rest), None

    d = rounded(X).shape[1]
    columns = (*jax.tree.map(jnp.transpose, (X, Z)), *(jnp.broadcast_to(p, d) for p in parameters))
    zero = jnp.zeros_like(rounded(X)[:, :1] - rounded(Z)[None, :, 0])  # Sharded as the terms are.
    return lax.scan(add, zero, columns, unroll=min(d, 32))[0]


def squared_distances(X: Inputs, Z: Inputs, lengthscale: Array) -> Float[Array, "n m"]:
    if isinstance(X, Split) or isinstance(Z, Split) or X.shape[1] <= 3:
        # Few inputs can span very many lengthscales, as time does. So subtract before all else.
        return sum_over_inputs(lambda gap, rate: (gap * rate) ** 2, X, Z, 1 / lengthscale)
    origin, lengthscale = lax.stop_gradient(Z[:1]), lengthscale.reshape(1, -1)
    return _squared((X - origin) / lengthscale, (Z - origin) / lengthscale)


@jax.custom_jvp
def _squared(X: Array, Z: Array) -> Array:
    # Not ‖x‖² + ‖z‖² − 2xᵀz, whose cancellation a square root would turn into an error of √ε.
    return sum_over_inputs(jnp.square, X, Z)


@_squared.defjvp
def _squared_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The tangent can afford that form, and its transpose is then two matrix products.
    (X, Z), (dX, dZ) = primals, tangents
    x_ones, z_ones = jnp.ones_like(X[:, :1]), jnp.ones_like(Z[:, :1])
    rows = jnp.hstack([-dX, jnp.sum(X * dX, axis=1, keepdims=True)])
    columns = jnp.hstack([-dZ, jnp.sum(Z * dZ, axis=1, keepdims=True)])
    half = matmul(rows, jnp.hstack([Z, z_ones]).T) + matmul(jnp.hstack([X, x_ones]), columns.T)
    return _squared(X, Z), 2 * half


def root(squares: Array) -> Array:
    """The square root, with derivative zero at zero. A `where` would slow a kernel by a third."""
    return jnp.sqrt(jnp.maximum(squares, float(jnp.finfo(squares.dtype).tiny)))


def smooth_root(squares: Array) -> Array:
    """For a function that is smooth in r²: the shift keeps its slope at zero, and rounds away."""
    return jnp.sqrt(squares + 4.0 ** -(jnp.finfo(squares.dtype).nmant // 2 + 2))
