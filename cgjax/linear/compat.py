"""`cg`, with the signature of `jax.scipy.sparse.linalg.cg`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from cgjax._jax.cache import compiled
from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.status import Status
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.linear.controls import Controls
from cgjax.linear.solution import Solution
from cgjax.linear.solve import Request, as_system, solve_system
from cgjax.operators.tracing import compiled_system

_TOL = 1e-5


def cg(
    A: Any,
    b: Vector,
    x0: Vector | None = None,
    *,
    tol: ArrayLike = _TOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    rtol: ArrayLike | None = None,
) -> tuple[Vector, Int[Array, ""]]:
    """A replacement for `jax.scipy.sparse.linalg.cg` whose `info` means something.

    It never raises for lack of convergence, in derivatives either: use `solve` for that. `A` and
    `M` may each be positive or negative definite.

    Args:
        A, b, x0, atol: As for `cgjax.solve`.
        tol: The relative tolerance on the true residual.
        maxiter: The step limit. The default is 10n.
        M: A preconditioner, which approximates A⁻¹.
        rtol: SciPy's name for `tol`.

    Returns:
        `x` and `info`. `info` is 0 if the true residual meets the tolerance, the number of steps
        (at least 1) if it was not reached, and minus the `Status` after a breakdown or bad input.

    Example:
        >>> from cgjax import cg
        >>> x, info = cg([[4, 1], [1, 3]], [1, 2], maxiter=1)
        >>> print(info)
        1
    """
    if rtol is not None and tol is not _TOL:
        raise TypeError("`tol` and `rtol` are two names for one tolerance. Pass only one.")
    A, M, b, x0 = as_system(A, M, b, x0)
    rtol = arguments.nonnegative("tol", tol) if rtol is None else rtol
    limit = arguments.step_limit("maxiter", 10 * vec.size(b) if maxiter is None else maxiter)
    controls = Controls.checked(vec.size(b), rtol, atol, limit, "ignore")
    abstract = is_traced(stop_gradient(b))
    sol = compiled_system(_cg, A, M, b, x0, controls, abstract)
    return sol.x, compiled(_info, sol.status, sol.num_steps)


def _cg(
    A: LinearMap,
    M: LinearMap | None,
    b: Vector,
    x0: Vector | None,
    controls: Controls,
    abstract: bool,
) -> Solution:
    A, sign = _positive(A, b)
    M = None if M is None else _positive(M, b)[0]
    return solve_system(Request(A, M, vec.scale(sign, b), x0, controls), abstract)


def _info(status: Int[Array, ""], num_steps: Int[Array, ""]) -> Int[Array, ""]:
    unreached = (status == Status.MAX_STEPS) | (status == Status.STAGNATED)
    return jnp.where(unreached, jnp.maximum(num_steps, 1), -status)


def _positive(A: LinearMap, like: Vector) -> tuple[LinearMap, Scalar]:
    """A definite operator times its sign, and the sign. Not b but a probe tells: b may be zero."""
    probe = vec.scramble(vec.ones_like(like))
    sign = jnp.where(vec.dot(probe, stop_gradient(A)(probe)) < 0, -1.0, 1.0)
    return lambda v: vec.scale(sign, A(v)), sign
