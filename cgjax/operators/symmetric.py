"""The Hermitian part of an operator."""

from typing import Any

from cgjax._jax.closure import Closure
from cgjax._jax.transposition import adjoint_of
from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Vector
from cgjax.operators.base import Dense
from cgjax.operators.coerce import as_operator, check_square, example_vector
from cgjax.operators.tracing import Traced, trace_system


def symmetrized(A: Any, like: Vector | None = None) -> LinearMap:
    """(A + Aᴴ)/2, which has the same quadratic form as `A`.

    Args:
        A: As for `cgjax.solve`.
        like: Any vector that `A` acts on. A matrix needs none.

    Example:
        >>> import jax.numpy as jnp, cgjax
        >>> print(cgjax.operators.symmetrized([[1, 4], [0, 1]]) @ jnp.array([1.0, 0.0]))
        [1. 2.]
    """
    A = as_operator("A", A)
    if isinstance(A, Dense):
        check_square("A", A)
        return Dense((A.entries + A.entries.conj().T) / 2)
    A, like = trace_system(A, example_vector("like", like, A), "like")
    return Traced(Closure(lambda v: vec.scale(0.5, vec.axpy(1, A(v), adjoint_of(A, v)(v))), like))
