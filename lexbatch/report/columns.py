"""How each column of a summary is shown: as its metric declares, or as is said here for those that follow from one."""

from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.metrics import METRICS
from lexbatch.metrics.interface import Shown, Topic
from lexbatch.metrics.own import shown_own
from lexbatch.solvers.registry import SOLVERS

_OF_METRICS = {name: metric.shown for name, metric in METRICS.items() if metric.shown}
_BLOCKING = _OF_METRICS["blocking"]
_UNORDERED = {
    "blocking": _BLOCKING,
    "blocking_exact": _BLOCKING._replace(
        label=f"{_BLOCKING.label} (exact)", heading="exact", brief="", title="", form="exact_share"
    ),
    "allocation": Shown(
        "Mean allocation (channels)", "mean allocation", "matched", topic=Topic.ALLOCATION, from_zero=True, adds_up=True
    ),
    **{
        f"not_{grade}": Shown(f"Share of instances not {name}", "", "", title, "By the checker.", topic=Topic.VERDICT)
        for grade, name, title in (
            ("lex", "LEX", "How often the optimum is missed"),
            ("wlex", "W-LEX", "How often W-LEX is missed"),
        )
    },
    "microseconds": Shown("Time per instance (µs)", may_be_log=True),
    **_OF_METRICS,
}
SHOWN = dict(sorted(_UNORDERED.items(), key=lambda item: item[1].topic))


def shown_as(column: str) -> Shown:
    return SHOWN.get(column) or shown_own(column)


def shown_in(columns: Collection[str]) -> dict[str, Shown]:
    """SHOWN, and then a user's metrics. Those are the summary's other columns that have a paired difference."""
    return SHOWN | {name: shown_own(name) for name in columns if f"{name}_diff" in columns and name not in SHOWN}


def per_sequence(name: str, column: str) -> str:
    """A label or heading of the column, for points whose instances are sequences of slots."""
    return f"{name.removesuffix(' per slot')} per sequence" if shown_as(column).adds_up else name


def with_derived_columns(summary: pa.Table) -> pa.Table:
    """Add the quantities that are worth a figure and can be computed from the summary's columns."""
    columns = {"microseconds": pc.divide(pc.multiply(summary["solver_seconds"], 1e6), summary["instances"])}
    for grade in ("lex", "wlex"):
        for end, opposite in (("", ""), ("_low", "_high"), ("_high", "_low")):
            columns[f"not_{grade}{end}"] = pc.subtract(1.0, summary[f"is_{grade}{opposite}"])
    return _with_columns(summary, columns)


def saving_converters(solvers: Sequence[str]) -> list[str]:
    """Those of the solvers that convert as few channels as they can. A run that has any is about converters."""
    return [name for name in solvers if name in SOLVERS and SOLVERS[name].needs_wavelengths]


def with_needed_converters_only(summary: pa.Table) -> pa.Table:
    """A solver that does not try to save converters uses far more than the switch needs, so its number is left out."""
    saves = pc.is_in(summary["solver"], pa.array(saving_converters(list(SOLVERS))))
    names = "converters", "converters_low", "converters_high"
    return _with_columns(summary, {name: pc.if_else(saves, summary[name], None) for name in names})


def _with_columns(table: pa.Table, columns: dict[str, pa.Array]) -> pa.Table:
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns)
