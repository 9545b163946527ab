"""What a run of long sequences says before it has stored any."""

import re
from contextlib import nullcontext

import pytest
from processes import command
from runs import inline

from lexbatch.sweep.api import prepare
from lexbatch.sweep.config.arguments import parse_arguments
from lexbatch.sweep.driver import drive, progress
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.worker import Worker

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


def test_a_long_run_says_how_long_it_is_and_moves_before_anything_is_stored(monkeypatch, caplog):
    seen = set()

    def watch(stored, wanted, under_way):
        assert "1,200,000,000 slots to simulate, in sequences of up to 12,000,000" in caplog.text
        assert stored == 0
        seen.add(under_way)
        if len(seen) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(drive, "progress_display", lambda _: nullcontext(watch))
    with pytest.raises(KeyboardInterrupt):
        inline("sweep.holding=1e6 solvers=[wlex]")
    assert 0 < max(seen) < 1


def test_a_short_run_does_not_say_how_long_it_is(caplog):
    inline("sweep.holding=2 solvers=[wlex] instances=5")
    assert "to simulate" not in caplog.text


def test_a_worker_counts_each_slot_as_its_share_of_the_sequences():
    ((study, _),) = prepare(parse_arguments(["sweep.slots=[5,10]", "output=run"]))
    seen = []
    worker = Worker(Job(0, ("wlex",), "numpy", frozenset([False])), 0, lambda: seen.append(worker.under_way))
    worker.run(tuple(Segment(point, point.model({}), 0, 10) for point in study.points))
    assert seen == [*range(0, 10, 2), *range(10, 20)]
    assert worker.under_way == 0


def test_progress_counts_what_is_under_way_and_never_goes_back(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    with progress.progress_display() as show:
        for stored, under_way in [(0, 0), (0, 2.5), (0, 0), (5, 4.999), (10, 0)]:
            show(stored, 10, under_way)
    assert re.findall(r"(\S+)%, (\d+)/10 ", capsys.readouterr().err) == [
        ("25.0", "0"),
        ("25.0", "0"),
        ("99.9", "5"),
        ("100.0", "10"),
    ]


@pytest.mark.processes
def test_progress_moves_within_a_shard_on_ray():
    with command("sweep.holding=1e6 solvers=[wlex] executor=local executor.workers=1 report=false output=run") as run:
        run.wait_until(lambda: re.search(r" 0/100 instances stored, .* left", run.output), "a line of progress")
