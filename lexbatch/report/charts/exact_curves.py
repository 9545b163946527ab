"""Exact values along a curve. Blocking has them between its sampled points too, with full conversion as its floor."""

from typing import Any, NamedTuple

import numpy as np

from lexbatch.report.charts.frame import Frame
from lexbatch.statistics.exact import EXACT_KEYS, bounds_where_quick
from lexbatch.workload.model import model_of

_STEPS = 48
_EXACT_COLUMNS = {"blocking": "blocking_at_least", "share": "share_exact", "delay_p99": "delay_p99_exact"}


class Exact(NamedTuple):
    x: np.ndarray
    values: np.ndarray  # or their lower bounds
    at_most: np.ndarray
    floor: np.ndarray  # zeros where there is none


def _blocking(points: list[dict[str, Any]]) -> np.ndarray:
    return bounds_where_quick(model_of(traffic="bernoulli", **keys) for keys in points)


def exact_values(frame: Frame, column: str) -> np.ndarray:
    """Each row's exact value or lower bound, or NaN."""
    return frame.numbers(_EXACT_COLUMNS.get(column, ""))


def exact_curve(curve: Frame, column: str, x: np.ndarray, axis_key: str | None) -> Exact | None:
    """`x` ascends, with a value for each row. `axis_key` is None if those are not the values of a key."""
    if np.isnan(known := exact_values(curve, column)).any():
        return None
    if column != "blocking":
        return Exact(x, known, known, np.zeros(len(x)))
    at_points = np.column_stack([known, curve.numbers("blocking_at_most")])
    switches = [dict(zip(EXACT_KEYS, curve.values(EXACT_KEYS, row), strict=True)) for row in range(len(curve))]
    varying = [key for key in EXACT_KEYS if curve.count([key]) > 1]
    if axis_key and axis_key.endswith("load") and varying == ["load"]:
        between = np.union1d(x, np.interp(np.linspace(0, len(x) - 1, _STEPS), np.arange(len(x)), x))
        loads = np.interp(between, x, curve.numbers("load"))  # The load of a class is only a part of the total.
        finer = [switches[0] | {"load": float(load)} for load in loads]
    elif axis_key and len(varying) == 1 and axis_key.startswith(key := varying[0]) and type(switches[0][key]) is int:
        numbers = curve.numbers(key)  # The budget per port is only a part of the budget.
        whole = np.union1d(numbers, np.linspace(numbers[0], numbers[-1], _STEPS).round())
        between = np.interp(whole, numbers, x)
        finer = [switches[0] | {key: value} for value in whole.astype(int).tolist()]
    else:
        between, finer = x, switches
    values = _blocking(finer) if len(finer) > len(switches) else at_points
    if np.isnan(values).any():
        between, finer, values = x, switches, at_points
    floor = _blocking([keys | {"conversion": "full", "budget": None} for keys in finer])
    return Exact(between, values[:, 0], values[:, 1], floor[:, 0])
