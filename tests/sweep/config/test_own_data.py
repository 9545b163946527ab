"""Sweeps over users' traces and converters."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from oracles import Optimum
from runs import inline, manifest_of, rows_of, summary_of

import lexbatch

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

LABELS = ["007", "7", "NA", "Télécom"]
TRACE = "sweep.traffic=trace sweep.trace=trace.csv sweep.wavelengths=4 sweep.first_wavelength=21"


def write_trace(requests):
    Path("trace.csv").write_text(
        "slot,fiber,session,wavelength\n" + "".join(f"{','.join(map(str, r))}\n" for r in requests)
    )


@pytest.fixture
def requests(in_tmp):
    rng = np.random.default_rng(0)
    drawn = [
        (10 * rng.integers(9), rng.choice(["e", "w"]), rng.choice(LABELS), rng.integers(21, 25)) for _ in range(80)
    ]
    write_trace(drawn)
    return drawn


def test_each_slot_and_fibre_is_one_instance_solved_exactly(requests):
    reach = {21: [21, 24], 22: [21], 24: [22, 23]}
    Path("table.csv").write_text("from,to\n" + "".join(f"{w},{to}\n" for w in reach for to in reach[w]))
    run = inline(f"{TRACE} sweep.conversion=table sweep.table=table.csv solvers=[wlex]")
    assert [entry.get("session_labels") for entry in manifest_of(run)["inputs"].values()] == [LABELS, None]
    rows = rows_of(run).to_pylist()
    assert [(row["slot"], row["fiber"]) for row in rows] == sorted({request[:2] for request in requests})
    Path("trace.csv").unlink()
    Path("table.csv").unlink()
    for row in rows:
        own = [request for request in requests if request[:2] == (row["slot"], row["fiber"])]
        sessions = [session for _, _, session, _ in own]
        assert row["session_requests"] == [sessions.count(label) for label in LABELS]
        allocations = [row["session_allocations"][LABELS.index(label)] for label in sorted(set(sessions))]
        assert all(Optimum.of([reach.get(request[3], []) for request in own], sessions).verdict(allocations))
        graph, labels = lexbatch.replay(run, row["point"], row["instance"])
        replayed = [
            (label, (21 + np.flatnonzero(line)).tolist()) for label, line in zip(labels, graph.toarray(), strict=True)
        ]
        assert sorted(replayed) == sorted((session, reach.get(wavelength, [])) for _, _, session, wavelength in own)


def test_the_order_of_rows_leaves_no_mark(requests):
    settings = f"{TRACE} sweep.k=[1,2] sweep.conversion=[circular,fanout]"
    expected = rows_of(inline(settings))
    write_trace(requests[::-1])
    assert rows_of(inline(settings, "reversed")) == expected


def test_the_whole_trace_is_used_and_a_part_is_never_silent(caplog):
    write_trace([(slot, "e", "a", 21) for slot in range(1500)])
    assert Counter(row["instances"] for row in summary_of(inline(TRACE))) == {1500: 3}
    assert not caplog.text
    assert summary_of(inline(f"{TRACE} instances=10", "part"))[0]["instances"] == 10
    assert "only the first 10 of the 1500" in caplog.text


@pytest.mark.parametrize("conversion", ["circular", "full", "fanin", "fanout"])
def test_a_slot_without_requests(conversion):
    Path("trace.csv").write_text("slot,session,wavelength,count\n1,a,21,0\n2,a,21,1\n")
    empty, busy = rows_of(inline(f"{TRACE} solvers=[wlex] sweep.conversion={conversion}")).to_pylist()
    assert empty["requests"] == 0
    assert empty["jain"] is None
    assert empty["fiber"] is None
    assert empty["is_wlex"]
    assert busy["matched"] == 1


@pytest.mark.usefixtures("requests")
def test_what_would_silently_lose_requests_gets_a_note(caplog):
    Path("table.csv").write_text("from,to\n21,21\n")
    inline(f"{TRACE} sweep.conversion=[fanin,table] sweep.table=table.csv")
    assert "Under fanin" in caplog.text
    assert "rows from 1 of the 4 wavelengths" in caplog.text
