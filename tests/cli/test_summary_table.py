"""The summary that a sweep prints."""

import re
from types import SimpleNamespace

import pyarrow as pa

from lexbatch.cli.summary_table import print_summary


def summary_row(solver, **values):
    settings = {"point": "p", "wavelengths": 8, "conversion": "circular", "k": 3, "traffic": "bernoulli", "load": 1.0}
    settings |= {"classes": "", "trace": "", "skew": 0.0, "seed": 0}
    names = ("blocking", "matched", "min_allocation", "min_weighted_allocation", "jain", "conversions", "is_lex")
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
