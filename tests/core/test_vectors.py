import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cgjax.core import vectors as vec


@given(st.floats(2.0**-120, 2.0**120, width=32))
def test_reciprocal_is_that_of_the_power_of_two_below(value):
    assert vec.reciprocal(jnp.float32(value)) == 2.0 ** (1 - math.frexp(value)[1])


@given(st.integers(-36, 36))
def test_norm_holds_where_its_square_would_not(power):
    tree = {"a": jnp.float32(3 * 10.0**power), "b": jnp.complex64(4j * 10.0**power)}
    np.testing.assert_allclose(vec.norm(tree), 5 * 10.0**power, rtol=1e-6)


@pytest.mark.parametrize("size", [5, 2**22 + 1])
@pytest.mark.parametrize("peak", [-7.0, 7.0, -np.inf])
def test_the_largest_magnitude_has_either_sign(size, peak):
    x = np.linspace(-1, 2, size, dtype=np.float32)
    x[3] = peak
    found = vec.max_abs([jnp.asarray(x), jnp.float64(3)])
    assert found == abs(peak) and found.dtype == np.float64


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
def test_the_norm_of_many_entries_holds_at_both_ends_of_the_range(dtype):
    info, n = jnp.finfo(dtype), 2**18
    # The sum of the large entries overflows, and the squares of the small ones underflow.
    for entry in (2.0 ** (info.maxexp - 11) * 1.5, float(info.tiny) * 1.5):
        found = vec.norm(jnp.full(n, entry, dtype))
        np.testing.assert_allclose(float(found), entry * n**0.5, rtol=1e-5)
