"""Classes, weights and conversions in sweeps, with and without rows."""

import shlex
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from runs import inline, manifest_of, result_files, rows_of, summary_of

import lexbatch
from lexbatch.cli.main import main

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

TIERS = "sweep.wavelengths=16 sweep.classes={gold:{load:[0.3,0.9],weight:2.5},rest:{sessions:3,load:0.6}}"


def classes_of(run):
    return pq.read_table(Path(run, "class_summary.parquet")).to_pylist()


def test_two_sessions_lose_what_the_closed_form_says():
    """Under full conversion a session gets min(R1, max(W / 2, W - R2))."""
    run = inline(
        "sweep.conversion=full sweep.classes={a:{load:0.9},b:{load:0.3}} solvers=[wlex] instances=60000 rows=false"
    )
    for row, exact in zip(classes_of(run), (0.225746, 0.000259683), strict=True):
        assert abs(row["blocking"] - exact) < row["blocking_high"] - row["blocking_low"] < 0.8 * exact


@pytest.mark.parametrize("traffic", ["uniform", "bernoulli", "bursty", "waveband"])
def test_the_class_summary_is_what_the_rows_give(traffic):
    run = inline(f"{TIERS} sweep.traffic={traffic} solvers=[wlex,matching] instances=2000")
    rows, classes = rows_of(run).to_pandas(), classes_of(run)
    assert [(row["gold_load"], row["load"], row["sessions"], row["solver"], row["class"]) for row in classes] == [
        (gold, load, 4, solver, name)
        for gold, load in ((0.3, 0.9), (0.9, 1.5))
        for solver in ("wlex", "matching")
        for name in ("gold", "rest")
    ]
    assert "rest_load" not in classes[0]
    for row in classes:
        own = rows[(rows.point == row["point"]) & (rows.solver == row["solver"])]
        members, load = (slice(1), row["gold_load"]) if row["class"] == "gold" else (slice(1, 4), 0.6)
        asked, given = (
            np.stack(lists)[:, members].sum(axis=1) for lists in (own.session_requests, own.session_allocations)
        )
        assert asked.mean() == pytest.approx(16 * load, rel=0.12)
        assert row["total_requests"] == asked.sum()
        assert row["total_allocation"] == given.sum()
        assert (row["blocking"], row["allocation"]) == pytest.approx((1 - given.sum() / asked.sum(), given.mean()))
        assert row["allocation_high"] - row["allocation"] == pytest.approx(1.961 * given.std() / 2000**0.5, rel=0.01)


def test_without_classes_each_session_of_a_small_switch_is_one():
    classes = classes_of(inline("sweep.sessions=[3,65] solvers=[wlex] instances=5"))
    assert [(row["sessions"], row["class"]) for row in classes] == [(3, "0"), (3, "1"), (3, "2")]


def assert_weighted_rows(run, weights):
    """OR-Tools, the checker and the definitions agree with every row."""
    by_instance = {}
    for row in rows_of(run).to_pylist():
        asked = [
            (Fraction(x) / w, r - x)
            for x, r, w in zip(row["session_allocations"], row["session_requests"], weights, strict=True)
            if r
        ]
        shares = sorted(share for share, _ in asked)
        assert row["min_weighted_allocation"] == pytest.approx(shares[0])
        assert row["jain"] == pytest.approx(sum(shares) ** 2 / (len(shares) * sum(x * x for x in shares)))
        assert row["maxmin_exists"] is None
        by_instance.setdefault((row["point"], row["instance"]), {})[row["solver"]] = (
            shares,
            sorted(lost for _, lost in asked),
            row["is_lex"],
        )
    for solved in by_instance.values():
        assert solved["wlex"] == solved["flow_wlex"]
        assert solved["matching"][2] == (solved["matching"][0] == solved["wlex"][0])
    assert not all(solved["matching"][2] for solved in by_instance.values())


def test_the_weights_of_classes_are_judged():
    run = inline(f"{TIERS} sweep.conversion=[circular,full,fanout] solvers=[wlex,flow_wlex,matching] instances=30")
    assert_weighted_rows(run, [Fraction(5, 2), 1, 1, 1])


def test_a_trace_takes_weights_from_a_file():
    rng = np.random.default_rng(0)
    lines = [f"{slot},{rng.choice(list('abc'))},{rng.integers(6)}\n" for slot in range(30) for _ in range(12)]
    Path("trace.csv").write_text("slot,session,wavelength\n" + "".join(lines))
    Path("weights.csv").write_text("session,weight\nc,1/3\na,1\nb,2\n")
    settings = "sweep.traffic=trace sweep.trace=trace.csv sweep.weights=weights.csv sweep.wavelengths=6"
    run = inline(settings := f"{settings} solvers=[wlex,flow_wlex,matching]")
    assert_weighted_rows(run, [1, 2, Fraction(1, 3)])
    assert summary_of(run)[0]["weights"] == "weights.csv"
    assert [row["class"] for row in classes_of(run)[:3]] == list("abc")
    Path("weights.csv").write_text("session,weight\nc,1\na,1\nb,2\n")
    with pytest.raises(ValueError, match=r"content of weights\.csv has changed"):
        inline(settings)
    assert len(lexbatch.replay(run, summary_of(run)[0]["point"], 0)[1]) == 12


def test_conversions_are_those_of_the_replayed_instance():
    run = inline("sweep.wavelengths=12 sweep.conversion=[none,interval,fanin] solvers=[first_fit,wlex] instances=10")
    for row in rows_of(run).to_pylist():
        graph, sessions, wavelengths = lexbatch.replay(run, row["point"], row["instance"], wavelengths=True)
        match = lexbatch.solve(graph, sessions, row["solver"]).match
        assert row["conversions"] == (
            None if row["conversion"] == "fanin" else sum((match >= 0) & (match != wavelengths))
        )


def test_classes_are_shown_on_the_terminal_and_reproduced_by_the_command(capsys):
    assert main([*TIERS.split(), "instances=50", "executor=inline", "output=run"]) == 0
    shown = capsys.readouterr().out
    assert "\ngold_load=0.9: 50 instances\n" in shown
    assert shown.count("\n    gold ") == 6
    assert rows_of(lexbatch.run(shlex.split(manifest_of("run")["command"])[3:], executor="inline")) == rows_of("run")


def test_without_rows_the_summaries_precision_continuing_and_replay_are_the_same():
    settings = f"{TIERS} precision=0.03 instances=9000"
    full = inline(settings, "full")
    inline(f"{settings} rows=false instances=150")
    run = inline(f"{settings} rows=false")
    assert {pq.read_metadata(path).num_rows for path in result_files(run)} == {0}
    for by_class in (False, True):
        for ours, theirs in zip(
            *(lexbatch.load_summary(own, by_class).to_pylist() for own in (run, full)), strict=True
        ):
            names = [name for name in ours if not name.endswith("_seconds")]
            assert [ours[name] for name in names] == pytest.approx([theirs[name] for name in names])
    point = summary_of(run)[0]["point"]
    assert (lexbatch.replay(run, point, 7)[1] == lexbatch.replay(full, point, 7)[1]).all()
    with pytest.raises(ValueError, match="has no rows"):
        lexbatch.load_results(run)


def test_without_rows_every_instance_is_still_checked():
    with pytest.raises(RuntimeError, match="failed the checker"):
        inline("solvers=[schedulers:all_on_one_output] instances=5 rows=false")
