"""One vector from a table, which may have titles, a header and an index, or be one row."""

import codecs
import collections
import io
import itertools
import re
import warnings
from pathlib import Path

import numpy as np

from cgjax._formats.matrices import gaps
from cgjax._formats.matrices.cells import Row, is_missing, is_number, split
from cgjax._formats.matrices.source import plain

_SAMPLE = 32  # lines of a long table, from which its layout is found
_PARTS = (
    re.compile(r"(?:^|[\W_])re(?:al)?(?:$|[\W_])"),
    re.compile(r"(?:^|[\W_])im(?:ag\w*)?(?:$|[\W_])"),
)


def read(path: Path, content: bytes, n: int) -> np.ndarray:
    """The number of entries that it should have, n, settles most doubts. It may have another."""
    if n > _SAMPLE and (vector := _in_bulk(path, content, n)) is not None:
        return vector
    rows, separator = split(path, plain(content))
    try:
        vector = _from_rows(path, rows, separator, n)
    except ValueError:
        gaps.check(path, content, separator, lacking=0)
        raise
    if len(vector) < n:
        gaps.check(path, content, separator, n - len(vector))
    return vector


def _in_bulk(path: Path, content: bytes, n: int) -> np.ndarray | None:
    """The last of n lines of plain numbers, if its first lines say so, and all else counts them."""
    content = content.removeprefix(codecs.BOM_UTF8).rstrip()
    above = content.count(b"\n") + 1 - n
    if not 0 <= above < _SAMPLE:
        return None
    start = b"".join(itertools.islice(io.BytesIO(content), above + _SAMPLE))
    try:
        rows, separator = split(path, plain(start))
        options: dict = {"delimiter": separator.strip() or None, "comments": None, "ndmin": 2}
        *indices, values = np.loadtxt(io.BytesIO(content), skiprows=above, **options).T
        counted = all(map(_is_count, indices))
        # Under a header that is a number, a whole number anywhere leaves a doubt.
        doubtful = above and rows[0].cells == ["0"] and (values % 1 == 0).any()
        if len(values) != n or not counted or doubtful or not np.isfinite(values).all():
            return None
        first = _from_rows(path, rows, separator, _SAMPLE)
    except ValueError:
        return None
    return values if np.array_equal(first, values[:_SAMPLE]) else None


def _from_rows(path: Path, rows: list[Row], separator: str, n: int) -> np.ndarray:
    if not rows:
        raise ValueError(f"{path} is empty.")
    header, rows = _header_and_data(path, rows)
    columns = [list(cells) for cells in zip(*(row.cells for row in rows), strict=True)]
    if len(header) > len(columns) == 1 and (header[0] == "" or _counts(columns[0])):
        raise ValueError(f"{path} has an index, but no values beside it.")
    _check_labels(path, rows[0], columns)
    names = header if len(header) == len(columns) else [None] * len(columns)
    named = [pair for pair in zip(names, columns, strict=True) if is_number(pair[1][0])]
    if names[0] == "" and is_number(columns[0][0]) and len(named) > 1:  # pandas' index
        _check_order(path, named.pop(0)[1])
    columns = [cells for _, cells in named]
    if len(rows) != n and len(columns) == n > 1:
        return _along_row(path, columns)
    if len(rows) == 1 and len(columns) == n + 1 > 2 and _counts(columns[0]):
        raise ValueError(
            f"{path}, line {rows[0].line}: {n + 1} numbers for a matrix of {n} rows. If the first "
            "is an index, save without it or with a header."
        )
    if len(columns) > 1 and not any(names) and separator == "," and _could_be_decimals(columns):
        raise ValueError(
            f"{path}, line {rows[0].line}: {','.join(rows[0].cells)!r} could be two columns, or "
            "one with a decimal comma. Use '.' for decimals, or name both columns in a header."
        )
    if len(columns) > 1 and len(rows) > 1 and not _are_parts(named):
        # Only a first column may count in floats, since a last one could be the values.
        index = next((k for k in (0, -1) if _counts(columns[k])), None)
        if index is None and _is_count(_numbers(columns[0])):
            index = 0
        if index is not None:
            del named[index], columns[index]
    if _are_parts(named):
        return _numbers(columns[0]) + 1j * _numbers(columns[1])
    if len(columns) == 1:
        return _numbers(_without_default_header(path, columns[0], n))
    if len(rows) == 1 or (len(rows) == 2 and _counts([cells[0] for cells in columns])):
        return _along_row(path, columns)
    raise ValueError(
        f"{path} has {len(columns)} columns of numbers, but should hold one vector. Keep one, or "
        "name two of them 'real' and 'imag' in a header."
    )


