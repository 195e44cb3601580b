"""Matrix Market files.

SciPy parses them, but it reads "1,5" as 1, passes over a surplus column, and fills up an array that
is cut short. So it only gets lines that are known to be good.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from cgjax._formats.matrices import limits, scan
from cgjax._formats.matrices.source import INTEGER, REAL, Text, plain

BANNER = "%%matrixmarket"
_FIELDS = {"pattern": [], "integer": [INTEGER], "complex": [REAL, REAL]}
_PROVEN = 16  # SciPy allocates for the header's count, so first find one in so many entries.


class Header(NamedTuple):
    layout: str
    field: str
    symmetry: str
    sizes: tuple[int, ...]

    @property
    def indices(self) -> int:
        return 2 if self.layout == "coordinate" else 0

    @property
    def columns(self) -> list[str]:
        return [INTEGER] * self.indices + _FIELDS.get(self.field, [REAL])

    @property
    def entries(self) -> int:
        rows, columns, *stated = self.sizes
        triangle = rows * (rows + (-1 if self.symmetry == "skew-symmetric" else 1)) // 2
        return stated[0] if stated else rows * columns if self.symmetry == "general" else triangle

    def count_if_clean(self, block: bytes) -> int | None:
        values = len(self.columns) - self.indices
        return scan.count_if_clean(block, self.indices, values, self.field == "integer")


class _Feed:
    """Blocks as a stream, so that SciPy's threads parse some while we check the next."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks = blocks
        self.error: BaseException | None = None

    def read(self, size: int) -> bytes:
        """A whole block. SciPy asks for 1 kB at a time, which is slow, but takes any length."""
        try:
            return next(filter(None, self.blocks), b"")
        except BaseException as error:  # It could not pass through SciPy's C++ unchanged.
            self.error = error
            return b""

    def finish(self) -> None:
        """Raise any fault in the text, whether or not SciPy read so far."""
        if self.error is not None:
            raise self.error
        for _ in self.blocks:
            pass


def read(text: Text, blocks: Iterator[bytes]) -> scipy.sparse.coo_array:
    path = text.path
    header, number, rest = _header(path, blocks)
    text.expect(header.entries)
    good = _good_lines(path, itertools.chain([rest], blocks), number, header)
    sizes = " ".join(map(str, header.sizes))
    first = [f"%%MatrixMarket matrix {' '.join(header[:3])}\n{sizes}\n".encode()]
    for count, block in good:
        first.append(block)
        if count * _PROVEN >= header.entries:
            break
    feed = _Feed(itertools.chain(first, (block for _, block in good)))
    try:
        matrix = scipy.sparse.coo_array(scipy.io.mmread(feed, spmatrix=False))
    except (ValueError, OverflowError) as error:
        feed.finish()
        reason = re.sub(r"^Line \d+: ", "", str(error))  # Its count is of the good lines.
        raise ValueError(f"{path} is not a valid Matrix Market file: {reason}") from error
    feed.finish()
    if header.indices and header.symmetry != "general":
        _check_one_triangle(path, matrix, header)
    return matrix


def _good_lines(
    path: Path, blocks: Iterator[bytes], number: int, header: Header
) -> Iterator[tuple[int, bytes]]:
    """Each block as SciPy should see it, with the count of entries so far."""
    count = 0
    for block in blocks:
        if (lines := header.count_if_clean(block)) is None:
            lines, block = block.count(b"\n"), _tidied(path, block, number, header)
            count += block.count(b"\n")
        else:
            count += lines
        number += lines
        if count > header.entries:
            break
        yield count, block
    if count != header.entries:
        found = f"{count}. It may have been cut short" if count < header.entries else "more"
        raise ValueError(
            f"{path} is not a valid Matrix Market file: its header calls for {header.entries} "
            f"entries, but it has {found}."
        )


def _header(path: Path, blocks: Iterator[bytes]) -> tuple[Header, int, bytes]:
    """That, the number of the line after it, and the rest of its block."""
    banner: list[str] = []
    number = 1
    for block in blocks:
        for found in re.finditer(rb"[^\n]+", block):
            words = plain(found[0]).split()
            if not words or (banner and words[0].startswith("%")):
                continue
            if banner:
                number += block.count(b"\n", 0, found.start())
                return _sized(path, banner, words, number), number + 1, block[found.end() + 1 :]
            if len(banner := words) != 5 or words[:2] != [BANNER, "matrix"]:
                raise _no_header(path)
        number += block.count(b"\n")
    raise _no_header(path) if banner else ValueError(f"{path} is empty.")


def _no_header(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a Matrix Market file, nor SciPy's .npz or NumPy's .npy. The first starts "
        "with a line such as '%%MatrixMarket matrix coordinate real symmetric', then the sizes."
    )


def _sized(path: Path, banner: list[str], words: list[str], number: int) -> Header:
    _, _, layout, field, symmetry = banner
    _check_line(path, number, " ".join(words), [r"\+?\d{1,99}"] * (2 + (layout == "coordinate")))
    header = Header(layout, field, symmetry, tuple(map(int, words)))
    rows, columns = header.sizes[:2]
    limits.check_shape(path, (rows, columns))
    limits.check_entries(path, header.entries)
    if min(rows, columns) == 0 or (symmetry != "general" and rows != columns):
        need = "at least one row and one column" if min(rows, columns) == 0 else "to be square"
        raise ValueError(f"{path} is {rows} × {columns}, but needs {need}.")
    return header


def _tidied(path: Path, block: bytes, first: int, header: Header) -> bytes:
    lines = [" ".join(line.split()) for line in plain(block).split("\n")]
    text = "".join(f"{line}\n" for line in lines if line and line[0] != "%")
    if header.count_if_clean(tidy := text.encode()) is not None:
        return tidy
    for number, line in enumerate(lines, first):
        if line and line[0] != "%":
            _check_line(path, number, line, header.columns)
    return re.sub(r"(?<!e)\+", "", text).encode()


def _check_line(path: Path, number: int, line: str, columns: list[str]) -> None:
    if not re.fullmatch(" ".join(columns), line, re.ASCII):
        raise ValueError(
            f"{path}, line {number}: expected {len(columns)} number(s) of the declared type, "
            f"with spaces between and '.' for decimals, but found {line[:60]!r}."
        )


def _check_one_triangle(path: Path, matrix: scipy.sparse.coo_array, header: Header) -> None:
    """SciPy lists the stored entries first, and then their mirror images."""
    i, j = (index[: header.entries] for index in matrix.coords)
    if not ((above := i < j).any() and (below := i > j).any()):
        return
    n = np.int64(matrix.shape[0])
    if np.isin(i[above] * n + j[above], j[below] * n + i[below]).any():
        raise ValueError(
            f"{path} is marked '{header.symmetry}' but stores both triangles, which would double "
            "them. Mark it 'general'."
        )
