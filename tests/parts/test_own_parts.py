"""A user's traffic, policies, metrics and params get what the built-in ones get."""

import itertools
import re
import sys
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pyarrow.parquet as pq
import pytest
from runs import manifest_of, result_files, rows_of, snapshot, summary_of
from scipy import stats

import lexbatch
from lexbatch import InputError, RunError
from lexbatch.cli.main import main
from lexbatch.sweep.driver import drive

pytestmark = pytest.mark.usefixtures("in_tmp")

SMALL = {"wavelengths": 6, "sessions": 3, "conversion": "full", "instances": 12, "solvers": ["matching", "wlex"]}
HERE = re.escape(Path(__file__).name) + r", line \d+"
LEVEL, STARTS = {}, itertools.count()


@pytest.fixture(autouse=True)
def no_child(monkeypatch, request):
    """The trial of schedulers starts a process."""
    if not request.node.get_closest_marker("processes"):
        monkeypatch.setattr(drive, "probe_schedulers", lambda study: [])


def run(output="run", **settings):
    return lexbatch.run(**SMALL | {"executor": "inline", "report": False} | settings, output=output)


def column(folder, name):
    return rows_of(folder)[name].to_pylist()


def bernoulli(point, rng):
    while True:
        busy = np.flatnonzero(rng.random(point.fibers * point.wavelengths) < point.load / point.fibers)
        yield rng.integers(point.sessions, size=len(busy)), busy % point.wavelengths


def memory(point, xp, allocations, state):
    state["last"] = [*state.get("last", []), allocations][-point.span :]
    return sum(state["last"])


def served(allocations):
    return allocations.sum(axis=1)


def lost_less_ten(requests, allocations):
    return (requests - allocations).sum(axis=1) - 10


def all_served(requests, allocations):
    return (requests == allocations).all(axis=1)


def served_in_slot(allocations, slot):
    return allocations.sum(axis=1)


def turning(graph, sessions, state, slot, point):
    state["calls"] = state.get("calls", 0) + 1
    assert state["calls"] == slot + point.warmup + 1
    served = np.argsort((sessions - state["calls"] * point.step) % point.sessions, kind="stable")[: graph.shape[1]]
    match = np.full(len(sessions), -1)
    match[served] = np.arange(len(served))
    return match


@numba.njit
def turning_fast(sessions, outputs, state, slot, point):
    state[0] += 1
    turns = state[0] if state[0] == slot + point.warmup + 1 else 0
    match, free = np.full(len(sessions), -1), 0
    for turn in range(point.sessions):
        for channel in range(len(sessions)):
            if free < outputs and (sessions[channel] - turns * point.step) % point.sessions == turn:
                match[channel], free = free, free + 1
    return match


@pytest.mark.parametrize("more", [{}, {"holding": 3}, {"delays": 2}])
def test_memory_written_again_gives_the_same_rows(more):
    shared = {"warmup": 5, "slots": 9, "load": 1.4, "conversion": "circular", **more}
    ours, theirs = run("ours", memory=3, **shared), run("theirs", policy=memory, params={"span": 3}, **shared)
    different = ["point", "memory", "policy"]
    assert rows_of(theirs).drop_columns([*different, "span"]) == rows_of(ours).drop_columns(different)


def test_bernoulli_written_again_has_the_exact_blocking():
    row = summary_of(run(traffic=bernoulli, conversion="circular", instances=4000))[0]
    assert row["blocking_low"] < lexbatch.exact_blocking(6) < row["blocking_high"]
    assert row["blocking_exact"] is None


def test_the_order_of_yielded_channels_favours_nobody():
    def in_order():
        yield np.arange(3), [0, 0, 0]

    folder = run(traffic=in_order, wavelengths=1, solvers=["first_fit"], instances=900)
    assert stats.chisquare(np.sum(column(folder, "session_allocations"), axis=0)).pvalue > 0.001


def test_traffic_and_a_scheduler_draw_different_numbers():
    drawn = []

    def noting(graph, sessions, rng):
        drawn.append(rng.integers(1000))
        return np.full(len(sessions), -1)

    def counted(rng):
        yield np.zeros((2, rng.integers(1000)), int)

    assert column(run(traffic=counted, solvers=[noting]), "requests") != drawn


def lasting(point):
    while True:
        yield {"session": [0], "wavelength": [0], "duration": [point.length]}


def test_durations_are_kept_without_holding():
    folder = run(traffic=lasting, params={"length": [1, 4]}, wavelengths=1, solvers=["wlex"], instances=2)
    assert [row["blocking"] for row in summary_of(folder)] == [0, 0.75]


