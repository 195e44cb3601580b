"""Jacobi preconditioners: the inverse of the diagonal, or of blocks along it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from cgjax._jax.cache import compiled
from cgjax._jax.placement import gathered
from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.operators.base import Factored, Matrix, Operator
from cgjax.operators.coerce import as_matrix, as_operator, example_vector
from cgjax.operators.sparse_formats.ordering import Ordering, take
from cgjax.operators.tracing import compiled_system
from cgjax.preconditioners.entries import check_diagonal


class Jacobi(Factored):
    """`d` is the diagonal, in the structure of the vectors."""

    def __call__(self, v: Vector) -> Vector:
        return super().__call__(v) if getattr(self.d, "ndim", None) == 1 else self._inverse(v)

    def _inverse(self, v: Vector) -> Vector:
        return jax.tree.map(lambda u, d: jnp.divide(*vec.promoted(u, d)), v, self.d)

    def _forward(self, v: Vector) -> Vector:
        return jax.tree.map(lambda u, d: jnp.multiply(*vec.promoted(u, d)), v, self.d)

    def _whiten(self, v: Vector, adjoint: bool) -> Vector:
        return jax.tree.map(lambda u, d: jnp.divide(*vec.promoted(u, jnp.sqrt(d))), v, self.d)

    def _renumbered(self, new: Ordering) -> "Jacobi":
        return Jacobi(take(self.d, new.order))

    def logdet(self) -> Scalar:
        return sum(jnp.log(d).sum() for d in jax.tree.leaves(self.d))  # type: ignore[return-value]


def jacobi(
    A: Any, *, like: Vector | None = None, key: PRNGKeyArray | None = None, num_probes: int = 32
) -> Jacobi:
    """Divide by the diagonal of `A`.

    Args:
        A: A dense or sparse matrix, the diagonal itself, or any other operator. The diagonal of
            such an operator is estimated, which works best when it dominates its rows.
        like, key, num_probes: For that estimate: any vector that `A` acts on, a key for the
            random probes, and how many products to spend.

    Example:
        >>> import cgjax
        >>> A = [[100, 0], [0, 1]]
        >>> M = cgjax.preconditioners.jacobi(A)
        >>> print(cgjax.solve(A, [1, 1], preconditioner=M).num_steps)
        1
    """
    if (isinstance(A, list | tuple) or arguments.is_array_like(A)) and arguments.as_array(
        "A", A
    ).ndim == 1:
        diagonal = arguments.as_array("A", A).real
    elif isinstance(A := as_operator("A", A), Matrix):
        diagonal = as_matrix("A", A, "").diagonal().real
    else:
        count = arguments.static_count("num_probes", num_probes, least=2)
        like, key = stop_gradient(example_vector("like", like, A)), arguments.as_key(key)
        diagonal = compiled_system(_probe, A, None, like, key, count, b_name="like")
    for leaf in jax.tree.leaves(diagonal):
        check_diagonal(leaf)
    return Jacobi(diagonal)


def _probe(A: LinearMap, _: None, like: Vector, key: PRNGKeyArray, count: int) -> Vector:
    """With random signs z, the mean of z·Az is the diagonal (Bekas, Kokiopoulou and Saad, 2007)."""

    def add(carry: tuple[Vector, Vector], key: PRNGKeyArray) -> tuple[tuple[Vector, Vector], None]:
        z = vec.random_signs(key, like)
        sample = jax.tree.map(lambda z, Az: (z.conj() * Az).real / count, z, A(z))
        return (vec.axpy(1, sample, carry[0]), jax.tree.map(jnp.hypot, carry[1], sample)), None

    zero = jax.tree.map(lambda u: jnp.zeros_like(u.real), like)
    mean, error = jax.lax.scan(add, (zero, zero), jax.random.split(key, count))[0]
    # An estimate that is lost in its own noise is raised to it. A clearly negative one is kept.
    return jax.tree.map(
        lambda m, e: jnp.where(m < -0.9 * count**0.5 * e, m, jnp.maximum(m, e)), mean, error
    )


class BlockJacobi(Operator):
    inverses: Inexact[Array, "blocks size size"]

    def __call__(self, v: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
        v, inverses = vec.promoted(gathered(arguments.as_array("v", v)), self.inverses)
        if v.ndim == 2:
            return jax.vmap(self, 1, 1)(v)
        count, size, _ = inverses.shape
        pieces = jnp.pad(v, (0, count * size - len(v))).reshape(count, size)
        if size > 16:
            return jnp.sum(inverses * pieces[:, :, None], axis=1).reshape(-1)[: len(v)]
        terms = [inverses[:, k] * pieces[:, k, None] for k in range(size)]
        return sum(terms[1:], terms[0]).reshape(-1)[: len(v)]


def block_jacobi(A: Any, block_size: int = 6) -> BlockJacobi:
    """Invert the blocks of `block_size` consecutive rows along the diagonal of a matrix.

    Args:
        A: A dense or sparse matrix.
        block_size: Make it a multiple of the unknowns at each node of a mesh. It need not divide n.
    """
    A = as_matrix("A", A, "For a function use `chebyshev`, `nystrom` or `jacobi`.")
    size = min(arguments.static_count("block_size", block_size, least=1), A.shape[0])
    diagonal, inverses = compiled(_invert_blocks, A, size)
    check_diagonal(diagonal)
    if not is_traced(values := stop_gradient(inverses)) and len(
        bad := np.argwhere(~np.isfinite(values))
    ):
        raise ValueError(
            f"`A` is not positive definite: its diagonal block from row {bad[0, 0] * size} "
            "(counting from 0) has no Cholesky factor."
        )
    return BlockJacobi(inverses)


def _invert_blocks(A: Matrix, size: int) -> tuple[Array, Array]:
    n, (rows, columns, values) = A.shape[0], A.triplets()
    count = -(-n // size)
    block = jnp.where((rows // size == columns // size) & (rows < n), rows // size, count)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=values.dtype), (count, size, size))
    padding = jnp.where((jnp.arange(count * size) >= n).reshape(count, size, 1), identity, 0)
    blocks = padding.at[block, rows % size, columns % size].add(values, mode="drop")
    inverses = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(blocks), True), identity)
    # Stored by column, and Hermitian to the last bit.
    return A.diagonal(), (inverses.mT + inverses.conj()) / 2
