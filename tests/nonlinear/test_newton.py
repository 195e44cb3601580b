import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import normal, rosenbrock

import cgjax
from cgjax import Status

CASES = {
    "rosenbrock": (rosenbrock, [-1.2, 1], [1, 1]),
    "tiny": (lambda x: 1e-12 * rosenbrock(x), [-1.2, 1], [1, 1]),
    "huge": (lambda x: 1e12 * rosenbrock(x - 0.1), [-1.2, 1], [1.1, 1.1]),
    "offset": (lambda x: rosenbrock(x) + 1e9, [-1.2, 1], [1, 1]),
    "on a saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 0.01) ** 2, [0, 0], [0, 0.1]),
    "towards a saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 4) ** 2, [1, 0], [0, 2]),
    "nan nearby": (lambda x: jnp.sum(x - 0.01 * jnp.log(x)), [5, 30], [0.01, 0.01]),
    "unbounded": (lambda x: x[0] ** 2 - x[1] ** 2, [1, 0], Status.UNBOUNDED),
    "kink": (lambda x: jnp.abs(normal((9, 2), 0, x.dtype) @ x - 1).sum(), [1, 1], Status.STAGNATED),
    "nan start": (lambda x: jnp.log(x).sum(), [-1, 1], Status.NON_FINITE),
}


@jax.jit
def run(index, x0):
    funs = [lambda x, f=f: f(x).astype(x.dtype) for f, *_ in CASES.values()]
    return cgjax.minimize(
        lambda x: jax.lax.switch(index, funs, x), x0, method="newton-cg", on_failure="ignore"
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_ends_where_and_how_it_should(name, dtype):
    _, x0, expected = CASES[name]
    sol = run(list(CASES).index(name), np.array(x0, dtype))
    if isinstance(expected, Status):
        assert sol.status == expected and sol.num_evals < 2000
    else:
        assert sol.status == Status.CONVERGED
        np.testing.assert_allclose(abs(sol.x), expected, atol=1e-2 if dtype == np.float32 else 1e-5)
        assert run(list(CASES).index(name), np.array(expected, dtype)).num_steps <= 3


def test_line_search_options_are_refused():
    with pytest.raises(ValueError, match="takes no"):
        cgjax.minimize(rosenbrock, np.zeros(2), method="newton-cg", memory=3)
    with pytest.raises(ValueError, match="`method` must be one of"):
        cgjax.nonlinear_cg(method="newton-cg")
