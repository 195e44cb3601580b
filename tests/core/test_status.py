import jax.numpy as jnp
from hypothesis import given
from hypothesis import strategies as st

from cgjax.core.status import Severity, Status, milder_than, worst


def test_severity_does_not_follow_the_numbers():
    def those_milder_than(severity):
        return {s.name for s in Status if milder_than(severity, jnp.int32(s.value))}

    sound = {"CONVERGED", "SMALL_DECREASE", "RUNNING", "MAX_STEPS"}
    assert those_milder_than(Severity.STALLED) == sound
    assert those_milder_than(Severity.BROKEN) == sound | {"STAGNATED"}


@given(st.permutations([Status.SMALL_DECREASE, Status.MAX_STEPS, Status.STAGNATED]))
def test_the_worst_in_any_order(statuses):
    numbers = [s.value for s in statuses]
    assert worst(jnp.array(numbers)) == Status.STAGNATED
    assert worst(jnp.array([*numbers, Status.NON_FINITE.value])) == Status.NON_FINITE
