"""cgjax as another library's solver. Each module imports its library, and only when it is used."""

from cgjax.core.imports import on_demand

__getattr__ = on_demand(__name__, "lineax", "optimistix")
