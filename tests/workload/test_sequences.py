"""Sequences in whole runs: their rows, their traces, `replay`, and the settings that are refused."""

import tracemalloc
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest
from runs import inline, manifest_of, rows_of, summary_of, sums_of

import lexbatch
from lexbatch.backend import NUMPY
from lexbatch.report.charts.paper import paper_points
from lexbatch.store.folder import Folder
from lexbatch.store.stored_results import open_verified
from lexbatch.sweep import worker
from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

SMALL = "sweep.wavelengths=6 sweep.fibers=4 sweep.slots=7 sweep.warmup=4"
STATES = "sweep.cases=[{memory:[0,3],delays:[0,2]},{holding:2.5},{memory:2,conversion:[pool,fanin,fanout]}]"
CLASSES = "sweep.traffic=bursty sweep.burst=3 sweep.classes={a:{load:0.5,weight:2},b:{sessions:2,load:0.7,duty:1}}"
EVERYTHING = f"{SMALL} {STATES} {CLASSES} solvers=[first_fit,matching,random_matching,wlex]"
JOB = Job(0, ("wlex",), "numpy", frozenset([False]), rows=False)


def test_rows_depend_on_no_batch_and_no_executor_and_a_run_continues(monkeypatch):
    whole = lexbatch.run([*EVERYTHING.split(), "instances=40", "output=whole"])
    monkeypatch.setattr(worker, "NUMPY", replace(NUMPY, batch_size=300))
    inline(f"{EVERYTHING} instances=3", "parts")
    assert rows_of(inline(f"{EVERYTHING} instances=40", "parts")) == rows_of(whole)
    sums = inline(f"{EVERYTHING} instances=40 rows=false", "sums")
    for by_class in (False, True):
        one, other = (lexbatch.load_summary(run, by_class) for run in (whole, sums))
        for name in ("blocking", "blocking_high", "delay", "delay_high"):
            assert one[name].to_pylist() == pytest.approx(other[name].to_pylist())


def test_draws_and_names_never_change():
    rows = rows_of(inline(f"{EVERYTHING} instances=5"))
    totals = {name: Counter() for name in ("requests", "matched", "min_allocation", "conversions")}
    for row in rows.to_pylist():
        for name, total in totals.items():
            total[row["solver"]] += row[name] or 0
    assert [[total[solver] for solver in sorted(total)] for total in totals.values()] == [
        [2288] * 4,
        [1344, 1381, 1381, 1381],
        [306, 305, 312, 368],
        [606, 648, 701, 639],
    ]
    assert rows["point"][0].as_py().endswith("_duty0.25_classese64e01d388f4_slots7_warmup4_burst3")


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        ("sweep.memory=0", ""),
        ("sweep.slots=3", "_slots3"),
        ("sweep.memory=80", "_slots120_warmup240_memory80"),
        ("sweep.holding=2.5", "_slots100_warmup20_holding2.5"),
        ("sweep.delays=2", "_slots130_warmup260_delays2"),
    ],
)
def test_the_lengths_that_are_left_null_never_change(setting, name):
    (point,) = manifest_of(inline(f"{setting} instances=1 solvers=[wlex]"))["points"]
    assert point["id"] == f"w64_circular_k3_bernoulli_s12_load1_skew0_fibers16{name}"


def test_the_summary_has_the_mean_delay_of_all_served_channels_overall_and_by_class():
    run = inline(f"{SMALL} {CLASSES} sweep.delays=[0,2] solvers=[wlex] instances=50")
    rows = [row for row in rows_of(run).to_pylist() if row["delays"]]
    mean = np.average([row["delay"] for row in rows], weights=[row["matched"] for row in rows])
    assert [row["delay"] for row in summary_of(run)] == pytest.approx([0, mean])
    *_, a, b = lexbatch.load_summary(run, by_class=True).to_pylist()
    assert a["delay"] != b["delay"]
    assert np.average([a["delay"], b["delay"]], weights=[a["allocation"], b["allocation"]]) == pytest.approx(mean)


def test_maximum_solvers_block_alike_for_certain_except_with_holding():
    rows = summary_of(
        inline(f"{SMALL} sweep.cases=[{{delays:2,memory:2}},{{holding:50}}] solvers=[matching,wlex] instances=3")
    )
    assert [row["blocking_diff_high"] > row["blocking_diff_low"] for row in rows] == [False, False, False, True]


