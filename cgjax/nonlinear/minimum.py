"""The result of a minimisation, and its words."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from cgjax.core.advice import WIDER
from cgjax.core.result import BULKY, Result, padded
from cgjax.core.status import Status
from cgjax.core.vectors import Vector
from cgjax.implicit.box import INFEASIBLE

_ADVICE = {
    Status.CONVERGED: ("converged", ""),
    Status.SMALL_DECREASE: ("met `ftol`", "That does not show that the gradient is small."),
    Status.MAX_STEPS: (
        "reached its step limit",
        "Raise `max_steps`, loosen `gtol`, or for an ill-conditioned problem try `memory=11` or a "
        "preconditioner.",
    ),
    Status.STAGNATED: (
        "stalled",
        "Not even steepest descent makes progress. If the gradient is small, this is the limit of "
        f"the dtype: loosen `gtol`, or leave it at None. {WIDER} If not, look for a kink, "
        "noise or a wrong custom gradient.",
    ),
    Status.UNBOUNDED: (
        "found the objective unbounded below",
        "Check its sign, or add a penalty. If the minimum really is so far away, rescale x.",
    ),
    Status.NON_FINITE: (
        "found a non-finite value or gradient at the start",
        "Choose an `x0` at which both are finite, and look for NaN in the data.",
    ),
    Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE: (
        "found that the preconditioner is not positive definite",
        "Run `cgjax.check_operator(preconditioner, x0)`, or go without it.",
    ),
}


class History(eqx.Module):
    """Entry k is as of step k. Arrays have room for `max_steps` steps, padded with NaN."""

    _values: Float[Array, "*batch steps+1"]
    _gradient_norms: Float[Array, "*batch steps+1"]
    _num_evals: Float[Array, "*batch steps+1"]
    _num_steps: Int[Array, "*batch"]

    def _with_step(self, step: Int[Array, ""], *entry: Array) -> "History":
        rows = (self._values, self._gradient_norms, self._num_evals)
        new = jax.tree.map(lambda row, u: row.at[step].set(u.astype(row.dtype)), rows, entry)
        return History(new[0], new[1], new[2], step)

    @property
    def values(self) -> Float[Array, "*batch steps+1"]:
        return padded(self._values, self._num_steps + 1)

    @property
    def gradient_norms(self) -> Float[Array, "*batch steps+1"]:
        return padded(self._gradient_norms, self._num_steps + 1)

    @property
    def num_evals(self) -> Float[Array, "*batch steps+1"]:
        return padded(self._num_evals, self._num_steps + 1)


class Minimum(Result):
    """The result of `minimize`. `x`, `fun` and `aux` have derivatives.

    Attributes:
        x: The minimiser, in the structure of `x0`. After a failure, the best point.
        fun: The objective there.
        grad: Its gradient there, as `jax.grad` gives it.
        aux: The objective's second output there, if `has_aux`.
        status: A `cgjax.Status` value. See also `.converged` and `.message`.
        num_steps: The number of steps taken.
        num_evals: Calls of the objective. A Hessian-vector product counts as one.
        gradient_norm: The gradient's largest entry in magnitude, leaving out the active variables.
        tolerance: What that had to meet.
        history: A `History` if one was asked for, else None.
        active: With `bounds`, like x: −1 where the lower one binds, 1 where the upper does, else 0.
    """

    x: Vector = eqx.field(metadata=BULKY)
    fun: Float[Array, "..."]
    grad: Vector = eqx.field(metadata=BULKY)
    aux: Any = eqx.field(metadata=BULKY)
    num_steps: Int[Array, "..."]
    num_evals: Int[Array, "..."]
    gradient_norm: Float[Array, "..."]
    tolerance: Float[Array, "..."]
    history: History | None = eqx.field(metadata=BULKY)
    active: Any = eqx.field(default=None, metadata=BULKY)
    _ANSWER = ("x", "fun", "grad", "aux")

    @property
    def converged(self) -> Bool[Array, "..."]:
        return (self.status == Status.CONVERGED) | (self.status == Status.SMALL_DECREASE)

    def _explain(self) -> str:
        if self.status == Status.INFEASIBLE:
            return INFEASIBLE
        event, advice = _ADVICE[Status(int(self.status))]
        if self.status == Status.CONVERGED and self.gradient_norm > self.tolerance:
            event += " to the rounding floor"
        return (
            f"The minimiser {event} after {self.num_steps} steps and {self.num_evals} calls: the "
            f"value is {float(self.fun):.6g} and the gradient is {float(self.gradient_norm):.3g} "
            f"against a tolerance of {float(self.tolerance):.3g}. {advice}"
        ).rstrip()
