"""Build or serve the site: `python docs/tools/pages.py build`, or `serve`.

Zensical has no hooks, so this first gathers the pages in `build/docs`: the manual, the README and
the notebooks with their stored outputs. Formulas become MathML, which browsers draw themselves.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbconvert
from latex2mathml.converter import convert

ROOT = Path(__file__).resolve().parents[2]
PAGES = ROOT / "build" / "docs"
# Code is matched only so that a dollar in it is left alone.
FORMULA = re.compile(r"```.*?```|`[^`\n]*`|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)


def drawn(found):
    block, inline = found.groups()
    if block is None and inline is None:
        return found[0]
    mathml = convert(block or inline, display="inline" if block is None else "block")
    return re.sub(r"[*_|\[\]]", lambda mark: f"&#{ord(mark[0])};", mathml)  # Not for Markdown.


def gather():
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for source, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = (ROOT / source).read_text("utf-8")
        (PAGES / page).write_text(text.replace("](docs/", "]("), "utf-8")
    (folder := PAGES / "notebooks").mkdir()
    for path in ROOT.glob("notebooks/*.ipynb"):
        resources = {"unique_key": path.stem}
        text, resources = nbconvert.MarkdownExporter().from_filename(str(path), resources)
        (folder / f"{path.stem}.md").write_text(text.replace("](../docs/", "](../"), "utf-8")
        for name, picture in resources["outputs"].items():
            (folder / name).write_bytes(picture)
    for page in PAGES.rglob("*.md"):
        text = re.sub(
            r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb", r"](\1.md", page.read_text("utf-8")
        )
        page.write_text(FORMULA.sub(drawn, text), "utf-8")


if __name__ == "__main__":
    gather()
    sys.exit(subprocess.call([sys.executable, "-m", "zensical", *sys.argv[1:]], cwd=ROOT))
