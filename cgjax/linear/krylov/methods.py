"""The Krylov methods, by the names that users give."""

from typing import Any, Literal, TypeAlias

from cgjax.core.arguments import check_choice
from cgjax.linear.krylov import bicgstab, minres, recurrence
from cgjax.linear.krylov.interface import Recurrence

Method: TypeAlias = Literal["cg", "minres", "bicgstab"]
METHODS: dict[str, Recurrence] = {"cg": recurrence, "minres": minres, "bicgstab": bicgstab}


def check_method(method: Any) -> None:
    check_choice("method", method, METHODS)
