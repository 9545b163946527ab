"""Result files of format 1, which have no digest.

Such a file is intact if its pages pass their checksums and it agrees with itself: its rows are the instances that its
footer names, their metrics follow from their lists, and they add up to the footer's sums. Its sums are then made
anew from the rows. Only its timings cannot be checked.
"""

import json
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lexbatch.backend import NUMPY
from lexbatch.checker.grading import VALID
from lexbatch.metrics import measure
from lexbatch.metrics.judged import Judged
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.solvers.registry import SOLVERS
from lexbatch.store.files.columns import RESULT_SCHEMA
from lexbatch.store.files.result_file import FOOTER_KEY, Footer, Span
from lexbatch.store.summing import exact_solver, sum_instances
from lexbatch.store.sums import STAGES
from lexbatch.workload.model import model_of
from lexbatch.workload.point import Point, point_id

_COLUMNS = (
    *("point", "wavelengths", "conversion", "k", "traffic", "sessions", "load", "skew", "fibers", "duty", "band"),
    *("trace", "table", "first_wavelength", "seed", "instance", "slot", "fiber", "solver", "requests", "matched"),
    *("served_sessions", "min_allocation", "max_discrepancy", "min_satisfaction", "jain", "gini", "is_maximum"),
    *("is_lex", "is_wlex", "maxmin_exists", "session_requests", "session_allocations"),
)
_BLOCKING_SUMS = {"r": 0, "b": 1, "rr": 2, "bb": 3, "br": 4}  # Each old name's index in SUMS.


def read_footer(content: bytes) -> Footer:
    """Raises an exception, of any kind, unless the file is intact."""
    file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
    table = file.read(use_threads=False)
    table.validate(full=True)
    _require(content[:4] == b"PAR1" and table.schema.equals(pa.schema(map(RESULT_SCHEMA.field, _COLUMNS))))
    _require(file.metadata.num_rows == len(table))
    _check_statistics(file.metadata, table)
    fields = json.loads(file.metadata.metadata[FOOTER_KEY])
    seed, solvers, spans, first = fields["seed"], fields["solvers"], [], 0
    _require(table["seed"].unique().to_pylist() == [seed])
    for span in fields["spans"]:
        rows = (span["stop"] - span["start"]) * len(solvers)
        _require(first + rows <= len(table))
        spans.append(_span(table.slice(first, rows), solvers, span.pop("tally"), **span))
        first += rows
    _require(first == len(table))
    return Footer(seed, solvers, spans)


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError("The file disagrees with itself.")


def _check_statistics(metadata: pq.FileMetaData, table: pa.Table) -> None:
    """Check each column's recorded minimum and maximum, since a reader with a filter skips rows by them."""
    first = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for place, column in enumerate(table.slice(first, group.num_rows).columns[:-2]):
            if (stated := group.column(place).statistics) is not None:
                _require(not stated.has_null_count or stated.null_count == column.null_count)
                _require(not stated.has_min_max or pc.min_max(column).as_py() == {"min": stated.min, "max": stated.max})
        first += group.num_rows


def _span(rows: pa.Table, solvers: list[str], stated: dict[str, Any], point: str, start: int, stop: int) -> Span:
    count = stop - start

    def by_solver(name: str) -> np.ndarray:
        return rows[name].cast(pa.float64()).to_numpy().reshape(count, -1).T

    constant = {name: rows[name].unique().to_pylist() for name in _COLUMNS if name in ("point", *SWEEP_KEYS)}
    values = {name: value for name, (value,) in constant.items() if value is not None}
    digests = dict(re.findall(r"_(trace|table)([0-9a-f]{12})", point))
    _require(values.pop("point") == point == point_id(values, digests))
    _require((by_solver("instance") == np.arange(start, stop)).all())
    _require(rows["solver"].to_pylist() == solvers * count)
    requests, allocations = (
        pc.list_flatten(rows[name]).to_numpy().reshape(count, len(solvers), -1).transpose(1, 0, 2)
        for name in _COLUMNS[-2:]
    )
    _require((requests == requests[0]).all())
    grade = VALID + by_solver("is_maximum") + by_solver("is_lex") + by_solver("is_wlex")
    exact = exact_solver([SOLVERS.get(name) for name in solvers])
    judged = Judged(
        np, requests[0], allocations, grade, by_solver("maxmin_exists"), values["wavelengths"], exact_solver=exact
    )
    measured = measure(judged)
    for name in measured.keys() & _COLUMNS:
        _require(np.allclose(measured[name], by_solver(name), rtol=1e-12, atol=0, equal_nan=True))
    model = model_of(values["wavelengths"], values["conversion"], values["traffic"], sessions=requests.shape[-1])
    (fresh,) = sum_instances(NUMPY, judged, measured, solvers, Point(point, values, stop), model, start)
    _require(stated["instances"] == count and stated["stage_seconds"].keys() <= set(STAGES))
    for name, moments in stated["moments"].items():
        sums = fresh.sums[name][[0, 1, 3]].T if name in fresh.sums else 0
        _require(np.allclose(moments, sums, rtol=1e-9, atol=1e-9))
    for name, place in _BLOCKING_SUMS.items():
        _require(np.allclose(np.array(stated["blocking"][name], float), fresh.sums["blocking"][place], rtol=1e-12))
    _require(set(stated["backends"]) <= {"numpy", "cupy"})
    timed = replace(
        fresh,
        solver_seconds=np.array(stated["solver_seconds"], float).reshape(len(solvers)),
        stage_seconds=Counter(stated["stage_seconds"]),
        backends=frozenset(stated["backends"]),
    )
    return Span(point, start, stop, timed)