def test_durations_stay_out_of_a_points_name_and_long_ones_get_a_note():
    def random_lengths(rng):
        while True:
            yield {"session": [0], "wavelength": [0], "duration": rng.integers(1, 500, size=1)}

    folders = [run(f"run{seed}", traffic=random_lengths, seed=seed, instances=1, slots=2) for seed in (1, 2)]
    assert column(folders[0], "point") == column(folders[1], "point")
    assert "much longer than the default warm-up" in manifest_of(folders[0])["notes"][0]


def test_ports_are_those_that_were_yielded():
    def one_port():
        yield {"session": [0, 1], "wavelength": [0, 0], "port": [1, 1]}

    assert set(column(run(traffic=one_port, ports=2, wavelengths=1), "matched")) == {1}


def test_a_policy_admits_and_claims_no_exact_blocking():
    def one_each(xp, requests):
        return {"admitted": xp.ones(requests.shape)}

    rows = rows_of(folder := run(policy=one_each)).to_pylist()
    assert all(row["session_allocations"] == [min(each, 1) for each in row["session_requests"]] for row in rows)
    assert summary_of(folder)[0]["blocking_exact"] is None
    with pytest.raises(InputError, match="may turn channels away"):
        run("rare", policy=one_each, sampling="rare")


def test_a_negative_head_start_is_a_priority():
    def first(requests):
        return requests * 0 + [-100, 0, 0]

    rows = rows_of(run(policy=first, load=3, solvers=["wlex"])).to_pylist()
    assert all(row["session_allocations"][0] == min(row["session_requests"][0], 6) for row in rows)


@pytest.mark.parametrize("rows", [True, False])
def test_a_metric_gets_the_estimates_of_its_built_in_twin(rows):
    folder = run(metrics=[served], solvers=["matching", "first_fit"], conversion="circular", instances=300, rows=rows)
    row = summary_of(folder)[1]
    for end in ("", "_low", "_high", "_diff", "_diff_low", "_diff_high"):
        assert row[f"served{end}"] == pytest.approx(row[f"matched{end}"])


def test_metrics_may_be_negative_or_bools_or_taken_in_each_slot():
    folder = run(metrics=[lost_less_ten, all_served, served_in_slot], slots=2, instances=400)
    rows, summary = rows_of(folder).to_pandas().query("solver == 'matching'"), summary_of(folder)[0]
    assert (rows.lost_less_ten == rows.requests - rows.matched - 10).all()
    assert (rows.served_in_slot == rows.matched / 2).all()
    student = stats.ttest_1samp(rows.lost_less_ten, 0).confidence_interval()
    assert (summary["lost_less_ten_low"], summary["lost_less_ten_high"]) == pytest.approx(student)
    wilson = stats.binomtest(int(rows.all_served.sum()), 400).proportion_ci(method="wilson")
    assert (summary["all_served_low"], summary["all_served_high"]) == pytest.approx(wilson)


def test_one_runs_metrics_do_not_reach_the_next():
    run(metrics=[served], params={"unused": 1})
    assert not {"served", "unused"} & {*summary_of(run("next"))[0], *rows_of("next").column_names}


def test_both_forms_of_scheduler_keep_a_state_for_each_sequence():
    folder = run(solvers=[turning, turning_fast], params={"step": [1, 2]}, warmup=2, slots=5, load=2)
    allocations = column(folder, "session_allocations")
    assert allocations[::2] == allocations[1::2]
    assert allocations[:24] != allocations[24:]


def test_a_state_without_slots_gets_a_note(caplog):
    run(solvers=[turning], params={"step": 1})
    assert "asks for state, but an instance of one slot has no past" in caplog.text


def test_solve_has_no_point_to_give():
    with pytest.raises(InputError, match="only a sweep has"):
        lexbatch.solve(np.ones((2, 2)), [0, 1], turning_fast)


EVERYTHING = {
    "traffic": bernoulli,
    "policy": memory,
    "metrics": [served, all_served],
    "solvers": ["wlex", turning],
    "params": {"span": [1, 2], "step": 1},
    "warmup": 2,
    "slots": 3,
}


def test_a_continued_run_has_the_rows_of_a_whole_one():
    run(**EVERYTHING | {"instances": 5, "params": {"span": 1, "step": 1}})
    assert rows_of(run(**EVERYTHING)) == rows_of(run("whole", **EVERYTHING))


