"""Starting values in the data's own units, so that a fit does not depend on those units."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Int

from cgjax._jax.placement import gathered
from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar
from cgjax.gp.data import mean_at
from cgjax.gp.dense import entries
from cgjax.gp.fitting.unknowns import Model, noise_floor
from cgjax.gp.kernels import BY_NAME, Combination, Linear, Product, Radial, is_term
from cgjax.operators.base import matmul
from cgjax.operators.kernel_matrices.matrix import kernel_matrix
from cgjax.operators.kernel_matrices.offsets import centred
from cgjax.operators.kernel_matrices.points import Inputs, rounded

_LENGTHS = 3.0 ** np.arange(1, -7, -1)  # in units of the inputs' spread
_NOISES = (0.3, 0.01)  # in units of the targets' variance
_ABOVE_FLOOR = 2.5  # `Unknowns` lowers the floor for a start under twice as much.
_STAGGER = 4  # Equal terms would stay equal for ever, so each starts this much shorter.
_SAMPLE, _CLUSTERS = 320, 8
_HEAD_START = 0.1  # Nats for each point by which a deliberate start may trail, and be kept.


def from_data(given: Model, free: Model, X: Inputs, y: Array) -> Model:
    """`given` with its mean by least squares, or a likelier model of the same form."""
    X = gathered(X)
    given = given._replace(mean=_least_squares(given.mean, free.mean, X, y))
    terms = _terms(given.kernel)
    if not all(type(term) in BY_NAME.values() for term in terms):
        return given  # Nothing is known of how a user's kernel scales.
    y = y - mean_at(given.mean, X)
    power, spread = _nonzero(jnp.mean(y**2)), centred(X, X).std(axis=0)
    spread = jnp.where(spread > 0, spread, _nonzero(spread.max()))
    variance = jnp.where(y.var() > 0, y.var(), power)
    lengths, noises = (jnp.asarray(u.ravel(), y.dtype) for u in np.meshgrid(_LENGTHS, _NOISES))
    given = given._replace(kernel=jax.tree.map(lambda u: u.astype(y.dtype), given.kernel))
    level = _nonzero(given.noise_variance.mean())

    def candidate(k: Array) -> Model:
        """The last is the user's."""
        kernel = _with_lengths(given.kernel, lengths[k] * spread, rounded(X))
        kernel = _amplified(kernel, power / _size(kernel))
        noise = jnp.maximum(noises[k] * variance, _ABOVE_FLOOR * noise_floor(power, y)) / level
        new = Model(kernel, given.mean, noise * given.noise_variance)

        def pick(new: Any, old: Any, free: bool) -> Any:
            return jnp.where(k < len(lengths), new, old) if free else old

        return jax.tree.map(pick, new, given, free)

    rows = sample(X, _SAMPLE)

    def tried(k: Array) -> tuple[Scalar, Model]:
        kernel, _, noise = model = candidate(k)
        points = jax.tree.map(lambda u: u[rows], X)
        K = kernel_matrix(kernel, points, noise[rows] if noise.ndim else noise)
        lower = jnp.linalg.cholesky(entries(K), symmetrize_input=False)
        terms = jnp.log(jnp.diag(lower)) + solve_triangular(lower, y[rows], lower=True) ** 2 / 2
        return jnp.fmin(terms.sum(), jnp.inf), eqx.filter(model, free)

    losses, models = lax.map(tried, jnp.arange(len(lengths) + 1, dtype=jnp.int32))
    # Values of 1 are the defaults, which say nothing. To try them would bring the units back in.
    scales = [getattr(term, name, 1) for term in terms for name in ("lengthscale", "variance")]
    deliberate = jnp.stack([jnp.any(jnp.asarray(u) != 1) for u in scales]).any()
    losses = losses.at[-1].add(jnp.where(deliberate, -_HEAD_START * len(rows), jnp.inf))
    best = jnp.argmin(losses)
    return eqx.combine(jax.tree.map(lambda u: u[best], models), given)


def _nonzero(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _least_squares(mean: Any, free: Any, X: Inputs, y: Array) -> Any:
    """One Gauss-Newton step, which is exact for a constant or a trend, if it helps."""
    moving, rest = eqx.partition(mean, free)
    start, unravel = ravel_pytree(jax.tree.map(lambda u: jnp.asarray(u, y.dtype), moving))
    if not 0 < len(start) <= _SAMPLE // 10:
        return mean

    def residual(values: Array) -> Array:
        return y - mean_at(eqx.combine(unravel(values), rest), X)

    J = jax.jacfwd(residual)(start)
    norms = _nonzero(jnp.linalg.norm(J, axis=0))
    inverse = jnp.linalg.pinv(J / norms[None], rtol=16 * vec.epsilon(y))
    new = start - matmul(inverse, residual(start)) / norms
    better = vec.norm(residual(new)) < vec.norm(residual(start))
    return eqx.combine(unravel(jnp.where(better, new, start)), rest)


def sample(X: Inputs, size: int) -> Int[Array, " size"]:
    """Half of it in clusters, which show the short scales, and half from everywhere."""
    points = centred(*[gathered(X)] * 2)
    if len(points) <= size:
        return jnp.arange(len(points))
    points = points / _nonzero(points.std(axis=0, keepdims=True))
    spaced = np.linspace(0, len(points) - 1, size // 2).astype(np.int32)
    centres = points[spaced[_CLUSTERS :: len(spaced) // _CLUSTERS]]
    distances = jnp.sum((points[:, None] - centres[None]) ** 2, axis=2).min(axis=1)
    return lax.top_k(-distances.astype(jnp.float32).at[spaced].set(-1), size)[1]


def _terms(kernel: Callable) -> list:
    return jax.tree.leaves(kernel, is_leaf=is_term)


def _size(kernel: Any) -> Scalar:
    """Its variance, once a linear term's lengthscales are those of the inputs."""
    if not isinstance(kernel, Combination):
        return kernel.variance
    left, right = map(_size, kernel._parts)
    return left * right if isinstance(kernel, Product) else left + right


def _amplified(kernel: Any, factor: Scalar) -> Any:
    if not isinstance(kernel, Combination):
        return eqx.tree_at(lambda k: k.variance, kernel, factor * kernel.variance)
    factor = jnp.sqrt(factor) if isinstance(kernel, Product) else factor
    return type(kernel)(*(_amplified(part, factor) for part in kernel._parts))


def _with_lengths(kernel: Callable, spread: Array, X: Array) -> Callable:
    """With the longest term as long as `spread`. Proportions that the user chose are kept."""
    radial = [term._for(X) for term in _terms(kernel) if isinstance(term, Radial)]
    sizes = [jnp.log(term.lengthscale).mean() for term in radial]

    def fitted(given: Array, spread: Array) -> Array:
        if given.size > 1:
            given = jnp.where(jnp.all(given == given[0]), spread, given)
        return given * jnp.linalg.norm(spread / given)

    seen: list[Scalar] = []

    def scaled(term: Any) -> Any:
        if isinstance(term, Linear):
            length = fitted(term._for(X).lengthscale, _nonzero(jnp.sqrt(jnp.mean(X**2, axis=0))))
        elif isinstance(term, Radial):
            size = sizes[len(seen)]
            ties = sum(jnp.where(size == other, 1.0, 0.0) for other in seen)
            seen.append(size)
            length = (
                fitted(term.lengthscale, spread)
                * jnp.exp(size - jnp.stack(sizes).max())
                / _STAGGER**ties
            )
        else:
            return term
        return eqx.tree_at(lambda k: k.lengthscale, term, length)

    return jax.tree.map(scaled, kernel, is_leaf=is_term)
