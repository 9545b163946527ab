"""Sweeps of several ports, and of a budget of converters, against closed forms and plain simulations."""

import itertools
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from runs import inline, rows_of, summary_of

import lexbatch
from lexbatch.backend import NUMPY
from lexbatch.cli.main import main
from lexbatch.statistics.exact import blocking_bounds
from lexbatch.workload.draw import draw, draw_slots
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

NODE = {"wavelengths": 64, "conversion": "full", "load": 0.5, "fibers": 16, "ports": 16}
TABLE = "from,to\n0,1\n1,1\n1,2\n2,0\n3,3\n"
TRACE = "slot,fiber,session,wavelength,count\n0,east,a,0,3\n0,west,b,0,2\n2,west,a,1,1\n2,west,b,1,1\n"


def slots_of(run, row, **asked):
    return [
        lexbatch.replay(run, row["point"], row["instance"], True, slot, row["solver"], **asked)
        for slot in range(row["slots"])
    ]


def test_an_input_sends_once_and_each_port_is_offered_the_load():
    batch = draw(model_of(4, "none", "bernoulli", fibers=3, ports=3, load=1.0), 0, 0, 2000)
    by_instance = batch.wavelength.reshape(2000, 12)
    assert (np.sort(by_instance % 4) == np.repeat(range(4), 3)).all()
    assert np.bincount(batch.wavelength) / 2000 == pytest.approx(np.ones(12), abs=0.07)


@pytest.mark.parametrize("rule", ["none", "full", "interval", "circular", "table", "pool"])
def test_a_switch_is_the_graphs_of_its_ports_side_by_side(rule):
    Path("c.csv").write_text(TABLE)
    table = np.zeros((4, 4))
    table[[0, 1, 1, 2, 3], [1, 1, 2, 0, 3]] = 1
    files, keys = {"table": ("sweep.table=c.csv", {"table": table}), "pool": ("sweep.pool=1", {"pool": 1})}.get(
        rule, ("", {})
    )
    run = inline(f"sweep.wavelengths=4 sweep.ports=3 sweep.conversion={rule} {files} solvers=[wlex] instances=8")
    for row in rows_of(run).to_pylist():
        graph, sessions, own = lexbatch.replay(run, row["point"], row["instance"], wavelengths=True)
        expected = np.zeros(graph.shape)
        for port in range(3):
            at_port = own // 4 == port
            expected[at_port, 4 * port : 4 * port + 4] = lexbatch.request_graph(
                own[at_port] % 4, 4, rule, **keys
            ).toarray()
        assert (graph.toarray() == expected).all()
        assert sorted(lexbatch.solve(graph, sessions, "flow_wlex").allocations) == sorted(
            x for x, asked in zip(row["session_allocations"], row["session_requests"], strict=True) if asked
        )


@pytest.mark.parametrize("state", ["", "sweep.holding=3 sweep.conversion=full", "sweep.delays=2 sweep.conversion=full"])
def test_without_a_budget_each_port_blocks_as_it_would_alone(state):
    one, four = summary_of(inline(f"sweep.wavelengths=6 sweep.ports=[1,4] solvers=[wlex] instances=400 {state}"))
    assert four["blocking_exact"] == one["blocking_exact"]
    assert four["blocking"] == pytest.approx(four["blocking_exact"], abs=four["blocking_high"] - four["blocking_low"])