def test_the_upper_limit_on_a_loss_that_was_not_seen_falls_with_the_slots():
    rows = summary_of(inline("sweep.load=0.05 sweep.k=9 sweep.slots=[1,100] solvers=[matching] instances=100"))
    assert [row["blocking"] for row in rows] == [0, 0]
    assert rows[1]["blocking_high"] == pytest.approx(3.7 / 100 / 100, rel=0.1)


def test_precision_stops_a_point():
    (row,) = summary_of(inline(f"{SMALL} sweep.memory=2 solvers=[wlex] precision=0.03 instances=100000"))
    assert 200 < row["instances"] < 10_000
    assert row["hit_cap"] is False
    assert row["blocking_high"] - row["blocking_low"] <= 0.06 * row["blocking"]


def test_replay_gives_each_slot_as_its_solver_saw_it():
    run = inline(f"{SMALL} {STATES} {CLASSES} solvers=[first_fit,wlex] instances=3")
    for row in rows_of(run).to_pylist()[4::6] + rows_of(run).to_pylist()[5::6]:
        got, verdicts = np.zeros(3, int), []
        for slot in range(7):
            graph, sessions, head_start = lexbatch.replay(run, row["point"], 2, slot=slot, solver=row["solver"])
            fair = {"weights": {0: 2, 1: 1, 2: 1}, "head_start": head_start}
            solved = lexbatch.solve(graph, sessions, row["solver"], **(fair if row["solver"] == "wlex" else {}))
            verdicts.append(lexbatch.verify(graph, sessions, solved.match, **fair).lex)
            got[solved.sessions] += solved.allocations
        assert got.tolist() == row["session_allocations"]
        assert all(verdicts) == row["is_lex"]
    point = next(row["point"] for row in summary_of(run) if row["memory"])
    for arguments, cause in [({}, "is a sequence"), ({"slot": 7}, "slots -4 to 6"), ({"slot": 0}, "Give solver=")]:
        with pytest.raises(lexbatch.InputError, match=cause):
            lexbatch.replay(run, point, 0, **arguments)


def poorest_first(start, stop, reach, sessions, outputs, head_start):
    match, taken = np.full(len(sessions), -1), np.zeros(outputs, np.bool_)
    for channel in np.argsort(head_start[sessions], kind="mergesort"):
        for output in reach[start[channel] : stop[channel]]:
            if match[channel] < 0 and not taken[output]:
                match[channel], taken[output] = output, True
    return match


def as_wlex(graph, sessions, head_start):
    return lexbatch.solve(graph, sessions, head_start=dict(enumerate(head_start)))


@pytest.mark.slow
def test_both_forms_of_scheduler_get_the_free_cells_and_the_head_starts():
    settings = [*SMALL.split(), "sweep.cases=[{memory:3},{holding:2.5},{delays:2,memory:1}]", "executor=inline"]
    python, compiled = (
        rows_of(lexbatch.run(settings, solvers=[form, as_wlex], instances=6, output=name))
        for name, form in {"python": poorest_first, "compiled": numba.njit(poorest_first)}.items()
    )
    assert python == compiled
    assert python["is_wlex"].to_pylist()[::2] == [True] * 18
    assert not all(python["is_wlex"].to_pylist()[1::2])


def test_a_trace_is_cut_fibre_by_fibre_and_warms_up_on_the_slots_before():
    first = 10**17
    requests = [(0, "x", 2), (2, "x", 3), (3, "x", 1), (1, "y", 1), (10, "y", 2), (11, "x", 1)]  # slot, fibre, count
    with open("trace.csv", "w") as file:
        print("slot,fiber,session,wavelength", file=file)
        file.writelines(f"{first + slot},{fiber},s{at},0\n" for slot, fiber, count in requests for at in range(count))
    settings = "sweep.traffic=trace sweep.trace=trace.csv sweep.wavelengths=1 sweep.conversion=none sweep.delays=3"
    run = inline(f"{settings} sweep.slots=3 sweep.warmup=[0,1] solvers=[wlex]")
    rows = rows_of(run).sort_by([("warmup", "ascending"), ("instance", "ascending")]).to_pylist()
    found = [(row["slot"] - first, row["fiber"], row["requests"], row["delay"]) for row in rows]
    expected = [(0, "x", 5, 0.8), (0, "y", 1, 0), (3, "x", 1, 0), (9, "x", 1, 0), (9, "y", 2, 0.5)]
    assert found == [*expected, *expected[:2], (3, "x", 1, 2), *expected[3:]]
    assert sorted(lexbatch.replay(run, rows[-3]["point"], 2, slot=-1)[1]) == ["s0", "s1", "s2"]


