"""The Chebyshev polynomial preconditioner.

Y. Saad, Iterative Methods for Sparse Linear Systems (2003), section 12.3.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from cgjax._jax.transforms import depending_on, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Vector
from cgjax.linear.solve import solve
from cgjax.operators.base import Matrix, Operator
from cgjax.operators.coerce import as_operator, example_vector
from cgjax.operators.sparse_formats.ordering import Ordering
from cgjax.operators.tracing import compiled_system, trace_user_code
from cgjax.preconditioners.diagonal import jacobi
from cgjax.preconditioners.entries import without_derivative


class Chebyshev(Operator):
    """p(MA)M, for the polynomial p of this degree that is closest to 1/λ between the bounds."""

    A: LinearMap
    M: LinearMap | None
    bounds: Float[jax.Array, "2"]
    degree: int = eqx.field(static=True)

    def __call__(self, v: Vector) -> Vector:
        v, (low, high) = arguments.as_vector("v", v), without_derivative(self.bounds)
        centre, spread = (high + low) / 2, (high - low) / (high + low)

        def relax(r: Vector) -> Vector:
            return vec.scale(1 / centre, r if self.M is None else self.M(r))

        def improve(_: Any, carry: tuple) -> tuple:
            x, last, weight = carry
            weight = 1 / (1 - spread**2 * weight / 4)
            target = vec.axpy(1, relax(vec.sub(v, self.A(x))), x)
            return vec.axpy(weight, vec.sub(target, last), last), x, weight

        x = relax(v)
        start = (x, vec.zeros_like(x), jnp.full_like(centre, 2))
        return jax.lax.fori_loop(0, self.degree, improve, start, unroll=self.degree <= 4)[0]

    def _renumbered(self, new: Ordering) -> "Chebyshev":
        M = None if self.M is None else new.of(self.M)
        return Chebyshev(new.of(self.A), M, self.bounds, self.degree)


def chebyshev(
    A: Any,
    degree: int = 4,
    *,
    like: Vector | None = None,
    preconditioner: Any = None,
    key: PRNGKeyArray | None = None,
) -> Chebyshev:
    """A polynomial in `A` that approximates its inverse. It needs only products.

    It trades inner products for products with `A`. Twenty CG steps estimate the spectrum. However
    wrong they are, the result is positive definite: a polynomial of even degree stays positive
    beyond the interval that it was made for.

    Args:
        A: Any operator.
        degree: The products in one application. An odd degree is rounded up.
        like: Any vector that `A` acts on. A matrix needs none.
        preconditioner: One to improve upon. For a matrix the default is `jacobi`.
        key: For the vector that starts the estimate. The default is a fixed key.
    """
    degree = arguments.static_count("degree", degree, least=1)
    A = as_operator("A", A)
    like = example_vector("like", like, A)
    M: LinearMap | None
    if preconditioner is None:
        M = jacobi(A) if isinstance(A, Matrix) else None
    else:
        M = as_operator("preconditioner", preconditioner)
    A, M, like = trace_user_code(A, M, like, "like")  # So that the result holds only arrays.
    key = jax.random.key(0) if key is None else arguments.as_key(key)
    bounds = compiled_system(_bounds, *stop_gradient((A, M, like)), key, b_name="like")
    return Chebyshev(A, M, depending_on(bounds, (A, M)), degree + degree % 2)


def _bounds(A: LinearMap, M: LinearMap | None, like: Vector, key: PRNGKeyArray) -> jax.Array:
    probe = vec.random_like(key, like)
    options: dict = {"rtol": 1e-5, "max_steps": 20, "history": True, "on_failure": "ignore"}
    history = solve(A, probe, preconditioner=M, **options).history
    assert history is not None
    low, high = history.min_eigenvalue, 1.1 * history.max_eigenvalue
    # Reaching lower only deepens the troughs inside the interval, which CG then has to undo.
    return jnp.stack([jnp.maximum(low, high / 100), high])
