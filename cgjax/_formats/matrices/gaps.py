"""Why a table gave too few numbers: the cell that has none."""

import re
from pathlib import Path

from cgjax._formats.matrices.cells import is_comment, is_missing, is_number
from cgjax._formats.matrices.source import decoded, plain


def check(path: Path, content: bytes, separator: str, lacking: int) -> None:
    """Raise at a cell such as `NA`; or at an empty one, if those account for what is `lacking`."""
    texts = (plain(content).split("\n")[:-1], decoded(content).split("\n"))
    lines = [(k, *line) for k, line in enumerate(zip(*texts, strict=False), 1)]
    cells = [
        (k, cell.strip(' "'), written)
        for k, line, written in lines
        if not is_comment(line)
        for cell in line.split(None if separator == " " else separator) or [""]
    ]
    for k, cell, written in cells:
        if cell and is_missing(cell):
            found = re.search(rf"(?<!\w){re.escape(cell)}(?!\w)", written, re.IGNORECASE)
            raise missing(path, k, found[0] if found else cell)
    numbers = [place for place, (_, cell, _) in enumerate(cells) if is_number(cell)] or [0]
    empty = [place for place, (_, cell, _) in enumerate(cells) if not cell]
    among = [place for place in empty if numbers[0] < place < numbers[-1]]
    for suspects in (among, empty):
        if len(suspects) == lacking > 0:
            raise missing(path, cells[suspects[0]][0], "")


def missing(path: Path, line: int, cell: str) -> ValueError:
    found = repr(cell) if cell else "an empty cell"
    return ValueError(f"{path}, line {line}: expected a finite number, but found {found}.")
