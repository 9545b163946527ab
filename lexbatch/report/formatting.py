"""Summary rows as text, for the terminal and the page. An interval's width decides how many digits are shown."""

import math
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.inputs.printable import printable
from lexbatch.settings.keys import SWEEP_KEYS

Row = dict[str, Any]


def swept_keys(summary: pa.Table) -> list[str]:
    return [key for key in SWEEP_KEYS if pc.count_distinct(summary[key]).as_py() > 1]


def setting(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return "" if value is None else printable(str(value))


def _decimals(half_width: float) -> int:
    return min(max(-math.floor(math.log10(half_width)), 0), 9) if half_width > 1e-9 else 2


def mean(row: Row, name: str, signed: bool = False) -> str:
    if row[f"{name}_high"] is None:
        return "-" if row[name] is None else f"{row[name]:.4g}"
    half_width = row[f"{name}_high"] - row[name]
    decimals = min(_decimals(half_width), 6)
    return f"{row[name]:{'+' * signed}.{decimals}f} ±{half_width:.{decimals}f}"


def percent(row: Row, name: str) -> str:
    if row[name] is None:
        return "-"
    value, low, high = (100 * row[name + end] for end in ("", "_low", "_high"))
    decimals = _decimals((high - low) / 2)
    return f"{value:.{decimals}f} ({low:.{decimals}f}-{high:.{decimals}f})"


def share(row: Row, name: str) -> str:
    """Only all or none is shown as 100% or 0%."""
    value = row[name]
    return f"{value:.0%}" if value in (0, 1) else f"{min(max(value, 0.001), 0.999):.1%}"


def remarks(row: Row) -> list[str]:
    return ["hit the cap"] * bool(row["hit_cap"]) + ["unfinished"] * (not row["complete"])
