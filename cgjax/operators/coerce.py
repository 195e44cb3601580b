"""From whatever a user passes as an operator to a function of one vector."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

from cgjax._jax import shards
from cgjax._jax.cache import holds_user_code, on_device
from cgjax._jax.closure import Closure
from cgjax.core import vectors as vec
from cgjax.core.arguments import as_array, as_vector, check_like, is_array_like
from cgjax.core.vectors import WHOLE, LinearMap, Space, Vector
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


class Traced(Operator):
    """An operator traced on one kind of vector, which it maps to the same kind.

    As a matrix would, it also takes columns on an extra last axis, and vectors of other dtypes.
    """

    closure: Closure

    def __call__(self, v: Vector) -> Vector:
        v, like = as_vector("v", v), self.closure.inputs[0]
        pairs = list(zip(jax.tree.leaves(v), jax.tree.leaves(like), strict=False))
        if all(u.ndim > 0 and u.shape[:-1] == model.shape for u, model in pairs):
            return jax.vmap(self, -1, -1)(v)
        check_like("The vector", v, "those that the operator was made for", like)
        if all(u.dtype == model.dtype for u, model in pairs):
            return vec.cast_like(self.closure(v), v)

        def apply(part: Callable) -> Vector:
            return promote(self(jax.tree.map(part, v, like)), v)

        def too_complex(u: jax.Array, model: Any) -> bool:
            return jnp.iscomplexobj(u) and not jnp.iscomplexobj(model)

        product = apply(lambda u, m: (u.real if too_complex(u, m) else u).astype(m.dtype))
        if not any(too_complex(*pair) for pair in pairs):
            return product
        rest = apply(lambda u, m: (u.imag if too_complex(u, m) else 0 * u).astype(m.dtype))
        return jax.tree.map(lambda p, q: p + 1j * q if jnp.iscomplexobj(p) else p, product, rest)


def trace(name: str, A: LinearMap, like: Vector, like_name: str = "b") -> Traced:
    """Trace a square operator on vectors such as `like`, and check that it fits them."""
    if isinstance(A, Traced) and A.closure.takes(like):
        return A
    if isinstance(A, Matrix):
        check_matrix(name, A, like, like_name)
    try:
        closure = Closure(on_device(A), like)
    except Exception as error:
        shapes = eqx.tree_pformat(like)
        error.add_note(f"This came from applying `{name}` to a vector like `{like_name}`: {shapes}")
        raise
    check_like(f"The output of `{name}`", closure.output, f"`{like_name}`", like)
    return Traced(closure)


def trace_system(
    A: LinearMap,
    b: Vector,
    b_name: str = "b",
    space: Space = WHOLE,
    others: Any = (),
    cure: str = "For one system across shards, pass that axis to `solve` as `axis_name=`.",
) -> tuple[Traced, Vector]:
    """`A` traced, and `b` in the type of the answer, which depends on the `others` too."""
    b = shards.like_answer(b, None, others, space.axes)
    traced = trace("A", A, b, b_name)
    promoted = shards.like_answer(
        promote(b, traced.closure.output), traced.closure.output, (), space.axes
    )
    if shards.types(b) != shards.types(promoted):
        traced = trace("A", A, promoted, b_name)
    shards.check_local("A", traced.closure, promoted, space.axes, cure)
    return traced, promoted


def trace_foreign_preconditioner(
    M: LinearMap | None, like: Vector, like_name: str = "b"
) -> LinearMap | None:
    """`M`, traced if it holds a user's code. One of ours is recognised as it stands."""
    return (
        trace("preconditioner", M, like, like_name) if M is not None and holds_user_code(M) else M
    )


def trace_foreign(
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    b_name: str = "b",
    space: Space = WHOLE,
    others: Any = (),
) -> tuple[LinearMap, LinearMap | None, Vector]:
    """The system with any user's code in it traced, so that `compiled` can recognise it."""
    if not holds_user_code((A, M)):
        return A, M, b
    traced, b = trace_system(A, b, b_name, space, (M, others))
    return traced if holds_user_code(A) else A, trace_foreign_preconditioner(M, b), b


def trace_rectangular(
    A: LinearMap, b: Vector, x: Vector, keep_real: bool, others: Any
) -> tuple[Closure, Vector, Vector]:
    """`A` traced on `x`, with `b` and `x` in the types of the problem."""
    A = on_device(A)
    try:
        output = (closure := Closure(A, x)).output
    except Exception as error:
        error.add_note(
            "This came from applying `A` to a vector like `x0`, or like `b` without one."
        )
        raise
    check_like("The output of `A`", output, "`b`", b)
    b = promote(b, output)
    dtype = vec.common_dtype(*jax.tree.leaves(b))
    dtype = jnp.finfo(dtype).dtype if keep_real else dtype
    x = jax.tree.map(lambda u: u.astype(vec.common_dtype(u, dtype)), x)
    # Otherwise the transpose of A would add up the problems of all shards.
    b, x = shards.like_answer((b, x), None, (output, others))
    closure = closure if closure.takes(x) else Closure(A, x)
    shards.check_local("A", closure, x)
    return closure, b, x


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