def test_under_full_conversion_a_slot_loses_its_overflow_or_its_shortage():
    run = inline("sweep.wavelengths=5 sweep.conversion=full sweep.ports=3 sweep.budget=[0,3,20] instances=20")
    for row in rows_of(run).to_pylist():
        *_, own, budget = lexbatch.replay(run, row["point"], row["instance"], wavelengths=True, budget=True)
        overflow, beyond_first = np.maximum(np.bincount(own // 5) - 5, 0).sum(), len(own) - len(set(own))
        assert budget == row["budget"]
        assert row["requests"] - row["matched"] == max(overflow, beyond_first - budget)
        assert row["conversions"] <= budget


def test_the_bounds_hold_the_blocking_of_every_slot_that_can_occur():
    """Two wavelengths of three fibres, each of which is idle or sends to one of two ports."""
    for budget in range(4):
        lost = 0.0
        for ports in itertools.product([None, 0, 1], repeat=6):
            own = [(port, place % 2) for place, port in enumerate(ports) if port is not None]
            overflow = sum(max(count - 2, 0) for count in Counter(port for port, _ in own).values())
            lost += 0.3 ** len(own) * 0.4 ** (6 - len(own)) * max(overflow, len(own) - len(set(own)) - budget)
        low, high = blocking_bounds(NODE | {"wavelengths": 2, "fibers": 3, "ports": 2, "load": 0.9, "budget": budget})
        assert low - 1e-12 <= lost / 3.6 <= high + 1e-12
        assert high <= 2 * low


@pytest.mark.parametrize(
    ("budget", "low", "high"), [(0, 0.203421, 0.203421), (120, 4.1683e-4, 4.1684e-4), (140, 7.74e-7, 7.81e-7)]
)
def test_the_bounds_for_sixteen_ports(budget, low, high):
    assert blocking_bounds(NODE | {"budget": budget}) == pytest.approx((low, high), rel=1e-3)


def test_exact_blocking_gives_a_value_only_where_the_bounds_agree():
    assert lexbatch.exact_blocking(**NODE, budget=100) == pytest.approx(0.0121563, rel=1e-5)
    assert lexbatch.exact_blocking(8, "full", budget=2) == lexbatch.exact_blocking(8, "pool", pool=2)
    with pytest.raises(lexbatch.InputError, match="only known to lie between"):
        lexbatch.exact_blocking(**NODE, budget=140)


@pytest.mark.parametrize(("ports", "budget"), [(1, 21), (16, 140)])
def test_size_finds_the_least_budget(capsys, ports, budget):
    assert main(f"size --find budget --ports {ports} --target 1e-6 --load 0.5 --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["budget"] == budget


def test_size_says_when_the_lower_bound_would_allow_fewer(caplog):
    assert main(["size", "--find", "budget", "--ports", "16", "--target", "7e-9", "--load", "0.5"]) == 0
    assert "might do" in caplog.text


def test_a_budget_lets_small_isps_take_wavelengths_that_a_pool_leaves_to_a_hog():
    classes = "sweep.classes={small:{sessions:11,load:0.6},hog:{load:2}}"
    cases = "sweep.cases=[{conversion:pool,pool:64},{conversion:full,budget:[0,4,8,12,64]}]"
    rows = lexbatch.load_summary(inline(f"{classes} {cases} solvers=[wlex] instances=1000"), by_class=True).to_pylist()
    losses = [row["blocking"] for row in rows if row["class"] == "small"]
    assert losses == pytest.approx([0.145, 0.24, 0.14, 0.05, 0.01, 0.0003], abs=0.012)


def test_a_lightpath_keeps_its_converter_as_in_a_plain_simulation():
    keys = {"ports": 2, "budget": 2, "holding": 3.0, "fibers": 4, "sessions": 2, "warmup": 0, "slots": 60}
    run = lexbatch.run(wavelengths=4, conversion="full", **keys, solvers=["first_fit"], instances=3, executor="inline")
    for row in rows_of(run).to_pylist():
        is_converted, served = {}, 0  # by the outputs that are held
        slots = draw_slots(NUMPY, model_of(4, "full", "bernoulli", **keys), 0, row["instance"], row["instance"] + 1)
        for _, arrivals, (ends, _) in slots:
            is_converted = {output: converted for output, converted in is_converted.items() if not ends[0, output]}
            for own in arrivals.wavelength.tolist():
                reached = range(own - own % 4, own - own % 4 + 4) if sum(is_converted.values()) < 2 else [own]
                for output in [output for output in reached if output not in is_converted][:1]:
                    is_converted[output], served = output != own, served + 1
        assert row["matched"] == served


@pytest.mark.parametrize(
    "settings",
    [
        "sweep.holding=2 sweep.memory=2 sweep.classes={a:{load:0.5,weight:3},b:{sessions:2,load:0.5}}",
        "sweep.holding=2 sweep.traffic=[uniform,waveband,bursty] sweep.conversion=[full,interval] sweep.sessions=3",
        "sweep.memory=2 sweep.conversion=[none,pool] sweep.pool=2 sweep.sessions=3",
    ],
)
def test_the_slots_of_a_sequence_replay_with_their_free_converters(settings):
    run = inline(
        f"sweep.wavelengths=4 sweep.ports=2 sweep.budget=2 sweep.slots=4 solvers=[wlex] instances=2 {settings}"
    )
    for row in rows_of(run).to_pylist():
        weights, served = {0: 3, 1: 1, 2: 1} if row["classes"] else None, np.zeros(3, int)
        for graph, sessions, own, head_start, budget in slots_of(run, row, budget=True):
            result = lexbatch.solve(graph, sessions, "wlex", weights, own, head_start, budget)
            served[result.sessions] += result.allocations
        assert served.sum() == row["matched"]


def test_the_fibres_of_a_trace_become_ports():
    Path("t.csv").write_text(TRACE)
    settings = "sweep.traffic=trace sweep.trace=t.csv sweep.wavelengths=2 sweep.conversion=full solvers=[wlex]"
    rows = rows_of(inline(f"{settings} sweep.ports=2 sweep.budget=1"))
    assert rows["slot"].to_pylist() == [0, 2]
    assert rows["requests"].to_pylist() == [5, 2]
    assert rows["matched"].to_pylist() == [3, 2]
    with pytest.raises(lexbatch.InputError, match="has 2 fibres"):
        inline(f"{settings} sweep.ports=3", "other")


def test_a_scheduler_that_ignores_the_budget_is_stopped():
    def unlimited(graph, sessions):
        return lexbatch.solve(graph, sessions)

    with pytest.raises(lexbatch.RunError, match="over the budget of 1"):
        lexbatch.run(ports=2, budget=1, solvers=[unlimited], instances=2, executor="inline")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("sweep.budget=4 sweep.delays=1", "budget does not go with sweep.delays"),
        ("sweep.budget=4 sweep.conversion=fanin", "budget does not go with sweep.conversion=fanin"),
        ("sweep.ports=2 sweep.conversion=fanout", "ports does not go with sweep.conversion=fanout"),
        ("sweep.ports=2 sweep.sampling=rare", "ports or a budget"),
        ("sweep.budget=4 solvers=[flow_wlex]", "cannot keep to sweep.budget"),
        ("sweep.ports=2 sweep.conversion=full solvers=[round_robin]", "one port"),
        ("sweep.ports=17", "on each of sweep.ports=17 is more than sweep.fibers=16"),
        ("sweep.ports=1000000 sweep.traffic=uniform", "sweep.ports with sweep.wavelengths"),
    ],
)
def test_what_cannot_be_combined_is_refused(settings, cause):
    with pytest.raises(lexbatch.InputError, match=cause):
        inline(settings)
