"""Every call that a release accepted is still accepted.

A line of `released.txt` is a name and its arguments: `*` marks a keyword, and `=` a default.
"""

import inspect
import pkgutil
from pathlib import Path

import pytest

LINES = Path(__file__).with_name("released.txt").read_text().splitlines()


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_a_released_name_takes_its_arguments(line):
    name, *arguments = line.split()
    assert callable(thing := pkgutil.resolve_name(name))
    if not arguments:
        return
    signature = inspect.signature(thing)
    positional = [a.rstrip("=") for a in arguments if not a.startswith("*")]
    assert list(signature.parameters)[: len(positional)] == positional
    for given in (arguments, [a for a in arguments if not a.endswith("=")]):
        signature.bind(**dict.fromkeys(a.strip("*=") for a in given))
