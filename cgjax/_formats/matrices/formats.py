"""Finds a file's format from its content, and checks that what it holds suits a solve."""

import gzip
import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from cgjax._formats.matrices import binary, market, table
from cgjax._formats.matrices.source import Text, opened, plain


def _read(path: Path, length: int | None) -> Any:
    """An array, dense or sparse. A vector has a `length`."""
    with opened(path) as stream:
        if (start := stream.peek(len(binary.NPY))).startswith(binary.NPY):
            return binary.read_npy(path, stream)
        if start.startswith(binary.NPZ):
            return binary.read_npz(path, stream)
        text = Text(path, stream)
        text.expect(length or 0)
        first = next(blocks := iter(text), b"")
        blocks = itertools.chain([first], blocks)
        if length is None or plain(first).lstrip().startswith(market.BANNER):
            return market.read(text, blocks)
        return table.read(path, b"".join(blocks), length)


def _in_double(array: Any) -> Any:
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def read_matrix(path: Path) -> scipy.sparse.csr_array:
    """A square and finite matrix."""
    stored = _read(path, None)
    if stored.ndim != 2 or stored.shape[0] != stored.shape[1] or stored.shape[0] == 0:
        shape = " × ".join(map(str, stored.shape)) if stored.ndim > 1 else "not two-dimensional"
        raise ValueError(f"{path} is {shape}, but a solve needs a square matrix.")
    matrix = scipy.sparse.csr_array(_in_double(stored))
    del stored
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        k = np.argmin(np.isfinite(entries.data))
        raise ValueError(
            f"{path} has an entry that is NaN or infinite: ({entries.row[k] + 1}, "
            f"{entries.col[k] + 1}) is {entries.data[k]}."
        )
    return matrix


def read_vector(path: Path, n: int) -> np.ndarray:
    """A vector for a matrix of n rows."""
    stored = _read(path, n)
    if sum(side != 1 for side in stored.shape) > 1:
        raise ValueError(f"{path} has shape {stored.shape}, but should hold one vector.")
    if (size := int(np.prod(stored.shape))) != n:
        raise ValueError(f"{path} has {size} entries, but the matrix has {n} rows.")
    vector = _in_double(stored.toarray() if scipy.sparse.issparse(stored) else stored).ravel()
    if (bad := np.flatnonzero(~np.isfinite(vector))).size:
        raise ValueError(
            f"{path}, entry {bad[0] + 1}: expected a finite number, but found {vector[bad[0]]}."
        )
    return vector


def _write_csv(file: io.BytesIO, vector: np.ndarray) -> None:
    file.write("".join(f"{str(entry).strip('()')}\n" for entry in vector.tolist()).encode())


_WRITERS: dict[str, Any] = {
    ".csv": _write_csv,
    ".mtx": lambda file, vector: scipy.io.mmwrite(file, vector[:, None]),
    ".npy": np.save,
    ".npz": lambda file, vector: np.savez(file, x=vector),
}


def write_vector(path: Path, vector: np.ndarray) -> None:
    """In the format that the name says, or else as plain text. A further .gz compresses it."""
    name = path.name.lower()
    _WRITERS.get(name.removesuffix(".gz")[-4:], np.savetxt)(buffer := io.BytesIO(), vector)
    content = buffer.getvalue()
    path.write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
