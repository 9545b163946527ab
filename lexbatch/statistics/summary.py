"""The summaries of a run, from its sums alone: a row for each point and solver, and one for each class of those."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lexbatch.checker.grading import LEX, MAXIMUM, VALID
from lexbatch.metrics import METRICS, Magnitudes
from lexbatch.settings.classes import class_fields
from lexbatch.solvers.registry import SOLVERS
from lexbatch.statistics import intervals
from lexbatch.statistics.exact import SWITCH_KEYS, Switch, exact_where_quick
from lexbatch.statistics.intervals import Estimate, Ratio
from lexbatch.statistics.ratios import blocking_of, rare_losses, ratio_of
from lexbatch.statistics.stopping import goal, hit_cap
from lexbatch.store.files.columns import point_columns
from lexbatch.store.files.digest import sealed_tables
from lexbatch.store.folder import Folder, Location
from lexbatch.store.manifest import CLASS_SUMMARY, SUMMARY, Manifest
from lexbatch.store.stored_results import StoredResults, open_verified
from lexbatch.store.sums import STAGES
from lexbatch.workload.point import Point

_CONVERTERS_LEVEL = 0.999
_POINTS_AT_ONCE = 500


class Summaries(NamedTuple):
    points: pa.Table
    classes: Callable[
        [Collection[str]], pa.Table
    ]  # of the points with these names; all of them may be too many to hold


def _promise(solver: str | None) -> int:
    return SOLVERS[solver].promise if solver in SOLVERS else VALID


class _WholeRun(NamedTuple):
    """What the rows of one point depend on the others for."""

    class_columns: dict[str, pa.DataType]
    has_delays: bool


class _Rows:
    """Some points that have instances, each with every solver, in the config's order."""

    def __init__(self, manifest: Manifest, stored_results: StoredResults, points: list[Point], run: _WholeRun) -> None:
        self.manifest, self.solvers, self.points, self.run = manifest, manifest.settings.solvers, points, run
        self.sums_by_point = [stored_results.points[point.id].point_sums for point in self.points]
        self.order = [sorted(self.solvers).index(name) for name in self.solvers]
        self.baseline = manifest.settings.baseline if manifest.settings.baseline in self.solvers else None

    def promises(self) -> np.ndarray:
        return self.per_solver([_promise(name) for name in self.solvers])

    def is_baseline(self) -> np.ndarray:
        return self.per_solver([name == self.baseline for name in self.solvers]).astype(bool)

    def blocks_like_baseline(self) -> np.ndarray:
        """Where theory rules out any difference from the baseline in the number of channels served."""
        are_maximum = np.minimum(self.promises(), _promise(self.baseline)) >= MAXIMUM
        holds = self.per_point([point.values.get("holding", 1) > 1 for point in self.points], bool)
        return self.is_baseline() | (are_maximum & ~holds)  # Lightpaths stay where each solver has put them.

    def per_point(self, values: Sequence[Any] | np.ndarray, kind: type = float) -> np.ndarray:
        return np.repeat(np.array(values, kind), len(self.solvers))

    def per_solver(self, values: Sequence[Any]) -> np.ndarray:
        return np.tile(values, len(self.points))

    def ratio(self, name: str) -> Ratio:
        return ratio_of(name, self.sums_by_point, self.order)

    def keys(self, classes: Any = 1) -> dict[str, Any]:
        """The columns that identify a row. Each point and solver is repeated for its number of classes."""
        row = np.repeat(np.arange(len(self.points) * len(self.solvers)), classes)
        point, solver = np.divmod(row, len(self.solvers))
        table, fields = point_columns(self.points), [class_fields(each.values.get("classes")) for each in self.points]
        for name, kind in self.run.class_columns.items():
            table = table.append_column(name, pa.array([values.get(name) for values in fields], kind))
        return dict(zip(table.column_names, table.take(point).columns, strict=True)) | {
            "seed": np.full(len(row), self.manifest.settings.seed, np.int64),
            "solver": pa.array(self.solvers).take(solver),
            "baseline": pa.repeat(pa.scalar(self.baseline, pa.string()), len(row)),
            "instances": np.array([point_sums.instances for point_sums in self.sums_by_point], np.int64)[point],
        }


