"""Runs each section of the manual's page on other libraries, with JAX as users find it."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "integrations.md").read_text("utf-8")
RECIPES = {
    section.split("\n")[0].lower(): "".join(
        re.findall(r"^```python\n(.*?)^```", section, re.S | re.M)
    )
    for section in PAGE.split("\n## ")[1:]
}


def run(library, code):
    """In a process of its own, since NetKet and GPJax change JAX's configuration."""
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"{library}, of the extra `recipes`, is not installed")
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("library", RECIPES)
def test_recipe(library):
    assert "assert " in RECIPES[library]
    done = run(library, RECIPES[library])
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("library", ["diffrax", "numpyro"])
def test_without_nan_the_run_ends_with_an_error_that_names_it(library):
    done = run(library, RECIPES[library].replace(', on_failure="nan"', ""))
    assert done.returncode != 0 and 'pass `on_failure="nan"`' in done.stderr
