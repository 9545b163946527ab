"""Times as a trace's slots."""

from datetime import UTC, date, datetime, time, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lexbatch.errors import InputError
from lexbatch.inputs.trace import read_trace

START = datetime(2004, 2, 29, 23, 55)
TIMES = [START + timedelta(minutes=minutes) for minutes in (20, 0, 5)]


def slots_by_row(path):
    """Row i of the file is on wavelength i."""
    trace = read_trace(path, 8)
    slot = trace.slot.repeat(trace.offsets[1:] - trace.offsets[:-1])
    return slot[trace.wavelength.argsort()].tolist()


def as_text(tmp_path, times):
    rows = (f'"{time}",A,{row}\n' for row, time in enumerate(times.split("|")))
    (tmp_path / "trace.csv").write_text("slot,session,wavelength\n" + "".join(rows))
    return tmp_path / "trace.csv"


@pytest.mark.parametrize(
    ("times", "slots"),
    [
        ("2004-03-01 00:15|2004-02-29 23:55|2004-03-01", [4, 0, 1]),
        ("2004-03-01T00:00:00Z|2004-03-01T01:00:00+01:00|2004-02-29T19:01:00-0500", [0, 0, 1]),
        ("00:00:00.000000001|00:00:00.000000003|00:00:00.000000009", [0, 1, 4]),
        ("2/28/2004 11:00 PM|2/29/2004 12:00 AM|2/29/2004 12:00 PM", [0, 1, 13]),
        ("01.03.2004|02.03.2004|01.04.2004", [0, 1, 31]),
        ("01/03/2004 00:00|01/03/2004 00:10", [0, 1]),
        ("2004/03/01 9:00", [0]),
    ],
)
def test_text(tmp_path, caplog, times, slots):
    assert slots_by_row(as_text(tmp_path, times)) == slots
    (note,) = caplog.messages
    assert "the smallest gap between two times" in note


def test_uneven_times_stay_apart(tmp_path, caplog):
    assert slots_by_row(as_text(tmp_path, "0:00|0:03|0:05|0:07")) == [0, 2, 3, 4]
    assert "not whole steps" in caplog.text


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("01/03/2004|02/03/2004|01/04/2004", "row 2: .* day or the month first"),
        ("2004-03-01|2004-02-30", "row 3: .* is no time"),
        ("2004-03-01|7", "row 3: .* is no time"),
        ("7|2004-03-01", "row 3: .* or give all as times"),
        ("2004-03-01 00:00|2004-03-01 00:05Z", "row 3: .* time zone"),
        ("2004-03-01 00:00:00|2004-03-01 00:00:00.000000000001|2005-03-01", "row 4: .* too many steps"),
    ],
)
def test_refusals(tmp_path, times, message):
    with pytest.raises(InputError, match=message):
        read_trace(as_text(tmp_path, times), 8)


@pytest.mark.parametrize(
    "cells",
    [
        pa.array(TIMES, pa.timestamp("ns")),
        pa.array([time.replace(tzinfo=UTC) for time in TIMES], pa.timestamp("ms", "UTC")),
        pa.array([date(2004, 3, day) for day in (5, 1, 2)]),
        pa.array([time(1, 0, second) for second in (8, 0, 2)]),
    ],
    ids=lambda cells: str(cells.type),
)
def test_parquet(tmp_path, cells):
    pq.write_table(pa.table({"slot": cells, "session": ["A"] * 3, "wavelength": [0, 1, 2]}), tmp_path / "trace")
    assert slots_by_row(tmp_path / "trace") == [4, 0, 1]


@pytest.mark.parametrize("cells", [TIMES, [timedelta(hours=hours) for hours in (48, 0, 12)]], ids=["dates", "spans"])
def test_a_workbook(tmp_path, cells):
    book = openpyxl.Workbook()
    for row in [("slot", "session", "wavelength"), *((cell, "A", row) for row, cell in enumerate(cells))]:
        book.active.append(row)
    book.save(tmp_path / "trace.xlsx")
    assert slots_by_row(tmp_path / "trace.xlsx") == [4, 0, 1]