def _in_parts(manifest: Manifest, stored_results: StoredResults, with_sums: str) -> Iterator[_Rows]:
    """A few points at a time, because their unpacked sums are large. There is always at least one part."""
    run = _WholeRun(_swept_class_fields(manifest.points), any("delays" in point.values for point in manifest.points))
    points = stored_results.having(with_sums, manifest.points)
    for first in range(0, len(points) or 1, _POINTS_AT_ONCE):
        yield _Rows(manifest, stored_results, points[first : first + _POINTS_AT_ONCE], run)


def _swept_class_fields(points: Sequence[Point]) -> dict[str, pa.DataType]:
    seen: dict[str, set[Any]] = {}
    for classes in dict.fromkeys(point.values.get("classes") for point in points):
        for name, value in class_fields(classes).items():
            seen.setdefault(name, set()).add(value)
    return {name: pa.scalar(min(values)).type for name, values in seen.items() if len(values) > 1}


def _nullable(values: np.ndarray) -> pa.Array:
    return pa.array(values, pa.float64(), mask=~np.isfinite(values))


def _with_intervals(estimates: dict[str, Estimate]) -> dict[str, pa.Array]:
    return {
        name + suffix: _nullable(values)
        for name, estimate in estimates.items()
        for suffix, values in zip(("", "_low", "_high"), estimate, strict=True)
    }


def summarise(manifest: Manifest, stored_results: StoredResults) -> pa.Table:
    exact = _exact(stored_results.having("blocking", manifest.points))
    return pa.concat_tables(
        _summary(rows, stored_results, exact) for rows in _in_parts(manifest, stored_results, "blocking")
    )


def _summary(rows: _Rows, stored_results: StoredResults, exact: dict[str, float]) -> pa.Table:
    manifest, precision = rows.manifest, rows.manifest.settings.precision
    points, sums_by_point = rows.points, rows.sums_by_point
    capped = [hit_cap(point, point_sums, manifest) for point, point_sums in zip(points, sums_by_point, strict=True)]
    complete = [stored_results.instances(point.id) == goal(point, stored_results, manifest) for point in points]
    promise = rows.promises()
    columns = rows.keys() | {
        "complete": rows.per_point(complete, bool),
        "hit_cap": pa.array(rows.per_point(capped, bool), mask=np.full(len(promise), precision is None)),
        **_with_intervals(_estimates(rows, promise) | {"converters": _converters(rows)}),
        "blocking_exact": _nullable(
            np.where(promise >= MAXIMUM, rows.per_point([exact.get(point.id, np.nan) for point in points]), np.nan)
        ),
        "solver_seconds": np.concatenate([np.empty(0), *(sums.solver_seconds[rows.order] for sums in sums_by_point)]),
    }
    for stage in STAGES:
        columns[f"{stage}_seconds"] = rows.per_point([sums.stage_seconds[stage] for sums in sums_by_point])
    backends = ["+".join(sorted(sums.backends)) for sums in sums_by_point]
    columns["backend"] = pa.array(rows.per_point(backends, str), pa.string())
    return pa.table(columns)


@np.errstate(all="ignore")
def _estimates(rows: _Rows, promise: np.ndarray) -> dict[str, Estimate]:
    certain = _certain(rows, promise)
    step = np.where(rows.blocks_like_baseline(), 0, 1)
    estimates = {
        "blocking": blocking_of(rows.sums_by_point, rows.order),
        "blocking_diff": intervals.symmetric(difference := rows.ratio("blocking_diff"), difference.instances, step),
        "delay": _delay(rows, rows.ratio("delay")),
    }
    by_point = np.reshape(list(_magnitudes(rows)), (-1, len(Magnitudes._fields)))
    magnitudes = Magnitudes(*map(rows.per_point, by_point.T))
    for name, metric in METRICS.items():
        step = metric.step(magnitudes)
        for column in compress((name, f"{name}_diff"), (metric.in_summary, metric.paired)):
            sums, is_certain = rows.ratio(column), certain.get(column, False) | (rows.is_baseline() & (column != name))
            if metric.kind is bool:
                estimates[column] = intervals.wilson(sums)
                continue
            value, low, high = intervals.symmetric(sums, sums.r, np.where(is_certain, 0, step))
            estimates[column] = Estimate(value, np.maximum(low, 0) if column == name else low, high)
    return estimates


