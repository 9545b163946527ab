"""A scheduler that keeps a past is found out before a run of sequences, and no other is accused of it."""

import gc
import html
import random
import threading
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from runs import manifest_of, rows_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.solvers.schedulers.shipping import ship, unship
from lexbatch.sweep.api import prepare
from lexbatch.sweep.config.arguments import parse_arguments
from lexbatch.sweep.driver import drive, probe
from lexbatch.sweep.shard import Job
from lexbatch.sweep.stages import Stages

pytestmark = pytest.mark.usefixtures("in_tmp")

SWITCH = ["sweep.sessions=4", "sweep.wavelengths=8", "sweep.load=1.5", "sweep.conversion=full"]
RUN = [*SWITCH, "sweep.slots=20", "instances=6", "executor=inline"]
TRACE = Path(lexbatch.__file__).parents[1] / "conf/examples/trace.csv"
CALLS, CACHE, OWN_GENERATOR, OWN_RANDOM = [], {}, np.random.default_rng(), random.Random(1)


def serve_from(first, graph, sessions):
    match = np.full(len(sessions), -1)
    served = np.argsort((sessions - first) % 4, kind="stable")[: graph.shape[1]]
    match[served] = np.arange(len(served))
    return match


class Rotating:
    def __init__(self, period=4):
        self.first, self.period = 0, period

    def __call__(self, graph, sessions):
        self.first = (self.first + 1) % self.period
        return serve_from(self.first, graph, sessions)


def counting_in_its_module(graph, sessions):
    print("a line of its own")
    CALLS.append(None)
    return serve_from(len(CALLS), graph, sessions)


def changing_late(graph, sessions):
    CALLS.append(None)
    return serve_from(len(CALLS) // 150, graph, sessions)


def caching(graph, sessions):
    return CACHE.setdefault(sessions.tobytes(), serve_from(0, graph, sessions))


@cache
def first_of(channels):
    return channels % 4


def with_rng(graph, sessions, rng):
    return serve_from(rng.integers(4), graph, sessions)


def raising(graph, sessions):
    raise ValueError


def finding(function, settings=(*SWITCH, "sweep.slots=100")):
    """What the child would find, without the time that it takes to start."""
    ((study, _),) = prepare(parse_arguments([*settings, "output=run"]))
    job, shipped = Job(0, ("mine",), "numpy", frozenset()), ship("mine", function)
    segments = probe._short_segments(study)
    gc.freeze()  # The trials would otherwise reseed the generators of other tests.
    try:
        return probe._compare_groupings(lambda: Stages(replace(job, functions={"mine": unship(shipped)})), segments)
    finally:
        gc.unfreeze()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (Rotating(2), "past"),
        (Rotating(3), "past"),
        (changing_late, "past"),
        (caching, ""),
        (lambda graph, sessions: serve_from(first_of(len(sessions)), graph, sessions), ""),
        (with_rng, ""),
        (raising, ""),
        (lambda graph, sessions: serve_from(np.random.randint(4), graph, sessions), "random"),
        (lambda graph, sessions: serve_from(random.randrange(4), graph, sessions), "random"),
        (lambda graph, sessions: serve_from(np.random.default_rng().integers(4), graph, sessions), "random"),
        (lambda graph, sessions: serve_from(OWN_GENERATOR.integers(4), graph, sessions), "random"),
        (lambda graph, sessions: serve_from(OWN_RANDOM.randrange(4), graph, sessions), "random"),
    ],
)
def test_a_past_is_told_from_a_cache_and_from_chance(function, expected):
    assert finding(function) == expected


@pytest.mark.parametrize(
    "settings",
    [
        [*SWITCH, "sweep.memory=1000"],
        [*SWITCH[:2], "sweep.conversion=full", "sweep.load=[3,0.001]", "sweep.slots=50"],
        [
            "sweep.traffic=trace",
            f"sweep.trace={TRACE}",
            "sweep.conversion=full",
            "sweep.wavelengths=16",
            "sweep.slots=5",
        ],
    ],
)
def test_a_past_is_found_in_other_kinds_of_sweep(settings):
    assert finding(Rotating(), settings) == "past"


def test_single_slots_are_not_tried(monkeypatch):
    monkeypatch.delattr(probe, "start_child")
    run = lexbatch.run([*SWITCH, "executor=inline"], solvers=[Rotating()], instances=6, report=False, output="run")
    assert manifest_of(run)["notes"] == []


@pytest.mark.processes
def test_the_note_comes_before_the_run_and_after_it_and_the_trials_leave_no_trace(monkeypatch, caplog):
    def run(output):
        CALLS.clear()
        return lexbatch.run(RUN, solvers=[counting_in_its_module], report=False, output=output)

    dispatch, before = drive.dispatch, []
    monkeypatch.setattr(drive, "dispatch", lambda *arguments: before.append(caplog.text) or dispatch(*arguments))
    tried = run("tried")
    assert len(CALLS) == 6 * 20
    assert before[0].count("are wrong: its answers depend on its earlier calls") == 1
    assert caplog.text.count("are wrong: its answers depend on its earlier calls") == 2
    assert "are wrong" in manifest_of(tried)["notes"][0]
    monkeypatch.setattr(drive, "probe_schedulers", lambda study: [])
    assert rows_of(run("untried")) == rows_of(tried)
    assert manifest_of("untried")["schedulers"] == manifest_of(tried)["schedulers"]


def test_a_scheduler_that_cannot_be_copied_still_runs():
    locked = Rotating()
    locked.lock = threading.Lock()
    run = lexbatch.run(RUN, solvers=[locked], report=False, output="run")
    assert manifest_of(run)["state"] == "complete"
    assert manifest_of(run)["notes"][0].startswith("Cannot tell whether")


def test_a_runs_notes_are_shown_again_and_stand_in_its_report_as_text(monkeypatch, capsys):
    monkeypatch.setattr(drive, "probe_schedulers", lambda study: ["<b>Beware."])
    settings = ["sweep.fibers=2", "sweep.load=0.01", "solvers=[wlex]", "instances=100", "report=false", "output=run"]
    assert main(settings) == 0
    first, second = manifest_of("run")["notes"]
    assert second.startswith("Too few losses")
    capsys.readouterr()
    assert main(["report", "run"]) == 0
    assert f"note: {first}\nnote: {second}\n" in capsys.readouterr().err
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Beware." in page
    assert second in html.unescape(page)
