"""Why an iteration stopped, and how bad that is."""

import enum
import functools
import operator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int


class Status(enum.IntEnum):
    """Why an iteration stopped. A result's `.status` is an integer array that compares to these."""

    # Users store these numbers in checkpoints: add to them, never renumber.
    CONVERGED = 0
    RUNNING = 1
    MAX_STEPS = 2
    STAGNATED = 3
    NOT_POSITIVE_DEFINITE = 4
    PRECONDITIONER_NOT_POSITIVE_DEFINITE = 5
    NON_FINITE = 6
    SMALL_DECREASE = 7
    UNBOUNDED = 8
    NOT_A_NULL_SPACE = 9
    NOT_A_SOLUTION = 10
    DEPENDENT = 11
    NOT_SYMMETRIC = 12
    NOT_A_STENCIL = 13
    BREAKDOWN = 14
    INFEASIBLE = 15
    SINGULAR = 16
    REPEATED = 17


def first_status(*cases: tuple[ArrayLike, Any], otherwise: Any = Status.RUNNING) -> Int[Array, ""]:
    """The status of the first `(condition, status)` pair that holds."""
    result = jnp.int32(otherwise)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.int32(status), result)
    return result


class Severity(enum.IntEnum):
    """What a status says of the iterate. The numbers of `Status` say nothing of that."""

    SUCCESS = 0
    UNFINISHED = 1  # More steps would help.
    STALLED = 2  # They would not, but the iterate is sound.
    BROKEN = 3  # An assumption of the method has failed.


_SEVERITY = {
    Status.CONVERGED: Severity.SUCCESS,
    Status.SMALL_DECREASE: Severity.SUCCESS,
    Status.RUNNING: Severity.UNFINISHED,
    Status.MAX_STEPS: Severity.UNFINISHED,
    Status.STAGNATED: Severity.STALLED,
}  # Every other is BROKEN.


def milder_than(severity: Severity, status: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    matches = (status == s.value for s, own in _SEVERITY.items() if own < severity)
    return functools.reduce(operator.or_, matches)


def worst(statuses: Int[Array, " n"]) -> Int[Array, ""]:
    """One of the most severe. Of those, the highest number, so that their order does not matter."""
    levels = jnp.stack([~milder_than(s, statuses) for s in Severity if s]).sum(axis=0)
    return jnp.where(levels == levels.max(), statuses, 0).max()