def _delay(rows: _Rows, waits: Ratio, classes: Any = 1) -> Estimate:
    """Beside points with delay lines, one without has a delay of 0. In other runs the column is null."""
    value, low, high = intervals.symmetric(waits, waits.instances, 1)
    has_none = np.repeat(rows.per_point([not point.values.get("delays") for point in rows.points], bool), classes)
    none = 0 if rows.run.has_delays else np.nan
    return Estimate(*np.where(has_none, none, [value, np.maximum(low, 0), high]))


def _magnitudes(rows: _Rows) -> Iterator[tuple[float, ...]]:
    """The fields of each point's Magnitudes."""
    for point, point_sums in zip(rows.points, rows.sums_by_point, strict=True):
        requests = point_sums.sums["blocking"][0, 0] / point_sums.instances
        weights = [session_class.weight for session_class in point.classes]
        sessions = point.values.get("sessions") or len(_class_names(point, rows.manifest))
        if "class_blocking" in point_sums.sums:
            least = (point_sums.sums["class_blocking"][0, 0] / point.class_sizes(sessions)).min() / point_sums.instances
        else:  # Without sums by class, the smallest session's requests can only be estimated.
            least = requests * float(sessions) ** -max(point.values["skew"], 1)
        if "weights" in point.digests:
            weights = rows.manifest.inputs[point.digests["weights"]]["session_weights"]
        yield max(requests, 1), sessions, least, min(weights, default=1)


def _certain(rows: _Rows, promise: np.ndarray) -> dict[str, np.ndarray]:
    """For some metrics, the rows in which the value is the same in every instance, by construction or by theorem."""
    models = [(point.values["traffic"], point.values["conversion"]) for point in rows.points]
    has_fixed_requests = [traffic in ("uniform", "waveband") and rule != "fanin" for traffic, rule in models]
    return {
        "requests": rows.per_point(has_fixed_requests, bool),
        "conversions": rows.per_point([rule == "none" for _, rule in models], bool),
        "matched_diff": rows.blocks_like_baseline(),
        "misplaced": promise >= LEX,
    }


def _converters(rows: _Rows) -> Estimate:
    ends = np.full((3, len(rows.points), len(rows.solvers)), np.nan)
    for place, point_sums in enumerate(rows.sums_by_point):
        if point_sums.conversions and point_sums.instances * (1 - _CONVERTERS_LEVEL) > 0.5:
            values = sorted(point_sums.conversions)
            times = np.array([point_sums.conversions[value] for value in values])[:, rows.order]
            ends[:, place] = intervals.quantile(np.array(values), times, _CONVERTERS_LEVEL)
            if point_sums.batch_means_sums:  # Order statistics need independent instances.
                ends[1:, place] = np.nan
    return Estimate(*ends.reshape(3, -1))


def _exact(points: Sequence[Point]) -> dict[str, float]:
    bernoulli = (point for point in points if point.values["traffic"] == "bernoulli")
    switches = {point.id: Switch._make(map(point.values.get, SWITCH_KEYS)) for point in bernoulli}
    return dict(zip(switches, exact_where_quick(list(switches.values())).tolist(), strict=True))


def _class_names(point: Point, manifest: Manifest) -> list[str]:
    if "trace" in point.digests:
        return list(manifest.inputs[point.digests["trace"]]["session_labels"])
    return [session_class.name for session_class in point.classes] or list(map(str, range(point.values["sessions"])))


