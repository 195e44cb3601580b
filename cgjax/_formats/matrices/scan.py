"""Checks that lines are just numbers, in less time than SciPy takes to parse them.

A set of places in the text is an array of bits. Each line has one cursor, and all move at once.
A cursor that meets a wrong character is lost.
"""

import functools

import numpy as np
from jaxtyping import Bool, UInt64

Places = UInt64[np.ndarray, " words"]


def _places(flags: Bool[np.ndarray, " bytes"]) -> Places:
    words = np.zeros(len(flags) // 64 + 1, "<u8")
    words.view(np.uint8)[: -(-len(flags) // 8)] = np.packbits(flags, bitorder="little")
    return words


def _one(at: Places, kind: Places) -> Places:
    """Past one character of this kind."""
    at = at & kind
    moved = at << 1
    moved[1:] |= at[:-1] >> 63
    return moved


def _maybe(at: Places, kind: Places) -> Places:
    return _one(at, kind) | (at & ~kind)


def _any(at: Places, kind: Places) -> Places:
    """Past a run of them, as a carry ripples through ones. One of over 64 may lose its cursor."""
    total = at + kind
    total[1:] += total[:-1] < kind[:-1]
    return total & ~kind


def _some(at: Places, kind: Places) -> Places:
    return _any(at & kind, kind)


def count_if_clean(block: bytes, indices: int, values: int, integers: bool) -> int | None:
    """The number of lines, if each has so many indices and then values, with blanks between."""
    code = np.frombuffer(block, np.uint8)
    digit = _places(code - ord("0") < 10)

    def kind(marks: bytes) -> Places:
        # To find that a character is absent takes far less than to mark its places.
        found = (_places(code == mark) for mark in marks if mark in block)
        return functools.reduce(np.bitwise_or, found, np.zeros_like(digit))

    end, space, minus, plus, point, exponent = map(kind, (b"\n", b" \t", b"-", b"+", b".", b"eE"))

    def real(at: Places) -> Places:
        at = _any(_maybe(_some(at, digit), point), digit) | _some(_one(at, point), digit)
        return (at & ~exponent) | _some(_maybe(_one(at, exponent), minus | plus), digit)

    at = _one(end, end)
    at[0] |= 1
    for column in range(indices + values):
        at = _some(at, space) if column else _any(at, space)
        at = at if column < indices else _maybe(at, minus)
        at = _some(at, digit) if column < indices or integers else real(at)
    return int(np.bitwise_count(end).sum()) if np.array_equal(_any(at, space), end) else None
