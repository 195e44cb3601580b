"""The Hessian and the Gauss-Newton matrix of a function, as operators."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike

from cgjax._jax.closure import Closure
from cgjax._jax.transforms import without_wraparound
from cgjax._jax.transposition import adjoint_of, linearize
from cgjax.core import arguments, parameters
from cgjax.core import vectors as vec
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.operators.tracing import Traced


def linearised_gradient(fun: Callable[[Vector], Scalar], x: Vector) -> LinearMap:
    """v ↦ Hv, with all that does not depend on v computed once."""
    return jax.linearize(lambda x: vec.conj(jax.grad(fun)(x)), x)[1]


def hessian(
    fun: Callable,
    x: Any,
    args: Any = (),
    *,
    damping: ArrayLike = 0.0,
    data: Any = None,
    chunk_size: int | None = None,
) -> Traced:
    """The Hessian of `fun(x, *args)` plus damping·I, as an operator on vectors like its gradient.

    The function is linearised once. With `data`, it must return the sum over the rows that it gets.

    Args:
        fun: A smooth function to a real scalar.
        x: Where to take it: an array, a pytree or an Equinox model.
        args: A tuple of further arguments to `fun`.
        damping: Added to the diagonal.
        data: A pytree of arrays with one example a row. `fun` is then called as `fun(x, rows,
            *args)`.
        chunk_size: With `data`, each product linearises only so many rows at a time, to bound the
            memory.

    Example:
        >>> import jax.numpy as jnp, cgjax
        >>> H = cgjax.operators.hessian(lambda x: jnp.sum(x**3), [1.0, 2.0], damping=1.0)
        >>> print(H @ jnp.ones(2))
        [ 7. 13.]
    """
    x, rest = parameters.split("x", x)

    def on(*rows: Any) -> LinearMap:
        objective = parameters.trace_objective(fun, x, rest, rows + parameters.as_args(args), False)
        return linearised_gradient(lambda x: objective(x)[0], x)

    return _summed(on, x, damping, data, chunk_size)


def gauss_newton(
    fun: Callable,
    x: Any,
    args: Any = (),
    *,
    loss: Callable | None = None,
    damping: ArrayLike = 0.0,
    data: Any = None,
    chunk_size: int | None = None,
) -> Traced:
    """JᴴHJ plus damping·I, where J is the Jacobian of `fun` and H the Hessian of `loss`.

    If `loss` is convex, the operator is positive semidefinite. If it is a negative log-likelihood
    in natural parameters, as softmax cross-entropy is in the logits, the operator is the Fisher
    matrix.

    Args:
        fun: It returns a model's outputs.
        x, args, damping, data, chunk_size: As for `hessian`.
        loss: `loss(outputs)`, or with `data` `loss(outputs, rows)`. The default is half their
            squared norm.
    """
    x, rest = parameters.split("x", x)

    def on(*rows: Any) -> LinearMap:
        outputs, J = linearize(
            lambda x: fun(eqx.combine(x, rest), *rows, *parameters.as_args(args)), x
        )
        JH = adjoint_of(J, x)
        if loss is None:
            return lambda v: JH(J(v))
        H = linearised_gradient(lambda outputs: loss(outputs, *rows), outputs)
        return lambda v: JH(H(J(v)))

    return _summed(on, x, damping, data, chunk_size)


def _summed(
    on: Callable[..., LinearMap], x: Vector, damping: Any, data: Any, chunk_size: Any
) -> Traced:
    shift = arguments.optional_damping(damping)
    data = jax.tree.map(_rows, data)
    if chunk_size is None:
        product = on() if data is None else on(data)
    else:
        product = _in_chunks(on, data, arguments.static_count("chunk_size", chunk_size, least=1))
    return Traced(
        Closure(product if shift is None else lambda v: vec.axpy(shift, v, product(v)), x)
    )


def _rows(leaf: Any) -> Any:
    """Host data as JAX can take it. Integers, which may be labels, stay so if they fit."""
    if isinstance(leaf, jax.Array) or not arguments.is_array_like(leaf):
        return leaf
    return without_wraparound(arguments.on_host(leaf))


def _in_chunks(on: Callable[..., LinearMap], data: Any, size: int) -> LinearMap:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "`chunk_size` needs `data`: arrays that all have one row for each example."
        )
    n = lengths.pop()[0]
    size = min(size, n)

    def product(v: Vector) -> Vector:
        @jax.checkpoint
        def part(k: jax.Array) -> Vector:
            return on(
                jax.tree.map(lambda u: jax.lax.dynamic_slice_in_dim(u, k * size, size), data)
            )(v)

        total = jax.lax.fori_loop(
            0, n // size, lambda k, t: vec.axpy(1, part(k), t), vec.zeros_like(v)
        )
        if n % size:
            total = vec.axpy(1, on(jax.tree.map(lambda u: u[n - n % size :], data))(v), total)
        return total

    return product
