"""The randomised Nyström preconditioner.

Z. Frangella, J. A. Tropp and M. Udell, Randomized Nyström preconditioning (2023).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cgjax._jax.transforms import first_order_only, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap
from cgjax.operators.base import matmul
from cgjax.operators.coerce import as_operator, example_array
from cgjax.operators.tracing import compiled_system
from cgjax.preconditioners.low_rank import LowRank, known_noise


def nystrom(
    A: Any,
    rank: int = 100,
    *,
    key: PRNGKeyArray,
    like: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
) -> LowRank:
    """A preconditioner from the product of `A` with `rank` random vectors, and nothing else.

    Args:
        A: An operator on arrays of shape (n,), whose eigenvalues fall quickly to a level.
        rank: How many products to spend. More than the operator's own rank does no harm.
        key: For the random vectors.
        like: Any vector that `A` acts on. A matrix needs none.
        noise_variance: The part of the diagonal of `A` that is noise or damping, if known.

    Returns:
        An operator that applies P⁻¹ for a P close to `A`, with `logdet()` and `sample(key)` of P.
    """
    A = as_operator("A", A)
    vector = example_array("like", like, A)
    rank = min(arguments.static_count("rank", rank, 1), len(vector))
    noise = known_noise(A, noise_variance, len(vector))
    key = arguments.as_key(key)
    return compiled_system(_sketch, A, None, vector, noise, rank, key, b_name="like")


def _sketch(
    A: LinearMap, _: None, like: Array, noise: Array | None, rank: int, key: PRNGKeyArray
) -> LowRank:
    n, real = len(like), like.real.dtype
    tests = jnp.linalg.qr(jax.random.normal(key, (n, rank), like.dtype))[0].T
    images = jax.vmap(A)(tests)
    # The shift keeps the small matrix definite when the rank is above the operator's own.
    shift = 8 * jnp.finfo(real).eps * n**0.5 * jnp.linalg.norm(images)
    images = vec.axpy(shift - (0 if noise is None else noise[None].astype(real)), tests, images)
    lower = jnp.linalg.cholesky(matmul(tests.conj(), images.T))
    factor = solve_triangular(lower, images.conj(), lower=True)
    # What the sketch has missed lies at about the level of the least that it has caught.
    weakest = jnp.linalg.eigh(matmul(stop_gradient(factor), stop_gradient(factor).conj().T))[1][
        :, 0
    ]
    least = _eigenvalue(factor, weakest)
    level = jnp.full(n, least * (1 if rank < n else 1e-6))
    return LowRank(factor, level if noise is None else level + noise.astype(real))


@jax.custom_jvp
def _eigenvalue(L: Array, vector: Array) -> Array:
    """That of LLᴴ for this eigenvector, whose own change matters only to the second derivative."""
    row = matmul(vector.conj(), L)
    return vec.dot(row, row)


@_eigenvalue.defjvp
def _eigenvalue_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    L, vector = first_order_only(primals)
    row, change = (matmul(vector.conj(), u) for u in (L, tangents[0]))
    return vec.dot(row, row), 2 * vec.dot(row, change)
