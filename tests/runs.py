"""Make runs and read them."""

import json
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

import lexbatch
from lexbatch.sweep.driver import drive
from lexbatch.sweep.driver.plan import Plan

ROOT = Path(__file__).parents[1]


def inline(settings, output="run"):
    return lexbatch.run([*settings.split(), "executor=inline", f"output={output}"])


def rows_of(run):
    table = lexbatch.load_results(run).to_table()
    return table.sort_by([(name, "ascending") for name in ("point", "instance", "solver")])


def summary_of(run):
    return pq.read_table(Path(run, "summary.parquet")).to_pylist()


def manifest_of(run):
    return json.loads(Path(run, "manifest.json").read_text())


def result_files(run):
    return sorted(Path(run).glob("results/*.parquet"))


def snapshot(folder):
    """Every file with its content and its time of change."""
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path(folder).rglob("*") if path.is_file()}


def limit_shards(monkeypatch, most_values):
    """Make small runs write many files."""
    monkeypatch.setattr(drive, "Plan", partial(Plan, most_values=most_values))


def sums_of(worker, segment):
    outcome = worker.run((segment,))
    if outcome.fatal:
        raise outcome.fatal
    assert not outcome.errors
    return outcome.spans[0].point_sums


def own_classes(*loads):
    """The `classes` of a point whose sessions have these loads."""
    return json.dumps({f"s{number}": {"sessions": 1, "load": load, "weight": 1} for number, load in enumerate(loads)})
