"""When a run's table and report come."""

from pathlib import Path

import pytest
from runs import inline, limit_shards, summary_of

from lexbatch.cli.main import main
from lexbatch.report import page
from lexbatch.sweep.driver import dispatch

pytestmark = pytest.mark.usefixtures("in_tmp")

ARGUMENTS = ["solvers=[wlex]", "instances=300", "executor=inline", "output=run"]


def test_a_run_that_stops_early_gets_its_report_marked_unfinished(monkeypatch):
    store = dispatch.store

    def store_and_stop(*arguments):
        store(*arguments)
        raise KeyboardInterrupt

    limit_shards(monkeypatch, 1500)
    monkeypatch.setattr(dispatch, "store", store_and_stop)
    assert main(ARGUMENTS) == 130
    assert "This run is unfinished" in Path("run/report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_report")
def test_the_table_is_printed_before_the_report_is_drawn(monkeypatch, capsys):
    printed = []
    monkeypatch.setattr(page, "write_report", lambda *arguments: printed.append(capsys.readouterr().out))
    assert main(ARGUMENTS) == 0
    assert ["\n  wlex " in text for text in printed] == [True]


@pytest.mark.parametrize(
    ("settings", "is_noted"),
    [
        ("sweep.fibers=1", False),
        ("sweep.traffic=uniform sweep.conversion=full", False),
        ("sweep.fibers=2 sweep.load=0.01", True),
    ],
)
def test_more_instances_are_advised_only_where_a_loss_can_happen(caplog, no_report, settings, is_noted):
    inline(f"{settings} instances=100")
    assert ("Too few losses" in caplog.text) == is_noted


def test_a_schedulers_name_brings_it_no_limit(no_report):
    Path("published_flow_mine.py").write_text("from schedulers import last_fit")
    run = inline("solvers=[published_flow_mine:last_fit] sweep.wavelengths=200 instances=1")
    assert summary_of(run)[0]["requests"] > 128
