"""What a linear solve says of its result. `core/advice.py` explains the braces."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from cgjax.core.advice import WIDER, followable
from cgjax.core.status import Status

_CHECK = "run `cgjax.check_operator({A}, b)`"
_LOOSEN = "Or loosen `{rtol}`."
_NULL = "If A maps some vectors to zero, as a Neumann problem does a constant, pass `{null_space}`."
_ADVICE = {
    Status.MAX_STEPS: (
        "reached its step limit",
        "Raise `{max_steps}`.",
        _LOOSEN,
        "A good `{preconditioner}` saves steps.",
        f"If the residual is not falling, {_CHECK}.",
    ),
    Status.STAGNATED: (
        "stagnated",
        "The true residual has stopped falling. If it is small, that is the dtype's limit.",
        "Loosen `{rtol}`.",
        WIDER,
        "With `{rtol}` left at {None}, the rounding floor passes if it leaves a useful answer.",
        f"If the residual is large, {_CHECK}.",
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "found that the operator is not positive definite",
        "It is indefinite, not symmetric, or singular with b outside its range.",
        "`cgjax.check_operator({A}, b)` says which.",
        "Adding a multiple of the identity may help.",
        _NULL,
        "If A is symmetric and indefinite, use `{minres}`.",
    ),
    Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE: (
        "found that the preconditioner is not positive definite",
        "Run `cgjax.check_operator({preconditioner}, b)`, or go without it.",
        "`{bicgstab}` takes any.",
    ),
    Status.NOT_A_NULL_SPACE: (
        "found that the operator does not annihilate the vectors given as its null space",
        "Check that A and its transpose map each of `{null_space}` to zero.",
        "If they only nearly do, leave them out.",
    ),
    Status.NOT_SYMMETRIC: (
        "found that the operator is not symmetric (Hermitian)",
        "If identity rows impose boundary values, zero those columns too and move what they held "
        "into b.",
        "If A is symmetric but for small errors, use `operators.symmetrized({A})`.",
        "For any other matrix, use `{bicgstab}`. Its reverse mode needs an A that JAX can "
        "differentiate in reverse: one with no `while_loop` or callback.",
    ),
    Status.NON_FINITE: (
        "met a non-finite value (NaN or infinity)",
        "Look for one in the inputs and in the operator, or for an answer too large for the dtype.",
        "`cgjax.check_operator({A}, b)` tests the operator.",
    ),
    Status.SINGULAR: (
        "found that the operator looks singular, with part of b outside its range,",
        "x has the least residual that it reached.",
        _NULL,
        "The operator may also be not symmetric, or too ill-conditioned for the dtype.",
        f"To tell, {_CHECK}.",
    ),
    Status.BREAKDOWN: (
        "broke down, and again on a restart,",
        "The operator may be singular in this precision, with b outside its range.",
        "If it is not, try a `{preconditioner}`.",
        "`cgjax.least_squares({A}, b)` is slower, but suits any spectrum.",
    ),
}
# An A that is not symmetric makes the methods for Hermitian ones fail in any of these ways.
_SIGNS_OF_ASYMMETRY = (
    Status.MAX_STEPS,
    Status.STAGNATED,
    Status.NOT_POSITIVE_DEFINITE,
    Status.BREAKDOWN,
)
_GENERAL = "If A is not symmetric, use `{bicgstab}`."
_STALLS = (Status.MAX_STEPS, Status.STAGNATED, Status.BREAKDOWN)
_HIDDEN = (
    "That norm hides an error in x, as it does if some rows are huge and the others not solved.",
    "`preconditioners.jacobi({A})` evens them out.",
)


def in_python(accepted: Iterable[str]) -> dict[str, str]:
    """How a program spells these arguments. With "adjoint", the solve is a derivative's."""
    spelled = {name: name for name in (*accepted, "None")}
    if "method" in spelled:
        spelled |= {name: f'method="{name}"' for name in ("minres", "bicgstab", "gmres")}
    if "adjoint" in spelled:
        spelled |= {name: f'adjoint["{name}"]' for name in ("rtol", "max_steps")}
    return spelled


def explain(sol: Any, method: str, spelled: Mapping[str, str]) -> str:
    """For any result with the `status`, `num_steps`, `residual_norm` and `tolerance` of a solve."""
    numbers = (
        f"after {sol.num_steps} steps: the true residual is {float(sol.residual_norm):.3g} "
        f"against a tolerance of {float(sol.tolerance):.3g}."
    )
    if (status := Status(int(sol.status))) == Status.CONVERGED:
        at_floor = sol.residual_norm > sol.tolerance
        return f"{method} converged {'to the rounding floor ' if at_floor else ''}{numbers}"
    event, *advice = _ADVICE[status]
    if sol.residual_norm <= sol.tolerance and status in _STALLS:
        advice = [*_HIDDEN, *advice]
    if status in _STALLS:
        advice = [*_against_a_stall(method), *advice]
    if method in ("CG", "MINRES") and status in _SIGNS_OF_ASYMMETRY:
        advice.append(_GENERAL)
    if "None" not in spelled:  # The command line, which is always in float64.
        advice = [sentence for sentence in advice if sentence != WIDER]
    return f"{method} {event} {numbers} {followable(advice, spelled)}".rstrip()


def _against_a_stall(method: str) -> list[str]:
    if restarted := re.fullmatch(r"GMRES\((\d+)\)", method):
        return [
            "Its restarts can stall it.",
            f"Try `{{restart}}={4 * int(restarted[1])}`.",
            "`{bicgstab}` needs none.",
        ]
    return ["`{gmres}` is steadier."] if method == "BiCGStab" else []
