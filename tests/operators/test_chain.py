import jax
import numpy as np
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import normal

from cgjax.operators.sparse_formats.chain import chain


@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 30, 900]),
    dtype=st.sampled_from([float, complex]),
)
def test_a_chain_is_the_function_that_it_recorded(seed, n, dtype):
    S = scipy.sparse.random_array((n, n), density=min(3 / n, 1), rng=seed, dtype=dtype).tolil()
    S[0, :] = normal(n, seed)  # One row that has to be summed in pieces, beside empty ones.
    S, R = S.tocsr(), scipy.sparse.csr_array(normal((2, n), seed))

    def fun(v, keep):
        u = keep(v - S @ v)
        return keep(2 * v + R.T @ keep(R @ u) + S @ u)

    v = normal(n, seed + 1)
    found = jax.jit(lambda op, v: op @ v)(chain(fun, n, 2 * n + 2, dtype), v)
    np.testing.assert_allclose(found, fun(v, lambda u: u), rtol=1e-9, atol=1e-9)
