import gzip
import io
import re
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib import format as npy
from problems import laplacian, normal

from cgjax._formats.matrices import (
    market,
    read_matrix,
    read_vector,
    scan,
    source,
    table,
    write_vector,
)

b = np.array([1.5, -2.25, 3e-7])
z = b + 1j * b[::-1]
S = scipy.sparse.csr_array(laplacian(3))
COORDINATE = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "input"

    def save(content, *args, **options):
        if callable(content):
            content(buffer := io.BytesIO(), *args, **options)
            content = buffer.getvalue()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
def test_a_sparse_npz(form, saved):
    for dtype in (np.float32, int, complex):
        A = read_matrix(saved(scipy.sparse.save_npz, S.astype(dtype).asformat(form)))
        assert (A != S).nnz == 0 and A.dtype in (float, complex)


def test_dense_arrays(saved):
    H = S.toarray() + 1j * (np.eye(9, k=1) - np.eye(9, k=-1))
    for A in (H, np.asfortranarray(H), H.real.astype(">f4"), H.real.astype(np.float16)):
        for write in (np.save, np.savez_compressed):
            np.testing.assert_array_equal(read_matrix(saved(write, A)).toarray(), A)
    for v in (b, z[:, None], b[None], np.arange(3)):
        np.testing.assert_array_equal(read_vector(saved(np.save, v), 3), v.ravel())
    np.testing.assert_array_equal(
        read_vector(saved(scipy.sparse.save_npz, S[[4]]), 9), S.toarray()[4]
    )


@pytest.mark.parametrize(
    "name", ["x.npy", "x.npz", "x.CSV", "x.mtx", "x.txt", "x.npy.gz", "x.csv.gz"]
)
@pytest.mark.parametrize("vector", [normal(3), z / 7], ids=["real", "complex"])
def test_output_reads_back_exactly(name, vector, tmp_path):
    write_vector(path := tmp_path / name, vector)
    np.testing.assert_array_equal(read_vector(path, 3), vector)
    theirs = {"x.npy": np.load, "x.CSV": lambda p: np.loadtxt(p, vector.dtype, delimiter=",")}
    if name in theirs:
        np.testing.assert_array_equal(theirs[name](path), vector)


FRAMES = [
    pd.DataFrame({"load": b}),
    pd.DataFrame({"load": z}),
    pd.DataFrame({"load": b}, index=["a", "b b", "c"]),
    pd.DataFrame({"load": b}, index=pd.date_range("2024-01-01", periods=3)),
    pd.DataFrame({"load": b}, index=pd.RangeIndex(1, 4, name="node")),
    pd.DataFrame([b], columns=["x", "y", "z"]),
    pd.DataFrame([b]),
    pd.DataFrame([z]),
    pd.DataFrame(b),
]


