"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, read from its files."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def enso(b, x):
    def wave(period, a, c):
        return a * jnp.cos(2 * pi * x / period) + c * jnp.sin(2 * pi * x / period)

    return b[0] + wave(12, b[1], b[2]) + wave(b[3], b[4], b[5]) + wave(b[6], b[7], b[8])


def gauss(b, x):
    peaks = (b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def rational(b, x):
    degree = len(b) // 2
    above = sum(b[k] * x**k for k in range(degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def lanczos(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], saturation),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], chwirut),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], gauss),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], lanczos),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    # The file certifies b₁ for the branch of the arctangent that `arctan2` takes.
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan2(b[2], x - b[3]) / pi,
}


class Problem(NamedTuple):
    residual: object
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def load(folder, name):
    lines = (folder / f"{name}.dat").read_text().splitlines()
    table = np.loadtxt([line.partition("=")[2] for line in lines[40:60] if "=" in line]).T
    y, *inputs = np.loadtxt(lines[60:]).T
    y = np.log(y) if name == "Nelson" else y
    return Problem(lambda b: MODELS[name](b, *inputs) - y, table[:2], *table[2:])


def digits(found, certified):
    """The fewest correct digits of any entry. NIST certifies 11."""
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return float(-np.log10(np.clip(error, 1e-11, 1))) if np.isfinite(error) else 0.0
