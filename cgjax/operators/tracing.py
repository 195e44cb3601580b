"""Operators traced on their vectors, and the way from a user's system to its cached program."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from cgjax._jax import shards
from cgjax._jax.cache import compiled, holds_user_code, on_device
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import stop_gradient
from cgjax.core import vectors as vec
from cgjax.core.arguments import as_vector, check_like
from cgjax.core.vectors import WHOLE, LinearMap, Space, Vector
from cgjax.operators.base import Matrix, Operator
from cgjax.operators.coerce import as_operator, check_matrix, promote

T = TypeVar("T")


def compiled_system(
    fun: Callable[..., T],
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    *args: Any,
    b_name: str = "b",
    space: Space = WHOLE,
) -> T:
    """`fun(A, M, b, *args)`, compiled once for each computation.

    `fun` gets A and M traced and checked against b, and b in the type of the answer.
    """
    A, M, b = trace_user_code(A, M, b, b_name, space, args)
    return compiled(_on_system, fun, A, M, b, args, b_name, space)


def _on_system(
    fun: Callable[..., T], A: Any, M: Any, b: Vector, args: tuple, b_name: str, space: Space
) -> T:
    A, b = trace_system(A, b, b_name, space, (M, args))
    return fun(A, trace_preconditioner(M, b, b_name), b, *args)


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


def trace_preconditioner(M: LinearMap | None, like: Vector, like_name: str = "b") -> Any:
    """Without derivatives, as no answer depends on it."""
    return None if M is None else stop_gradient(trace("preconditioner", M, like, like_name))


def as_preconditioner(M: Any, like: Vector, like_name: str = "b") -> LinearMap | None:
    """A user's, in a form that the cache of programs can look up: ours as it is, or a trace."""
    if M is None:
        return None
    M = as_operator("preconditioner", M)
    return trace("preconditioner", M, like, like_name) if holds_user_code(M) else M


def trace_user_code(
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    b_name: str = "b",
    space: Space = WHOLE,
    others: Any = (),
) -> tuple[LinearMap, LinearMap | None, Vector]:
    """The cache looks a user's functions up by their trace, so trace them first."""
    if not holds_user_code((A, M)):
        return A, M, b
    traced, b = trace_system(A, b, b_name, space, (M, others))
    return traced if holds_user_code(A) else A, as_preconditioner(M, b, b_name), b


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