@pytest.mark.filterwarnings("ignore:the first line")
@settings(max_examples=300)
@given(
    frame=st.sampled_from(FRAMES),
    index=st.booleans(),
    header=st.booleans(),
    sep=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([0, 1]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Loads, café 2024\n\n", "# from a run\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"]),
)
def test_every_way_that_pandas_saves(
    frame, index, header, sep, quoting, end, title, encoding, saved
):
    text = title + frame.to_csv(index=index, header=header, sep=sep, quoting=quoting)
    path = saved(text.replace("\n", end).encode(encoding))
    if len(frame) == 1 and index and not header:  # Nothing marks the first number as an index.
        with pytest.raises(ValueError, match="If the first is an index"):
            read_vector(path, 3)
        return
    np.testing.assert_array_equal(read_vector(path, 3), frame.to_numpy().ravel())


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("  1.5   -2.25\t3e-7  ", b),
        ("1.5, -2.25, 3e-7,\n", b),
        ("sep=;\nnode;load\n1;1,5\n2;-2,25\n3;3E-07\n;\n", b),
        ('"1,5"\n"-2,25"\n"0,0000003"\n', b),
        ("+1.5\n\u22122.25\u00a0\n0.3D-06\n\x1a", b),
        ('"x"\n"1" 1.5\n"2" -2.25\n"3" 3e-7\n', b),
        (",load\n3,1.5\n7,-2.25\n9,3e-7\n", b),
        (",load\n0,5\n1,4\n2,3\n", [5, 4, 3]),
        ('2024-03-01\n""\nload,node\nkN,-\n1.5,1\n-2.25,2\n3e-7,3\n', b),
        ("0\n1\n2\n", [0, 1, 2]),
        ("Re(b),Im(b)\n1.5,3e-7\n-2.25,-2.25\n3e-7,1.5\n", z),
        ("real,imag\n0,1\n1,1\n2,1\n", [1j, 1 + 1j, 2 + 1j]),
        ("1.5 + 3e-7i\n-2.25 - 2.25i\n3e-7 + 1.5im\n", z),
        ("(1.5,3e-7)\n(-2.25, -2.25)\n(3e-7,1.5)\n", z),
        ("2j\n1\n-1e3j\n", [2j, 1, -1e3j]),
    ],
)
def test_tables_from_other_programs(text, wanted, saved):
    np.testing.assert_array_equal(read_vector(saved(text), 3), wanted)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,5\n1,25\n2,75\n", "line 1: '0,5' could be two columns, or one with a decimal comma"),
        ("load\n7,5\n-1,25\n2,75\n", "line 2: .* decimal comma"),
        ("a;1,500\nb;2,250\nc;3\n", "decimals or thousands"),
        ('"1,500.5"\n2\n3\n4\n', "line 1: .* nothing between thousands"),
        ("1.5,2.5\n3.5,4.5\n5.5,6.5\n", "2 columns .* 'real' and 'imag'"),
        (",b\n2,1.5\n0,2.5\n1,3.5\n", "index that is out of order"),
        ("0\n5\n4\n3\n", "pandas' header"),
        ('0\n1.5\n""\n2.5\n', "line 3"),
        (",b\n0,1.5\n1,\n2,3.5\n", "line 3"),
        (",b\n0,\n1,\n2,\n", "no values"),
        ("1\n2\n3\ntotal 6\n", "line 4"),
        ("0;1 000,5\n1;2 000,5\n2;3 000,5\n", "line 1: .* thousands"),
        ("7,1.5 kN\n8,2.5 kN\n9,3.5 kN\n", "line 1"),
        ("node,load\n1,\n2,\n3,\n", "no values"),
        ("node,load\n1,N/A\n2,1.5\n3,2.5\n", "line 2"),
        ("load\nN/A\n1.5\n2.5\n", "line 2"),
        ("1.2.3\n1\n2\n3\n", "line 1"),
        ("load\n1\n2\n", "has 2 entries, but the matrix has 3 rows"),
        ("1,2,3,4,5\n", "has 5 entries"),
        ("1,2,4\n4,5,6\n", "2 rows of numbers"),
        ("only words\n", "line 1"),
        ("# nothing\n", "empty"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(text, words, saved):
    with pytest.raises(ValueError, match=words):
        read_vector(saved(text), 3)


LAYOUTS = {
    "a column": ("{}\n{}\n{}\n{}\n", 1, 1),
    "a header": ("load\r\n{}\r\n{}\r\n{}\r\n{}\r\n", 2, 1),
    "an index": (",load\n0,{}\n1,{}\n2,{}\n3,{}\n", 2, 1),
    "labels": ("a;{}\nb;{}\nc;{}\nd;{}\n", 1, 1),
    "a row": ("{},{},{},{}\n", 1, 0),
}


@pytest.mark.parametrize("cell", ["", "NA", "#DIV/0!", "#N/A", "NaN", "-Inf", "<NA>", "NULL"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_cell_with_no_number_is_named_with_its_line(cell, layout, saved):
    form, first, stride = LAYOUTS[layout]
    for k in range(4):
        path = saved(form.format(*(cell if j == k else j + 0.5 for j in range(4))))
        with pytest.raises(ValueError) as caught:
            read_vector(path, 4)
        found = repr(cell) if cell else "an empty cell"
        assert str(caught.value).startswith(f"{path}, line {first + k * stride}:")
        assert found in str(caught.value)


@pytest.mark.parametrize("text", ["1,NA,2,3\n", "#REF!\n1\n2\n3\n", "1\n#DIV/0!\n2\n3\n"])
def test_a_missing_cell_is_no_comment_even_if_the_rest_would_do(text, saved):
    with pytest.raises(ValueError, match="expected a finite number"):
        read_vector(saved(text), 3)


def test_a_nan_in_any_other_format_is_named_with_its_entry(saved):
    for write in (np.save, scipy.io.mmwrite):
        with pytest.raises(ValueError, match="entry 2: expected a finite number, but found nan"):
            read_vector(saved(write, np.array([[1], [np.nan], [2]])), 3)


@pytest.mark.parametrize("n", [3, 100])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("sep", ",; \t")
def test_an_index_of_floats_is_an_index(n, header, sep, saved):
    series = pd.Series(normal(n), pd.Index(np.arange(n, dtype=float), name="node"), name="load")
    assert read_vector(saved(series.to_csv(header=header, sep=sep)), n).tolist() == list(series)
    both = np.column_stack([series.index + 1, series])
    assert read_vector(saved(np.savetxt, both, delimiter=sep), n).tolist() == list(series)


def test_a_long_table_is_read_in_bulk_and_gives_what_each_line_does(saved, monkeypatch):
    series, parsed, split = pd.Series(normal(200), name="load"), [], table.split
    monkeypatch.setattr(table, "split", lambda *a: parsed.append(a[1].count("\n")) or split(*a))
    assert read_vector(saved(text := series.to_csv()), 200).tolist() == list(series)
    assert sum(parsed) < 50
    for old, new, words in [("\n150,", "\n7,", "out of order"), (f"{series[150]}", "nan", "152")]:
        with pytest.raises(ValueError, match=words):
            read_vector(saved(text.replace(old, new)), 200)
    parts = pd.DataFrame({"real": np.arange(200), "imag": series}).to_csv(index=False)
    assert read_vector(saved(parts), 200).tolist() == list(np.arange(200) + 1j * series)


def test_taking_a_zero_for_a_header_is_announced(saved):
    with pytest.warns(UserWarning, match="pandas' header"):
        assert read_vector(saved(pd.Series(b).to_csv(index=False)), 3).tolist() == b.tolist()


@pytest.mark.parametrize("field", ["real", "integer"])
@settings(max_examples=400)
@given(
    good=st.sampled_from(["1 1 25", "1 1 -2.5", "1 1 2.5e-1", "1 1 .5E+01"]),
    place=st.integers(0, 10),
    cut=st.integers(0, 2),
    new=st.text("1 .e-+,dx", max_size=2),
)
def test_a_mistyped_line_is_read_as_python_reads_it_or_refused(field, good, place, cut, new, saved):
    line = good[:place] + new + good[place + cut :]
    path = saved(f"{COORDINATE.replace('real', field)}1 1 1\n{line}\n")
    try:
        i, j, value = line.split()
        number = float(value.replace("d", "e")) if field == "real" else int(value)
        wanted = number if int(i) == int(j) == 1 and np.isfinite(number) else None
    except ValueError:
        wanted = None
    if wanted is None:
        with pytest.raises(ValueError, match="input"):
            read_matrix(path)
    else:
        assert read_matrix(path)[0, 0] == wanted


def test_only_the_blocks_that_need_it_are_tidied(saved, monkeypatch):
    tidied, tidy = [], market._tidied
    monkeypatch.setattr(market, "_tidied", lambda *a: tidied.append(a) or tidy(*a))
    monkeypatch.setattr(source, "BLOCK", 37)
    A = S / 7
    lines = saved(scipy.io.mmwrite, A, symmetry="general").read_text().splitlines()
    lines[10:15] = ("\t" + line.replace(" ", "\t") + "\t" for line in lines[10:15])
    assert (read_matrix(saved("\r\n".join(lines))) != A).nnz == 0 and not tidied
    lines[20] = f"\t{lines[20]} \r\n% a remark"
    assert (read_matrix(saved("\r\n".join(lines))) != A).nnz == 0 and 0 < len(tidied) <= 2
    lines[30] += " 1"
    with pytest.raises(ValueError, match="line 32:"):
        read_matrix(saved("\r\n".join(lines)))


def test_entries_on_both_sides_of_the_diagonal(saved):
    text = COORDINATE.replace("general", "symmetric") + "3 3 3\n1 2 5\n3 1 7\n2 2 1\n"
    assert read_matrix(saved(text)).toarray().tolist() == [[0, 5, 7], [5, 1, 0], [7, 0, 0]]


def claiming(shape):
    npy.write_array_header_1_0(
        file := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


def npz(file, **changes):
    scipy.sparse.save_npz(whole := io.BytesIO(), S)
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            content = changes.get(name[:-4], old.read(name))
            if not isinstance(content, bytes):
                np.save(buffer := io.BytesIO(), content)
                content = buffer.getvalue()
            new.writestr(name, content)


def inflating(start, filler):
    """A gigabyte in a megabyte."""
    return gzip.compress(start.encode()) + 256 * gzip.compress(filler * (2**22 // len(filler)))


OVERSIZED = {
    "rows": (lambda f: f.write(f"{COORDINATE}3000000000 3000000000 1\n1 1 1\n".encode()), "limit"),
    "entries": (lambda f: f.write(gzip.compress(f"{COORDINATE}9 9 {10**12}\n".encode())), "limit"),
    "a false count": (lambda f: f.write(f"{COORDINATE}9 9 {10**9}\n1 1 1\n".encode()), "cut short"),
    "comments": (lambda f: f.write(inflating(COORDINATE + "%", b"x")), "limit"),
    "blanks": (lambda f: f.write(inflating(COORDINATE + "1 1 1\n", b" " * 999 + b"\n")), "limit"),
    "lines": (lambda f: f.write(inflating(COORDINATE + "1 1 1\n", b"1 1 1\n")), "has more"),
    "npy": (lambda f: f.write(claiming((10**5, 10**5))), "limit"),
    "a short npy": (lambda f: f.write(claiming((30_000, 30_000))), "too short"),
    "npz": (lambda f: npz(f, shape=[3 * 10**9] * 2), "limit"),
    "its data": (lambda f: npz(f, data=claiming((10**10,))), "limit"),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_file_is_refused_before_it_fills_memory(name, saved):
    write, words = OVERSIZED[name]
    path = saved(write)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=words):
            read_matrix(path)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


def test_an_oversized_vector(saved):
    with pytest.raises(ValueError, match="limit"):
        read_vector(saved(inflating("", b"1\n")), 3)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda f: np.save(f, S), "save_npz"),
        (lambda f: np.save(f, [["a"]]), "not of numbers"),
        (lambda f: np.save(f, b), "square"),
        (lambda f: np.save(f, np.diag([1, np.inf])), r"NaN or infinite: \(2, 2\) is inf"),
        (lambda f: np.savez(f, A=S.toarray(), b=b), r"several arrays \(A, b\)"),
        (lambda f: npz(f, indices=S.indices + 1), "not a valid sparse matrix"),
        (lambda f: f.write(b"PK\x03\x04 and no more"), "cannot read"),
        (lambda f: f.write(gzip.compress(COORDINATE.encode())[:-9]), "cannot read"),
    ],
)
def test_a_bad_binary_file(write, words, saved):
    with pytest.raises(ValueError, match=words):
        read_matrix(saved(write))


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6), new=st.sampled_from(["", *"7 .eE-+,\t\n"]))
def test_the_quick_check_agrees_with_a_regular_expression(seed, new):
    rng = np.random.default_rng(seed)
    forms = ["{:.17g}", "{:.30f}", "{:.3E}", "{:.0f}", "{:.0f}.", ".5"]
    text = "".join(
        f"{rng.integers(10**9)} 2 {rng.choice(forms).format(rng.normal())} -1e-5\n"
        for _ in range(30)
    )
    assert scan.count_if_clean(text.encode(), 2, 2, False) == 30
    place = rng.integers(len(text) - 1)
    text = text[:place] + new + text[place + 1 :]
    real = r" +-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
    lines = text.replace("\t", " ").splitlines()
    good = all(re.fullmatch(r" *\d+ +\d+" + 2 * real + " *", line) for line in lines)
    assert (scan.count_if_clean(text.encode(), 2, 2, False) is not None) == good
