"""The summary that a sweep prints."""

import re
from itertools import product
from types import SimpleNamespace

import pyarrow as pa
import pytest

from lexbatch.cli.summary_table import print_summary


def summary_row(solver, **values):
    settings = {"point": "p", "wavelengths": 8, "conversion": "circular", "k": 3, "traffic": "bernoulli", "load": 1.0}
    settings |= {"pool": 0, "classes": "", "trace": "", "skew": 0.0, "slots": 1, "warmup": 0}
    settings |= {
        "burst": 0.0,
        "memory": 0,
        "holding": 1.0,
        "delays": 0,
        "ports": 1,
        "budget": 0,
        "policy": "none",
        "seed": 0,
    }
    names = ("blocking", "matched", "min_allocation", "min_weighted_allocation", "jain", "conversions", "is_lex")
    names += ("converters", "delay")
    metrics = {name + end: values.get(name) for name in names for end in ("", "_low", "_high")}
    return {**settings, "solver": solver, "instances": 5, "hit_cap": False, "complete": True, **metrics}


def printed_cells(capsys, *rows):
    print_summary(SimpleNamespace(points=pa.Table.from_pylist(list(rows)), classes=None))
    return [re.split(" {2,}", line.strip()) for line in capsys.readouterr().out.splitlines()]


def test_a_column_is_shown_only_if_some_row_has_a_value(capsys):
    titles, _, first, second, legend = printed_cells(capsys, summary_row("wlex", is_lex=1.0), summary_row("matching"))
    assert [titles, first, second] == [["solver", "is LEX"], ["wlex", "100%"], ["matching", "-"]]
    assert legend == ["Means with 95% intervals."]


def test_the_legend_says_whether_the_lowest_allocation_is_weighted(capsys):
    (plain,) = printed_cells(capsys, summary_row("wlex", min_allocation=2.0))[-1]
    (weighted,) = printed_cells(capsys, summary_row("wlex", min_weighted_allocation=2.0))[-1]
    assert plain.endswith("lowest is the lowest allocation of any session.")
    assert weighted.endswith("of any session, over its weight.")


@pytest.mark.parametrize(("lowest", "is_said"), [(48.0, True), (40.0, False)])
def test_a_lowest_allocation_above_the_matched_channels_is_explained(capsys, lowest, is_said):
    lines = printed_cells(capsys, summary_row("wlex", min_allocation=lowest, matched=41.6))
    assert ("empty slots" in lines[-1][0]) == is_said


def test_a_run_about_converters_prints_how_many_are_needed(capsys):
    titles, _, row, *_ = printed_cells(capsys, summary_row("wlex_min_conversions", converters=39.0))
    assert titles[-1] == "converters"
    assert row[-1] == "39"
    assert printed_cells(capsys, summary_row("wlex", converters=39.0))[0] == ["solver"]


def test_too_many_points_are_thinned_to_a_grid_with_every_model(capsys):
    rules = ("interval", "circular", "fanin")
    grid = product(rules, range(1, 11), range(1, 6))
    rows = [summary_row("wlex") | {"point": str(at), "conversion": at[0], "k": at[1], "load": at[2]} for at in grid]
    lines = [line[0] for line in printed_cells(capsys, *rows)]
    kept = product(rules, (1, 4, 7, 10), (1, 2, 4, 5))
    assert lines[1:-2:2] == [f"conversion={rule} k={k} load={load}: 5 instances" for rule, k, load in kept]
    assert "102 more points" in lines[-1]
