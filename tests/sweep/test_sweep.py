"""Runs without Ray: their rows, their files, replay, and users' schedulers."""

import json
import re
import tracemalloc
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from runs import inline, limit_shards, manifest_of, result_files, rows_of, summary_of

import lexbatch
from lexbatch.backend import NUMPY
from lexbatch.cli.main import main
from lexbatch.errors import InputError, RunError
from lexbatch.solvers.registry import SOLVERS, Problem
from lexbatch.store.stored_results import StoredResults
from lexbatch.sweep.api import prepare
from lexbatch.sweep.config.arguments import parse_arguments
from lexbatch.sweep.driver import drive as driver
from lexbatch.sweep.driver import plan
from lexbatch.sweep.gpu import device

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

MIXED = (
    "sweep.wavelengths=12 sweep.sessions=[2,5] sweep.conversion=[full,circular,fanin,fanout] "
    "sweep.traffic=[uniform,bursty,waveband] solvers=[wlex,first_fit,matching,lex,published_lex] instances=25"
)


def test_rows_do_not_depend_on_batches_shards_or_the_rest_of_the_sweep(monkeypatch):
    expected = rows_of(inline(MIXED))
    assert expected.num_rows == 24 * 25 * 5
    for size in (1, 200):
        monkeypatch.setattr(device, "NUMPY", replace(NUMPY, batch_size=size))
        limit_shards(monkeypatch, 1500)
        assert rows_of(inline(MIXED, f"batches of {size}")) == expected
    part = rows_of(inline(f"{MIXED} sweep.sessions=5 sweep.traffic=bursty solvers=[lex] instances=9", "part"))
    assert {json.dumps(row) for row in part.to_pylist()} < {json.dumps(row) for row in expected.to_pylist()}


def test_replay_rebuilds_each_row():
    run = inline(f"{MIXED} seed=77 instances=2")
    for row in rows_of(run).to_pylist():
        graph, sessions = lexbatch.replay(run, row["point"], row["instance"])
        result = lexbatch.solve(graph, sessions, row["solver"])
        verdict = lexbatch.verify(graph, sessions, result.match)
        assert np.bincount(sessions, minlength=row["sessions"]).tolist() == row["session_requests"]
        assert sorted(result.allocations) == sorted(row["session_allocations"][s] for s in result.sessions)
        stored = row["is_maximum"], row["is_lex"], row["is_wlex"], row["maxmin_exists"]
        assert (verdict.maximum, verdict.lex, verdict.wlex, verdict.maxmin_exists) == stored


@pytest.mark.parametrize(("point", "instance"), [("nowhere", 0), (None, -1), (None, 3)])
def test_replay_refuses_what_the_run_lacks(point, instance):
    run = inline("instances=3")
    with pytest.raises(ValueError, match=r"no point|instances 0 to 2"):
        lexbatch.replay(run, point or summary_of(run)[0]["point"], instance)


def test_the_folder_opens_in_four_readers(monkeypatch):
    limit_shards(monkeypatch, 20_000)
    run = inline(MIXED)
    assert len(result_files(run)) > 2
    columns, results = rows_of(run).column_names, run / "results"
    expected = rows_of(run).to_pylist()
    for table in (
        pq.read_table(results),
        pl.read_parquet(results).to_arrow(),
        duckdb.read_parquet(f"{results}/*.parquet").to_arrow_table(),
    ):
        assert table.sort_by([(name, "ascending") for name in ("point", "instance", "solver")]).to_pylist() == expected
    frame = pd.read_parquet(results)
    assert list(frame.columns) == columns
    assert len(frame) == len(expected)
    assert frame.matched.sum() == sum(row["matched"] for row in expected)
    assert {(row["conversion"], row["k"]) for row in expected} >= {("full", None), ("fanin", 3)}


def test_the_papers_means():
    """Rounded means over 10,000 instances, from a separate implementation."""
    expected = {
        (1024, "fanin"): (940, 909, 62, 64),
        (1024, "fanout"): (1024, 909, 62, 70),
        (2048, "fanin"): (1986, 1969, 144, 145),
        (2048, "fanout"): (2048, 1969, 145, 150),
    }
    summary = summary_of(inline("+experiment=paper instances=1000"))
    for blind, lex in zip(summary[::3], summary[1::3], strict=True):
        requests, matched, blind_lowest, lowest = expected.pop((lex["wavelengths"], lex["conversion"]))
        assert (lex["requests"], lex["matched"], lex["min_allocation"]) == pytest.approx(
            (requests, matched, lowest), abs=1.2
        )
        assert blind["min_allocation"] == pytest.approx(blind_lowest, abs=2)  # It depends on the algorithm.
    assert not expected


