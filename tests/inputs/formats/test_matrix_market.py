"""Matrix Market files."""

import gzip
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse

from lexbatch.errors import InputError
from lexbatch.inputs.formats import source
from lexbatch.inputs.formats.matrix_market import is_matrix_market, read_matrix_market
from lexbatch.limits import LIMITS

BANNER = "%%MatrixMarket matrix "
REAL = BANNER + "coordinate real general\n"


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="mine.mtx"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return source.Source(tmp_path / name)

    return saved


FORMS = [
    (form, field, symmetry)
    for form in ("coordinate", "array")
    for field in ("real", "integer", "complex", "pattern")
    for symmetry in ("general", "symmetric", "skew-symmetric", "hermitian")
    if (form, field) != ("array", "pattern") and (symmetry != "hermitian" or field == "complex")
]


@pytest.mark.parametrize(("form", "field", "symmetry"), FORMS)
def test_every_form_that_scipy_writes(tmp_path, form, field, symmetry):
    rng = np.random.default_rng(3)
    shape = (7, 5 if symmetry == "general" else 7)
    values = rng.integers(-3, 4, shape) * (rng.random(shape) < 0.4)
    if field == "complex":
        values = values * np.where(rng.random(shape) < 0.5, 1j, 1)
    if symmetry != "general":
        values = values + {"symmetric": values.T, "skew-symmetric": -values.T, "hermitian": values.T.conj()}[symmetry]
    matrix = scipy.sparse.coo_array(values) if form == "coordinate" else values
    scipy.io.mmwrite(tmp_path / "m.mtx", matrix, field=field, symmetry=symmetry)
    assert (tmp_path / "m.mtx").read_text().startswith(f"{BANNER}{form} {field} {symmetry}")

    graph = read_matrix_market(source.Source(tmp_path / "m.mtx", chunk_bytes=100))
    assert graph.toarray().tolist() == (values != 0).tolist()
    assert graph.nnz == np.count_nonzero(values)


TIDY = REAL + "2 3 3\n1 3 0.5\n2 1 -2\n2 2 0\n"
SAME = {
    "a stored zero": TIDY,
    "gzip": gzip.compress(TIDY.encode()),
    "utf-16, crlf": TIDY.replace("\n", "\r\n").encode("utf-16"),
    "mark, capitals, cr": TIDY.upper().replace("\n", "\r").encode("utf-8-sig"),
    "comments, blanks, padding": (REAL + "% café\n\n 2  3 2\n%\n1\t3 1\n\n2 1 1 ").encode("cp1252"),
    "other spellings": REAL + "2 3 3\n1 3 0,5\n2.0 1 +1D-3\n2 2 -0.0e0\n",
    "float noise": REAL + "2 3 2\n1 2.9999999999999996 1\n2.0000000000000004 1 1\n",
    "repeats": REAL + "2 3 5\n1 3 1\n1 3 1\n2 1 1\n2 2 4\n2 2 -4\n",
}


@pytest.mark.parametrize("form", SAME)
def test_untidy_files_are_known_by_content(saved, form):
    file = saved(SAME[form], "matrix.txt")
    assert is_matrix_market(file)
    graph = read_matrix_market(file)
    assert graph.toarray().tolist() == [[0, 0, 1], [1, 0, 0]]
    assert graph.nnz == 2


def test_a_matrix_with_no_entries(saved):
    graph = read_matrix_market(saved(REAL + "2 3 0\n"))
    assert graph.shape == (2, 3)
    assert graph.nnz == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("2 2 1\n1 1 1\n", "row 1: the Matrix Market banner is missing"),
        (BANNER + "coordinate real\n1 1 0\n", "row 1: the banner should have five words"),
        (BANNER + "coordinate text general\n1 1 0\n", "row 1: the banner says 'text'"),
        (BANNER + "array pattern general\n1 1\n", "an array cannot be a pattern"),
        (REAL, "the size line is missing"),
        (REAL + "%\n2 -2 1\n", "row 3: '2 -2 1' is not a size line"),
        (BANNER + "array real general\n0 3\n", "row 2: the matrix is empty"),
        (BANNER + "array real symmetric\n2 3\n1\n1\n1\n", "must be square"),
        (BANNER + "array real symmetric\n3 3\n1\n", "declares 6 entries, but the file holds 1"),
        (REAL + "2 2 1\n1 1 1\n\n2 2 1\n", "row 5: there are more entries than the 1"),
        (REAL + "2 2 2\n1 1 1\n2 2\n", "row 4: '2 2' is not an entry.*row, column, value"),
        (REAL + "2 2 1\n0 1 1\n", "row 3: the row index '0' is not one of 1 to 2"),
        (REAL + "2 2 1\n1 3 0\n", "row 3: the column index '3'"),
        (REAL + "2 2 1\n1.5 1 1\n", "row 3: the row index '1.5'"),
        (REAL + "2000000 2 1\n1.23457e+06 1 1\n", "row 3: the row index .* has lost digits"),
        (REAL + "2 2 1\n1 1 nan\n", "row 3: 'nan' is not a number"),
        (REAL + "2 2 1\n1 1 1\0\n", r"row 3: '1\\x00' is not a number"),
        (REAL + f"{10**30} 2 1\n1 1 1\n", "row 2: more than 10.18 channels is over the limit"),
        (REAL + f"2 {10**10} 1\n1 1 1\n", "row 2: 10,000,000,000 outputs is over the limit"),
        (REAL + f"2 2 {10**12}\n1 1 1\n", "edges is over the limit"),
        (BANNER + "array real general\n1000000 1000000\n1\n", "edges is over the limit"),
        (REAL + "20000000 20000000 200000000\n1 1 1\n", "declares 200,000,000 entries, but the file holds 1"),
    ],
)
def test_bad_files_are_refused_in_little_memory(saved, content, message):
    file = saved(content)
    pa.array([])  # Arrow imports its optional helpers on first use.
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_matrix_market(file)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_mirrored_entries_count_towards_the_limit(saved, monkeypatch):
    monkeypatch.setitem(LIMITS, "edges", 3)
    with pytest.raises(InputError, match="4 edges is over the limit"):
        read_matrix_market(saved(BANNER + "coordinate pattern symmetric\n3 3 2\n2 1\n3 1\n"))
