import gzip
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from cgjax.__main__ import _parser, main

HEADER = "%%MatrixMarket matrix coordinate real symmetric\n"
TEXT = HEADER + "% café\n2 2 3\n1 1 4.0e0\n2 1 1\n2 2 3\n"


def test_the_built_in_problem(capsys):
    assert main([]) == 0
    out = capsys.readouterr().out
    assert float(re.search(r"true residual: +(\S+)", out)[1]) <= 1e-8
    assert float(re.search(r"relative error (\S+)", out)[1]) < 1e-6


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        gzip.compress(TEXT.encode(), mtime=0),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.upper().encode("cp1252"),
        TEXT.encode("utf-16"),
        TEXT.replace("4.0e0", "+0.4D+01").replace(" ", "\t").replace("\n", " \n\n").encode(),
        b"%%MatrixMarket matrix array integer general\n2 2\n4\n1\n1\n3",
    ],
)
def test_every_way_of_saving_reads_the_same(content, tmp_path):
    (tmp_path / "A.mtx").write_bytes(content)
    assert main([str(tmp_path / "A.mtx"), "--output", str(tmp_path / "x.txt")]) == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "x.txt"), [2 / 11, 3 / 11])


@pytest.mark.parametrize(
    "rhs", ["5\r\n4\r\n", "%%MatrixMarket matrix array real general\n2 1\n5\n4"]
)
def test_right_hand_side_and_output(rhs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "A.mtx").write_text(TEXT, encoding="utf-8")
    (tmp_path / "b").write_text(rhs)
    assert main("A.mtx --rhs b --preconditioner none --output x.mtx".split()) == 0
    np.testing.assert_allclose(scipy.io.mmread("x.mtx", spmatrix=False), [[1], [1]])


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        (None, 2, "cannot read"),
        ("", 2, "empty"),
        ("1,2\n2,5\n", 2, "not a Matrix Market file"),
        (TEXT.replace("symmetric", "general"), 2, "not symmetric"),
        (TEXT.replace("symmetric", "general").replace("2 2 3\n1", "2 3 3\n1"), 2, "square"),
        (TEXT.replace("4.0e0", "4,5"), 2, "line 4"),
        (TEXT.replace("4.0e0", "nan"), 2, "NaN"),
        (TEXT.replace("2 1 1\n", ""), 2, "not a valid"),
        (HEADER + "2 2 4\n1 1 4\n2 1 1\n1 2 1\n2 2 3\n", 2, "both triangles"),
        (TEXT.replace("4.0e0", "-4"), 2, "row 0"),
        (TEXT.replace("2 1 1", "2 1 9"), 1, "not positive definite"),
    ],
)
def test_a_bad_file_gets_one_clear_line(content, code, words, tmp_path, capsys):
    if content is not None:
        (tmp_path / "A.mtx").write_text(content, encoding="utf-8")
    assert main([str(tmp_path / "A.mtx"), "--method", "cg"]) == code
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


@pytest.mark.parametrize(
    ("A", "method"),
    [
        ([[4, 1], [1, 3]], "cg"),
        ([[4, 9], [9, 3]], "minres"),
        ([[-4, 1], [1, 3]], "minres"),
        ([[2, 0, 1], [0, 3, 1], [1, 1, 0]], "minres"),
        ([[4, 1], [-2, 0]], "bicgstab"),
        ([[4, 1j], [1j, 3]], "bicgstab"),
    ],
)
def test_the_method_follows_from_the_matrix_and_is_printed(A, method, tmp_path, capsys):
    np.save(tmp_path / "A.npy", A)
    assert main([str(tmp_path / "A.npy"), "--output", str(tmp_path / "x.npy")]) == 0
    assert re.search(r"method: +(\w+)", capsys.readouterr().out)[1] == method
    np.testing.assert_allclose(A @ np.load(tmp_path / "x.npy"), 1, atol=1e-7)


@pytest.mark.parametrize("options", ["--max-steps 0", "--method cg", "--null-space random"])
def test_advice_names_options_and_no_python(options, tmp_path, capsys):
    np.save(tmp_path / "A.npy", [[4, 9], [9, 3]])
    assert main([str(tmp_path / "A.npy"), *options.split()]) == 1
    named = re.findall(r"`([^` ]+)[^`]*`", capsys.readouterr().err)
    assert named and set(named) <= set(re.findall(r"--[\w-]+", _parser().format_help()))


@pytest.mark.parametrize(
    "name", ["block_jacobi", "chebyshev", "fsai", "amg", "nystrom", "pivoted_cholesky"]
)
def test_every_preconditioner(name, tmp_path):
    (tmp_path / "A.mtx").write_text(TEXT, encoding="utf-8")
    assert (
        main([str(tmp_path / "A.mtx"), "--preconditioner", name, "--output", str(tmp_path / "x")])
        == 0
    )
    np.testing.assert_allclose(np.loadtxt(tmp_path / "x"), [2 / 11, 3 / 11])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("array real symmetric\n2 2\n4\n1\n", "calls for 3 entries"),
        ("array real general\n0 0\n", "at least one row"),
        ("array real symmetric\n2 3\n4\n1\n3\n", "square"),
        ("array real general\n2\n4\n", "line 2"),
    ],
)
def test_an_array_file_whose_size_is_wrong(text, words, tmp_path, capsys):
    (path := tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix {text}")
    assert main([str(path)]) == 2 and words in capsys.readouterr().err


def test_output_is_compressed_if_its_name_says_so(tmp_path):
    (path := tmp_path / "A.mtx").write_text(
        "%%MatrixMarket matrix array real symmetric\n2 2\n4\n1\n3"
    )
    for name, read in {"x.mtx.gz": scipy.io.mmread, "x.txt.gz": np.loadtxt}.items():
        assert main([str(path), "--output", str(tmp_path / name)]) == 0
        with gzip.open(tmp_path / name) as file:
            np.testing.assert_allclose(np.ravel(read(file)), [2 / 11, 3 / 11])


def test_scipy_and_pandas_in_and_numpy_out(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.sparse.save_npz("A.npz", scipy.sparse.csr_array([[4, 1], [1, 3]]))
    pd.Series([5 + 4j, 4 + 1j]).to_csv("b.csv", index=False)
    assert main("A.npz --rhs b.csv --output x.npy".split()) == 0
    np.testing.assert_allclose(np.load("x.npy"), [1 + 1j, 1])
    assert "taken for pandas' header" in capsys.readouterr().err


def test_the_default_tolerance_accepts_the_rounding_floor(data, capsys):
    path = str(data / "matrices" / "nos7.mtx.gz")
    assert [main([path]), main([path, "--rtol", "1e-9"])] == [0, 1]
    assert float(re.search(r"true residual: +(\S+)", capsys.readouterr().out)[1]) < 1e-7
