"""Delimited text as rows of cells, and a cell as a number."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from cgjax._formats.matrices.source import REAL, UNSIGNED

_NUMBER = re.compile(rf"{REAL}(?:j|[-+]{UNSIGNED}j)?", re.ASCII)
_SPREADSHEET_ERROR = r"#(?:div/0!|n/a|name\?|(?:value|ref|num|null|spill|calc)!)"
_MISSING = re.compile(rf"[-+]?(?:nan|inf(?:inity)?)|<?n/?a>?|null|none|[-?.]?|{_SPREADSHEET_ERROR}")
_SEPARATORS = "\t;|,"  # The comma is last, since beside any other it is a decimal mark.
_SAMPLE = 9  # lines, from the middle, which are unlikely to be titles


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and "n" not in cell  # NaN and infinity have an n.


def is_missing(cell: str) -> bool:
    """Whether it is empty, or what programs write where they have no finite number."""
    return _MISSING.fullmatch(cell) is not None


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not re.match(_SPREADSHEET_ERROR, line.lstrip())


def _is_several(cell: str) -> bool:
    return len(words := cell.split()) > 1 and all(map(is_number, words))


def _complex_as_python(text: str) -> str:
    """From Fortran's (1,2), MATLAB's 1 + 2i, Julia's 1 + 2im and NumPy's (1+2j)."""
    text = re.sub(rf"\( *({REAL}) *, *({REAL}) *\)", r"\1+\2j", text) if "(" in text else text
    if "i" not in text and "j" not in text:
        return text
    text = re.sub(r"(?<=[\d.])(?:im|i)\b", "j", text).replace("+-", "-").replace("++", "+")
    text = re.sub(rf"(?<=[\d.]) +([-+]) +(?={UNSIGNED}j)", r"\1", text)
    return re.sub(r"\(([-+.\w]+j)\)", r"\1", text)


def split(path: Path, text: str) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and their separator."""
    numbered = enumerate(_complex_as_python(text).split("\n"), 1)
    lines = [(k, line) for k, line in numbered if line.strip() and not is_comment(line)]
    if lines and re.fullmatch(r"sep=.\s*", lines[0][1]):  # Excel's
        del lines[0]
    sample = [
        re.sub(r'"[^"]*"', "x", line).strip() for _, line in lines[len(lines) // 2 :][:_SAMPLE]
    ]
    separator = next((s for s in _SEPARATORS if any(s in line for line in sample)), " ")
    if separator == "\t" and any(map(_is_several, "\t".join(sample).split("\t"))):
        separator = " "
    rows = []
    for k, line in lines:
        cells = [cell.strip() for cell in _cells(path, k, line, separator)]
        while cells and not cells[-1]:
            cells.pop()
        if cells or line.strip() == '""':  # That is how pandas writes a missing value.
            rows.append(Row(k, cells or [""]))
    return _with_points(path, rows), separator


def _cells(path: Path, number: int, line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"{path}, line {number}: {error}.") from error


def _with_points(path: Path, rows: list[Row]) -> list[Row]:
    """A comma inside a cell is a decimal mark, unless all such commas could group thousands."""

    def pointed(cell: str) -> str:
        return new if is_number(new := cell.replace(",", ".")) else cell

    commas = [(row.line, cell) for row in rows for cell in row.cells if "," in cell]
    commas = [(line, cell) for line, cell in commas if pointed(cell) != cell]
    if not commas:
        return rows
    mixed = any("." in cell and is_number(cell) for row in rows for cell in row.cells)
    if mixed or all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas):
        line, cell = commas[0]
        raise ValueError(
            f"{path}, line {line}: the comma in {cell!r} could mark decimals or thousands. Save "
            "the numbers with '.' for decimals, and nothing between thousands."
        )
    return [Row(row.line, list(map(pointed, row.cells))) for row in rows]
