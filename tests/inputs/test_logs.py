"""Logs as they come: their columns, their times and their durations."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from lexbatch.errors import InputError
from lexbatch.inputs.options import ReadOptions
from lexbatch.inputs.trace import read_trace
from lexbatch.sweep.config.arguments import parse_arguments
from lexbatch.sweep.config.compose import read_sweeps

pytestmark = pytest.mark.usefixtures("in_tmp")

TIMES_ALONE = {"slot": "t", "session": None, "wavelength": None}


def read(lines, slot_length=None, volumes=False, **columns):
    with open("log.csv", "w", encoding="utf-8") as file:
        file.write(lines.replace("|", "\n"))
    options = ReadOptions(columns=TIMES_ALONE | columns, slot_length=slot_length)
    return read_trace("log.csv", 4, options=options, volumes=volumes)


def slots_of(trace):
    return trace.slot.repeat(np.diff(trace.offsets)).tolist()


def unix(times):
    return [f"{value // 10**9}.{value % 10**9:09}" for value in times.astype("int64")]


FORMS = {
    "text": lambda times: times.astype(str),
    "zoned text": lambda times: times.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata").astype(str),
    "day first": lambda times: times.dt.strftime("%d.%m.%Y %H:%M:%S.%f") + times.dt.nanosecond.map("{:03}".format),
    "unix": unix,
    "timestamps": lambda times: times,
    "time spans": lambda times: times - pd.Timestamp("2024-02-01"),
}


@pytest.mark.parametrize("role", ["duration", "end"])
@pytest.mark.parametrize("form", FORMS)
def test_slots_and_durations_are_those_of_pandas(form, role):
    rng, length = np.random.default_rng(1), pd.Timedelta("100ms")
    # Most times lie on the edge of a slot, or a nanosecond from it.
    nanoseconds = rng.integers(50, size=300) * 10**8 + rng.integers(-1, 2, size=300)
    start = pd.Series(pd.Timestamp("2024-02-29 23:59:58") + pd.to_timedelta(nanoseconds)).dt.as_unit("ns")
    lasting, users = pd.to_timedelta(rng.integers(20, size=300) * 50, "ms"), rng.choice(["a", "b"], 300)
    log = pd.DataFrame({"Zeit (UTC)": FORMS[form](start), "用户": users})
    log["x"] = FORMS[form](start + lasting) if role == "end" else lasting.total_seconds()
    log.to_parquet("log") if form.startswith("time") else log.to_csv("log", index=False)
    columns = {"slot": "zeit (utc)", "session": "用户", "wavelength": None, role: "x"}
    trace = read_trace("log", 4, options=ReadOptions(columns=columns, slot_length="100ms"))
    expected = zip((start - start.min()) // length, users, np.maximum(-(-lasting // length), 1), strict=True)
    found = zip(slots_of(trace), np.array(trace.labels)[trace.session], trace.duration, strict=True)
    assert list(found) == sorted(expected)


@pytest.mark.parametrize(
    ("lines", "slot_length", "slots"),
    [
        ("t|0|0.3|0.7999999999999999", 0.1, [0, 3, 8]),
        ("t;x|0,5;a|2,49;a|2,5;a", 1.0, [0, 1, 2]),
        ("t|-1.5|0.4|0.5", 1.0, [0, 1, 2]),
        (f"t|5|1000000.{'0' * 45}1", 1.0, [0, 999_995]),
        ("t|1e-10|3e-10", 1e-10, [0, 2]),
        ("t|1709251200|1709251499|1709251500", "5min", [0, 0, 1]),
        ("t|1709251200000000001|1709251200000000004", 1.0, [0, 3]),
        ("t|23:55|00:00|23:50|00:10", "5min", [0, 1, 2, 4]),
        ("t|00:00|08:00|16:00|00:00|08:00|16:00", "8h", [0, 0, 1, 1, 2, 2]),
        ("t|24/03/01 23:55|24/03/02 00:00", None, [0, 1]),
        ("t|24/03/01 23:50|24/03/01 23:55|25/03/01 00:00", None, [0, 1, 2]),
        ("t|31/12/99 23:50|31/12/99 23:55|01/01/00 00:00", None, [0, 1, 2]),
        ("t|2025-10-26 02:30+02:00|2025-10-26 02:00+01:00|2025-10-26 02:30+01:00", None, [0, 1, 2]),
    ],
)
def test_slots(lines, slot_length, slots):
    assert slots_of(read(lines, slot_length)) == slots


@pytest.mark.parametrize(
    ("lines", "slot_length", "durations"),
    [
        ("t,x|0,0|1,2.5|2,3", None, [1, 3, 3]),
        ("t,x|0,0.30000000000000004", 0.1, [3]),
        ("t,x|10:00,0:10:01|10:05,0:10:00", None, [3, 2]),
        ("t,RunTimeMs|10:00,2500", "1s", [3]),
        ("t,Duration (min)|1709251200,2", "1s", [120]),
    ],
)
def test_durations(lines, slot_length, durations):
    title = lines.partition("|")[0].partition(",")[2]
    assert read(lines, slot_length, duration=title).duration.tolist() == durations


def test_a_title_can_give_the_unit_of_the_times():
    assert slots_of(read("time_ms|1709251200000|1709251202500", "1s", slot="time_ms")) == [0, 2]


@pytest.mark.parametrize(
    ("lines", "slot_length", "note"),
    [
        ("t|1709251200|1709251500|1709251800", None, "601 slots, of which 99.50% are empty.* slot_length=300"),
        ("t|0|2|4|6", None, "slot_length=2"),
        ("t|0:00:00|0:05:00|0:05:01|0:10:00|0:15:00|0:20:00|0:25:00", None, "lasts 1s,.* slot_length=5min"),
        ("t|0:00|0:03", "1min", "a slot lasts 1min. There are 4 slots, of which 50% are empty."),
        ("t|23:55|00:00", None, "row 3: .* passes midnight, add dates, or set slot_length"),
        ("t|24/03/01 23:55|24/03/02 00:00", None, "begin with its year"),
        ("t|2025-10-26 02:00|2025-10-26 02:30", None, "clocks go back on 2025-10-26.* time zone"),
        ("t|2023-11-05 01:00|2023-11-05 01:30", "1h", "clocks go back on 2023-11-05"),
        ("t|0|7", "1s", "taken for seconds"),
        ("t,holding_time|0,3", None, "would change the answer.* columns.duration"),
        ("t,End|0,3", None, "would change the answer.* columns.end"),
    ],
)
def test_notes(caplog, lines, slot_length, note):
    read(lines, slot_length)
    assert re.search(note, caplog.text)


def test_numbered_slots_that_are_mostly_used_need_no_note(caplog):
    read("t|0|1|3")
    assert not caplog.text


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ("t|0.5", {}, "row 2: .* need a slot_length"),
        ("t|0|noon", {"slot_length": 1.0}, "row 3: slot 'noon' is not a number"),
        ("t|0|inf", {"slot_length": 1.0}, "row 3: slot 'inf' is not a number"),
        ("t|1.77236E+12", {"slot_length": 1.0}, "lost digits"),
        ("t|0:00|1:00", {"slot_length": "1us"}, r"3.6e\+09 slots, over the limit"),
        ("t|0:00|1:00", {"slot_length": 5.0}, "slot_length=5s"),
        ("t|1709251200000", {"slot_length": "1s"}, "too large to be seconds"),
        ("t|01/03/2004|02/03/2004", {"slot_length": "1d"}, "day or the month first"),
        ("t,x|0,1|5,4", {"end": "x"}, "row 3: this channel ends before it begins"),
        ("t,x|0,1|5,", {"end": "x"}, "row 3: .* empty"),
        ("t,x|0,-1", {"duration": "x"}, "row 2: this channel ends before it begins"),
        ("t,x|0,2000000000", {"duration": "x"}, "row 2: this channel lasts over"),
        ("t,x|0,2024-03-01", {"duration": "x"}, "columns.end"),
        ("t,x|0,0:01", {"duration": "x"}, "slot_length needs one"),
        ("t,x|0:00,5", {"duration": "x"}, "Set slot_length"),
        ("t,count|0,2.5", {}, "sweep.scale"),
        ("t,count|0,1|1,-2.5", {"volumes": True}, "row 3: the count is -2.5"),
        ("t|0", {"session": "T"}, "two roles"),
        ("t|0", {"count": "bytes"}, "no column 'bytes'"),
    ],
)
def test_refusals(lines, options, message):
    with pytest.raises(InputError, match=message):
        read(lines, **options)


def test_a_column_may_have_the_title_of_another_role():
    trace = read("t,fiber,session|0,A,x|0,B,x", session="fiber")
    assert trace.labels == ("A", "B")
    assert trace.fiber_labels == ()


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Bytes,TIMESTAMP,Size", {"slot": "TIMESTAMP", "session": None, "wavelength": None}),
        ("End Time,Start Time,User", {"slot": "Start Time", "session": "User", "wavelength": None, "end": "End Time"}),
        ('"时间, 秒",session,wavelength', {"slot": "时间, 秒"}),
    ],
)
def test_the_columns_that_a_refusal_suggests_can_be_pasted(header, columns):
    with open("log.csv", "w", encoding="utf-8") as file:
        file.write(f"{header}\n1,1,1\n")
    with pytest.raises(InputError) as refusal:
        read_trace("log.csv", 4)
    typed = re.search("probably with (.*), where", str(refusal.value))[1]
    (sweep,) = read_sweeps(parse_arguments(shlex.split(typed)))
    assert sweep.settings.columns == columns
    assert len(read_trace("log.csv", 4, options=ReadOptions(columns=columns))) == 1
