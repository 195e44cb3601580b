"""How labels and counts arise from the latent function f."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array, ArrayLike, Float

from cgjax._jax.transforms import is_traced, stop_gradient
from cgjax.core import arguments

Values = Float[Array, " n"]
_NODES = np.linspace(-1, 1, 121)  # of the trapezoid rule, which is exact to rounding on them
_NORMAL_REACH, _LOGISTIC_REACH = 12, 36  # Beyond these the densities are under rounding.
_STIRLING = 30  # From this count up, three terms of Stirling's series are exact to rounding.


class Likelihood(eqx.Module):
    """p(y | f) for each point. Its logarithm is concave in f."""

    @abc.abstractmethod
    def _checked(self, y: Values) -> "Observed":
        """With `y` in its standard form. A bad one that is traced becomes NaN."""

    @abc.abstractmethod
    def _log_density(self, y: Values, f: Values) -> Values: ...

    @abc.abstractmethod
    def _derivatives(self, y: Values, f: Values) -> tuple[Values, Values]:
        """The slope of the logarithm, and minus its second derivative."""

    @abc.abstractmethod
    def _start(self, y: Values) -> Values:
        """A first guess at f."""

    @abc.abstractmethod
    def _response(self, mean: Values, variance: Values) -> Values:
        """The expected y, if f is normal."""


class Observed(NamedTuple):
    likelihood: Likelihood
    y: Values


class Bernoulli(Likelihood):
    """Labels that are true with probability 1/(1 + exp(−f)). They are booleans, 0 and 1, or ±1."""

    def _checked(self, y: Values) -> Observed:
        other = jnp.where((y == -1).any(), -1.0, 0.0) if is_traced(y) else -float(-1 in np.array(y))
        wanted = "labels: booleans, 0 and 1, or −1 and 1. For others, pass `y == label`"
        return Observed(self, jnp.maximum(_only(y, lambda y: (y == 1) | (y == other), wanted), 0))

    def _log_density(self, y: Values, f: Values) -> Values:
        return jax.nn.log_sigmoid((2 * y - 1) * f)

    def _derivatives(self, y: Values, f: Values) -> tuple[Values, Values]:
        yes, no = jax.nn.sigmoid(f), jax.nn.sigmoid(-f)
        return y * no - (1 - y) * yes, yes * no

    def _start(self, y: Values) -> Values:
        return jnp.full_like(y, jnp.log((y.sum() + 0.5) / ((1 - y).sum() + 0.5)))

    def _response(self, mean: Values, variance: Values) -> Values:
        # P(f + e > 0) for a logistic e. Integrate over the narrower of the two.
        nodes, mean = jnp.asarray(_NODES[None], mean.dtype), mean[:, None]
        sd = jnp.sqrt(jnp.maximum(variance, jnp.finfo(mean.dtype).tiny))[:, None]
        t, e = _NORMAL_REACH * nodes, _LOGISTIC_REACH * nodes
        over_f = jax.nn.sigmoid(mean + sd * t) * jax.nn.softmax(-(t**2) / 2)
        logistic = jax.nn.softmax(jax.nn.log_sigmoid(e) + jax.nn.log_sigmoid(-e))
        over_e = ndtr((mean + e) / jnp.maximum(sd, 1)) * logistic
        return jnp.minimum(jnp.where(sd < 2, over_f, over_e).sum(axis=1), 1)


class Poisson(Likelihood):
    """Counts with mean exposure·exp(f).

    Args:
        exposure: The time, area or population behind a count: one positive number, or one for
            each point.
    """

    exposure: Float[Array, "..."]

    def __init__(self, exposure: ArrayLike = 1.0) -> None:
        array = arguments.as_array("exposure", exposure)
        arguments.check_finite("exposure", array, least=jnp.finfo(array.dtype).tiny)
        self.exposure = array

    def _for(self, y: Values) -> Any:
        if self.exposure.shape not in ((), y.shape, (len(y), 1)):
            raise ValueError(
                f"`exposure` must be one number or one for each of the {len(y)} points, but has "
                f"shape {self.exposure.shape}."
            )
        return jax.tree.map(lambda u: u.reshape(u.shape[:1]).astype(y.dtype), self)

    def _checked(self, y: Values) -> Observed:
        wanted = "counts: whole numbers, zero or more. For rates, pass counts with an `exposure`"
        return Observed(self._for(y), _only(y, lambda y: (y >= 0) & (y == y.round()), wanted))

    def _log_density(self, y: Values, f: Values) -> Values:
        # Relative to its peak, since for a large count the usual terms nearly cancel.
        some, large = jnp.maximum(y, 1), jnp.maximum(y, _STIRLING)
        gap = f + jnp.log(self.exposure / some)
        series = (1 / 12 - (1 / 360 - large**-2 / 1260) / large**2) / large
        peak = jnp.where(
            y < _STIRLING,
            y * jnp.log(some) - some - gammaln(y + 1),
            -jnp.log(2 * math.pi * large) / 2 - series,
        )
        return peak + y * gap - some * jnp.expm1(gap)

    def _derivatives(self, y: Values, f: Values) -> tuple[Values, Values]:
        return y - (rate := self.exposure * jnp.exp(f)), rate

    def _start(self, y: Values) -> Values:
        # Each rate is drawn towards that of all the data, as by one more count.
        overall = (y.sum() + 0.5) / jnp.broadcast_to(self.exposure, y.shape).sum()
        return jnp.log((y + 1) / (self.exposure + 1 / overall))

    def _response(self, mean: Values, variance: Values) -> Values:
        return self._for(mean).exposure * jnp.exp(mean + variance / 2)


BY_NAME: dict[str, Any] = {kind.__name__: kind for kind in (Bernoulli, Poisson)}
"""Posteriors and saved files use these names."""


def _only(y: Values, allowed: Any, wanted: str) -> Values:
    if is_traced(values := stop_gradient(y)):
        return jnp.where(allowed(values), values, jnp.nan)
    if (bad := np.flatnonzero(~allowed(np.asarray(values)))).size:
        raise ValueError(
            f"`y` is {np.asarray(values)[bad[0]]:g} at index {bad[0]}, but must hold {wanted}."
        )
    return values
