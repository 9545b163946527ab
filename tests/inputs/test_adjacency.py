"""The list of sessions beside a matrix."""

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lexbatch.errors import InputError
from lexbatch.inputs.adjacency import matrix_instance
from lexbatch.inputs.formats.source import Source


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="owners.txt"):
        (tmp_path / name).write_text(content, newline="")
        return tmp_path / name

    return saved


def labels(saved, path):
    matrix = Source(saved("%%MatrixMarket matrix coordinate real general\n3 1 0\n", "mine.mtx"))
    return matrix_instance(matrix, path).sessions.per_row().to_pylist()


@pytest.mark.parametrize(
    "content",
    [
        "B, Inc.\n007\nB, Inc.\n",
        '"B, Inc."\r\n007\r\n\r\n"B, Inc."',
        "Session\nB, Inc.\n007\nB, Inc.\n",
        '"B, Inc.",\n007,\n"B, Inc.",\n',
        "Owners\nrow;session\n1;B, Inc.\n2;007\n3;B, Inc.\n",
    ],
)
def test_session_lists_with_and_without_a_header(saved, content):
    assert labels(saved, saved(content)) == ["B, Inc.", "007", "B, Inc."]


def test_session_lists_in_parquet_and_xlsx(saved, tmp_path):
    pq.write_table(pa.table({"isp": [5.0, 10.0, 5.0]}), tmp_path / "owners.parquet")
    book = openpyxl.Workbook()
    for label in (5, 10, 5):
        book.active.append([label])
    book.save(tmp_path / "owners.xlsx")
    for name in ("owners.parquet", "owners.xlsx"):
        assert labels(saved, tmp_path / name) == ["5", "10", "5"]


def test_without_a_list_each_row_is_its_own_session(saved):
    assert labels(saved, None) == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("session\nA\nB\n", "2 labels for the 3 rows"),
        ("isp\nA\nB\nC\n", "4 labels for the 3 rows.*must read 'session'"),
        ("1,A\n2,B\n3,A\n", "row 1: 'A' lies beyond the last column"),
    ],
)
def test_bad_session_lists(saved, content, message):
    with pytest.raises(InputError, match=message):
        labels(saved, saved(content))


@pytest.mark.parametrize(
    ("content", "expected", "words"),
    [
        ("channel session\n3 C\n1.0 A\n2 B\n", "A,B,C", ""),
        ("channel,session\n2,C\n0,A\n1,B\n", "A,B,C", "counts from 0"),
        ("channel,session\n22,C\n21,A\n21,B\n", "C,A,B", "'channel' is not read"),
        ("channel,session\nc,C\n,A\nb,B\n", "C,A,B", "'channel' is not read"),
        ("row,session\n3,C\n1,A\n2,B\n", "C,A,B", "unless a column is named 'channel'"),
        ("session\nA\nsession\nB\nC\n", "A,B,C", ""),
        ("session\nA\nsession\nB\n", "A,session,B", ""),
        ("session 1\nsession 2\nsession|3\n", "session 1,session 2,session|3", ""),
    ],
)
def test_which_row_gets_which_label(saved, caplog, content, expected, words):
    assert labels(saved, saved(content)) == expected.split(",")
    assert words in caplog.text if words else not caplog.text
