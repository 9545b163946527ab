"""The columns of a result row, and the rows of a shard as an Arrow table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lexbatch.metrics import COUNTS, METRICS, RATIOS
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.workload.point import Point
from lexbatch.workload.trace import Trace

VERDICTS = ("is_maximum", "is_lex", "is_wlex", "maxmin_exists")
MEASURES = METRICS + VERDICTS

_TYPES = {int: pa.int64(), float: pa.float64(), str: pa.string()}
POINT_SCHEMA = pa.schema([("point", pa.string()), *((name, _TYPES[key.rule.kind]) for name, key in SWEEP_KEYS.items())])
RESULT_SCHEMA = pa.schema(
    [
        *POINT_SCHEMA,
        ("seed", pa.int64()),
        ("instance", pa.int64()),
        ("slot", pa.int64()),
        ("fiber", pa.string()),
        ("solver", pa.string()),
        *((name, pa.int32()) for name in COUNTS),
        *((name, pa.float64()) for name in RATIOS),
        *((name, pa.bool_()) for name in VERDICTS),
        ("session_requests", pa.list_(pa.field("element", pa.int32()))),
        ("session_allocations", pa.list_(pa.field("element", pa.int32()))),
    ]
)


@dataclass(frozen=True)
class Measured:
    """Consecutive instances of one point, solved and measured."""

    point: Point
    start: int
    values: np.ndarray  # MEASURES by solvers by instances; NaN for null
    requests: np.ndarray  # instances by sessions
    allocations: np.ndarray  # solvers by instances by sessions
    trace: Trace | None  # the window of these instances

    def __len__(self) -> int:
        return len(self.requests)


def point_columns(points: Sequence[Point]) -> pa.Table:
    return pa.Table.from_pylist([{"point": point.id, **point.values} for point in points], POINT_SCHEMA)


def result_table(parts: Sequence[Measured], seed: int, solvers: Sequence[str]) -> pa.Table:
    """A row for each instance and solver, in that order."""
    per_instance = len(solvers)
    instance = np.concatenate([np.arange(part.start, part.start + len(part)) for part in parts])
    rows_of_part = [len(part) * per_instance for part in parts]
    part_of_row = np.repeat(np.arange(len(parts)), rows_of_part)
    values = np.concatenate([part.values.transpose(0, 2, 1).reshape(len(MEASURES), -1) for part in parts], axis=1)
    sessions = np.array([part.requests.shape[1] for part in parts])[part_of_row]
    list_offsets = pa.array(np.concatenate([[0], np.cumsum(sessions)]), pa.int32())
    lists = {
        "session_requests": [np.repeat(part.requests, per_instance, axis=0) for part in parts],
        "session_allocations": [part.allocations.transpose(1, 0, 2) for part in parts],
    }
    columns = {
        "seed": np.full(len(part_of_row), seed, np.int64),
        "instance": np.repeat(instance, per_instance),
        "solver": pa.array(solvers).take(np.tile(np.arange(per_instance), len(instance))),
        **_trace_columns(parts, per_instance),
    }
    points = point_columns([part.point for part in parts]).take(part_of_row)
    columns |= {name: points[name] for name in POINT_SCHEMA.names}
    for name, column in zip(MEASURES, values, strict=True):
        null = np.isnan(column)
        typed = np.where(null, 0, column).astype(np.int32 if name in COUNTS else bool if name in VERDICTS else float)
        columns[name] = pa.array(typed, mask=null)
    for name, blocks in lists.items():
        flat = np.concatenate(blocks, axis=None).view(np.int32)
        columns[name] = pa.ListArray.from_arrays(list_offsets, flat, RESULT_SCHEMA.field(name).type)
    return pa.table([columns[name] for name in RESULT_SCHEMA.names], schema=RESULT_SCHEMA)


def _trace_columns(parts: Sequence[Measured], per_instance: int) -> dict[str, pa.Array]:
    slots, fibers = [], []
    for part in parts:
        trace, rows = part.trace, len(part) * per_instance
        slots.append(pa.array(np.repeat(trace.slot, per_instance)) if trace else pa.nulls(rows, pa.int64()))
        if trace and trace.fiber_labels:
            fibers.append(pa.array(trace.fiber_labels).take(np.repeat(trace.fiber, per_instance)))
        else:
            fibers.append(pa.nulls(rows, pa.string()))
    return {"slot": pa.concat_arrays(slots), "fiber": pa.concat_arrays(fibers)}