@pytest.mark.processes
def test_two_workers_give_the_same_rows_and_a_state_is_not_taken_for_a_hidden_past():
    assert rows_of(run("ray", **EVERYTHING, executor="local", workers=2)) == rows_of(run(**EVERYTHING))
    assert not [note for note in manifest_of("ray")["notes"] if "turning" in note]


def scaled(allocations, factor):
    return allocations.sum(axis=1) * factor


def test_changed_code_and_other_metrics_are_refused_and_nothing_is_touched():
    run(metrics=[partial(scaled, factor=1)])
    before = snapshot("run")
    with pytest.raises(InputError, match=r"scaled has changed since \(factor\)"):
        run(metrics=[partial(scaled, factor=2)])
    with pytest.raises(InputError, match="Use those metrics"):
        run()
    assert snapshot("run") == before
    Path("run/manifest.json").unlink()
    with pytest.raises(InputError, match="is not of this sweep"):
        run()


def test_a_run_goes_on_with_another_policy_and_with_fractions_in_a_param():
    run(params={"span": 1, "rate": 1})
    run(params={"span": 1, "rate": [1, 1.5]}, policy=[None, memory], warmup=0, slots=1)
    assert {str(pq.read_schema(file).field("rate").type) for file in result_files("run")} == {"double"}
    assert set(column("run", "rate")) == {1, 1.5}


def test_replay_takes_the_functions_from_its_caller_only(caplog):
    row = rows_of(folder := run(**EVERYTHING | {"slots": 1})).to_pylist()[-1]
    again = partial(lexbatch.replay, folder, row["point"], row["instance"], slot=0, solver="wlex")
    with pytest.raises(InputError, match="Give that function as traffic="):
        again()
    graph, sessions, head_start = again(traffic=bernoulli, policy=memory)
    result = lexbatch.solve(graph, sessions, head_start=head_start)
    assert result.allocations.tolist() == [row["session_allocations"][each] for each in result.sessions]
    assert "differs" not in caplog.text
    again(traffic=bernoulli, policy=lambda held: held)
    assert "This policy differs from the run's" in caplog.text


MINE = """
def bonus(point, allocations):
    return allocations.sum(axis=1) + point.rate * point.strict + len(point.mode)
"""


def test_params_of_each_type_work_in_every_command_and_reading_needs_no_code(capsys):
    Path("own_metric.py").write_text(MINE)
    params = "sweep.params={rate:[1,2.5],strict:[true,false],mode:[a,'b, c'],nothing:null}"
    small = "sweep.wavelengths=4", "solvers=[wlex]", "instances=5", "executor=inline", "report=false"
    assert main([params, "metrics=[own_metric:bonus]", *small, "output=run"]) == 0
    assert "rate=2.5 strict=false mode=b, c" in capsys.readouterr().out
    assert main(["rerun", "run", "output=again", "executor=inline"]) == 0
    assert rows_of("again") == rows_of("run")
    Path("own_metric.py").unlink()
    del sys.modules["own_metric"]
    for row in rows_of("run").to_pylist():
        assert row["bonus"] == row["matched"] + row["rate"] * row["strict"] + len(row["mode"])
    assert summary_of("run")[0]["point"].endswith("_mode=a_nothing=null_rate=1_strict=true")
    capsys.readouterr()
    assert main(["table", "run", "--columns", "bonus", "--where", "strict=true", "mode=a", "--format", "csv"]) == 0
    assert [line.split(",")[0] for line in capsys.readouterr().out.split()] == ["rate", "1", "2.5"]
    assert lexbatch.plot("run", "rate", "bonus", ["strict", "mode"]).axes[0].get_xlabel() == "Rate"
    assert main(["check", "run"]) == 0
    assert main(["report", "run"]) == 0
    assert Path("run/figures/bonus.png").exists()
    assert ">bonus</th>" in Path("run/report.html").read_text(encoding="utf-8")


def test_a_case_adds_to_the_sweeps_params_and_may_hold_a_function():
    cases = [{"policy": memory, "params": {"span": [1, 2]}}, {}]
    rows = summary_of(run(cases=cases, params={"other": "x"}, solvers=["wlex"], warmup=0, slots=2))
    assert [(row["span"], row["other"]) for row in rows] == [(1, "x"), (2, "x"), (None, "x")]


def test_rerun_does_not_import_what_only_a_script_had(capsys):
    run(metrics=[partial(scaled, factor=1)])
    assert main(["rerun", "run"]) == 2
    assert "'metrics=[module:function,...]'" in capsys.readouterr().err


def yielding(*slots):
    def traffic():
        for slot in itertools.cycle(slots):  # noqa: UP028
            yield slot

    return {"traffic": traffic, "slots": 20}


