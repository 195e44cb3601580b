"""What `fit` learns, as one vector that is zero at the start."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from cgjax._jax.placement import gathered
from cgjax.core import vectors as vec
from cgjax.core.vectors import Scalar
from cgjax.gp.covariates import LinearMean
from cgjax.gp.data import mean_at
from cgjax.gp.kernels import Positive
from cgjax.operators.kernel_matrices import offsets
from cgjax.operators.kernel_matrices.points import Inputs, pointwise

LEAST_NOISE = 1e-6  # Of the variance of y. On noise-free data the noise would fall for ever.
_PRIOR_SAMPLE = 64  # points, on which the kernel's variance is measured
_PREDICTION_ERROR = 1e-3  # Of the deviation of y. The worst of many points errs six times as much.
_FOR_AN_OFFSET = 4  # times that error is allowed where the kernel's variance must cover an offset.


class Model(NamedTuple):
    kernel: Callable
    mean: Any
    noise_variance: Array


def learnable(model: Model, fixed: Any) -> tuple[bool, ...]:
    """For each leaf, whether `fit` is to learn it."""
    wanted = list(fixed) if isinstance(fixed, list | tuple | set) else [fixed]
    if not all(isinstance(name, str) for name in wanted):
        raise TypeError(
            f'`fixed` must be a name such as "noise_variance" or a list of names, not {fixed!r}.'
        )
    if isinstance(model.mean, LinearMean):
        wanted.append("mean.covariates")
    leaves = {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(model)
    }
    numbers = [
        name for name, u in leaves.items() if eqx.is_inexact_array(u) or type(u) in (int, float)
    ]
    for part in wanted:
        if not any(f".{part}." in f".{name}." for name in leaves):
            raise ValueError(
                f"`fixed` names {part!r}, but the parameters are {', '.join(numbers)}."
            )
    free = [name for name in numbers if not any(f".{part}." in f".{name}." for part in wanted)]
    # Beside arrays, an integer is more likely a size than a parameter.
    plain = (
        (float,) if any(map(eqx.is_inexact_array, jax.tree.leaves(model.kernel))) else (float, int)
    )
    if missed := [name for name in free if type(leaves[name]) in plain]:
        warnings.warn(
            f"`fit` learns only floating-point arrays, so it leaves these Python numbers as they "
            f"are: {', '.join(missed)}. To learn one, pass it as `jnp.asarray(value, float)`. To "
            "keep it without this warning, name it in `fixed`.",
            stacklevel=3,
        )
    return tuple(name in free and eqx.is_inexact_array(leaf) for name, leaf in leaves.items())


def prior_variance(kernel: Callable, X: Inputs) -> Scalar:
    points = gathered(offsets.joined(X))
    return pointwise(
        offsets.kernel_on(kernel, X), points[:: -(-len(points) // _PRIOR_SAMPLE)]
    ).mean()


def noise_floor(variance: Scalar, rest: Array) -> Scalar:
    """The least noise that the dtype can resolve, beside a kernel of this variance.

    `rest` is y without its mean. Rounding in the kernel's entries must not outweigh the noise. Nor
    may it show in a prediction, where n weights of size 1/√noise multiply it.
    """
    spread = jnp.minimum(jnp.sqrt(jnp.mean(rest**2)), _FOR_AN_OFFSET * rest.std())
    spread = jnp.where(spread > 0, spread, jnp.inf)
    error, root = vec.epsilon(rest) * variance, len(rest) ** 0.5
    return min(4 * root, 1000) * error + (root * error / (_PREDICTION_ERROR * spread)) ** 2


class Unknowns:
    """Positive parameters move in their logarithms, and others as they stand. The noise is last."""

    def __init__(self, start: Model, free: Model, X: Inputs, y: Array, least: Scalar) -> None:
        """The noise stays above `least` and above the kernel's rounding, unless it starts lower."""
        self._start, self._X, self.learns_noise = start, X, bool(free.noise_variance)
        moving, self._rest = eqx.partition(start[:2], free[:2])
        self._moving = jax.tree.map(lambda u: jnp.asarray(u, y.dtype), moving)
        self._unravel = ravel_pytree(self._moving)[1]
        self.logarithmic = np.append(self._marks(_positives(self._moving)), True)
        self.in_mean = np.append(self._marks(_filled(self._moving, (False, True))), False)
        self.zero = jnp.zeros(len(self.in_mean), y.dtype)

        self._least, self._y = least, y - mean_at(start.mean, X)
        level, floor = start.noise_variance.mean(), self.floor(start.kernel)
        self._unit = jnp.minimum(1 / level, 0.5 / floor) if free.noise_variance else 0
        self._excess = 1 - self._unit * floor

    def floor(self, kernel: Callable) -> Scalar:
        return self._least + noise_floor(jnp.abs(prior_variance(kernel, self._X)), self._y)

    def _marks(self, flags: Any) -> np.ndarray:
        sizes = [leaf.size for leaf in jax.tree.leaves(self._moving)]
        return np.repeat(np.array(jax.tree.leaves(flags), bool), np.array(sizes, int))

    def decode(self, theta: Float[Array, " p"]) -> Model:
        def moved(start: Array, change: Array, positive: bool) -> Array:
            return start * jnp.exp(change) if positive else start + change

        moving = jax.tree.map(
            moved, self._moving, self._unravel(theta[:-1]), _positives(self._moving)
        )
        kernel, mean = eqx.combine(moving, self._rest)
        noise = self._start.noise_variance
        if self.learns_noise:
            noise = noise * (self._unit * self.floor(kernel) + self._excess * jnp.exp(theta[-1]))
        return Model(kernel, mean, noise)


def _filled(trees: tuple, flags: tuple) -> tuple:
    return jax.tree.map(lambda flag, tree: jax.tree.map(lambda _: flag, tree), flags, trees)


def _positives(tree: Any) -> Any:
    def is_positive(node: Any) -> bool:
        return isinstance(node, Positive)

    return jax.tree.map(lambda u: _filled((u,), (is_positive(u),))[0], tree, is_leaf=is_positive)
