"""Sweeps over logs, with durations, volumes and drawn wavelengths."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from runs import limit_shards, rows_of, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.errors import InputError

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

COLUMNS = {"slot": "Start time", "session": "Kunde (ü)", "wavelength": None}
LASTING = COLUMNS | {"duration": "length"}


@pytest.fixture
def log(in_tmp):
    """The rows of a slot and link last equally long, so it does not matter which of them a solver serves."""
    rng = np.random.default_rng(4)
    slot, link = np.append(0, rng.integers(45, size=199)), rng.integers(2, size=200)
    table = pd.DataFrame(
        {
            "Start time": slot,
            "Kunde (ü)": rng.choice(["a", "b", "c"], 200),
            "link": link,
            "length": rng.integers(1, 6, size=(45, 2))[slot, link],
            "bytes": rng.integers(3000, size=200) / 2,
        }
    )
    table.to_csv("log.csv", index=False)
    return table


def run(output="run", **keys):
    usual = {"traffic": "trace", "trace": "log.csv", "wavelengths": 4, "conversion": "full", "solvers": ["wlex"]}
    lexbatch.run(output=output, **usual | {"columns": COLUMNS, "executor": "inline"} | keys)
    return rows_of(output).to_pandas()


def served_by_events(log, outputs):
    served, ends = 0, []
    for start, length in sorted(zip(log["Start time"], log["length"], strict=True)):
        ends = [end for end in ends if end > start]
        if len(ends) < outputs:
            served, ends = served + 1, [*ends, start + length]
    return served


@pytest.mark.parametrize("keys", [{"slots": "all"}, {}, {"slots": 10**9}, {"slots": 7, "warmup": 45}, {"ports": 2}])
def test_lightpaths_last_as_in_an_event_simulation(log, keys):
    rows = run(columns=LASTING | {"fiber": "link"}, **keys)
    assert rows["requests"].sum() == 200
    assert rows["matched"].sum() == sum(served_by_events(part, 4) for _, part in log.groupby("link"))
    assert rows["holding"][0] == pytest.approx(log["length"].mean(), abs=0.006)


def test_the_whole_trace_is_one_sequence_without_idle_slots(log):
    (row,) = run(slots="all", delays=1).to_dict("records")
    assert row["slots"] == log["Start time"].max() + 1
    assert row["point"].count("warmup") == 0


def test_the_warm_up_reaches_back_to_the_longest_lightpath():
    short = "".join(f"{slot},a,1\n" for slot in range(1, 300))
    Path("log.csv").write_text("Start time,Kunde (ü),length\n0,a,250\n" + short, encoding="utf-8")
    assert run(columns=LASTING, wavelengths=1)["matched"].sum() == 1 + 50


def test_durations_of_one_slot_change_nothing(log):
    log.assign(length=1).to_csv("log.csv", index=False)
    assert run("a", columns=LASTING)["matched"].tolist() == run("b")["matched"].tolist()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": LASTING, "holding": 3}, "sweep.holding does not go with a trace's own durations"),
        ({"columns": LASTING, "delays": 1}, "sweep.delays does not go with a trace's own durations"),
        ({"traffic": "uniform", "trace": None, "slots": "all"}, "sweep.slots=all is for traces"),
        ({"scale": 1e12}, "over the limit"),
        ({"scale": 1e-15}, "leaves no channel"),
        ({"slot_length": "5 furlongs"}, "slot_length takes a time"),
        ({"columns": {"slot": None}}, "cannot be null"),
        ({"columns": LASTING | {"end": "link"}}, "both a duration and an end"),
    ],
)
def test_refusals(log, keys, message):
    with pytest.raises(InputError, match=message):
        run(**keys)


def test_drawn_wavelengths_are_uniform():
    Path("log.csv").write_text("slot,count\n" + "".join(f"{slot},4\n" for slot in range(4000)))
    rows = run(columns={"session": None, "wavelength": None}, conversion="none")
    assert rows["matched"].mean() == pytest.approx(4 * (1 - 0.75**4), abs=0.04)


def test_volumes_are_rounded_at_random_by_the_seed():
    Path("log.csv").write_text("slot,count\n" + "".join(f"{slot},22.5\n" for slot in range(4000)))
    keys = {"columns": {"session": None, "wavelength": None}, "scale": 0.1}
    first, second = (run(f"run{seed}", seed=seed, **keys)["requests"] for seed in (0, 1))
    assert set(first) == {2, 3}
    assert first.mean() == pytest.approx(2.25, abs=0.025)
    assert first.tolist() != second.tolist()


def test_a_whole_scale_multiplies_each_slot(log):
    requests = run(scale=3)["requests"]
    assert requests.tolist() == (3 * log.groupby("Start time").size()).tolist()


def test_a_scale_of_one_is_the_same_point_as_none(log):
    assert run("a", scale=1).equals(run("b"))


def test_such_a_run_replays_continues_and_is_rerun_from_its_copy(log, monkeypatch):
    keys = {"columns": LASTING | {"count": "bytes"}, "slot_length": 2, "scale": 1e-3, "slots": 5, "conversion": "none"}
    whole, other = run("whole", **keys), run("other", **keys | {"scale": 2e-3, "seed": 1})
    limit_shards(monkeypatch, 30)
    run("continued", instances=2, **keys)
    assert run("continued", **keys).equals(whole)
    Path("log.csv").unlink()
    assert main(["rerun", "whole", "executor=inline", "output=again"]) == 0
    assert rows_of("again").to_pandas().equals(whole)
    assert main(["rerun", "whole", "executor=inline", "output=changed", "sweep.scale=2e-3", "seed=1"]) == 0
    assert rows_of("changed").to_pandas().equals(other)
    assert main(["rerun", "whole", "slot_length=3"]) == 2
    slots = (lexbatch.replay("whole", whole["point"][1], 1, slot=slot, solver="wlex") for slot in range(5))
    assert sum(lexbatch.solve(graph, sessions).allocations.sum() for graph, sessions, _ in slots) == whole["matched"][1]


@pytest.mark.parametrize("most_values", [30, 10**6])
def test_a_short_last_piece_counts_for_its_length(log, monkeypatch, most_values):
    limit_shards(monkeypatch, most_values)
    rows = run(columns=COLUMNS | {"fiber": "link"}, memory=2, slots=20)
    (summary,) = summary_of("run")
    shares = np.where(rows["slot"] == 40, 5 / 20, 1)
    assert shares.sum() == 4.5
    assert summary["matched"] == pytest.approx(rows["matched"].sum() / 4.5)
    assert summary["jain"] == pytest.approx(np.average(rows["jain"], weights=shares))
    classes = pd.read_parquet("run/class_summary.parquet")
    assert classes["allocation"].tolist() == pytest.approx(np.sum(rows["session_allocations"].tolist(), axis=0) / 4.5)
    assert classes["total_allocation"].sum() == rows["matched"].sum()
