"""`eigenpairs`: checks the arguments, runs LOBPCG, and attaches the derivatives."""

from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from cgjax._jax import loops
from cgjax._jax.invariants import hoisted
from cgjax._jax.transforms import stop_gradient
from cgjax.core import arguments, stacks
from cgjax.core import vectors as vec
from cgjax.core.buckets import Buckets
from cgjax.core.failure import OnFailure, enforce
from cgjax.core.stacks import Geometry, Stack
from cgjax.core.status import Status
from cgjax.core.vectors import WHOLE, LinearMap, Vector
from cgjax.linear import probes
from cgjax.linear.controls import Adjoint, Controls
from cgjax.linear.eigen import clusters, derivative, rounds
from cgjax.linear.eigen.result import Eigenpairs
from cgjax.operators.coerce import as_operator, example_vector
from cgjax.operators.tracing import compiled_system

Which: TypeAlias = Literal["largest", "smallest"]


def eigenpairs(
    A: Any,
    k: int = 1,
    *,
    key: PRNGKeyArray,
    like: Vector | None = None,
    which: Which = "largest",
    preconditioner: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    adjoint: Adjoint | None = None,
    on_failure: OnFailure = "raise",
) -> Eigenpairs:
    """The k largest or smallest eigenvalues of a Hermitian A, and their eigenvectors, by LOBPCG.

    Converged means that each true ‖Av − λv‖ is at most max(rtol·|λ|, atol), or is as small as
    rounding allows. Values and vectors are differentiable in whatever `A` holds. Of a repeated
    eigenvalue, only the sum and the subspace are.

    Args:
        A: As for `cgjax.solve`. It may be indefinite.
        k: How many pairs to find.
        key: For the random start.
        like: A vector that `A` acts on, if it is not a matrix.
        which: "largest" or "smallest", with the sign counted.
        preconditioner: A positive definite operator. For the smallest eigenvalues it approximates
            A⁻¹, or (A − σ)⁻¹ with σ below them; for the largest, (σ − A)⁻¹ with σ above.
        rtol: The relative tolerance. None means 1e-5 in float32 and 1e-10 in float64.
        atol: The absolute tolerance.
        max_steps: The step limit. The default is 10,000.
        adjoint, on_failure: As for `cgjax.solve`.

    Example:
        >>> import jax, cgjax
        >>> eig = cgjax.eigenpairs([[2, 1], [1, 2]], 1, key=jax.random.key(0))
        >>> print(f"{eig.values[0]:.3f}", eig.vectors[0].round(3))
        3.000 [0.707 0.707]
    """
    A, k = as_operator("A", A), arguments.static_count("k", k, 1)
    M = None if preconditioner is None else as_operator("preconditioner", preconditioner)
    like = example_vector("like", like, A)
    arguments.check_choice("which", which, get_args(Which))
    if k > vec.size(like):
        raise ValueError(f"`k` must be at most the {vec.size(like)} rows of `A`, but is {k}.")
    limit = 10_000 if max_steps is None else max_steps
    controls = Controls.for_outer_loop(rtol, atol, limit, on_failure, adjoint)
    options = (k, arguments.as_key(key), 1 if which == "largest" else -1, controls)
    return enforce(compiled_system(_eigenpairs, A, M, like, *options, b_name="like"), on_failure)


def _eigenpairs(
    A: LinearMap,
    M: LinearMap | None,
    like: Vector,
    k: int,
    key: PRNGKeyArray,
    sign: int,
    controls: Controls,
) -> Eigenpairs:
    """The largest of sign·A."""
    buckets, controls = Buckets(like, flat=True), stop_gradient(controls)
    joined, signed = buckets.join(stop_gradient(like)), derivative.Signed(A, sign)
    fixed = hoisted(buckets.of(stop_gradient(signed)), joined)
    settings, probe = controls.forward.resolve(joined), vec.scramble(vec.ones_like(joined))
    linear = jnp.array(True)
    if vec.is_complex(joined):
        linear = probes.is_complex_linear(linear, linear, fixed, probe, fixed(probe), WHOLE)

    # One more vector shows whether the last value is repeated. A basis as large as the whole space
    # would be dependent, and the whole space is then quicker.
    n = vec.size(joined)
    keys = jax.random.split(key, n if n <= 3 * (k + 1) else k + 1)
    guesses = jax.vmap(vec.random_like, (0, None))(keys, joined)
    geometry, product = Geometry(WHOLE, linear), partial(stacks.mapped, fixed, at_once=True)
    # One vector at a time stays in the cache, which makes a multigrid cycle quicker.
    inner = None if M is None else partial(jax.lax.map, buckets.of(M))
    end = rounds.iterate(product, inner, guesses, k, settings, geometry)

    failed = (end.status == Status.MAX_STEPS) | (end.status == Status.STAGNATED)
    skew = loops.if_any(failed, lambda: probes.is_asymmetric(fixed, joined, settings.rtol), failed)
    status = jnp.where(failed & skew, Status.NOT_SYMMETRIC.value, end.status)

    block, first = end.block, slice(k)
    errors = jnp.maximum(block.norms, end.floors)[first]
    found = clusters.find(block.values, errors, geometry.complex_linear)
    pairs = (block.values[first], buckets.split(stacks.sliced(block.S, first)))
    rule = derivative.Rule(M, found, controls.backward.resolve(like))
    values, vectors = derivative.attach(pairs, signed, rule)
    numbers = (end.num_steps, block.norms[first], end.tolerances[first])
    return Eigenpairs(status, sign * values, _in_phase(vectors, like, geometry), *numbers)


def _in_phase(vectors: Stack, like: Vector, geometry: Geometry) -> Stack:
    """With a positive overlap with one positive vector, so that no sign depends on the key."""
    reference = vec.cast_like(vec.magnitudes(vec.scramble(vec.ones_like(like))), like)
    overlaps = geometry.inner(vectors, reference)
    overlaps = jnp.where(overlaps == 0, 1, overlaps)
    return stacks.scaled(vec.scale(1 / jnp.abs(overlaps), overlaps), vectors)