def test_the_terminal_shows_progress_then_the_summary_and_the_location(capsys):
    assert main(["+experiment=smoke", "executor=inline", "output=run"]) == 0
    out, err = capsys.readouterr()
    assert "800/800 instances" in err
    assert "\x1b" not in out + err
    assert out.count("\n  wlex ") == 4
    assert out.endswith(f"Run: {Path('run').absolute()}\n")
    assert manifest_of("run")["state"] == "complete"


def test_a_users_scheduler_is_judged_by_the_checker():
    summary = summary_of(inline("solvers=[wlex,schedulers:last_fit,schedulers:fair] instances=30"))
    assert [row["is_wlex"] for row in summary] == [1, 0, 1]
    assert summary[1]["blocking"] > summary[0]["blocking"] == summary[2]["blocking"]


@pytest.mark.parametrize("name", ["all_on_one_output", "nothing", "beyond_the_outputs"])
def test_an_invalid_matching_stops_the_run_and_names_the_instance(name):
    with pytest.raises(RunError, match=f"solver schedulers:{name} on instance 0 of point w64_circular_k3"):
        inline(f"solvers=[wlex,schedulers:{name}] instances=5")
    assert manifest_of("run")["state"] == "failed"
    assert result_files("run") == []


def test_an_exact_solver_that_fails_the_checker_stops_the_run(monkeypatch):
    settings = "sweep.wavelengths=8 sweep.sessions=2 sweep.load=0.7 instances=99"
    first_miss = rows_of(inline(f"{settings} solvers=[matching]", "blind"))["is_lex"].to_pylist().index(False)
    assert first_miss > 0
    monkeypatch.setitem(SOLVERS, "lex", replace(SOLVERS["lex"], run=Problem.maximum))
    with pytest.raises(RunError, match=f"solver lex on instance {first_miss} of .* it is not LEX"):
        inline(settings)


def test_a_failing_shard_is_named_and_the_other_points_finish(capsys):
    settings = "sweep.wavelengths=[4,8,12] solvers=[schedulers:raises_on_eight_wavelengths] instances=20"
    assert main([*settings.split(), "executor=inline", "output=run"]) == 1
    assert re.search(
        r"point w8_.*: on instance \d+, schedulers:.* ZeroDivisionError: eight .*py, line", capsys.readouterr().err
    )
    assert [(row["wavelengths"], row["instances"]) for row in summary_of("run")] == [(4, 20), (12, 20)]
    Path("mended").touch()
    assert rows_of(inline(settings)) == rows_of(inline(settings, "undisturbed"))


@pytest.mark.slow
def test_thousands_of_small_points_share_few_files():
    loads, skews = (str([step / 50 for step in range(1, count)]).replace(" ", "") for count in (51, 41))
    run = inline(f"sweep.wavelengths=8 sweep.load={loads} sweep.skew={skews} instances=3")
    assert lexbatch.load_results(run).count_rows() == 2000 * 3 * 3
    assert len(result_files(run)) < 40


def test_planning_takes_no_memory_for_instances():
    ((study, destination),) = prepare(parse_arguments(["+experiment=paper", "instances=1e12"]))
    manifest = driver._manifest(study, destination.location)
    tracemalloc.start()
    planned = plan.Plan(manifest, {}, StoredResults())
    (segment,) = planned.next_shard(workers=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000
    assert planned.wanted == 4 * 10**12
    assert segment.start == 0
    assert 100 < len(segment) < 100_000


def test_the_cluster_experiment_is_large():
    ((study, _),) = prepare(parse_arguments(["+experiment=cluster"]))
    assert sum(point.instances for point in study.points) >= 10**8


def test_run_refuses_a_string_and_load_results_a_folder_without_a_run():
    with pytest.raises(TypeError, match="list of strings"):
        lexbatch.run("+experiment=smoke")
    with pytest.raises(InputError, match="holds no lexbatch run"):
        lexbatch.load_results(".")
