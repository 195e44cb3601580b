"""MkDocs hooks: the README and the notebooks as pages, and formulas as MathML."""

import html
import re
from pathlib import Path

import nbconvert
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    def add(name, content):
        files.append(File.generated(config, name, content=content))

    add("index.md", (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        resources = {"unique_key": path.stem}
        text, resources = nbconvert.MarkdownExporter().from_filename(str(path), resources)
        add(f"notebooks/{path.stem}.md", text.replace("](../docs/", "](../"))
        for name, picture in resources["outputs"].items():
            add(f"notebooks/{name}", picture)
    return files


def on_page_markdown(text, **_):
    return re.sub(r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb", r"](\1.md", text)


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def drawn(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(drawn, content)
