"""A file as bytes or as lines, whatever its compression, encoding and line ends."""

import codecs
import contextlib
import gzip
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cgjax._formats.matrices import limits

BLOCK = 2**19  # bytes. The checks pass over a block many times, so it should stay in the cache.
_WIDE = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

INTEGER = r"[-+]?\d+"
UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
REAL = rf"[-+]?{UNSIGNED}"


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The content, as a stream that can `peek`. A pipe will do."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read {path}: {reason}.") from error


def decoded(block: bytes) -> str:
    try:
        return block.decode()
    except UnicodeDecodeError:  # Numbers are the same in every code page.
        return block.decode("cp1252", errors="replace")


def plain(block: bytes) -> str:
    """Lower-case text, with ASCII for the signs and spaces of word processors and Fortran's D."""
    text = decoded(block).lower().replace("\x1a", "")
    if not text.isascii():
        text = re.sub(r"[^\S\n\t]", " ", text).replace("\u2212", "-").replace("\ufeff", "")
    return re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", text) if "d" in text else text


class Text:
    """Blocks of whole lines that each end in a line feed, up to a limit on their size."""

    def __init__(self, path: Path, stream: Any) -> None:
        self.path, self._stream = path, stream
        self.expect(0)

    def expect(self, entries: int) -> None:
        self._limit = limits.SPARE_BYTES + limits.BYTES_AN_ENTRY * entries

    def _pieces(self) -> Iterator[bytes]:
        """In an encoding that agrees with ASCII."""
        start, size = self._stream.peek(4)[:4], 0
        wide = next((name for mark, name in _WIDE.items() if start.startswith(mark)), None)
        if wide is None and b"\0" in start[:2]:  # UTF-16 without its mark
            wide = "utf-16-le" if start[0] else "utf-16-be"
        decoder = wide and codecs.getincrementaldecoder(wide)(errors="replace")
        while piece := self._stream.read(BLOCK):
            if (size := size + len(piece)) > self._limit:
                raise ValueError(
                    f"{self.path} is too long for the entries that it should hold: its text has "
                    f"passed the limit of {self._limit:,} bytes."
                )
            yield decoder.decode(piece).encode() if decoder else piece

    def __iter__(self) -> Iterator[bytes]:
        pending: list[bytes] = []
        after_return = False
        for piece in self._pieces():
            piece = piece.removeprefix(b"\n") if after_return else piece
            after_return = piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if end := piece.rfind(b"\n") + 1:
                yield b"".join([*pending, memoryview(piece)[:end]])
                pending.clear()
            pending.append(piece[end:])
        if rest := b"".join(pending):
            yield rest + b"\n"
