"""summary.parquet: a row for each point and solver, from the tallies alone."""

import numpy as np
import pyarrow as pa

from lexbatch.statistics import intervals
from lexbatch.statistics.stopping import goal, is_precise
from lexbatch.store.columns import VERDICTS, point_columns
from lexbatch.store.holdings import Holdings
from lexbatch.store.manifest import Manifest
from lexbatch.store.tally import AVERAGED, BASELINE, BLOCKING_SUMS, STAGES

SUMMARY = "summary.parquet"


def summarise(manifest: Manifest, holdings: Holdings) -> pa.Table:
    """Points that have no rows yet are left out. Points and solvers keep the config's order."""
    solvers, precision = manifest.settings.solvers, manifest.settings.precision
    points = [point for point in manifest.points if point.id in holdings.points]
    tallies = [holdings.points[point.id].tally for point in points]
    order = [sorted(solvers).index(name) for name in solvers]
    point_of_row = np.repeat(np.arange(len(points)), len(solvers))

    def per_point(values: list[object], kind: pa.DataType) -> pa.Array:
        return pa.array(values, kind).take(point_of_row)

    instances = np.array([tally.instances for tally in tallies], np.int64)[point_of_row]
    capped = [
        None if precision is None else tally.instances == point.instances and not is_precise(tally, precision)
        for point, tally in zip(points, tallies, strict=True)
    ]
    complete: list[object] = [holdings.instances(point.id) == goal(point, holdings, precision) for point in points]
    table = point_columns(points).take(point_of_row)
    columns = {name: table[name] for name in table.column_names} | {
        "seed": np.full(len(point_of_row), manifest.settings.seed, np.int64),
        "solver": pa.array(list(solvers) * len(points), pa.string()),
        "instances": instances,
        "complete": per_point(complete, pa.bool_()),
        "hit_cap": per_point(list(capped), pa.bool_()),
    }

    sums = np.concatenate([np.empty((len(BLOCKING_SUMS), 0), object), *(t.blocking[:, order] for t in tallies)], axis=1)
    moments = np.concatenate([np.empty((len(AVERAGED), 0, 3)), *(t.moments[:, order] for t in tallies)], axis=1)
    difference = intervals.blocking_difference(instances, sums)
    estimates = {
        "blocking": intervals.blocking(instances, sums),
        "blocking_diff": difference if BASELINE in solvers else [np.full(len(instances), np.nan)] * 3,
    }
    for name, moment in zip(AVERAGED, moments, strict=True):
        count, total, squares = moment.T
        estimates[name] = intervals.share(count, total) if name in VERDICTS else intervals.mean(count, total, squares)
    for name, estimate in estimates.items():
        for suffix, values in zip(("", "_low", "_high"), estimate, strict=True):
            columns[name + suffix] = pa.array(values, pa.float64(), mask=~np.isfinite(values))

    columns["solver_seconds"] = np.concatenate([np.empty(0), *(tally.solver_seconds[order] for tally in tallies)])
    for stage in STAGES:
        columns[f"{stage}_seconds"] = per_point([tally.stage_seconds[stage] for tally in tallies], pa.float64())
    columns["backend"] = per_point(["+".join(sorted(tally.backends)) for tally in tallies], pa.string())
    return pa.table(columns)
