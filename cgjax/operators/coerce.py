"""From whatever a user passes as an operator to a function of one vector."""

import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

from cgjax.core import vectors as vec
from cgjax.core.arguments import as_array, as_vector, check_like, is_array_like
from cgjax.core.vectors import LinearMap, Vector
from cgjax.operators.base import Dense, Matrix, Operator
from cgjax.operators.sparse_formats.matrix import is_sparse, sparse


class _Method(Operator):
    """A pytree that multiplies through a named method, as lineax operators do."""

    owner: Any
    method: str = eqx.field(static=True)

    def __call__(self, v: Vector) -> Vector:
        if hasattr(self.owner, "in_structure"):
            # lineax insists on its own dtypes.
            wanted = self.owner.in_structure()
            check_like("the vector", v, "the operator's `in_structure()`", wanted)
            v = promote(v, wanted)
        return getattr(self.owner, self.method)(v)


def as_operator(name: str, A: Any) -> LinearMap:
    if is_sparse(A):
        return sparse(A)
    if is_array_like(A) or isinstance(A, list | tuple):
        entries = as_array(name, A)
        if entries.ndim != 2:
            cure = {
                1: "For a diagonal d use `lambda v: d * v`, or for 1/d `preconditioners.jacobi`.",
                0: "For a multiple c of the identity use `lambda v: c * v`.",
            }.get(entries.ndim, "For a batch of matrices use `jax.vmap`.")
            raise ValueError(f"`{name}` must be a matrix, but has shape {entries.shape}. {cure}")
        return Dense(entries)
    if isinstance(A, scipy.sparse.linalg.LinearOperator):
        raise TypeError(
            f"`{name}` is a SciPy LinearOperator, which JAX cannot trace. Pass its matrix, or "
            "write its product as a function with jax.numpy."
        )
    is_builder = inspect.isfunction(A) and (A.__module__ or "").startswith("cgjax.preconditioners")
    if name == "preconditioner" and (isinstance(A, str) or is_builder):
        raise TypeError(
            "`preconditioner` must be built from the operator, as in "
            "`cgjax.preconditioners.jacobi(A)`, not named."
        )
    if callable(A) and not hasattr(A, "mv"):
        return A
    for method in ("mv", "__matmul__"):
        if hasattr(A, method):
            return getattr(A, method) if jax.tree_util.all_leaves([A]) else _Method(A, method)
    raise TypeError(
        f"`{name}` must be a function of a vector, a matrix, a sparse matrix or an object with "
        f"`.mv`, not {type(A).__name__}."
    )


def as_operand(name: str, value: Any, A: LinearMap) -> Vector:
    """`value` as a vector for `A`. To a matrix, any list or tuple means an array."""
    if isinstance(A, Matrix) and isinstance(value, list | tuple):
        return as_array(name, value)
    return as_vector(name, value)


def as_matrix(name: str, A: Any, cure: str) -> Matrix:
    A = as_operator(name, A)
    if not isinstance(A, Matrix):
        raise TypeError(f"`{name}` must be a dense or sparse matrix here. {cure}")
    check_square(name, A)
    return A


def example_vector(name: str, like: Any, A: LinearMap) -> Vector:
    """A vector that `A` acts on: the user's, unless `A` can tell."""
    if like is not None:
        return as_operand(name, like, A)
    if isinstance(A, Matrix):
        return as_array(name, np.zeros(A.shape[1], int))
    if hasattr(owner := getattr(A, "owner", None), "in_structure"):
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), owner.in_structure())  # type: ignore[union-attr]
    raise TypeError(f"`A` is not a matrix, so pass a vector `{name}` that shows its input.")


def example_array(name: str, like: Any, A: LinearMap) -> jax.Array:
    vector = example_vector(name, like, A)
    if not eqx.is_array(vector) or vector.ndim != 1:
        raise ValueError(
            f"`{name}` must be one array of shape (n,). Have `A` act on such a vector."
        )
    return vector


def promote(v: Vector, other: Vector) -> Vector:
    return jax.tree.map(lambda x, y: jnp.asarray(x, vec.common_dtype(x, y.dtype)), v, other)


def check_square(name: str, A: Any) -> None:
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"`{name}` must be square, but has shape {A.shape}.")


def check_matrix(name: str, A: Matrix, like: Vector, like_name: str) -> None:
    check_square(name, A)
    n = A.shape[0]
    if not eqx.is_array(like):
        raise TypeError(
            f"`{name}` is a matrix, so `{like_name}` must be one array, not a "
            f"{type(like).__name__}. For pytree vectors pass `{name}` as a function."
        )
    if like.ndim not in (1, 2) or like.shape[0] != n:
        raise ValueError(
            f"`{name}` is {n} × {n}, so `{like_name}` must have shape ({n},), not {like.shape}."
        )
