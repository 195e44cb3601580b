"""Log-determinants by stochastic Lanczos quadrature, from one batched CG solve.

S. Ubaru, J. Chen and Y. Saad, Fast estimation of tr(f(A)) via stochastic Lanczos quadrature (2017).
J. Wenger et al., Preconditioning for scalable Gaussian process hyperparameter optimization (2022).

With a preconditioner P = FFᴴ, log det A = log det P + tr log(F⁻¹AF⁻ᴴ), and only the trace is
estimated. CG runs on that whitened operator, where one tolerance suits every direction.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cgjax._jax import fusion
from cgjax._jax.closure import Closure
from cgjax._jax.transforms import first_order_only, stop_gradient
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.advice import WIDER, followable
from cgjax.core.failure import OnFailure, check_policy, enforce
from cgjax.core.result import Result
from cgjax.core.status import Severity, Status, milder_than
from cgjax.core.vectors import LinearMap, Scalar, Vector
from cgjax.linear.controls import Settings
from cgjax.linear.probes import is_asymmetric
from cgjax.linear.quadrature import quadrature
from cgjax.operators.base import Factored, Whitener
from cgjax.operators.coerce import as_operator, example_vector
from cgjax.operators.tracing import compiled_system, trace

NUM_PROBES = 15  # With y that makes 16 columns, which suits vector units.
_TOLERATED_ASYMMETRY = 1e-3  # It changes the determinant only by its square.
_SUSPECT_ASYMMETRY = 1e-5  # Where a solve has failed, so little can be the cause.

_ADVICE = {
    Status.MAX_STEPS: "Give the preconditioner a higher rank.",
    Status.STAGNATED: (
        "The matrix is too ill-conditioned for this dtype. Add to its diagonal: for a Gaussian "
        f"process, raise the noise variance. {WIDER}"
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "The matrix is not positive definite in this dtype: see `cgjax.check_operator`. For a "
        f"Gaussian process, raise the noise variance. {WIDER}"
    ),
    Status.NOT_SYMMETRIC: "The operator is not symmetric. Try `operators.symmetrized(A)`.",
    Status.NON_FINITE: (
        "Look for NaN or infinity in the data and the parameters, for a negative variance, or for "
        "an offset in the points that the dtype cannot hold for a kernel of your own."
    ),
}


class Estimate(Result):
    """A stochastic estimate. Only `value` has a derivative, and only a first one.

    Attributes:
        value: The estimate. The same key gives the same value.
        stderr: Its standard error, with bounds on the quadrature's error and on rounding added.
        status: `CONVERGED` if every solve did, else the status of one that did not.
        num_steps: The CG steps of the slowest solve.
        residual_norm: The largest relative residual, of the whitened systems.
    """

    value: Float[Array, "..."]
    stderr: Float[Array, "..."]
    num_steps: Int[Array, "..."]
    residual_norm: Float[Array, "..."]
    _ANSWER = ("value", "stderr")

    def _explain(self, accepted: tuple[str, ...] = ("max_steps",)) -> str:
        status = Status(int(self.status))
        numbers = (
            f"The estimate is {float(self.value):.8g} ± {float(self.stderr):.2g}, after "
            f"{self.num_steps} CG steps to a relative residual of {float(self.residual_norm):.2g}."
        )
        if self.num_steps == 0 and self.residual_norm == 0:  # No solve was needed.
            numbers = f"The value is {float(self.value):.8g} ± {float(self.stderr):.2g}."
        if self.converged:
            return numbers
        more = ["Or raise `{max_steps}`."] if status == Status.MAX_STEPS else []
        advice = followable([_ADVICE[status], *more], accepted)
        return f"A solve for this estimate ended as {status.name}. {numbers} {advice}"


class Sampling(eqx.Module):
    """A user's settings for an estimate, checked."""

    rtol: Scalar | None
    num_probes: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, num_probes: Any, rtol: Any, max_steps: Any) -> None:
        self.rtol = None if rtol is None else arguments.nonnegative("rtol", rtol)
        self.num_probes = arguments.static_count("num_probes", num_probes, least=2)
        self.max_steps = arguments.static_count("max_steps", max_steps, least=1)


