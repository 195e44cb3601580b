"""Reads the command line's input files, however they were saved, and writes its output."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

_INTEGER = r"[-+]?\d+"
_REAL = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_FIELDS = {"pattern": [], "integer": [_INTEGER], "complex": [_REAL, _REAL]}


def read_matrix(path: Path) -> scipy.sparse.csr_array:
    """A square, finite, Hermitian matrix from a Matrix Market file."""
    matrix = scipy.sparse.csr_array(_parse(path, _lines(path)))
    if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        rows, columns = matrix.shape
        raise ValueError(f"{path} is {rows} × {columns}, but CG needs a square matrix.")
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{path} has an entry that is NaN or infinite.")
    # Against the diagonal, so that large entries elsewhere cannot hide a fault.
    skew = abs(matrix - matrix.conj().T).tocoo()
    root = np.sqrt(abs(matrix.diagonal()))
    faults = np.flatnonzero(skew.data > 1e-10 * root[skew.row] * root[skew.col])
    if faults.size:
        i, j = skew.row[faults[0]], skew.col[faults[0]]
        raise ValueError(
            f"{path} is not symmetric (Hermitian), which CG needs: entry ({i + 1}, {j + 1}) is "
            f"{matrix[i, j]:.12g} but ({j + 1}, {i + 1}) is {matrix[j, i]:.12g}."
        )
    return matrix


def read_vector(path: Path) -> np.ndarray:
    """A vector from a Matrix Market file, or from plain text with one number a line."""
    lines = _lines(path)
    if lines[0][1].startswith("%%matrixmarket"):
        values = scipy.sparse.coo_array(_parse(path, lines)).toarray()
        if 1 not in values.shape:
            raise ValueError(f"{path} has shape {values.shape}, but should hold one vector.")
        return values.ravel()
    lines = [(number, line) for number, line in lines if line[0] not in "#%"]
    _check_lines(path, lines, [_REAL])
    return np.array([float(line) for _, line in lines])


def write_vector(path: Path, vector: np.ndarray) -> None:
    """As Matrix Market or plain text, and gzipped or not, as the name says."""
    name = path.name.lower()
    write = scipy.io.mmwrite if name.removesuffix(".gz").endswith(".mtx") else np.savetxt
    write(buffer := io.BytesIO(), vector[:, None])
    path.write_bytes(
        gzip.compress(buffer.getvalue()) if name.endswith(".gz") else buffer.getvalue()
    )


def _lines(path: Path) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers: lower-case and single-spaced."""
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read {path}: {reason}.") from error
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments can hold anything but ASCII, so a wrong guess at the code page is harmless.
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace").lower()
    text = re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", text)  # Fortran's exponent
    numbered = enumerate(io.StringIO(text.rstrip("\x1a"), newline=None), start=1)
    lines = [(number, " ".join(line.split())) for number, line in numbered if line.strip()]
    if not lines:
        raise ValueError(f"{path} is empty.")
    return lines


def _check_lines(path: Path, lines: list[tuple[int, str]], fields: list[str]) -> None:
    pattern = re.compile(" ".join(fields), re.ASCII)
    for number, line in lines:
        if not pattern.fullmatch(line):
            raise ValueError(
                f"{path}, line {number}: expected {len(fields)} number(s) of the declared type, "
                f"with spaces between and '.' for decimals, but found {line[:60]!r}."
            )


def _check_size(path: Path, body: list[tuple[int, str]], layout: str, symmetry: str) -> None:
    """SciPy would fill up a symmetric array that is cut short, and crash on an empty one."""
    _check_lines(path, body[:1], [r"\+?\d+"] * (3 if layout == "coordinate" else 2))
    rows, columns, *stated = map(int, body[0][1].split())
    if min(rows, columns) == 0 or (symmetry != "general" and rows != columns):
        need = "at least one row and one column" if min(rows, columns) == 0 else "to be square"
        raise ValueError(f"{path} is {rows} × {columns}, but needs {need}.")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    wanted = stated[0] if stated else rows * columns if symmetry == "general" else triangle
    if len(body) - 1 != wanted:
        raise ValueError(
            f"{path} is not a valid Matrix Market file: its header calls for {wanted} entries, but "
            f"it has {len(body) - 1}. It may have been cut short."
        )


def _parse(path: Path, lines: list[tuple[int, str]]) -> scipy.sparse.coo_array:
    header = lines[0][1].split()
    body = [(number, line) for number, line in lines[1:] if not line.startswith("%")]
    if len(header) != 5 or header[0] != "%%matrixmarket" or not body:
        raise ValueError(
            f"{path} is not a Matrix Market file: it should start with a line such as "
            "'%%MatrixMarket matrix coordinate real symmetric', then the sizes."
        )
    _, _, layout, field, symmetry = header
    _check_size(path, body, layout, symmetry)
    # SciPy would read "1,5" as 1 and pass over a surplus column without a word.
    indices = [_INTEGER] * 2 if layout == "coordinate" else []
    _check_lines(path, body[1:], indices + _FIELDS.get(field, [_REAL]))
    rows = ["%%MatrixMarket " + " ".join(header[1:]), *(line for _, line in body), ""]
    text = re.sub(r"(?<!e)\+", "", "\n".join(rows))
    try:
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False))
    except (ValueError, OverflowError) as error:
        reason = re.sub(r"^Line \d+: ", "", str(error))  # Its count is of the cleaned text.
        raise ValueError(f"{path} is not a valid Matrix Market file: {reason}") from error
    if indices and symmetry != "general":
        stored = {(int(i), int(j)) for i, j, *_ in (line.split() for _, line in body[1:])}
        if any(i < j and (j, i) in stored for i, j in stored):
            raise ValueError(
                f"{path} is marked '{symmetry}' but stores both triangles, which would double "
                "them. Mark it 'general'."
            )
    return matrix.astype(np.result_type(matrix.dtype, float))