def ending():
    yield [0], [0]


def raising(rng):
    yield [0], [0]
    yield [0], [1 / 0]


def hiding_in_traffic():
    count = next(STARTS) % 5
    yield [0] * count, [0] * count


def hiding(allocations):
    LEVEL["all"] = LEVEL.get("all", 0) + 1
    return allocations * 0 + [LEVEL["all"], 0, 0]


def mixing(requests):
    return requests.sum(axis=1) / requests.sum()


def not_a_number(requests):
    return np.full(len(requests), np.nan)


def matched(allocations):
    return allocations.sum(axis=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"traffic": ending, "slots": 3}, f"ended before slot 1 of instance 0 .*{HERE}"),
        ({"traffic": raising, "slots": 3}, f"raised ZeroDivisionError.*{HERE}"),
        ({"traffic": lambda: ([0], [0])}, f"is not a generator .*{HERE}"),
        ({"traffic": lambda load: None}, f"cannot be given load .*{HERE}"),
        (yielding(([0], [6])), f"the number 6 for wavelength in slot 0 .*{HERE}.* from 0 to 5"),
        (yielding(([0], [0]), ([-1], [0])), "the number -1 for session in slot 1"),
        (yielding(([0], [np.nan])), "a NaN or an infinity for wavelength"),
        (yielding((["a"], [0])), "for session"),
        (yielding(([[0]], [[0]])), r"of shape \(1, 1\) for session"),
        (yielding(([0, 1], [0])), "different lengths"),
        (yielding((0, 0)), "a single value"),
        (yielding(None), "something other than two arrays"),
        (yielding({"session": [0], "wavelength": [0], "time": [1]}), "a mapping with session, wavelength, time"),
        (yielding({"session": [0], "wavelength": [0], "duration": [0]}), "the number 0 for duration"),
        (yielding(*[([0], [0])] * 18, {"session": [0], "wavelength": [0], "duration": [2]}), "in some slots only"),
        ({"traffic": lasting, "params": {"length": 2}, "delays": 1}, "do not go with sweep.delays"),
        ({"traffic": hiding_in_traffic}, "hiding_in_traffic gives other numbers for an instance alone"),
        ({"traffic": lambda: iter([np.random.randint(3, size=(2, 9))])}, "other numbers for an instance alone"),
        ({"policy": hiding, "load": 0.01}, "hiding gives other numbers for an instance alone"),
        ({"policy": lambda requests: requests[0]}, rf"int64 of shape \(3,\) for head_start .*{HERE}"),
        ({"policy": lambda requests: requests + 0.5}, "a fraction"),
        ({"policy": lambda requests: None}, "returned None"),
        ({"policy": lambda requests: requests * 10**12}, "the number"),
        ({"policy": lambda requests: {"admitted": requests - 99}}, "the number -.* for admitted"),
        ({"policy": lambda requests: {"admit": requests}}, "the key 'admit'"),
        ({"policy": memory}, f"raised AttributeError.*span.*{HERE}"),
        ({"policy": "strict"}, "takes none, or your own"),
        ({"policy": "no_such:f"}, "sweep.policy: no_such:f cannot be loaded"),
        ({"metrics": [mixing]}, "mixing gives other numbers for an instance alone"),
        ({"metrics": [not_a_number]}, f"returned a NaN.*{HERE}"),
        ({"metrics": [matched]}, "matched, which clashes"),
        ({"metrics": [lambda requests: 0]}, "cannot have the name '<lambda>'"),
        ({"metrics": [served, partial(served)]}, "two functions named"),
        ({"metrics": [served], "params": {"served": 1}}, "clashes"),
        ({"params": {"load": 1}}, "set sweep.load"),
        ({"params": {"Solver_seconds": 1}}, "clashes"),
        ({"params": {"rate_low": 1}}, "does not end in _low"),
        ({"params": {"rate": [1, "a"]}}, "several types"),
        ({"params": {"rate": [[1]]}}, "takes numbers"),
        ({"params": {"rate": [None, 1]}}, "takes numbers"),
    ],
)
def test_a_faulty_part_is_refused_before_the_run(settings, message):
    with pytest.raises(InputError, match=message):
        run(**settings)
    assert not Path("run").exists()


def test_a_late_fault_names_its_line_and_keeps_the_other_points():
    def late(point, slot, held):
        return held + 1 // (slot != point.fails)

    with pytest.raises(RunError, match=f"raised ZeroDivisionError.*{HERE}"):
        run(policy=late, params={"fails": [99, 60]}, slots=70)
    assert set(column("run", "fails")) == {99}
