"""The tolerances, limits and failure policy of a linear solve, with their defaults."""

from collections.abc import Mapping
from typing import Any, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from cgjax._jax.transforms import is_traced
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, check_policy
from cgjax.core.vectors import WHOLE, Flag, Scalar, Space, Vector
from cgjax.linear.driver.system import Settings


class Adjoint(TypedDict, total=False):
    """Settings for the solves inside a derivative, in either mode. A plain dict serves too.

    A key that is left out follows the forward call, except `atol`, which is 0: it is in the
    units of b, and would silently zero a small cotangent. With `truncate`, reaching `max_steps` is
    no failure: the derivative is then knowingly inexact.
    """

    rtol: ArrayLike | None
    atol: ArrayLike
    max_steps: ArrayLike | None
    on_failure: OnFailure
    truncate: bool


def default_rtol(like: Vector) -> float:
    return {64: 1e-10, 32: 1e-5}.get(vec.precision(like).bits, 4 * vec.epsilon(like))


def default_max_steps(n: int) -> int:
    # Rounding can take a small ill-conditioned system well past 10n. n may be symbolic.
    return jax.core.max_dim(10 * n, 1000)


class Options(eqx.Module):
    """A user's settings, checked. Defaults wait for `resolve`, as they follow the final dtype."""

    rtol: Scalar | None
    atol: Scalar
    max_steps: Int[Array, ""] | None
    on_failure: OnFailure = eqx.field(static=True)
    truncate: bool = eqx.field(static=True)

    def __init__(
        self,
        rtol: Any,
        atol: Any,
        max_steps: Any,
        on_failure: Any,
        truncate: Any = False,
        prefix: str = "",
    ) -> None:
        check_policy(on_failure, prefix + "on_failure")
        self.rtol = None if rtol is None else arguments.nonnegative(prefix + "rtol", rtol)
        self.atol = arguments.nonnegative(prefix + "atol", atol)
        self.max_steps = (
            None if max_steps is None else arguments.step_limit(prefix + "max_steps", max_steps)
        )
        arguments.check_flag(prefix + "truncate", truncate)
        self.on_failure, self.truncate = on_failure, bool(truncate)

    def _tolerance(self, default: float) -> tuple[ArrayLike, bool | Flag]:
        """The relative tolerance, and whether it is the default."""
        return (default, True) if self.rtol is None else (self.rtol, False)

    def resolve(self, like: Vector, space: Space = WHOLE) -> Settings:
        dtype = vec.scalar_dtype(like)
        rtol, by_default = self._tolerance(default_rtol(like))
        max_steps = self.max_steps
        if max_steps is None:
            max_steps = arguments.step_limit("max_steps", default_max_steps(space.size(like)))
        tolerances = (jnp.asarray(rtol, dtype), jnp.asarray(self.atol, dtype))
        return Settings(*tolerances, max_steps, by_default, self.on_failure, self.truncate, space)


class _InheritedOptions(Options):
    """With the forward solve's `rtol`, which is traced, and which means the default if zero."""

    def _tolerance(self, default: float) -> tuple[ArrayLike, bool | Flag]:
        assert self.rtol is not None
        return jnp.where(self.rtol == 0, default, self.rtol), self.rtol == 0


def adjoint_options(
    adjoint: Adjoint | None, on_failure: Any, rtol: Any = None, max_steps: Any = None
) -> Options:
    """The options of derivative solves, given those of the forward call."""
    adjoint = {} if adjoint is None else adjoint
    keys = Adjoint.__annotations__.keys()
    if not isinstance(adjoint, Mapping) or not adjoint.keys() <= keys:
        raise TypeError(
            f"`adjoint` must be a dict with keys among {', '.join(keys)}, but is {adjoint!r}."
        )
    if rtol is not None and not is_traced(rtol) and np.asarray(rtol) == 0:
        rtol = None  # The forward solve stops on atol, which does not carry over.
    inherited = {"rtol": rtol, "atol": 0.0, "max_steps": max_steps, "on_failure": on_failure}
    kind: Any = _InheritedOptions if is_traced(rtol) and "rtol" not in adjoint else Options
    return kind(**{**inherited, **adjoint}, prefix="adjoint.")