def _header_and_data(path: Path, rows: list[Row]) -> tuple[list, list[Row]]:
    """Data are the commonest kind of row, by which cells are numbers. Above them are words."""
    kinds = [tuple(is_number(cell) if cell else None for cell in row.cells) for row in rows]
    usual = collections.Counter(kind for kind in reversed(kinds) if any(kind)).most_common(1)
    start = kinds.index(usual[0][0]) if usual else len(rows)
    for k, (row, kind) in enumerate(zip(rows, kinds, strict=True)):
        if not usual or not (
            kind == usual[0][0] or (k < start and _is_heading(row, k + 1 == start))
        ):
            emptied = usual and all(
                has == wanted or has is None
                for has, wanted in itertools.zip_longest(kind, usual[0][0])
            )
            raise gaps.missing(path, row.line, "") if emptied else _not_numbers(path, row)
    return rows[start - 1].cells if start else [], rows[start:]


def _check_labels(path: Path, first: Row, columns: list[list[str]]) -> None:
    """Columns of words are passed over. So none may be the values, with a unit, beside an index."""
    numeric = [k for k, cell in enumerate(first.cells) if is_number(cell)]
    only_index = len(numeric) == 1 and _counts(columns[numeric[0]])
    for cell in first.cells[numeric[0] :]:
        gap = len(columns[0]) == 1 and cell and is_missing(cell)
        if not is_number(cell) and (only_index or gap or re.search(r"\d", cell)):
            raise _not_numbers(path, first)


def _not_numbers(path: Path, row: Row) -> ValueError:
    return ValueError(
        f"{path}, line {row.line}: expected numbers, as many as on the other lines, with '.' for "
        f"decimals and nothing between thousands, but found {row.cells[:4]}."
    )


def _is_heading(row: Row, is_last: bool) -> bool:
    """Not a first entry that is mistyped or missing."""
    first, *others = row.cells
    if is_last and not others and is_missing(first):
        return False
    return not re.fullmatch(r"[-+.]*\d\S*", first) or (not is_last and not is_number(first))


def _numbers(cells: list[str]) -> np.ndarray:
    return np.array(list(map(complex if any("j" in cell for cell in cells) else float, cells)))


def _is_count(values: np.ndarray) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …"""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _counts(cells: list[str]) -> bool:
    """The same for cells that are written as integers."""
    first = int(cells[0] == "1")
    return all(cell == str(k) for k, cell in enumerate(cells, first))


def _are_parts(named: list[tuple]) -> bool:
    pairs = zip(_PARTS, named, strict=False)
    return len(named) == 2 and all(part.search(name or "") for part, (name, _) in pairs)


def _could_be_decimals(columns: list[list[str]]) -> bool:
    return len(columns) == 2 and all(
        re.fullmatch(r"[-+]?\d+,\d+(?:e[-+]?\d+)?", f"{a},{b}")
        for a, b in zip(*columns, strict=True)
    )


def _check_order(path: Path, index: list[str]) -> None:
    if not all(a <= b for a, b in itertools.pairwise(_numbers(index).real)):
        raise ValueError(
            f"{path} has an index that is out of order, so either it or the lines could give the "
            "order of the entries. Sort by the index, or save without it."
        )


def _along_row(path: Path, columns: list[list[str]]) -> np.ndarray:
    *above, last = map(list, zip(*columns, strict=True))
    if above and not (len(above) == 1 and _counts(above[0])):  # pandas numbers the columns.
        raise ValueError(
            f"{path} has {len(above) + 1} rows of numbers, but should hold one vector."
        )
    return _numbers(last)


def _without_default_header(path: Path, cells: list[str], n: int) -> list[str]:
    """pandas heads a column that has no name with 0, and writes a float as 0.0."""
    if len(cells) != n + 1 or cells[0] != "0":
        return cells
    if any(re.fullmatch(r"[-+]?\d+", cell) for cell in cells[1:]):
        raise ValueError(
            f"{path} has {n + 1} numbers for a matrix of {n} rows. If the first, 0, is pandas' "
            "header, name the column or save with `header=False`."
        )
    warnings.warn(f"the first line of {path}, 0, is taken for pandas' header.", stacklevel=1)
    return cells[1:]
