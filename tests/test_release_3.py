"""A program written against release 0.3.0, 0b6f7ca, and run folders of format 3 written by it.

This file uses only what that release offered, and passes on it. It is never edited to make a change pass.
"""

import json
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pyarrow.parquet as pq
import pytest

import lexbatch

pytestmark = pytest.mark.usefixtures("no_report")

ROOT = Path(__file__).parents[1]
# `defaults` has sums alone, at the usual lengths. `pieces` and `tail` cut a trace, and `tail` ends in a short piece.
SYNTHETIC = ["memory", "holding", "delays", "pools", "scheduler", "defaults"]
RUNS = [*SYNTHETIC, "pieces", "tail"]


@pytest.fixture(autouse=True)
def among_the_stored_runs(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "format_3", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def command(monkeypatch, capsys):
    def run(line):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["lexbatch", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            runpy.run_module("lexbatch", run_name="__main__")
        printed = capsys.readouterr()
        assert ended.value.code == 0, printed.err
        return printed.out

    return run


def made_by(run):
    command = json.loads(Path(run, "manifest.json").read_text())["command"]
    return f"{command.removeprefix('python -m lexbatch')} executor=inline backend=numpy"


def rows_in(run):
    table = pq.read_table(f"{run}/results")
    return table.sort_by([(name, "ascending") for name in ("point", "instance", "solver")])


def assert_summaries_are(written, run):
    """In every column that the release wrote, but for the timings, and the intervals, which may be corrected."""
    for name in ("summary", "class_summary"):
        expected = pq.read_table(f"{written}/{name}.parquet")
        found = lexbatch.load_summary(run, by_class=name == "class_summary")
        for column in expected.schema:
            assert found.schema.field(column.name).type == column.type
            # A short last piece lowers the release's means of counts, so those may be corrected too.
            may_change = written == "tail" and column.name not in ("point", "solver", "class", "blocking", "delay")
            if not may_change and not column.name.endswith(("_seconds", "_low", "_high")):
                values = expected[column.name].to_pylist()
                values = [pytest.approx(value) if isinstance(value, float) else value for value in values]
                assert found[column.name].to_pylist() == values, column.name


@pytest.mark.parametrize("run", RUNS)
def test_a_run_opens_whole(command, run):
    command(f"check {run}")
    assert_summaries_are(run, run)


@pytest.mark.parametrize("run", RUNS)
def test_its_settings_give_the_same_rows(command, run):
    command(f"{made_by(run)} output=again")
    assert_summaries_are(run, "again")
    stored = rows_in(run)
    assert rows_in("again").select(stored.column_names).to_pylist() == stored.to_pylist()


@pytest.mark.parametrize("run", ["holding", "pools", "scheduler"])
def test_a_run_continues(command, run):
    stored = rows_in(run)
    command(f"{made_by(run).replace('instances=4', 'instances=5')} output={run}")
    command(f"check {run}")
    assert set(lexbatch.load_summary(run)["instances"].to_pylist()) == {5}
    rows = rows_in(run).select(stored.column_names).to_pylist()
    assert [row for row in rows if row["instance"] < 4] == stored.to_pylist()


def test_a_trace_in_pieces_is_rerun_from_its_own_copies(command):
    Path("trace.csv").unlink()
    Path("weights.csv").unlink()
    command("rerun pieces executor=inline output=again")
    stored = rows_in("pieces")
    assert rows_in("again").select(stored.column_names).to_pylist() == stored.to_pylist()


@pytest.mark.parametrize("run", ["memory", "holding", "delays", "pieces"])
def test_the_slots_of_a_row_replay_to_its_allocations(run):
    rows = [row for row in rows_in(run).to_pylist() if (row["solver"], row["instance"]) == ("wlex", 1)]
    for row in rows[::3] + rows[-1:]:
        labels = "ABC" if row["trace"] else range(row["sessions"])
        classes = json.loads(row["classes"] or "{}").values()
        weights = [3, 1, 0.5] if row["weights"] else [c["weight"] for c in classes for _ in range(c["sessions"])]
        served = dict.fromkeys(labels, 0)
        for slot in range(row["slots"]):
            graph, sessions, head_start = lexbatch.replay(run, row["point"], 1, slot=slot, solver="wlex")
            by_label = dict(zip(labels, weights, strict=True)) if weights else None
            result = lexbatch.solve(graph, sessions, weights=by_label, head_start=head_start)
            for session, allocation in zip(result.sessions, result.allocations, strict=True):
                served[session] += allocation
        assert list(served.values()) == row["session_allocations"], row["point"]


def test_functions_by_position_and_by_keyword():
    assert lexbatch.exact_blocking(1, "none", None, 1, 2, None, 1, 1) == pytest.approx(0.125)
    assert lexbatch.exact_blocking(conversion="pool", wavelengths=2, pool=0, load=1, fibers=2) == pytest.approx(0.25)
    assert lexbatch.exact_blocking(1, "full", load=1, fibers=1, holding=2) == pytest.approx(1 / 3)
    assert lexbatch.request_graph([1, 1], 3, "pool", 3, None, 0, 1).toarray().tolist() == [[1, 1, 0], [1, 1, 0]]
    graph, sessions = np.ones((2, 1)), ["A", "B"]
    assert lexbatch.solve(graph, sessions, "wlex", None, None, {"A": 1, "B": 0}).match.tolist() == [-1, 0]
    assert not lexbatch.verify(graph, sessions, [0, -1], None, {"A": 1, "B": 0}).lex
    *_, wavelengths, head_start = lexbatch.replay("tail", rows_in("tail")["point"][1].as_py(), 0, True, -1, "wlex")
    assert wavelengths is None
    assert head_start == {"A": 0, "B": 0, "C": 0}


def test_a_compiled_scheduler_gets_head_starts():
    @numba.njit
    def first_unless_ahead(start, stop, reach, sessions, head_start):
        match = np.full(len(sessions), -1)
        match[0] = -1 if head_start[0] else reach[start[0]]
        return match

    settings = {"traffic": "uniform", "sessions": 1, "memory": 1, "slots": 5, "warmup": 0, "instances": 1}
    run = lexbatch.run(solvers=[first_unless_ahead], **settings, executor="inline", report=False)
    assert rows_in(run)["matched"].to_pylist() == [3]


def test_commands_and_their_flags(command):
    assert json.loads(command("size --find pool --target 1e-6 --load 0.5 --json"))["pool"] == 21
    answer = json.loads(command("size --find delays --conversion none --target 0.13 --fibers 2 --json"))
    assert answer["delays"] == 1
    answer = json.loads(command("size --find load --holding 10 --wavelengths 16 --target 0.01 --json"))
    assert {"target", "holding", "load", "blocking", "floor", "around"} <= answer.keys()
    header = command("table delays --columns blocking,delay --where conversion=full --by-class --format csv")
    assert "solver,class,blocking,blocking_low,blocking_high,delay,delay_low,delay_high" in header
    assert r"\begin{tabular}" in command("table pools --format latex")
    assert "- 0.3\n" in command("'sweep.load=range(0.1,0.4,0.1)' --cfg job")
    for name in ("memory", "lightpaths", "buffers", "pool", "neutral", "price"):
        assert "solvers:" in command(f"+experiment={name} --cfg job")