def logdet(
    A: Any,
    *,
    key: PRNGKeyArray,
    like: Vector | None = None,
    preconditioner: Any = None,
    num_probes: int = NUM_PROBES,
    rtol: ArrayLike | None = None,
    max_steps: int = 2000,
    on_failure: OnFailure = "raise",
) -> Estimate:
    """Estimate log det A for a positive definite operator, with a standard error.

    The derivative is an estimate of tr(A⁻¹ dA) from the same solves. It is unbiased, but is not
    the derivative of the estimated value. Second derivatives raise an error.

    Args:
        A: An operator, in any form that `solve` takes.
        key: For the random probes.
        like: Any vector that `A` acts on. A matrix needs none.
        preconditioner: From `pivoted_cholesky`, `nystrom` or `jacobi`. It cuts the variance.
        num_probes: The standard error falls as its square root.
        rtol: The loosest that the solves may be. The default is 1e-3, or 1e-2 in float32.
        max_steps: The step limit.
        on_failure: As for `cgjax.solve`.

    Example:
        >>> import jax, cgjax
        >>> est = cgjax.logdet([[2, 0], [0, 5]], key=jax.random.key(0))
        >>> print(f"{est.value:.3f}")
        2.303
    """
    check_policy(on_failure)
    A = as_operator("A", A)
    like, sampling = example_vector("like", like, A), Sampling(num_probes, rtol, max_steps)
    options = (as_factored(preconditioner), arguments.as_key(key), sampling)
    return enforce(compiled_system(_logdet, A, None, like, *options, b_name="like"), on_failure)


def as_factored(preconditioner: Any) -> Factored | None:
    if preconditioner is not None and not isinstance(preconditioner, Factored):
        raise TypeError(
            "`preconditioner` must know its log-determinant here. Use `pivoted_cholesky`, "
            "`nystrom` or `jacobi` from `cgjax.preconditioners`."
        )
    return preconditioner


def _logdet(
    A: LinearMap, _: None, like: Vector, P: Factored | None, key: PRNGKeyArray, sampling: Sampling
) -> Estimate:
    return if_symmetric(estimate(A, A, P, like, False, key, sampling)[0], A, like)


def if_symmetric(total: Estimate, A: LinearMap, like: Vector) -> Estimate:
    """`total`, unless `A` is not symmetric. Its solves may converge, but say nothing of det A."""
    limit = jnp.where(total.converged, _TOLERATED_ASYMMETRY, _SUSPECT_ASYMMETRY)
    asymmetric = is_asymmetric(stop_gradient(A), stop_gradient(like), limit)
    value = total.value * jnp.where(asymmetric, jnp.nan, 1.0)
    status = jnp.where(asymmetric, Status.NOT_SYMMETRIC.value, total.status)
    return dataclasses.replace(total, status=status, value=value)


def estimate(
    A: LinearMap,
    product: LinearMap,
    P: Whitener | None,
    y: Vector,
    with_y: bool,
    key: PRNGKeyArray,
    sampling: Sampling,
    least: Scalar | float = 0.0,
    guess: Vector | None = None,
) -> tuple[Estimate, Vector]:
    """log det A, plus yᴴA⁻¹y if `with_y`. The vector is then A⁻¹y, of which `guess` is a guess.

    The solves use `product`, a constant copy of `A` that may be faster. The derivative uses `A`.
    `least` is a lower bound on the eigenvalues of P⁻¹A.
    """
    if P is not None:
        trace("preconditioner", P, y, "A's vectors")
    result, solves = _solve(*stop_gradient((product, P, y, guess, least, sampling)), with_y, key)

    def surrogate(solves: _Solves) -> Scalar:
        """With the solves held fixed, this has the derivative that we want."""
        left, right, weights, probes = solves
        total = vec.dot(weights, jax.vmap(lambda u, w: vec.dot(u, A(w)))(left, right))
        if with_y:
            total += 2 * vec.dot(jax.tree.map(lambda u: u[-1], left), y)
        if P is not None:
            # Zero on average, and it shares most of the noise of the first term.
            energies = jax.vmap(P._energy)(probes).astype(weights.dtype)
            total += (
                P.logdet().astype(total.dtype) - vec.dot(weights[: len(energies)], energies)
            ).astype(total.dtype)
        return total.astype(result.value.dtype)

    value = with_derivative(result.value, Closure(surrogate, solves), solves)
    return dataclasses.replace(result, value=value), jax.tree.map(lambda u: u[-1], solves.left)


