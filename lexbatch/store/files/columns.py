"""The columns of a result row, and the rows of a shard as an Arrow table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lexbatch.errors import InputError
from lexbatch.metrics import METRICS
from lexbatch.parts.traffic.recording import Recording
from lexbatch.settings.keys import NEUTRAL, SWEEP_KEYS
from lexbatch.settings.own import column_of
from lexbatch.workload.point import Point

KEY_TYPES = {int: pa.int64(), float: pa.float64(), str: pa.string()}
_METRIC_TYPES = {int: np.int32, float: np.float64, bool: np.bool_}
_IN_ROWS = {name: _METRIC_TYPES[metric.kind] for name, metric in METRICS.items() if metric.kind}
_LIST = pa.list_(pa.field("element", pa.int32()))
POINT_SCHEMA = pa.schema(
    [
        ("point", pa.string()),
        *((name, KEY_TYPES[key.rule.kind]) for name, key in SWEEP_KEYS.items() if name != "params"),
    ]
)
RESULT_SCHEMA = pa.schema(
    [
        *POINT_SCHEMA,
        ("seed", pa.int64()),
        ("instance", pa.int64()),
        ("slot", pa.int64()),
        ("fiber", pa.string()),
        ("solver", pa.string()),
        *((name, pa.from_numpy_dtype(kind)) for name, kind in _IN_ROWS.items()),
        ("session_requests", _LIST),
        ("session_allocations", _LIST),
    ]
)
# Text is handed to the writer as dictionaries, which it takes much faster.
_TEXT = pa.dictionary(pa.int32(), pa.string())
WRITTEN_SCHEMA = pa.schema(field.with_type(_TEXT) if field.type == pa.string() else field for field in RESULT_SCHEMA)
# The columns of a user's params and metrics. They follow all others.
OwnColumns = tuple[pa.Field, ...]


def param_columns(points: Sequence[Point]) -> dict[str, pa.DataType]:
    """A param that is null at every point is taken for a number."""
    kinds: dict[str, set[type]] = {}
    for point in {point.values.get("params"): point for point in points}.values():
        for name, value in point.params.items():
            kinds.setdefault(name, set()).update(() if value is None else [type(value)])
    for name, found in kinds.items():
        if len(found) > 1 and found != {int, float}:
            raise InputError(f"sweep.params.{name} has values of several types. Use only numbers, text or bools.")
    types = KEY_TYPES | {bool: pa.bool_()}
    return {name: types[found.pop() if len(found) == 1 else float] for name, found in kinds.items()}


def own_columns(points: Sequence[Point], metrics: Mapping[str, str]) -> OwnColumns:
    of_metrics = {column_of(name): pa.bool_() if kind == "bool" else pa.float64() for name, kind in metrics.items()}
    return tuple(pa.schema(sorted(param_columns(points).items()) + sorted(of_metrics.items())))


@dataclass(frozen=True)
class Measured:
    """Consecutive instances of one point, solved and measured, on the host."""

    point: Point
    start: int
    values: dict[str, np.ndarray]  # as `measure` gives them
    requests: np.ndarray  # instances by sessions
    allocations: np.ndarray  # solvers by instances by sessions
    trace: Recording | None  # the window of these instances

    def __len__(self) -> int:
        return len(self.requests)


def point_columns(points: Sequence[Point]) -> pa.Table:
    return pa.Table.from_pylist([{"point": point.id, **NEUTRAL, **point.values} for point in points], POINT_SCHEMA)


def with_every_column(columns: dict[str, pa.Array], rows: int, own: OwnColumns = ()) -> pa.Table:
    """A table with all the result columns, of which those that are not given are null."""
    fields = *WRITTEN_SCHEMA, *own
    return pa.table(
        {each.name: columns[each.name] if each.name in columns else pa.nulls(rows, each.type) for each in fields}
    )


def result_table(parts: Sequence[Measured], seed: int, solvers: Sequence[str], own: OwnColumns = ()) -> pa.Table:
    """A row for each instance and solver, in that order."""
    per_instance = len(solvers)
    instance = np.concatenate([np.arange(part.start, part.start + len(part)) for part in parts])
    rows_of_part = [len(part) * per_instance for part in parts]
    part_of_row = pa.array(np.repeat(np.arange(len(parts), dtype=np.int32), rows_of_part))
    solver_of_row = np.tile(np.arange(per_instance, dtype=np.int32), len(instance))
    columns = {
        "seed": pa.array(np.full(len(part_of_row), seed, np.int64)),
        "instance": pa.array(np.repeat(instance, per_instance)),
        "solver": pa.DictionaryArray.from_arrays(solver_of_row, list(solvers), safe=False),
        **_trace_columns(parts, per_instance),
        **_list_columns(parts, per_instance, rows_of_part),
    }
    points = point_columns([part.point for part in parts])
    for name, column in zip(points.column_names, points.columns, strict=True):
        if column.null_count < len(column):
            values = column.chunk(0)
            columns[name] = (values.dictionary_encode() if values.type == pa.string() else values).take(part_of_row)
    for name, kind in _IN_ROWS.items():
        if any(name in part.values for part in parts):
            columns[name] = _metric_column(parts, name, kind, len(instance), per_instance)
    for field in own:
        if field.name in parts[0].values:
            columns[field.name] = _metric_column(parts, field.name, np.float64, len(instance), per_instance)
        else:
            columns[field.name] = pa.array([part.point.params.get(field.name) for part in parts], field.type).take(
                part_of_row
            )
    return with_every_column(columns, len(part_of_row), own)


def _metric_column(parts: Sequence[Measured], name: str, kind: type, instances: int, per_instance: int) -> pa.Array:
    values, first = np.empty((instances, per_instance)), 0
    for part in parts:
        values[first : first + len(part)].T[...] = part.values.get(name, np.nan)
        first += len(part)
    null = np.isnan(flat := values.ravel())
    return pa.array(np.where(null, 0, flat).astype(kind), mask=null) if null.any() else pa.array(flat.astype(kind))


def _list_columns(parts: Sequence[Measured], per_instance: int, rows_of_part: list[int]) -> dict[str, pa.Array]:
    sessions = np.repeat([0, *(part.requests.shape[1] for part in parts)], [1, *rows_of_part])
    offsets = pa.array(np.cumsum(sessions, dtype=np.int32))
    lists = {
        "session_requests": [np.repeat(part.requests, per_instance, axis=0) for part in parts],
        "session_allocations": [part.allocations.transpose(1, 0, 2) for part in parts],
    }
    return {
        name: pa.ListArray.from_arrays(offsets, np.concatenate(blocks, axis=None).view(np.int32), _LIST)
        for name, blocks in lists.items()
    }


def _trace_columns(parts: Sequence[Measured], per_instance: int) -> dict[str, pa.Array]:
    if not any(part.trace for part in parts):
        return {}
    slots, fibers = [], []
    for part in parts:
        trace, rows = part.trace, len(part) * per_instance
        slots.append(pa.array(np.repeat(trace.slot, per_instance)) if trace else pa.nulls(rows, pa.int64()))
        if trace and trace.fiber_labels:
            fibers.append(pa.array(trace.fiber_labels).take(np.repeat(trace.fiber, per_instance)))
        else:
            fibers.append(pa.nulls(rows, pa.string()))
    return {"slot": pa.concat_arrays(slots), "fiber": pa.concat_arrays(fibers)}
