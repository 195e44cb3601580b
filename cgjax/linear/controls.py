"""The tolerances, limits and failure policy of a linear solve, with their defaults."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, TypedDict, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from cgjax._jax.transforms import is_traced
from cgjax.core import arguments
from cgjax.core import vectors as vec
from cgjax.core.failure import OnFailure, check_policy
from cgjax.core.vectors import WHOLE, Scalar, Space, Vector

Precision: TypeAlias = Literal["full", "mixed"]
OF_ADJOINT = ("preconditioner", "rtol", "max_steps", "adjoint")  # Calls with `adjoint` take these.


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


class Settings(eqx.Module):
    """When one solve is to stop. A user's have None for each default, until `resolve`."""

    rtol: Any
    atol: Any
    max_steps: Any
    by_default: Any = None
    """Once resolved: `rtol` is the default, so the rounding floor passes and hidden rows do not."""
    on_failure: OnFailure = eqx.field(static=True, default="ignore")
    truncate: bool = eqx.field(static=True, default=False)
    space: Space = eqx.field(static=True, default=WHOLE)
    floor_cap: Scalar | None = None
    """The share of ‖b‖ up to which a rounding floor is of use, to a caller that needs only Ax."""
    mixed: bool = eqx.field(static=True, default=False)
    """Whether the steps of a float64 solve are taken in float32."""
    zero_is_default: bool = eqx.field(static=True, default=False)
    """For a derivative's solve that inherits a traced `rtol`."""
    accepted: tuple[str, ...] = eqx.field(static=True, default=OF_ADJOINT)
    """The arguments of the user's call that advice on this solve may name."""

    @classmethod
    def checked(
        cls,
        rtol: Any,
        atol: Any,
        max_steps: Any,
        on_failure: Any,
        truncate: Any = False,
        prefix: str = "",
    ) -> "Settings":
        check_policy(on_failure, prefix + "on_failure")
        arguments.check_flag(prefix + "truncate", truncate)
        return cls(
            None if rtol is None else arguments.nonnegative(prefix + "rtol", rtol),
            arguments.nonnegative(prefix + "atol", atol),
            None if max_steps is None else arguments.step_limit(prefix + "max_steps", max_steps),
            on_failure=on_failure,
            truncate=bool(truncate),
        )

    def resolve(self, like: Vector, space: Space = WHOLE) -> "Settings":
        """With the defaults filled in. They follow the dtype and the size of the answer."""
        dtype, default, max_steps = vec.scalar_dtype(like), default_rtol(like), self.max_steps
        rtol, by_default = (default, True) if self.rtol is None else (self.rtol, False)
        if self.zero_is_default:
            rtol, by_default = jnp.where(self.rtol == 0, default, self.rtol), self.rtol == 0
        if max_steps is None:
            max_steps = arguments.step_limit("max_steps", default_max_steps(space.size(like)))
        return dataclasses.replace(
            self,
            rtol=jnp.asarray(rtol, dtype),
            atol=jnp.asarray(self.atol, dtype),
            max_steps=max_steps,
            by_default=by_default,
            space=space,
            zero_is_default=False,
        )


class Controls(eqx.Module):
    """All of a call's settings. Posteriors store this class, so only static fields may be added."""

    forward: Settings
    backward: Settings  # for the solves inside derivatives
    history_steps: int | None = eqx.field(static=True, default=None)
    progress: bool = eqx.field(static=True, default=False)
    axes: tuple = eqx.field(static=True, default=())  # of the `Space`

    def accepting(self, accepted: tuple[str, ...]) -> "Controls":
        parts = (self.forward, self.backward)
        forward, backward = (dataclasses.replace(part, accepted=accepted) for part in parts)
        return dataclasses.replace(self, forward=forward, backward=backward)

    def with_floor_cap(self, share: Scalar) -> "Controls":
        return dataclasses.replace(self, forward=dataclasses.replace(self.forward, floor_cap=share))

    @classmethod
    def checked(
        cls,
        n: int,
        rtol: Any,
        atol: Any,
        max_steps: Any,
        on_failure: Any,
        adjoint: Any = None,
        history: Any = False,
        progress: Any = False,
        space: Space = WHOLE,
        precision: Any = "full",
    ) -> "Controls":
        arguments.check_choice("precision", precision, get_args(Precision))
        arguments.check_flag("history", history)
        arguments.check_flag("progress", progress)
        forward = Settings.checked(rtol, atol, max_steps, on_failure)
        backward = adjoint_settings(adjoint, on_failure, rtol, max_steps)
        return cls(
            dataclasses.replace(forward, mixed=precision == "mixed"),
            dataclasses.replace(backward, mixed=precision == "mixed"),
            history_room(history, max_steps, default_max_steps(n)),
            progress,
            space.axes,
        )

    @classmethod
    def for_outer_loop(
        cls, rtol: Any, atol: Any, max_steps: Any, on_failure: Any, adjoint: Any
    ) -> "Controls":
        """Its steps are not those of a linear solve, so derivatives do not inherit their limit."""
        forward = Settings.checked(rtol, atol, max_steps, on_failure)
        return cls(forward, adjoint_settings(adjoint, on_failure, rtol))


def history_room(history: bool, max_steps: Any, default: int) -> int | None:
    """The number of steps that a history must hold, or None if none is kept."""
    if not history:
        return None
    return default if max_steps is None else arguments.static_count("max_steps", max_steps)


def adjoint_settings(
    adjoint: Adjoint | None, on_failure: Any, rtol: Any = None, max_steps: Any = None
) -> Settings:
    """The settings of derivative solves, given those of the forward call."""
    adjoint = {} if adjoint is None else adjoint
    keys = Adjoint.__annotations__.keys()
    if not isinstance(adjoint, Mapping) or not adjoint.keys() <= keys:
        raise TypeError(
            f"`adjoint` must be a dict with keys among {', '.join(keys)}, but is {adjoint!r}."
        )
    if rtol is not None and not is_traced(rtol) and np.asarray(rtol) == 0:
        rtol = None  # The forward solve stops on atol, which does not carry over.
    inherited = {"rtol": rtol, "atol": 0.0, "max_steps": max_steps, "on_failure": on_failure}
    settings = Settings.checked(**{**inherited, **adjoint}, prefix="adjoint.")
    return dataclasses.replace(settings, zero_is_default=is_traced(rtol) and "rtol" not in adjoint)
