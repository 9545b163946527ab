"""Exact blocking along a curve: between its sampled points too, and with full conversion as its floor."""

from typing import NamedTuple

import numpy as np

from lexbatch.report.charts.frame import Frame
from lexbatch.statistics.exact import SWITCH_KEYS, Switch, exact_where_quick

_STEPS = 48


class Exact(NamedTuple):
    x: np.ndarray
    blocking: np.ndarray
    floor: np.ndarray


def exact_curve(curve: Frame, x: np.ndarray, axis_key: str | None) -> Exact | None:
    """`x` ascends, with a value for each row. `axis_key` is None if those are not the values of a key."""
    at_points = curve.numbers("blocking_exact")
    if np.isnan(at_points).any():
        return None
    switches = [Switch(*curve.values(SWITCH_KEYS, row)) for row in range(len(curve))]
    varying = [key for key in SWITCH_KEYS if curve.count([key]) > 1]
    if axis_key and axis_key.endswith("load") and varying == ["load"]:
        between = np.union1d(x, np.interp(np.linspace(0, len(x) - 1, _STEPS), np.arange(len(x)), x))
        loads = np.interp(between, x, curve.numbers("load"))  # The load of a class is only a part of the total.
        finer = [switches[0]._replace(load=float(load)) for load in loads]
    elif axis_key and varying == [axis_key] and isinstance(getattr(switches[0], axis_key), int):
        between = np.union1d(x, np.linspace(x[0], x[-1], _STEPS).round())
        finer = [switches[0]._replace(**{axis_key: value}) for value in between.astype(int).tolist()]
    else:
        between, finer = x, switches
    values = exact_where_quick(finer) if len(finer) > len(switches) else at_points
    if np.isnan(values).any():
        between, finer, values = x, switches, at_points
    floor = exact_where_quick([switch._replace(conversion="full", k=None, pool=None) for switch in finer])
    return Exact(between, values, floor)
