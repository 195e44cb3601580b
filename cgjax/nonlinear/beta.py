"""Formulas for β in d ← −z + βd, where z is the preconditioned gradient.

W. W. Hager and H. Zhang, A survey of nonlinear conjugate gradient methods (2006).
Y.-H. Dai and C.-X. Kou, A nonlinear conjugate gradient algorithm with an optimal property and
an improved Wolfe line search (2013).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar

# The papers' own lower bounds on β, which their proofs of convergence need.
_HAGER_ZHANG_ETA, _DAI_KOU_ETA = 0.4, 0.5


class Products(NamedTuple):
    """Inner products of the gradient g, z = Mg, the last direction d and y = g − g_old."""

    gz: Scalar
    gz_old: Scalar
    gd: Scalar
    zy: Scalar
    dy: Scalar
    yMy: Scalar
    dd: Scalar  # in the norm of M⁻¹


def _hager_zhang(p: Products) -> Scalar:
    beta = (p.zy - 2 * p.yMy * (p.gd / p.dy)) / p.dy
    return jnp.maximum(beta, _HAGER_ZHANG_ETA * (p.gd - p.dy) / p.dd)


def _dai_kou(p: Products) -> Scalar:
    beta = (p.zy - p.yMy * (p.gd / p.dy)) / p.dy
    return jnp.maximum(beta, _DAI_KOU_ETA * p.gd / p.dd)


FORMULAS: dict[str, Callable[[Products], Scalar]] = {
    "fletcher-reeves": lambda p: p.gz / p.gz_old,
    "polak-ribiere": lambda p: jnp.maximum(p.zy / p.gz_old, 0),
    "hestenes-stiefel": lambda p: p.zy / p.dy,
    "dai-yuan": lambda p: p.gz / p.dy,
    "hager-zhang": _hager_zhang,
    "dai-kou": _dai_kou,
}
