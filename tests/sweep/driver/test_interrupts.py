"""Signals that arrive during a run, under what the caller has set for them."""

import signal
import sys

import pytest
from runs import inline, limit_shards, manifest_of, result_files

from lexbatch.cli.main import main
from lexbatch.sweep.driver import dispatch

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

SWEEP = "sweep.wavelengths=8 solvers=[wlex] instances=200"


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM, signal.SIGHUP], ids=lambda number: number.name)
def number(request, monkeypatch):
    """A signal that arrives whenever the driver is about to store a shard."""
    before, store = signal.getsignal(request.param), dispatch.store

    def signal_and_store(*arguments):
        signal.raise_signal(request.param)
        store(*arguments)

    limit_shards(monkeypatch, 1500)
    monkeypatch.setattr(dispatch, "store", signal_and_store)
    yield request.param
    signal.signal(request.param, before)


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.default_int_handler])
def test_a_signal_that_the_caller_has_left_alone_stops_the_run(number, handler):
    signal.signal(number, handler)
    with pytest.raises(KeyboardInterrupt, match="To continue"):
        inline(SWEEP)
    assert signal.getsignal(number) == handler


def test_an_ignored_signal_stays_ignored(number):
    signal.signal(number, signal.SIG_IGN)
    assert manifest_of(inline(SWEEP))["state"] == "complete"


def test_the_run_goes_on_when_the_callers_handler_returns(number):
    seen = []
    signal.signal(number, lambda received, frame: seen.append(received))
    run = inline(SWEEP)
    assert manifest_of(run)["state"] == "complete"
    assert seen == [number] * len(result_files(run))


def test_the_exception_of_the_callers_handler_comes_after_a_clean_stop(number):
    signal.signal(number, lambda *arguments: sys.exit(7))
    with pytest.raises(SystemExit, match="7"):
        inline(SWEEP)
    assert manifest_of("run")["state"] == "interrupted"
    assert result_files("run")


def test_what_the_callers_handler_sets_outlasts_the_run(number):
    signal.signal(number, lambda *arguments: signal.signal(number, signal.SIG_IGN))
    inline(SWEEP)
    assert signal.getsignal(number) == signal.SIG_IGN


def test_the_command_ignores_only_a_hang_up_as_under_nohup(number):
    signal.signal(number, signal.SIG_IGN)
    assert main([*SWEEP.split(), "executor=inline", "output=run"]) == (0 if number == signal.SIGHUP else 130)
