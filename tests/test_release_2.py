"""A program written against release 0.2.0, 0fd43dd, and run folders of format 2 written by it.

This file uses only what that release offered, and passes on it. It is never edited to make a change pass.
"""

import json
import runpy
import shlex
import shutil
import sys
from importlib import import_module
from pathlib import Path

import numba
import numpy as np
import pyarrow.parquet as pq
import pytest

import lexbatch

pytestmark = pytest.mark.usefixtures("no_report")

ROOT = Path(__file__).parents[1]
GRAPH, SESSIONS = np.eye(3)[[0, 0, 1, 1, 2]], ["A", "B", "B", "C", "C"]


@pytest.fixture(autouse=True)
def among_the_stored_runs(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "format_2", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "conf" / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def command(monkeypatch, capsys):
    def run(line, status=0):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["lexbatch", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            runpy.run_module("lexbatch", run_name="__main__")
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.out

    return run


def made_by(run):
    return json.loads(Path(run, "manifest.json").read_text())["command"].removeprefix("python -m lexbatch")


def in_order(table):
    return table.sort_by([(name, "ascending") for name in ("point", "instance", "solver")])


def assert_summaries_are(stored, run):
    """In every column that the release wrote, but for the timings, and the intervals, which may be corrected."""
    for by_class, expected in stored.items():
        found = lexbatch.load_summary(run, by_class=by_class)
        for column in expected.schema:
            assert found.schema.field(column.name).type == column.type
            if not column.name.endswith(("_seconds", "_low", "_high")):
                values = expected[column.name].to_pylist()
                values = [pytest.approx(value) if isinstance(value, float) else value for value in values]
                assert found[column.name].to_pylist() == values, column.name


def stored_summaries(run):
    return {False: pq.read_table(f"{run}/summary.parquet"), True: pq.read_table(f"{run}/class_summary.parquet")}


@pytest.mark.parametrize("run", ["rows", "sums", "scheduler"])
def test_a_run_opens_whole(command, run):
    command(f"check {run}")
    assert_summaries_are(stored_summaries(run), run)


def test_rows_replay():
    rows = lexbatch.load_results("rows").to_table().to_pylist()
    assert (len(rows), {row["sampling"] for row in rows}) == (48, {"plain", "rare"})
    for row in rows:
        graph, sessions, wavelengths = lexbatch.replay("rows", row["point"], row["instance"], wavelengths=True)
        weights = {"A": 3, "B": 1, "C": 0.5} if row["trace"] else {0: 3, 1: 1, 2: 1} if row["classes"] else None
        result = lexbatch.solve(
            graph, sessions, row["solver"], None if row["solver"] == "matching" else weights, wavelengths
        )
        asking = np.flatnonzero(row["session_requests"])
        assert result.requests.tolist() == [row["session_requests"][session] for session in asking]
        assert result.allocations.tolist() == [row["session_allocations"][session] for session in asking]
        assert result.conversions == row["conversions"]


@pytest.mark.parametrize("run", ["rows", "sums", "scheduler"])
def test_a_run_continues_and_its_settings_give_the_same_rows(command, run):
    stored, summaries = in_order(pq.read_table(f"{run}/results")), stored_summaries(run)
    settings = f"{made_by(run)} executor=inline backend=numpy"
    command(f"{settings} output=again")
    assert_summaries_are(summaries, "again")
    command(f"{settings.replace('instances=4', 'instances=6')} output={run}")
    assert set(lexbatch.load_summary(run)["instances"].to_pylist()) == {6}
    command(f"check {run}")
    for folder in ("again", run):
        rows = in_order(pq.read_table(f"{folder}/results")).select(stored.column_names).to_pylist()
        assert [row for row in rows if row["instance"] < 4] == stored.to_pylist()


def test_names_stay_in_their_modules():
    homes = {
        "report.plot": "plot",
        "statistics.exact": "exact_blocking",
        "statistics.summary": "load_summary",
        "solvers.bottleneck": "Bottleneck Bottlenecks",
        "solvers.network": "NetworkResult",
        "solvers.solve": "Result",
        "solvers.verify": "Verdict",
        "errors": "InputError RunError",
    }
    for module, names in homes.items():
        for name in names.split():
            assert getattr(lexbatch, name) is getattr(import_module(f"lexbatch.{module}"), name)
            assert name in lexbatch.__all__


def test_functions_by_position_and_by_keyword():
    assert lexbatch.exact_blocking(64, "circular", 9, 0.5, 16) == pytest.approx(4.5088e-06, rel=1e-4)
    assert lexbatch.exact_blocking(wavelengths=1, conversion="none", k=None, load=1, fibers=2) == pytest.approx(0.25)
    result = lexbatch.solve(np.ones((2, 2)), [0, 1], "wlex_min_conversions", None, [1, 0])
    assert (result.match.tolist(), result.conversions) == ([1, 0], 0)
    assert lexbatch.verify(GRAPH, SESSIONS, [0, -1, 1, -1, 2], weights=dict.fromkeys("ABC", 2)).wlex
    bottlenecks = lexbatch.solve(GRAPH, SESSIONS).bottlenecks()
    assert [short for short, _ in bottlenecks.grouped()] == [["B"], ["C"]]
    assert [(part.short, part.own.outputs.tolist(), part.includes) for part in bottlenecks.parts()] == [
        (["B"], [0], []),
        (["C"], [1], [0]),
    ]
    figure = lexbatch.plot(
        {"mine": "rows"}, "solver", "blocking", "class", {"traffic": "trace"}, panels=None, log_y=False, width="column"
    )
    figure.savefig("figure.png")
    assert figure.get_figwidth() == 3.5


def test_schedulers_of_both_forms_and_keywords():
    def in_python(graph, sessions, wavelengths, weights, rng):
        match = np.full(len(sessions), -1)
        match[0] = wavelengths[0] if rng.random() * weights[0] < 1 else -1
        return match

    @numba.njit
    def compiled(start, stop, reach, sessions, outputs, channel_wavelengths, weights, rng):
        match = np.full(len(sessions), -1)
        match[0] = channel_wavelengths[0] if rng.random() * weights[0] < 1 else -1
        return match

    run = lexbatch.run(
        solvers=[in_python, compiled],
        traffic="uniform",
        classes={"all": {"load": 1, "weight": 2}},
        k=np.array([3]),
        instances=8,
        seed=3,
        precision=None,
        rows=True,
        executor="inline",
        output=Path("run"),
    )
    generator = import_module("lexbatch.solvers.schedulers.generators").instance_generator
    expected = [int(generator(3, instance).random() < 0.5) for instance in range(8) for _ in range(2)]
    assert in_order(lexbatch.load_results(run).to_table())["matched"].to_pylist() == expected
    assert expected == [1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1]


def test_commands_and_their_flags(command):
    flags = "--target 1e-6 --wavelengths 64 --load 0.5 --conversion circular --fibers 16 --json"
    answer = json.loads(command(f"size {flags}"))
    assert {"target", "wavelengths", "load", "conversion", "fibers", "blocking", "floor", "around"} <= answer.keys()
    assert (answer["k"], answer["around"][0].keys()) == (11, {"k", "blocking"})
    command("plot rows --x solver --y blocking --by class --where traffic=trace --no-log-y --width 5 --out figure.svg")
    assert Path("figure.svg").exists()
    flags = "--unit THz --spacing 50 --wavelengths 192.1-196.0 --encoding utf-8 --explain --json"
    answer = json.loads(command(f"solve examples/frequencies.csv {flags}"))
    assert {"conversions", "fewest_conversions", "notes", "bottleneck_parts"} <= answer.keys()
    for name in ("converters", "isolation", "rare", "tiers"):
        assert "solvers:" in command(f"+experiment={name} --cfg job")
    assert "wait: 600" in command("executor=cluster encoding=cp1250 unit=nm spacing=50 rows=false --cfg job")
    assert "name: auto" in command("executor=auto executor.workers=2 --cfg job")
