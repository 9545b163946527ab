"""Traces, converter tables and weights."""

import random
from collections import defaultdict
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from lexbatch.errors import InputError
from lexbatch.inputs.converter import read_converter
from lexbatch.inputs.trace import read_trace
from lexbatch.inputs.weights import read_weights

EXAMPLES = Path(__file__).parents[2] / "conf" / "examples"


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        path = tmp_path / "mine.csv"
        path.write_text(content, encoding="utf-8")
        return path

    return saved


def instances(trace):
    """[(slot, fibre label, [(wavelength, session label), ...]), ...] in the trace's order."""
    channels = [(w, trace.labels[s]) for w, s in zip(trace.wavelength, trace.session, strict=True)]
    fibers = trace.fiber_labels or [None]
    return [
        (trace.slot[i], fibers[trace.fiber[i]], channels[trace.offsets[i] : trace.offsets[i + 1]])
        for i in range(len(trace))
    ]


@pytest.mark.parametrize("write", [pyarrow.csv.write_csv, pq.write_table])
@pytest.mark.parametrize("slots", [[-3, 0, 1, 7], [-(2**63), 5, 1_700_000_000_000_000_001, 2**63 - 1]])
def test_shuffled_rows_group_as_a_plain_loop_groups_them(tmp_path, write, slots):
    rng = random.Random(1)
    choices = {
        "slot": slots,
        "fiber": [2, 10, 1],
        "session": ["b", "NA", "10", "9", "É"],
        "wavelength": range(21, 29),
        "count": range(4),
    }
    rows = [{name: rng.choice(values) for name, values in choices.items()} for _ in range(300)]
    grouped = defaultdict(list)
    for row in rows:
        grouped[row["slot"], row["fiber"]] += [(row["wavelength"] - 21, row["session"])] * row["count"]
    write(pa.Table.from_pylist(rows), tmp_path / "trace")

    trace = read_trace(tmp_path / "trace", 8, first_wavelength=21)
    assert instances(trace) == [(s, str(f), sorted(grouped[s, f])) for s, f in sorted(grouped)]
    assert trace.labels == ("10", "9", "NA", "b", "É")
    assert [array.dtype for array in (trace.offsets, trace.slot)] == [np.int64] * 2
    assert [array.dtype for array in (trace.wavelength, trace.session, trace.fiber)] == [np.int32] * 3


def test_without_fibres_or_counts_each_row_is_a_channel(saved):
    trace = read_trace(saved("slot,session,wavelength\n10,A B,1\n9,B,0\n10.0,A\xa0B,1\n"), 2)
    assert instances(trace) == [(9, None, [(0, "B")]), (10, None, [(1, "A B"), (1, "A B")])]
    assert trace.fiber_labels == ()


def test_a_slot_whose_counts_are_zero_is_an_empty_instance(saved):
    trace = read_trace(saved("slot,session,wavelength,count\n0,A,0,1\n1,A,0,0\n"), 1)
    assert instances(trace) == [(0, None, [(0, "A")]), (1, None, [])]


@pytest.mark.parametrize(
    ("typed", "labels"),
    [
        (["10", "1.0", "1", "2", "1.0E+01"], ("1", "2", "10")),
        (["1.0", "1.1", "1.10", "1"], ("1", "1.0", "1.1", "1.10")),
        (["west", "10", "2"], ("10", "2", "west")),
    ],
)
def test_fibres_are_numbers_only_if_all_are_whole(saved, typed, labels):
    rows = "".join(f"0,{fiber},A,0\n" for fiber in typed)
    trace = read_trace(saved("slot,Fibre,session,wavelength\n" + rows), 1)
    assert trace.fiber_labels == labels
    assert len(trace) == len(labels)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,A,0,1\n0,A,4,1", r"row 3: wavelength 4 is outside 0 to 3.*sweep.wavelengths and sweep.first_wave"),
        ("noon,A,0,1", "row 2: slot 'noon' is not a whole number"),
        ("0,A,0,1\n0,A,0,-2", "row 3: count -2 is negative"),
        ("0,A,0,0", "every count is 0"),
        (f"0,A,0,{2**62}\n1,A,0,{2**62}", "row 2: .* trace requests is over the limit"),
        ("\n".join(f"{slot},A,0,15000000" for slot in range(20)), "300,000,000 trace requests is over"),
        ("0,A,0,1\n5,A,0,15000000\n5,B,0,15000000", "row 3, slot 5: 30,000,000 channels is over"),
    ],
)
def test_bad_traces(saved, rows, message):
    with pytest.raises(InputError, match=message):
        read_trace(saved("slot,session,wavelength,count\n" + rows), 4)


def test_a_converter_reaches_exactly_what_is_listed(saved):
    table = read_converter(saved("To;From\n23;21\n22;21\n" + "22;22\n" * 256), 3, first_wavelength=21)
    assert table.toarray().tolist() == [[0, 1, 1], [0, 1, 0], [0, 0, 0]]
    assert table.indices.tolist() == [1, 2, 1]


def test_bad_converters(saved):
    with pytest.raises(InputError, match=r"row 3: 'to' wavelength 3 is outside 0 to 2.*sweep\.wavelengths"):
        read_converter(saved("from,to\n0,1\n1,3\n"), 3)
    with pytest.raises(InputError, match="outputs is over the limit"):
        read_converter(saved("from,to\n0,1\n"), 10**12)


def test_the_examples_fit_sixteen_wavelengths():
    trace = read_trace(EXAMPLES / "trace.csv", 16)
    assert len(trace) == 400
    assert trace.fiber_labels == ("1", "2")
    assert len(trace.labels) == 5
    assert len(trace.session) > 16 * len(trace)
    pairs = zip(*read_converter(EXAMPLES / "converter.csv", 16).nonzero(), strict=True)
    assert set(pairs) == {(a, b) for a in range(16) for b in range(16) if abs(a - b) <= 1 and a // 4 == b // 4}


@pytest.mark.parametrize(
    ("content", "weights"),
    [
        ("session,weight\nB,0.1\nother,7\nA,1/3\nB,1e-1\n", ["1/3", "1/10"]),
        ("session;weight\nA;1,125\nB;2\n", ["9/8", "2"]),
        ("session;weight\nA;1.125\nB;0.5\n", ["9/8", "1/2"]),
        ('session,weight\nA,"1,125"\nB,"0,5"\n', ["9/8", "1/2"]),
    ],
)
def test_weights_are_exact(saved, content, weights):
    assert read_weights(saved(content), ["A", "B"]) == list(map(Fraction, weights))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        *((f"A,1\nB,{bad}", f"row 3: weight '{bad}' is not a positive") for bad in ("0", "-1", "nan", "1/0")),
        ('A,"1,200"\nB,2', "row 2: weight '1,200' could be thousands or a decimal"),
        ("A,1,5\nB,2", "row 2: '5' lies beyond the last column"),
        ("A,1\nB,1\nA,2", "row 4: session 'A' has another weight in row 2"),
        ("A,1\nb,1", "no weight for session 'B'. Give every session a row, spelt as in the requests"),
    ],
)
def test_bad_weights(saved, rows, message):
    with pytest.raises(InputError, match=message):
        read_weights(saved("session,weight\n" + rows), ["A", "B"])
