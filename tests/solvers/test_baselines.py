"""The solvers that are blind to sessions, and comparing with any solver of a run."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from runs import inline, rows_of, summary_of
from scipy import optimize, stats

import lexbatch
from lexbatch.compiled import NONE
from lexbatch.graph import Batch, Rows
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


@pytest.mark.parametrize("reach", [[[0], [0, 1], [1], [1, 2], [2]], [[0, 1]] * 4])
def test_random_matching_is_the_greedy_method_on_a_uniform_order(reach):
    def fits(channels):
        return any(len(set(chosen)) == len(chosen) for chosen in itertools.product(*(reach[c] for c in channels)))

    expected, count, channels = Counter(), 20_000, len(reach)
    for order in itertools.permutations(range(channels)):
        served = []
        for channel in order:
            if fits([*served, channel]):
                served.append(channel)
        expected[tuple(sorted(served))] += 1
    ends = np.cumsum([0, *map(len, reach)], dtype=np.uint32)
    rows = Rows(np.tile(ends[:-1], count), np.tile(ends[1:], count), np.concatenate(reach).astype(np.uint32))
    offsets, session = np.arange(count + 1, dtype=np.uint32) * channels, np.zeros(count * channels, np.uint32)
    batch = Batch(offsets, rows, session, int(rows.reach.max()) + 1, 1, complete=channels == 4)
    served = SOLVERS["random_matching"].run(Problem(batch)).reshape(count, channels) != NONE
    seen = Counter(tuple(np.flatnonzero(row)) for row in served)
    assert seen.keys() == expected.keys()
    chances = np.array(list(expected.values())) / expected.total()
    assert stats.chisquare([seen[key] for key in expected], count * chances).pvalue > 1e-3


def write_trace(banded):
    slot, wavelength, _ = np.nonzero((rng := np.random.default_rng(0)).random((1500, 64, 16)) < 1.2 / 16)
    session = wavelength // 8 if banded else rng.integers(8, size=len(slot))
    np.savetxt("trace.csv", np.c_[slot, session, wavelength], "%d", ",", header="slot,session,wavelength", comments="")
    return "sweep.traffic=trace sweep.trace=trace.csv sweep.k=9 solvers=[matching,random_matching,wlex]"


def test_identical_isps_on_their_own_bands_lose_alike_only_under_random_matching(caplog):
    losses = (
        lexbatch.load_summary(inline(write_trace(banded=True)), by_class=True).to_pandas().groupby("solver").blocking
    )
    assert losses.min()["matching"] < 0.03 < 0.4 < losses.max()["matching"]
    assert 0.16 < losses.min()["random_matching"] < losses.max()["random_matching"] < 0.19
    assert "matching favours some wavelengths" in caplog.text


def test_the_note_on_bias_comes_only_where_it_applies(caplog):
    inline(write_trace(banded=False), "mixed")
    inline("sweep.traffic=waveband instances=5 solvers=[matching,random_matching] baseline=random_matching", "neutral")
    assert "favours" not in caplog.text
    inline("sweep.traffic=waveband instances=5", "banded")
    assert "favours" in caplog.text


@pytest.mark.parametrize("conversion", ["circular", "interval", "full", "pool"])
def test_matching_min_conversions_agrees_with_an_assignment(conversion):
    run = inline(f"sweep.wavelengths=12 sweep.conversion={conversion} solvers=[matching_min_conversions] instances=60")
    for row in rows_of(run).to_pylist():
        graph, _, wavelength = lexbatch.replay(run, row["point"], row["instance"], wavelengths=True)
        gain = graph.toarray() * (1000 - (np.arange(12) != wavelength[:, None]))
        assert (
            gain[optimize.linear_sum_assignment(gain, maximize=True)].sum()
            == 1000 * row["matched"] - row["conversions"]
        )


CLASSES = "sweep.wavelengths=8 sweep.classes={a:{load:0.3},b:{sessions:2,load:0.9}}"


def test_differences_are_paired_with_the_baseline_overall_and_by_class():
    run = inline(f"{CLASSES} solvers=[first_fit,matching,wlex] baseline=first_fit instances=3000")
    rows = dict(list(rows_of(run).to_pandas().groupby("solver")))

    def lost(solver, sessions):
        return np.array(list(rows[solver].session_requests - rows[solver].session_allocations))[:, sessions].sum(axis=1)

    asked = np.array(list(rows["wlex"].session_requests))
    for row in [*summary_of(run), *lexbatch.load_summary(run, by_class=True).to_pylist()]:
        sessions = {"a": [0], "b": [1, 2], None: [0, 1, 2]}[row.get("class")]
        x, r = lost(row["solver"], sessions) - lost("first_fit", sessions), asked[:, sessions].sum(axis=1)
        half = 1.96 * np.std(x - r * x.sum() / r.sum()) / r.mean() / np.sqrt(len(x))
        assert row["baseline"] == "first_fit"
        assert row["blocking_diff"] == pytest.approx(x.sum() / r.sum())
        assert row["blocking_diff_high"] - row["blocking_diff"] == pytest.approx(half, rel=0.01)


def test_a_difference_that_was_not_seen_is_not_claimed_to_be_zero():
    run = inline("sweep.load=0.05 solvers=[first_fit,lex,wlex] baseline=first_fit instances=5")
    widths = {row["solver"]: row["blocking_diff_high"] - row["blocking_diff_low"] for row in summary_of(run)}
    assert widths["first_fit"] == 0 < widths["wlex"]
    run = inline("sweep.load=0.05 solvers=[first_fit,lex,wlex] baseline=lex instances=5", "other")
    widths = {row["solver"]: row["blocking_diff_high"] - row["blocking_diff_low"] for row in summary_of(run)}
    assert widths["wlex"] == 0 < widths["first_fit"]


def test_a_baseline_must_be_a_solver_and_cannot_change():
    with pytest.raises(ValueError, match="baseline=first_fit is not among the solvers"):
        inline("baseline=first_fit")
    inline("baseline=lex instances=5")
    with pytest.raises(ValueError, match="its sums compare with baseline=lex"):
        inline("instances=9")
    Path("run/manifest.json").unlink()
    with pytest.raises(ValueError, match="is not of this sweep"):
        inline("instances=9")
