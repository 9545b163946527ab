"""Which charts a run gets."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from lexbatch.kernels.checker import LEX
from lexbatch.report.curves import Chart, draw_chart
from lexbatch.report.formatting import Row
from lexbatch.report.style import Drawing
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.solvers.registry import SOLVERS
from lexbatch.store.tally import BASELINE

_SWITCH = ("load", "k", "wavelengths")
_SHARING = ("skew", "sessions", "load", "k")
_PAIRED = "Each solver less session-blind matching, paired by instance."

BLOCKING = Chart(
    "blocking", "Blocking", "Blocked / requested channels", "Summed over all instances.", _SWITCH, may_be_log=True
)
LOWEST = Chart(
    "min_allocation",
    "Lowest allocation",
    "Lowest allocation (channels)",
    "Among the sessions that asked, mean per instance.",
    _SHARING,
)
JAIN = Chart("jain", "Evenness", "Jain index", "1 means that all sessions that asked got the same.", _SHARING)
GAINS = (
    Chart(
        "min_allocation_diff",
        "Gain in the lowest allocation",
        "Lowest allocation less matching's (channels)",
        _PAIRED,
        _SHARING,
    ),
    Chart("jain_diff", "Gain in evenness", "Jain index less matching's", _PAIRED, _SHARING),
)
AUDIT = (
    Chart("not_lex", "How often the optimum is missed", "Share of instances not LEX", "By the checker.", _SHARING),
    Chart("not_wlex", "How often W-LEX is missed", "Share of instances not W-LEX", "By the checker.", _SHARING),
    Chart(
        "misplaced",
        "By how much the optimum is missed",
        "Misplaced channels per instance",
        "How far the sorted allocations fall short of LEX's, mean over all instances.",
        _SHARING,
    ),
)
TIME = Chart(
    "microseconds",
    "Solver time",
    "Time per instance (µs)",
    "On one core, each as if it ran alone. A single measurement, without an interval.",
    (),
    may_be_log=True,
    axis="wavelengths",
)
CHARTS = (BLOCKING, LOWEST, JAIN, *GAINS, *AUDIT, TIME)


def _rows(summary: pa.Table) -> list[Row]:
    """Only the columns that charts use, since a summary can have a hundred thousand points."""
    stored = [chart.column for chart in CHARTS if chart.column in summary.column_names] + ["is_lex", "is_wlex"]
    wanted = [*SWEEP_KEYS, "solver", "instances", "solver_seconds"]
    rows = summary.select(wanted + [name + end for name in stored for end in ("", "_low", "_high")]).to_pylist()
    for row in rows:
        row["microseconds"] = 1e6 * row["solver_seconds"] / row["instances"]
        for grade in ("lex", "wlex"):
            for end, opposite in (("", ""), ("_low", "_high"), ("_high", "_low")):
                row[f"not_{grade}{end}"] = 1 - row.pop(f"is_{grade}{opposite}")
    return rows


def draw_charts(summary: pa.Table, solvers: Sequence[str]) -> Iterator[Drawing]:
    rows = _rows(summary)
    others = [row for row in rows if row["solver"] != BASELINE]
    # Every solver that aims at fairness without a promise of it: the published ones, and users' own.
    audited = [
        name
        for name in solvers
        if name not in SOLVERS or (name.startswith("published") and SOLVERS[name].promise < LEX)
    ]
    chosen = [(BLOCKING, rows), (LOWEST, rows)]
    chosen += [(chart, others) for chart in GAINS] if BASELINE in solvers and others else [(JAIN, rows)]
    sizes = len({row["wavelengths"] for row in rows})
    on_solvers = [(TIME, rows)] if sizes > 2 else []
    on_solvers += [
        (chart, [row for row in rows if row["solver"] in (*audited, BASELINE)]) for chart in AUDIT if audited
    ]
    # A run that holds such solvers is about them, not about the switch.
    chosen = on_solvers + chosen if audited else chosen + on_solvers
    for chart, shown in chosen:
        if drawing := draw_chart(chart, shown):
            yield drawing
