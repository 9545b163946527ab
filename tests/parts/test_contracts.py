"""Priorities, guarantees and ISPs in sweeps, against plain simulations and the figures of longer runs."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from runs import inline, rows_of

import lexbatch
from lexbatch.cli.main import main

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

TRACE = "slot,session,wavelength,count\n0,a,0,4\n0,b,1,4\n0,c,2,4\n1,a,0,1\n1,b,1,6\n"
ON_TRACE = "sweep.traffic=trace sweep.trace=t.csv sweep.wavelengths=6 sweep.conversion=full solvers=[wlex]"


def by_class(settings, column="blocking"):
    rows = lexbatch.load_summary(inline(f"sweep.conversion=full solvers=[wlex] {settings}"), by_class=True)
    return rows[column].to_pylist()


@pytest.mark.parametrize(
    ("small", "loss"), [("", 0.625), (",guarantee:4", 0.148), (",guarantee:6", 0.030), (",priority:1", 0)]
)
def test_what_small_isps_lose_to_a_hog_that_splits(small, loss):
    classes = f"sweep.classes={{small:{{sessions:11,load:0.6{small}}},hog:{{sessions:40,load:2}}}}"
    assert by_class(f"{classes} instances=4000 rows=false")[0] == pytest.approx(loss, abs=0.005)


def test_splitting_gains_an_isp_nothing():
    classes = "sweep.classes={small:{sessions:11,load:0.6},hog:{sessions:[1,40],load:2,isps:1}}"
    whole, _, split, _ = by_class(f"{classes} sweep.conversion=circular instances=3000 rows=false")
    assert split == pytest.approx(whole, abs=0.002)


def test_equal_loss_evens_out_bursty_and_steady_isps():
    settings = "+experiment=memory baseline=wlex sweep.memory=256 sweep.fairness=loss instances=60 rows=false"
    assert by_class(settings) == pytest.approx([0.118, 0.113], abs=0.008)


def test_a_guarantee_is_missed_in_the_slots_that_the_rows_show():
    classes = "sweep.classes={a:{sessions:4,load:1,guarantee:3,isps:2},b:{load:1,guarantee:4},c:{load:1}}"
    found = by_class(f"sweep.wavelengths=8 {classes} instances=300", "guarantee_missed")
    rows = rows_of("run")
    asked, served = (
        np.add.reduceat(rows[name].to_pylist(), [0, 2, 4, 5], axis=1)
        for name in ("session_requests", "session_allocations")
    )
    missed = served < np.minimum(asked, [3, 3, 4, 0])
    assert missed.any()
    assert found == [pytest.approx(missed[:, :2].mean()), pytest.approx(missed[:, 2].mean()), None]


def test_guarantees_that_fit_are_never_missed():
    classes = "sweep.classes={a:{sessions:2,load:1,guarantee:4},b:{load:3,priority:5}}"
    assert by_class(f"sweep.wavelengths=8 {classes} instances=200", "guarantee_missed") == [0, None]


@pytest.mark.parametrize(
    "others",
    [
        "sweep.memory=3 sweep.classes.b.isps=1",
        "sweep.holding=3 sweep.classes.b.isps=2 sweep.classes.a.ceiling=3",
        "sweep.delays=2 sweep.classes.b.isps=1",
        "sweep.ports=2 sweep.budget=3 sweep.holding=2",
        "sweep.ports=2 sweep.fairness=loss sweep.memory=2 sweep.classes.b.isps=2",
    ],
)
def test_each_replayed_slot_is_solved_as_in_the_sweep(others):
    classes = "sweep.classes={a:{sessions:2,load:0.7,guarantee:2},b:{sessions:4,load:1.2},c:{load:0.3,priority:1}}"
    run = inline(f"sweep.wavelengths=6 {classes} {others} sweep.warmup=2 sweep.slots=4 solvers=[wlex] instances=4")
    for row in rows_of(run).to_pylist():
        served = Counter()
        for slot in range(4):
            graph, sessions, own, head_start, budget, terms = lexbatch.replay(
                run, row["point"], row["instance"], True, slot, "wlex", budget=True, contracts=True
            )
            limit = {} if budget is None else {"budget": budget, "channel_wavelengths": own}
            result = lexbatch.solve(graph, sessions, head_start=head_start, **limit, **terms)
            served.update(dict(zip(result.sessions.tolist(), result.allocations.tolist(), strict=True)))
        assert [served[session] for session in range(7)] == row["session_allocations"]


def test_isps_are_refused_under_a_budget():
    with pytest.raises(lexbatch.InputError, match=r"sweep\.budget cannot go with ISPs"):
        inline("sweep.classes={a:{sessions:2,load:1,isps:1}} sweep.budget=4")


@pytest.mark.parametrize(
    ("contracts", "allocations"),
    [
        ("session,priority\nb,1\n", [[1, 4, 1], [0, 6, 0]]),
        ("session,priority,guarantee\nb,1,\nc,,2\na,,1\n", [[1, 3, 2], [1, 5, 0]]),
        ("session,ceiling\na,0\nb,1\n", [[0, 1, 4], [0, 1, 0]]),
        ("session,isp,guarantee\na,x,\nc,x,\nb,,4\n", [[1, 4, 1], [1, 5, 0]]),
    ],
)
def test_a_trace_takes_a_table_of_contracts(contracts, allocations):
    Path("t.csv").write_text(TRACE)
    Path("c.csv").write_text(contracts)
    assert rows_of(inline(f"{ON_TRACE} sweep.contracts=c.csv"))["session_allocations"].to_pylist() == allocations


def test_contracts_are_repeated_without_their_file_and_refused_once_changed():
    Path("t.csv").write_text(TRACE)
    Path("c.csv").write_text("session,priority\nb,1\n")
    run = inline(f"{ON_TRACE} sweep.contracts=c.csv")
    Path("c.csv").write_text("session,priority\na,1\n")
    with pytest.raises(lexbatch.InputError, match="has changed"):
        inline(f"{ON_TRACE} sweep.contracts=c.csv")
    Path("c.csv").unlink()
    assert main(["rerun", str(run), "output=again", "executor=inline"]) == 0
    assert rows_of("again").equals(rows_of(run))


def test_the_sessions_of_one_isp_need_one_weight():
    Path("t.csv").write_text(TRACE)
    Path("c.csv").write_text("session,isp\na,x\nb,x\n")
    Path("w.csv").write_text("session,weight\na,1\nb,2\nc,1\n")
    with pytest.raises(lexbatch.InputError, match="differ in weight"):
        inline(f"{ON_TRACE} sweep.contracts=c.csv sweep.weights=w.csv")


def test_contracts_without_a_trace_are_refused():
    Path("c.csv").write_text("session,priority\nb,1\n")
    with pytest.raises(lexbatch.InputError, match=r"Add sweep\.traffic=trace"):
        inline("sweep.contracts=c.csv")
