"""Linear maps as JAX sees them: adjoints, Jacobians, and solves that it can transpose."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from cgjax._jax import shards
from cgjax._jax.closure import Closure
from cgjax._jax.jaxprs import equations

Vector: TypeAlias = Any
LinearMap: TypeAlias = Callable[[Vector], Vector]


def _conj(v: Vector) -> Vector:
    return jax.tree.map(jnp.conj, v)


def _zeros_like(v: Vector) -> Vector:
    return jax.tree.map(jnp.zeros_like, v)


def conjugated(A: LinearMap) -> LinearMap:
    """The map with the conjugate entries, which turns a transpose into an adjoint and back."""
    return lambda v: _conj(A(_conj(v)))


def adjoint_of(A: LinearMap, like: Vector) -> LinearMap:
    """Aᴴ, found by JAX, for a linear function of vectors such as `like`."""
    transposed = jax.linear_transpose(A, like)
    return conjugated(lambda y: transposed(y)[0])


def can_transpose(A: LinearMap, like: Vector) -> bool:
    try:
        jax.eval_shape(lambda v: jax.linear_transpose(A, v)(v), like)
    except Exception:  # Callbacks, while loops and custom rules each fail in a way of their own.
        return False
    return True


def linearize(fun: Callable, x: Vector) -> tuple[Any, LinearMap]:
    """`jax.linearize`, for a function with a `custom_vjp` too, which has reverse mode only."""
    value, J = jax.linearize(fun, x)
    if "custom_lin" not in {e.primitive.name for e in equations(Closure(J, x).trace)}:
        return value, J
    transposed = jax.linear_transpose(lambda y: jax.linear_transpose(J, x)(y)[0], value)
    return value, lambda v: transposed(v)[0]


def in_transposable_form(A: LinearMap, like: Vector) -> LinearMap | None:
    """`A`, or its linearisation if JAX can transpose only that, as with a `scan`; or None."""
    if can_transpose(A, like):
        return A
    try:
        J = linearize(A, _zeros_like(like))[1]
    except Exception:  # As in `can_transpose`.
        return None
    return J if can_transpose(J, like) else None


def linear_solve(
    A: LinearMap, b: Vector, solver: Callable, transposed: Callable, symmetric: bool = False
) -> Vector:
    """`lax.custom_linear_solve`, made to work for any pytree and under `shard_map`'s checks."""
    spread, collect = shards.uniform(b)

    def inward(v: Vector) -> Vector:
        return _tied(spread(v))

    def outward(v: Vector) -> Vector:
        return collect(_tied(v))

    def inside(solver: Callable) -> Callable:
        return lambda A, v: spread(solver(lambda u: collect(A(spread(u))), collect(v)))

    def product(v: Vector) -> Vector:
        return inward(A(outward(v)))

    def call(A: LinearMap, v: Vector) -> Vector:
        return jax.lax.custom_linear_solve(A, v, inside(solver), inside(transposed), symmetric)

    if not shards.in_shard_map():
        return outward(call(product, inward(b)))
    # The `jit` keeps the casts that the product needs out of reach.
    return outward(_without_casts(Closure(lambda v: call(jax.jit(product), v), u := inward(b)))(u))


def _without_casts(solve: Closure) -> Closure:
    """JAX casts what a solve closes over to varying after tracing it, and then rejects the type."""
    *before, last = solve.trace.eqns
    uncast = {id(e.outvars[0]): e.invars[0] for e in before if e.primitive.name == "pvary"}
    last = last.replace(invars=[uncast.get(id(u), u) for u in last.invars])
    return solve.replace(solve.trace.replace(eqns=[*before, last]), solve.consts)


def _tied(v: Vector) -> Vector:
    """`v`, with each leaf seeming to depend on all. JAX cannot transpose a partly constant b."""
    leaves = jax.tree.leaves(v)
    if len(leaves) == 1:
        return v
    with jax.numpy_dtype_promotion("standard"):
        zero: Any = sum(jnp.broadcast_to(leaf, (0, *leaf.shape)).sum().real for leaf in leaves)
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), v)


def transposable(
    A: LinearMap, b: Vector, solver: Callable, adjoint: LinearMap, hermitian: bool
) -> tuple:
    """`solver(b)`, which gives A⁻¹b and a report on it, in a form that JAX can transpose in b.

    `adjoint` applies A⁻ᴴ. Derivatives are still those of `solver`, with the settings that it has.
    """
    if shards.in_shard_map():
        return solver(b)  # JAX would type the report as differing from shard to shard.
    return _transposable(*(Closure(f, b) for f in (A, solver, adjoint)), b, hermitian=hermitian)


@eqx.filter_custom_jvp
def _transposable(
    A: Closure, solver: Closure, adjoint: Closure, b: Vector, *, hermitian: bool
) -> tuple:
    # JAX transposes without conjugating. Under that pairing v ↦ conj(Av) is its own transpose.
    x, report = jax.lax.custom_linear_solve(
        lambda v: _tied(_conj(A(v))),
        _tied(_conj(b)),
        lambda _, v: solver(_conj(v)),
        lambda _, v: (adjoint(_conj(v)), _zeros_like(solver.output[1])),
        symmetric=hermitian,
        has_aux=True,
    )
    return _tied(x), report


@_transposable.def_jvp
def _transposable_jvp(primals: tuple, tangents: tuple, *, hermitian: bool) -> tuple:
    return eqx.filter_jvp(lambda solver, b: solver(b), primals[1::2], tangents[1::2])