def whitened(P: Whitener | None, v: Vector, adjoint: bool = False) -> Vector:
    return v if P is None else vec.cast_like(P._whiten(v, adjoint), v)


def _outlined(P: Whitener | None, adjoint: bool) -> LinearMap:
    return (lambda v: v) if P is None else fusion.outlined(lambda v: whitened(P, v, adjoint))


class _Solves(NamedTuple):
    """The derivative is the sum over k of weights[k]·left[k]ᴴ dA right[k]."""

    left: Vector
    right: Vector
    weights: Float[Array, " k"]
    probes: Vector  # whitened


def _solve(
    A: LinearMap,
    P: Whitener | None,
    y: Vector,
    guess: Vector | None,
    least: Scalar | float,
    sampling: Sampling,
    with_y: bool,
    key: PRNGKeyArray,
) -> tuple[Estimate, _Solves]:
    count, dtype = sampling.num_probes, vec.scalar_dtype(y)
    # Every use is on all the rows, so each of these is compiled once.
    whiten, whiten_adjoint = (_outlined(P, adjoint) for adjoint in (False, True))
    if guess is not None:
        # Its best multiple, which is never worse than zero.
        energy = vec.dot(guess, product := A(guess))
        share = vec.dot(guess, y) / jnp.where(energy > 0, energy, jnp.inf)
        guess, rest = vec.scale(share, guess), vec.axpy(-share, product, y)
        known, y = vec.dot(guess, vec.axpy(1, y, rest)), rest
    rows = jax.vmap(lambda k: vec.random_signs(k, y))(jax.random.split(key, count + with_y))
    if with_y:
        rows = jax.tree.map(lambda c, u: c.at[-1].set(u), rows, y)
        rows = jax.tree.map(lambda c, u: c.at[-1].set(u[-1]), rows, jax.vmap(whiten)(rows))
    rtol = (1e-3 if vec.epsilon(y) < 1e-10 else 1e-2) if sampling.rtol is None else sampling.rtol
    limit = sampling.max_steps
    settings = Settings(jnp.asarray(rtol, dtype), jnp.zeros((), dtype), jnp.int32(limit), False)
    total = quadrature(lambda v: whiten(A(whiten_adjoint(v))), rows, count, settings, limit, least)

    left, right = (jax.vmap(whiten_adjoint)(u) for u in (total.x, rows))
    value = total.value + (0 if P is None else P.logdet().astype(dtype))
    if guess is not None:
        value, left = value + known, jax.tree.map(lambda u, g: u.at[-1].add(g), left, guess)
    weights = jnp.full(count + with_y, 1 / count, dtype)
    if with_y:
        right = jax.tree.map(lambda r, u: r.at[-1].set(u[-1]), right, left)
        weights = weights.at[-1].set(-1)
    stderr = jnp.maximum(total.stderr, vec.epsilon(y) * jnp.abs(value))
    broken = ~milder_than(Severity.BROKEN, total.status)
    value, stderr, weights = (jnp.where(broken, jnp.nan, u) for u in (value, stderr, weights))
    result = Estimate(total.status, value, stderr, total.num_steps, total.residual_norm)
    return result, _Solves(left, right, weights, jax.tree.map(lambda u: u[:count], rows))


@eqx.filter_custom_jvp
def with_derivative(value: Scalar, surrogate: Closure, solves: Any) -> Scalar:
    """`value`, with the first derivatives of `surrogate(solves)` at fixed `solves`."""
    return value


@with_derivative.def_jvp
def _with_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    value, surrogate, solves = primals
    # The solves too: they are all that reverse mode keeps of an operator linear in its parameters.
    surrogate, solves = first_order_only((surrogate, solves))
    change = eqx.filter_jvp(lambda f: f(solves), (surrogate,), (tangents[1],))[1]
    return value, jnp.zeros_like(value) if change is None else change