def summarise_classes(manifest: Manifest, stored_results: StoredResults) -> pa.Table:
    return pa.concat_tables(map(_class_summary, _in_parts(manifest, stored_results, "class_blocking")))


@np.errstate(all="ignore")
def _class_summary(rows: _Rows) -> pa.Table:
    """A class's allocation is that of all its sessions together, in an average instance."""
    names = [_class_names(point, rows.manifest) for point in rows.points]
    classes = rows.per_point(list(map(len, names)), int)
    lost, rare_loss = rows.ratio("class_blocking"), np.repeat(rare_losses(rows.sums_by_point, rows.order), classes)
    served = rows.ratio("class_allocation")
    nan_if_rare = np.where(rare_loss > 0, np.nan, 1)
    value, low, high = intervals.symmetric(served, served.instances, 1)
    estimates = {
        "blocking": intervals.blocking(lost, rare_loss),
        "blocking_diff": _class_difference(rows, classes, lost, rare_loss),
        "allocation": Estimate(value * nan_if_rare, np.maximum(low, 0) * nan_if_rare, high * nan_if_rare),
        "delay": _delay(rows, ratio_of("class_delay", rows.sums_by_point, rows.order, "class_blocking"), classes),
    }
    return pa.table(
        rows.keys(classes)
        | {"class": pa.array([name for labels in names for name in labels * len(rows.solvers)], pa.string())}
        | _with_intervals(estimates)
        | {"total_requests": _nullable(lost.r * nan_if_rare).cast(pa.int64(), safe=False)}
        | {"total_allocation": _nullable(served.x * nan_if_rare).cast(pa.int64(), safe=False)}
    )


def _class_difference(rows: _Rows, classes: np.ndarray, lost: Ratio, rare_loss: np.ndarray) -> Estimate:
    """Files before format 3 lack these sums, so a point that has any such file gets no estimate."""
    difference = ratio_of("class_blocking_diff", rows.sums_by_point, rows.order, shaped_like="class_blocking")
    step = np.where(np.repeat(rows.is_baseline(), classes), 0, np.where(rare_loss > 0, rare_loss, 1))
    estimate = intervals.symmetric(difference, difference.instances, step)
    return Estimate(*np.where(np.isclose(difference.r, lost.r, rtol=1e-9, atol=0), estimate, np.nan))


def write_summaries(folder: Folder, manifest: Manifest, stored_results: StoredResults) -> Summaries:
    by_class = map(_class_summary, _in_parts(manifest, stored_results, "class_blocking"))
    folder.write(CLASS_SUMMARY, sealed_tables(by_class))
    folder.write(SUMMARY, sealed_tables([summary := summarise(manifest, stored_results)]))

    def classes(names: Collection[str]) -> pa.Table:
        return summarise_classes(
            replace(manifest, points=[each for each in manifest.points if each.id in names]), stored_results
        )

    return Summaries(summary, classes)


def load_summary(run: Location, by_class: bool = False) -> pa.Table:
    """The estimates of a run, finished or not, with their 95% intervals.

    They are computed from the result files, once those have been verified, so they are never out of date.

    Parameters
    ----------
    run : path or URI
        The run's folder.
    by_class : bool
        Give blocking, allocation and delay for each class of sessions. Without named classes, each session is a class.

    Returns
    -------
    pyarrow.Table
        A row for each stored point and solver, and with `by_class` for each class of those. The interval of a column
        such as `blocking` is in `blocking_low` and `blocking_high`. What does not apply to a point is null.

    Raises
    ------
    InputError
        If the folder holds no run, or its manifest is damaged or of a newer format.
    RunError
        If a result file is damaged or cannot be read.

    Examples
    --------
    >>> import lexbatch
    >>> summary = lexbatch.load_summary("outputs/smoke")
    >>> summary.select(["k", "load", "solver", "instances"]).to_pylist()[0]
    {'k': 1, 'load': 0.8, 'solver': 'matching', 'instances': 200}
    """
    return (summarise_classes if by_class else summarise)(*open_verified(Folder(run)))