def test_memory_does_not_grow_with_the_slots_and_every_slot_can_be_interrupted():
    pauses, peaks = [], []
    working = worker.Worker(JOB, between_batches=lambda: pauses.append(None))
    for slots in (4, 40, 400):
        model = model_of(16, "circular", "bernoulli", k=3, sessions=4, fibers=4, memory=3, delays=2, slots=slots)
        tracemalloc.start()
        sums_of(working, sample_segment("long", model, 500))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert len(pauses) == 444
    assert peaks[2] - peaks[1] < 600_000  # One number a slot would be 720,000.


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("sweep.holding=2 sweep.delays=1", "holding does not go with sweep.delays"),
        ("sweep.holding=2 sweep.conversion=pool", "conversion=pool"),
        ("sweep.delays=2 sweep.conversion=fanin", "conversion=fanin"),
        ("sweep.slots=2 sweep.sampling=rare", "sequences"),
        ("sweep.memory=2 solvers=[published_flow_lex]", "takes no head starts"),
        ("sweep.holding=2 solvers=[wlex_min_conversions]", "takes no head starts"),
        ("sweep.delays=2 solvers=[matching_min_conversions]", "cannot choose among delays"),
        ("sweep.delays=2 sweep.conversion=full solvers=[round_robin]", "cannot choose among delays"),
        ("sweep.holding=10 sweep.traffic=uniform", "6.4 channels"),
        ("sweep.traffic=bursty sweep.duty=0.9 sweep.burst=2 sweep.slots=9", "Raise sweep.burst to 9"),
        ("sweep.classes={a:{load:1,duty:0.5}}", "Add sweep.traffic=bursty"),
        ("sweep.traffic=bursty sweep.classes={a:{load:1,duty:0.01}}", "over their duties"),
        ("sweep.holding=0.5", "from 1 to 1e6"),
        ("sweep.delays=10001", "0 to 10,000"),
        ("sweep.slots=100000000", "requests in a sequence"),
        ("sweep.memory=10000000 sweep.slots=1", "numbers of state"),
        ("sweep.memory=1000000000", "^sweep.memory with the size of the switch"),
        ("sweep.memory=8000000", "^The default of 12,000,000 sweep.slots"),
        ("sweep.holding=2 sweep.conversion=full sweep.wavelengths=20000", "^sweep.holding and sweep.conversion with"),
        ("sweep.delays=2 sweep.load=1e300", "load is far too large"),
    ],
)
def test_settings_that_make_no_sense_are_refused(settings, cause):
    with pytest.raises(lexbatch.InputError, match=cause):
        inline(settings)


@pytest.mark.parametrize("slots", [(2**63 - 8, 2**63 - 2), (2 - 2**63, 8 - 2**63), (-(2**62) - 9, 2**62)])
def test_a_trace_whose_slots_cannot_be_counted_on_from_is_refused(slots):
    Path("t.csv").write_text("slot,session,wavelength\n" + "".join(f"{slot},a,0\n" for slot in slots))
    with pytest.raises(lexbatch.InputError, match="Number them from 0"):
        inline("sweep.traffic=trace sweep.trace=t.csv sweep.delays=1")


def test_bursts_in_a_single_slot_get_a_note(caplog):
    inline("sweep.traffic=bursty sweep.burst=4 instances=1")
    assert "Set sweep.slots" in caplog.text


@pytest.mark.parametrize(("setting", "is_noted"), [("", True), ("sweep.slots=2", False)])
def test_points_whose_lengths_came_out_unequal_get_a_note(caplog, setting, is_noted):
    inline(f"sweep.wavelengths=4 sweep.memory=[0,1] solvers=[wlex] instances=1 {setting}")
    assert ("different numbers of slots" in caplog.text) == is_noted


@pytest.mark.parametrize(("setting", "points"), [("", 4), ("sweep.slots=2", 0)])
def test_sequences_are_not_set_beside_the_papers_numbers(setting, points):
    manifest, stored_results = open_verified(Folder(inline(f"+experiment=paper instances=1 {setting}")))
    assert len(paper_points(manifest.points, stored_results)) == points
