"""The Krylov methods, by the names that users give."""

from typing import Any, Literal, TypeAlias

from cgjax.core import arguments
from cgjax.linear.krylov import bicgstab, minres, recurrence
from cgjax.linear.krylov.gmres import GMRES
from cgjax.linear.krylov.interface import Recurrence

Method: TypeAlias = Literal["cg", "minres", "bicgstab", "gmres"]
METHODS: dict[str, Recurrence] = {
    "cg": recurrence,
    "minres": minres,
    "bicgstab": bicgstab,
    "gmres": GMRES(),
}


def as_method(method: Any, restart: Any, n: int) -> Recurrence:
    """The user's choice, for a system of n unknowns."""
    arguments.check_choice("method", method, METHODS)
    if method == "gmres":
        length = None if restart is None else arguments.static_count("restart", restart, 1)
        return GMRES.for_size(n, length)
    if restart is not None:
        raise ValueError('`restart` is for `method="gmres"`. Pass that too, or leave it out.')
    return METHODS[method]
