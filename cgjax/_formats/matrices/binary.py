"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is unpickled."""

import io
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from cgjax._formats.matrices import limits

NPY, NPZ = npy.MAGIC_PREFIX, b"PK\x03\x04"
_BLOCK = 2**24  # bytes. Memory grows with what a file holds, and not with what it claims.


def _header(path: Path, stream: Any, kinds: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        first_version = npy.read_magic(stream) == (1, 0)
        read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, by_columns, dtype = read(stream)
    except ValueError as error:
        raise ValueError(f"{path} is not a valid NumPy file: {error}") from error
    if dtype.kind not in kinds or dtype.itemsize > np.dtype(np.clongdouble).itemsize:
        cure = " Save a sparse matrix with `scipy.sparse.save_npz`." if dtype.hasobject else ""
        raise ValueError(f"{path} holds an array of {dtype}, not of numbers.{cure}")
    limits.check_entries(path, math.prod(shape))
    return shape, by_columns, dtype


def read_npy(path: Path, stream: Any) -> np.ndarray:
    shape, by_columns, dtype = _header(path, stream, "biufc")
    limits.check_shape(path, shape)
    data = bytearray()
    while missing := math.prod(shape) * dtype.itemsize - len(data):
        if not (block := stream.read(min(missing, _BLOCK))):
            raise ValueError(f"{path} is too short for its shape, {shape}. It may have been cut.")
        data += block
    return np.frombuffer(data, dtype).reshape(shape, order="F" if by_columns else "C")


def read_npz(path: Path, stream: Any) -> Any:
    """A sparse matrix, or the only array."""
    if not (isinstance(stream, io.BufferedReader) and stream.seekable()):
        raise ValueError(f"{path} is a .npz inside a pipe or a .gz. Pass the .npz itself.")
    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        if not all(name.endswith(".npy") for name in names):
            raise ValueError(f"{path} is a zip file, but no .npz. Save a spreadsheet as CSV.")
        if len(names) == 1:
            return read_npy(path, archive.open(names[0]))
        if not {"format.npy", "shape.npy"} <= set(names):
            raise ValueError(
                f"{path} holds several arrays ({', '.join(name[:-4] for name in names[:9])}). Save "
                "one alone, or a sparse matrix with `scipy.sparse.save_npz`."
            )
        shapes = {name: _header(path, archive.open(name), "biufcSU")[0] for name in names}
        if shapes["shape.npy"] in ((1,), (2,)):
            limits.check_shape(path, tuple(read_npy(path, archive.open("shape.npy")).tolist()))
    stream.seek(0)
    try:
        matrix = scipy.sparse.load_npz(stream)
        if hasattr(matrix, "check_format"):  # An index out of range would crash SciPy's products.
            matrix.check_format()
    except (ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"{path} is not a valid sparse matrix: {error}") from error
    return matrix
