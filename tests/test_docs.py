"""Runs the examples in the README, the manual and the docstrings."""

import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cgjax

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(cgjax.__path__, "cgjax.")]
EXAMPLES = [t for m in MODULES for t in doctest.DocTestFinder().find(m) if t.examples]


# The recipes for other libraries run in `integrations/test_recipes.py`.
RUN = [p for p in PAGES if BLOCK.search(p.read_text("utf-8")) and p.name != "integrations.md"]


@pytest.mark.parametrize("page", RUN, ids=lambda p: p.name)
def test_page(page, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    assert "assert " in code, "a page's examples should check what they claim"
    exec(compile(code, str(page), "exec"), {"__name__": "example"})


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda t: t.name)
def test_docstring(example, float32):
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([\w./-]+)[^)]*\)", BLOCK.sub("", page.read_text("utf-8"))
    )
    assert [t for t in targets if not (page.parent / t).exists()] == []


def call_form(name, fun):
    signature = inspect.signature(fun)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return name + re.sub(r"<bound method \w+\.(\w+) .*?>", r"\1", str(inspect.Signature(bare)))


def test_the_reference_has_every_public_name_with_its_signature():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    sections = dict(re.findall(r"^## `(cgjax\S*)`\n(.*?)(?=^## )", page, re.DOTALL | re.MULTILINE))
    integrations = {m.__name__ for m in MODULES if m.__name__.startswith("cgjax.integrations.")}
    assert set(sections) == {"cgjax", *integrations} | {
        f"cgjax.{name}" for name in cgjax.__all__ if inspect.ismodule(getattr(cgjax, name))
    }
    for title, text in sections.items():
        module = importlib.import_module(title)
        public = {n for n in module.__all__ if not inspect.ismodule(getattr(module, n))}
        entries = dict(re.findall(r"^- \*\*`(\w+)`\*\*(?:`(.*?)`)?", text, re.MULTILINE))
        assert set(entries) == public
        for name, arguments in entries.items():
            if arguments or inspect.isfunction(getattr(module, name)):
                assert name + arguments == call_form(name, getattr(module, name))


def test_the_tables_of_figures_are_those_that_were_recorded():
    subprocess.run([sys.executable, ROOT / "benchmarks" / "report.py", "--check"], check=True)
