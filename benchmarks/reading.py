"""Time and memory to read a Matrix Market file of 50 MB into CSR, beside SciPy."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from harness import alone, record, timed

from cgjax._formats.matrices import read_matrix

READERS = {
    "cgjax": read_matrix,
    "SciPy": lambda path: scipy.io.mmread(path, spmatrix=False).tocsr(),
    "SciPy, to COO": lambda path: scipy.io.mmread(path, spmatrix=False),
}


def peak():
    """In MB. Unlike `ru_maxrss`, Linux's own record starts afresh in a new process."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def measure(reader, path):
    before = peak()
    matrix, seconds = timed(READERS[reader], path)
    return seconds, peak() - before, abs(matrix).sum()


def files(folder):
    """A five-point stencil with random values."""
    for name, symmetry, side in [("symmetric", "symmetric", 700), ("general", "general", 540)]:
        line = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
        A = scipy.sparse.kronsum(line, line, "csr")
        A.data = np.random.default_rng(0).standard_normal(A.nnz)
        scipy.io.mmwrite(path := folder / "A.mtx", A + A.T, symmetry=symmetry)
        yield name, path
    head, body = path.read_bytes().split(b"\n", 1)
    path.write_bytes(head + b"\n" + body.replace(b" ", b"\t"))
    yield "general, with tabs", path


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, path in files(Path(folder)):
            runs = [[alone(measure, reader, path) for reader in READERS] for _ in range(5)]
            assert np.allclose([run[2] for run in runs[0]], runs[0][0][2])
            seconds, megabytes = (
                [statistics.median(run[k][part] for run in runs) for k in range(len(READERS))]
                for part in (0, 1)
            )
            cells = (f"{s:.2f} s, {m:.0f} MB" for s, m in zip(seconds, megabytes, strict=True))
            rows.append([f"{name}, {path.stat().st_size / 1e6:.0f} MB", *cells])
    record("reading", ["file", *READERS], rows, "scipy")
