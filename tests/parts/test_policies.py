"""Policies in sweeps, against plain simulations and the figures of longer runs."""

from collections import Counter
from fractions import Fraction
from math import floor

import numpy as np
import pytest
from runs import inline, rows_of, summary_of
from scipy import stats

import lexbatch
from lexbatch.backend import NUMPY
from lexbatch.workload.draw import draw_slots
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

SMALL = "small:{sessions:11,load:0.6%s}"


def losses(settings, name="small"):
    run = inline(f"sweep.conversion=full solvers=[wlex] rows=false {settings}")
    return [row["blocking"] for row in lexbatch.load_summary(run, by_class=True).to_pylist() if row["class"] == name]


def test_a_ceiling_loses_what_a_binomial_exceeds_it_by():
    (lost,) = losses("sweep.wavelengths=8 sweep.classes={small:{load:0.5,ceiling:3}} instances=20000")
    counts = np.arange(129)
    assert lost == pytest.approx(stats.binom.pmf(counts, 128, 0.5 / 16) @ np.maximum(counts - 3, 0) / 4, abs=0.005)


@pytest.mark.parametrize("conversion", ["circular", "pool", "fanin"])
def test_no_solver_passes_a_ceiling_and_what_is_turned_away_is_blocked(conversion):
    classes = "sweep.classes={a:{sessions:2,load:2,ceiling:[2,null]},b:{load:0.3}}"
    run = inline(f"sweep.wavelengths=8 sweep.conversion={conversion} {classes} solvers=[first_fit,wlex] instances=50")
    rows = rows_of(run).to_pylist()
    capped, free = ([row for row in rows if f'"ceiling":{value}' in row["classes"]] for value in (2, "null"))
    assert max(max(row["session_allocations"][:2]) for row in capped) == 2
    assert [row["session_requests"] for row in capped] == [row["session_requests"] for row in free]


def test_a_ceiling_turns_channels_away_at_random():
    settings = "sweep.wavelengths=6 sweep.conversion=none sweep.fibers=1 sweep.classes={a:{load:1,ceiling:2}}"
    run = inline(f"{settings} solvers=[wlex] instances=300")
    point = summary_of(run)[0]["point"]
    kept = Counter(tuple(lexbatch.replay(run, point, instance, wavelengths=True)[2]) for instance in range(300))
    assert len(kept) == 15
    assert stats.chisquare(list(kept.values())).pvalue > 0.001


def test_a_pool_is_tuned_to_the_wavelengths_that_a_ceiling_leaves_idle():
    settings = "sweep.wavelengths=4 sweep.conversion=pool sweep.pool=3 sweep.classes={a:{load:4,ceiling:4}}"
    for row in rows_of(inline(f"{settings} solvers=[wlex] instances=30")).to_pylist():
        assert row["matched"] == min(row["requests"], 4)


def test_a_ceiling_has_no_exact_blocking_and_no_rare_sampling():
    (row,) = summary_of(
        inline("sweep.classes={a:{load:0.4,ceiling:20}} sweep.sampling=auto solvers=[wlex] instances=5")
    )
    assert row["blocking_exact"] is None
    assert row["sampling"] == "plain"


def test_a_ceiling_counts_the_lightpaths_that_are_held():
    classes = f"sweep.classes={{{SMALL % ''},hog:{{load:2,ceiling:[null,24,16]}}}}"
    assert losses(f"{classes} sweep.holding=10 instances=200") == pytest.approx([0.089, 0.037, 0.008], abs=0.004)


@pytest.mark.parametrize("memory", [0, 3])
def test_equal_loss_gives_the_head_starts_of_its_formula(memory):
    weights, classes = [4, 1, 1], '{"a":{"sessions":1,"load":0.7,"weight":4},"b":{"sessions":2,"load":0.9,"weight":1}}'
    keys = {"fairness": "loss", "memory": memory, "warmup": 0, "slots": 12}
    run = inline(
        "sweep.wavelengths=6 sweep.classes={a:{load:0.7,weight:4},b:{sessions:2,load:0.9}} solvers=[wlex] instances=1 "
        + " ".join(f"sweep.{key}={value}" for key, value in keys.items())
    )
    ((row,), past), served = (rows_of(run).to_pylist(), []), np.zeros(3, int)
    model = model_of(6, "circular", "bernoulli", k=3, fibers=16, sessions=3, load=1.6, classes=classes, **keys)
    for slot in draw_slots(NUMPY, model, 0, 0, 1):
        now = np.bincount(slot.arrivals.session, minlength=3)
        asked, lost = np.sum([np.zeros((2, 3), int), *past[::-1][:memory]], axis=0)
        demand = [Fraction(int(count), weight) for count, weight in zip(asked + now, weights, strict=True)]
        expected = [floor(lost.sum() * demand[s] / sum(demand)) - lost[s] - now[s] for s in range(3)]
        graph, sessions, head_start = lexbatch.replay(run, row["point"], 0, slot=slot.number)
        assert list(head_start.values()) == expected
        result = lexbatch.solve(graph, sessions, head_start={s: int(h - min(expected)) for s, h in head_start.items()})
        got = np.bincount(sessions[result.match >= 0], minlength=3)
        past, served = [*past, (now, now - got)], served + got
    assert served.tolist() == row["session_allocations"]


def test_equal_loss_without_memory_has_the_least_largest_discrepancy():
    run = inline("sweep.wavelengths=8 sweep.conversion=full sweep.skew=1 sweep.load=2 sweep.fairness=loss instances=40")
    for row in rows_of(run).to_pylist():
        if row["solver"] == "wlex":
            asked = np.array(row["session_requests"])
            assert row["max_discrepancy"] == next(d for d in range(99) if np.maximum(asked - d, 0).sum() <= 8)


@pytest.mark.parametrize(("memory", "is_noted"), [(0, True), (16, True), (64, False)])
def test_equal_loss_with_a_short_memory_gets_a_note(caplog, memory, is_noted):
    inline(f"sweep.wavelengths=4 sweep.fairness=loss sweep.memory={memory} solvers=[wlex] instances=1")
    assert ("evens out the number of lost channels" in caplog.text) == is_noted


def test_equal_loss_makes_losses_inverse_to_weights():
    tiers = ",".join(f"w{weight}:{{sessions:4,load:0.35,weight:{weight}}}" for weight in (4, 2, 1))
    policy = "sweep.fairness=loss sweep.memory=256"
    run = inline(f"sweep.conversion=full sweep.classes={{{tiers}}} {policy} solvers=[wlex] instances=20")
    by_class = lexbatch.load_summary(run, by_class=True)["blocking"].to_pylist()
    assert by_class == pytest.approx([0.032, 0.064, 0.127], rel=0.05)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("sweep.classes={a:{sessions:5,load:1,isps:2}}", "cannot own in equal numbers"),
        ("sweep.classes={a:{load:1,guarantee:5,ceiling:4}}", "ceiling below its guarantee"),
        ("sweep.classes={a:{load:1,guarantee:-1}}", "guarantee takes a whole number"),
        ("sweep.classes={a:{load:1,priority:1},b:{load:1}} solvers=[published_flow_lex]", "takes no priorities"),
        ("sweep.fairness=loss solvers=[wlex_min_conversions]", "takes no head starts, which sweep.fairness needs"),
        ("sweep.classes={a:{load:0.3,ceiling:9}} sweep.sampling=rare", "turn channels away"),
    ],
)
def test_what_has_no_meaning_is_refused(settings, cause):
    with pytest.raises(lexbatch.InputError, match=cause):
        inline(settings)
