"""Small networks to train on sums of squares. Each gives (parameters, residual, error)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from harness import data


def initial(inputs, seed):
    """Three tanh layers of 40, with Glorot's weights."""
    rng, sizes = np.random.default_rng(seed), [inputs, 40, 40, 40, 1]
    return [
        (jnp.asarray(rng.normal(size=(a, b)) * np.sqrt(2 / (a + b))), jnp.zeros(b))
        for a, b in itertools.pairwise(sizes)
    ]


def network(params, point):
    for W, b in params[:-1]:
        point = jnp.tanh(point @ W + b)
    return (point @ params[-1][0] + params[-1][1])[0]


def derivatives(params, point, axis):
    """The network, and its first two derivatives along an axis."""
    unit = jnp.zeros(2).at[axis].set(1)

    def first(point):
        return jax.jvp(lambda z: network(params, z), (point,), (unit,))

    (u, du), (_, ddu) = jax.jvp(first, (point,), (unit,))
    return u, du, ddu


class Problem:
    """`terms` are pairs of a residual at one point and the points. Each is a mean square."""

    def __init__(self, params, terms, test_points, test_values):
        self.params, self.terms = params, [(f, jnp.asarray(points)) for f, points in terms]
        self.test = jnp.asarray(test_points), jnp.asarray(test_values)
        self.error = jax.jit(self._error)

    def residual(self, params):
        return [jax.vmap(f, (None, 0))(params, X) / len(X) ** 0.5 for f, X in self.terms]

    def loss(self, params):
        return sum(jnp.sum(r**2) for r in self.residual(params)) / 2

    def _error(self, params):
        X, y = self.test
        return jnp.linalg.norm(jax.vmap(network, (None, 0))(params, X) - y) / jnp.linalg.norm(y)


def on_square(equation, solution, sides, seed):
    """1,500 points inside the unit square, and 300 on these of its sides."""
    rng = np.random.default_rng(seed)
    inside, edge = rng.uniform(size=(1500, 2)), rng.uniform(size=(300, 2))
    for part, (axis, value) in zip(np.split(edge, len(sides)), sides, strict=True):
        part[:, axis] = value
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 64)] * 2), -1).reshape(-1, 2)
    terms = [(equation, inside), (lambda params, z: network(params, z) - solution(z), edge)]
    return Problem(initial(2, seed), terms, grid, jax.vmap(solution)(grid))


def poisson(seed=0):
    def solution(z):
        return jnp.sin(2 * jnp.pi * z[0]) * jnp.sin(2 * jnp.pi * z[1])

    def equation(params, z):
        laplacian = derivatives(params, z, 0)[2] + derivatives(params, z, 1)[2]
        return laplacian / (8 * jnp.pi**2) + solution(z)  # Unscaled, it slows L-BFGS greatly.

    return on_square(equation, solution, [(0, 0), (0, 1), (1, 0), (1, 1)], seed)


def burgers(seed=0, viscosity=0.02):
    """A front that travels at half speed. A point is (x, t)."""

    def solution(z):
        return (1 - jnp.tanh((z[0] - 0.25 - z[1] / 2) / (4 * viscosity))) / 2

    def equation(params, z):
        u, u_x, u_xx = derivatives(params, z, 0)
        return derivatives(params, z, 1)[1] + u * u_x - viscosity * u_xx

    return on_square(equation, solution, [(0, 0), (0, 1), (1, 0)], seed)


def regression(train, test, seed):
    term = (lambda params, row: network(params, row[:-1]) - row[-1], train)
    return Problem(initial(train.shape[1] - 1, seed), [term], test[:, :-1], test[:, -1])


def friedman(seed=0):
    """Friedman's first function of five inputs, with no noise, at 4,000 points."""
    a, b, c, d, e = X = np.random.default_rng(seed).uniform(size=(5, 6000))
    y = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    table = np.c_[X.T, y]
    return regression(*np.split((table - table.mean(0)) / table.std(0), [4000]), seed)


def kin40k(seed=0):
    """A robot arm's reach from its eight angles, on 20,000 rows."""
    table = np.loadtxt(data("regression", "kin40k.csv.gz"), delimiter=",", max_rows=24_000)
    return regression(*np.split((table - table.mean(0)) / table.std(0), [20_000]), seed)
