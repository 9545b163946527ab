"""The tail of waiting, against a replay of every slot, a plain Markov chain, and runs that lack it."""

import shutil
from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest
from runs import ROOT, inline, limit_shards, manifest_of, result_files, summary_of
from scipy import stats

import lexbatch
from lexbatch.cli.main import main
from lexbatch.metrics.standard import delay_p99
from lexbatch.statistics import tails
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.stages import Stages
from lexbatch.workload.model import model_of
from lexbatch.workload.point import Point

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

CLASSES = "sweep.classes={a:{sessions:2,load:0.3},b:{load:0.6}}"


def waits_of(run, of_class=None):
    return [row for row in pq.read_table(f"{run}/waits.parquet").to_pylist() if row["class"] == of_class]


def plain_tail(outputs, fibers, load, delays):
    mass = stats.binom(outputs * fibers, load / fibers).pmf(np.arange(outputs * fibers + 1))
    states = outputs * delays + 1
    steps, by_wait = np.zeros((states, states)), np.zeros((states, delays + 1))
    for booked, count in np.ndindex(states, outputs * fibers + 1):
        cells = range(booked, min(booked + count, outputs * (delays + 1)))
        steps[booked, max(booked + len(cells) - outputs, 0)] += mass[count]
        for cell in cells:
            by_wait[booked, cell // outputs] += mass[count]
    served = np.linalg.matrix_power(steps, 4096)[0] @ by_wait
    return [served[wait:].sum() / served.sum() for wait in range(1, delays + 1)]


@pytest.mark.parametrize("solver", ["wlex", "first_fit"])
def test_shares_are_those_of_the_replayed_slots(solver):
    run = inline(
        f"sweep.wavelengths=4 sweep.delays=3 sweep.warmup=4 sweep.slots=6 {CLASSES} solvers=[{solver}] instances=3"
    )
    (summary,), served = summary_of(run), []
    for instance, slot in np.ndindex(3, 6):
        graph, sessions, _, cells = lexbatch.replay(run, summary["point"], instance, slot=slot, cells=True)
        match = lexbatch.solve(graph, sessions, solver).match
        served += [
            ("aab"[session], cells[output, 1]) for session, output in zip(sessions, match, strict=True) if output >= 0
        ]
    for name in (None, "a", "b"):
        waits = np.array([wait for owner, wait in served if name in (None, owner)])
        rows = waits_of(run, name)
        assert [row["share"] for row in rows] == pytest.approx([np.mean(waits >= row["wait"]) for row in rows])
        assert rows[0]["share"] > 0
    assert summary["delay_p99"] == np.quantile([wait for _, wait in served], 0.99, method="inverted_cdf")


def test_replayed_cells_have_the_wavelengths_that_the_channels_reach():
    run = inline(
        "sweep.wavelengths=4 sweep.conversion=none sweep.delays=3 sweep.slots=2 solvers=[first_fit,wlex] instances=1"
    )
    point = summary_of(run)[0]["point"]
    graph, _, wavelengths, _, cells = lexbatch.replay(run, point, 0, True, 1, "first_fit", cells=True)
    channels, outputs = graph.nonzero()
    assert cells[outputs, 0].tolist() == wavelengths[channels].tolist() != []
    graph, _, _, cells = lexbatch.replay(run, point, 0, slot=1, solver="wlex", cells=True)
    channels, outputs = graph.nonzero()
    assert cells[outputs, 0].tolist() == wavelengths[channels].tolist() != []


@pytest.mark.parametrize(("conversion", "outputs"), [("none", 1), ("full", 3)])
def test_exact_shares_are_those_of_a_plain_chain(conversion, outputs):
    switch = f"sweep.wavelengths=3 sweep.conversion={conversion} sweep.fibers=4 sweep.load=0.7 sweep.delays=6"
    run, expected = inline(f"{switch} solvers=[wlex,first_fit] instances=2"), plain_tail(outputs, 4, 0.7, 6)
    rows = waits_of(run)
    assert [row["share_exact"] for row in rows if row["solver"] == "wlex"] == pytest.approx(expected, rel=1e-9)
    assert {row["share_exact"] for row in rows if row["solver"] == "first_fit"} == {None}
    assert [row["delay_p99_exact"] for row in summary_of(run)] == [sum(share > 0.01 for share in expected), None]


@pytest.mark.parametrize(("outputs", "load", "delays"), [(2, 0.8, 8), (1, 0.9, 30), (4, 1.1, 6)])
@pytest.mark.slow
def test_intervals_cover_the_exact_values(outputs, load, delays):
    model = model_of(
        outputs,
        "full",
        "bernoulli",
        fibers=16,
        sessions=1,
        load=load,
        delays=delays,
        warmup=10 * delays + 50,
        slots=100,
    )
    stages, exact = (
        Stages(Job(0, ("matching",), "numpy", frozenset([True]))),
        np.array(plain_tail(outputs, 16, load, delays)),
    )
    covered, percentiles = [], []
    for start in range(0, 2400, 40):
        sums = stages.on_host(Segment(Point("p", {}, 2400), model, start, start + 40), 40).sums
        tail = tails.shares(delay_p99, sums, model, [0])
        _, low, high, truth = tails.listed(tail, exact[None])[:, 0]
        covered.append(np.resize((low <= truth) & (truth <= high), delays))
        percentiles.append(tails.percentile_between(tail, 0.99, delays)[1:, 0])
    assert np.mean(covered) > 0.94
    assert np.mean(covered, axis=0).min() > 0.88
    assert np.mean([low <= np.sum(exact > 0.01) <= high for low, high in percentiles]) > 0.92


def test_the_tail_does_not_depend_on_the_shards_and_sums_to_the_mean(monkeypatch):
    settings = f"sweep.wavelengths=2 sweep.k=1 sweep.delays=40 sweep.warmup=0 sweep.slots=30 {CLASSES} instances=40"
    whole = inline(settings, "whole")
    limit_shards(monkeypatch, 300)
    cut = inline(settings, "cut")
    assert len(result_files(cut)) > 5
    assert pq.read_table("cut/waits.parquet") == pq.read_table("whole/waits.parquet")
    means = Counter()
    for row in waits_of(whole):
        means[row["solver"]] += row["share"]
    assert means == pytest.approx({row["solver"]: row["delay"] for row in summary_of(whole)})


def test_unused_delay_lines_cost_nothing():
    switch = "sweep.wavelengths=4 sweep.load=0.5 sweep.delays=10000"
    run = inline(f"{switch} sweep.warmup=10 sweep.slots=100 solvers=[wlex] instances=60")
    *_, longest, beyond = waits_of(run)
    assert longest["share"] > 0
    assert beyond["share"] == 0
    assert beyond["wait"] < 10
    assert summary_of(run)[0]["delay_p99_high"] < 10


def test_points_without_delay_lines_wait_for_nothing():
    run = inline("sweep.wavelengths=4 sweep.delays=[0,1] solvers=[wlex] instances=2")
    assert [row["delay_p99"] for row in summary_of(run)] == [0, 1]
    assert {row["delays"] for row in waits_of(run)} == {1}
    run = inline("solvers=[wlex] instances=2", "none")
    assert summary_of(run)[0]["delay_p99"] is None
    assert not (run / "waits.parquet").exists()


def test_a_run_of_an_earlier_format_has_no_tail_even_when_continued(capsys):
    shutil.copytree(ROOT / "tests/format_3/delays", "old")
    instances = max(point["instances"] for point in manifest_of("old")["points"])
    assert main(["check", "old"]) == 0
    assert main(["plot", "old", "--x", "wait"]) == 2
    assert "kept only the mean wait" in capsys.readouterr().err
    assert main(["rerun", "old", "output=old", f"instances={instances + 3}", "executor=inline"]) == 0
    for by_class in (False, True):
        rows = [row for row in lexbatch.load_summary("old", by_class).to_pylist() if row["delays"]]
        assert {(row["delay_p99"], row["delay_p99_high"]) for row in rows} == {(None, None)}
    assert set(pq.read_table("old/waits.parquet")["share"].to_pylist()) == {None}
    assert main(["check", "old"]) == 0


def test_check_notices_a_lost_file_of_waits(capsys):
    (inline("sweep.wavelengths=4 sweep.delays=1 solvers=[wlex] instances=2") / "waits.parquet").unlink()
    assert main(["check", "run"]) == 1
    assert "waits.parquet is missing" in "".join(capsys.readouterr())
