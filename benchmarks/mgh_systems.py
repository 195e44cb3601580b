"""The square systems of J. J. Moré, B. S. Garbow and K. E. Hillstrom, Testing unconstrained
optimization software (1981), each with its standard start.

Wood's, Watson's and the variably dimensioned one are gradients of sums of squares.
"""

import jax
import jax.numpy as jnp
import numpy as np


def stationary(terms):
    return jax.grad(lambda x: jnp.sum(terms(x) ** 2) / 2)


def rosenbrock(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def powell_singular(x):
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x):
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def wood(x):
    a, b, c, d = x
    coupling = [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return jnp.stack([10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, *coupling])


def helical_valley(x):
    angle = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * angle), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x):
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(len(x))
    misfit = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:]) - (powers @ x) ** 2 - 1
    return jnp.r_[misfit, x[0], x[1] - x[0] ** 2 - 1]


def chebyquad(x):
    T = [jnp.ones_like(x), 2 * x - 1]
    for _ in x[1:]:
        T.append(2 * T[1] * T[-1] - T[-2])
    return jnp.stack([u.mean() + (0 if i % 2 else 1 / (i**2 - 1)) for i, u in enumerate(T[1:], 1)])


def brown_almost_linear(x):
    return jnp.r_[x[:-1] + x.sum() - len(x) - 1, jnp.prod(x) - 1]


def nodes(n):
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x):
    p, t = jnp.pad(x, 1), nodes(len(x))
    return 2 * x - p[:-2] - p[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x):
    t = nodes(len(x))
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * green @ (x + t + 1) ** 3


def trigonometric(x):
    return len(x) - jnp.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return jnp.r_[x - 1, total, total**2]


def broyden_tridiagonal(x):
    p = jnp.pad(x, 1)
    return (3 - 2 * x) * x - p[:-2] - 2 * p[2:] + 1


def broyden_banded(x):
    band = sum(np.eye(len(x), k=k) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


SYSTEMS = {
    "Rosenbrock": (rosenbrock, [-1.2, 1]),
    "Powell singular": (powell_singular, [3, -1, 0, 1]),
    "Powell badly scaled": (powell_badly_scaled, [0, 1]),
    "Wood": (stationary(wood), [-3, -1, -3, -1]),
    "helical valley": (helical_valley, [-1, 0, 0]),
    **{f"Watson {n}": (stationary(watson), np.zeros(n)) for n in (6, 9)},
    **{f"Chebyquad {n}": (chebyquad, nodes(n)) for n in (5, 7, 9)},
    **{f"Brown almost-linear {n}": (brown_almost_linear, np.full(n, 0.5)) for n in (10, 30)},
    "boundary value": (boundary_value, nodes(10) * (nodes(10) - 1)),
    "integral equation": (integral_equation, nodes(10) * (nodes(10) - 1)),
    "trigonometric": (trigonometric, np.full(10, 0.1)),
    "variably dimensioned": (stationary(variably_dimensioned), 1 - np.arange(1, 11) / 10),
    "Broyden tridiagonal": (broyden_tridiagonal, -np.ones(10)),
    "Broyden banded": (broyden_banded, -np.ones(10)),
}


def starts(x0):
    """The standard start, and 10 and 100 times it. For a start of zero, the factor itself."""
    x0 = np.asarray(x0, float)
    return [x0, *(factor * x0 if x0.any() else x0 + factor for factor in (10, 100))]
