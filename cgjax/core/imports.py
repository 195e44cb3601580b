"""Imports that wait until they are needed."""

import importlib
from collections.abc import Callable
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}, from cgjax's `{extra}` extra. Run `pip install {package}`."
        ) from error


def on_demand(package: str, *modules: str) -> Callable[[str], ModuleType]:
    """A package's `__getattr__`, which imports one of these when it is first named."""

    def attribute(name: str) -> ModuleType:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    return attribute
