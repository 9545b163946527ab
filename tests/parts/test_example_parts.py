"""The parts in conf/examples/parts.py do what they say."""

import numpy as np
import pytest
from runs import ROOT, rows_of, summary_of

import lexbatch
from lexbatch.solvers.schedulers.loading import import_scheduler

pytestmark = pytest.mark.usefixtures("in_tmp")


def run(**settings):
    small = {"wavelengths": 6, "sessions": 3, "conversion": "full", "instances": 12, "solvers": ["matching", "wlex"]}
    return lexbatch.run(**small | settings, executor="inline", report=False, output="run")


def test_the_example_source_offers_its_load_from_the_first_slot():
    row = summary_of(run(traffic="example_parts:on_off", params={"shape": 1.5}, load=0.8, slots=3, instances=1500))[0]
    assert row["requests_low"] < 0.8 * 6 * 3 < row["requests_high"]


def test_the_example_bucket_holds_each_session_to_its_rate():
    folder = run(policy="example_parts:token_bucket", params={"tokens": 1, "depth": 3}, load=9, warmup=9, slots=20)
    assert np.max(rows_of(folder)["session_allocations"].to_pylist()) == 20


def test_the_example_reservation_leaves_its_outputs_to_session_0():
    folder = run(policy="example_parts:trunk_reservation", params={"reserve": 2}, load=2)
    for row in rows_of(folder).to_pylist():
        first, *others = row["session_requests"]
        assert sum(row["session_allocations"][1:]) == min(sum(others), max(4 - first, 0))


def test_the_example_scheduler_takes_turns():
    def everyone():
        while True:
            yield [0, 1, 2], [0, 0, 0]

    folder = run(traffic=everyone, solvers=["example_parts:request_grant_accept"], wavelengths=1, slots=6)
    assert rows_of(folder)["session_allocations"].to_pylist() == [[2, 2, 2]] * 12


def test_the_example_metric_counts_blocked_sessions_that_are_under_their_promise():
    def uneven():
        while True:
            yield [0, 0, 0, 1, 1, 1, 2], [0] * 7

    # Five outputs give the sessions 2, 2 and 1. The first two are blocked, and the third has all that it asks for.
    metrics, params = ["example_parts:broken_guarantees"], {"promised": [2, 3]}
    folder = run(traffic=uneven, metrics=metrics, params=params, wavelengths=5, solvers=["wlex"])
    assert {row["promised"]: row["broken_guarantees"] for row in summary_of(folder)} == {2: 0, 3: 2}


def test_the_examples_are_those_of_the_file():
    assert import_scheduler("example_parts:on_off").__code__.co_filename == str(ROOT / "conf/examples/parts.py")
