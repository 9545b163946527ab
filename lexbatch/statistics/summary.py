"""The summaries of a run, from its sums alone: by point and solver, by class of those, and by wait."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.checker.grading import LEX, MAXIMUM, VALID
from lexbatch.metrics import METRICS, interface
from lexbatch.metrics.interface import Facts, Histogram, Mean, Metric, Tail
from lexbatch.metrics.own import OwnMetric
from lexbatch.metrics.standard import delay_p99
from lexbatch.settings.classes import class_fields
from lexbatch.solvers.registry import SOLVERS
from lexbatch.statistics import intervals, tails
from lexbatch.statistics.exact import bounds_where_quick, exact_of, exact_tail
from lexbatch.statistics.intervals import Estimate, Ratio
from lexbatch.statistics.ratios import rare_losses, ratio_of
from lexbatch.statistics.stopping import goal, hit_cap
from lexbatch.store.files.columns import param_columns, point_columns
from lexbatch.store.files.digest import sealed_tables
from lexbatch.store.folder import Folder, Location
from lexbatch.store.manifest import CLASS_SUMMARY, SUMMARY, WAITS, Manifest
from lexbatch.store.stored_results import StoredResults, open_verified
from lexbatch.store.sums import STAGES, PointSums
from lexbatch.workload.model import Model
from lexbatch.workload.point import Point

_POINTS_AT_ONCE = 500

Kind = TypeVar("Kind", bound=Metric)


class Summaries(NamedTuple):
    points: pa.Table
    classes: Callable[
        [Collection[str]], pa.Table
    ]  # of the points with these names; all of them may be too many to hold


def _of_kind(kind: type[Kind]) -> list[Kind]:
    return [metric for metric in METRICS.values() if isinstance(metric, kind) and metric.shown]


def _promise(solver: str | None) -> int:
    return SOLVERS[solver].promise if solver in SOLVERS else VALID


class _WholeRun(NamedTuple):
    """What the rows of one point depend on the others for."""

    class_columns: dict[str, pa.DataType]  # and those of a user's params
    shares_budgets: bool  # Budgets are shared by different numbers of ports.
    ratios: set[str]  # the names of those that apply at some point


class _Rows:
    """Some points that have instances, each with every solver, in the config's order."""

    def __init__(self, manifest: Manifest, stored_results: StoredResults, points: list[Point], run: _WholeRun) -> None:
        self.manifest, self.solvers, self.points, self.run = manifest, manifest.settings.solvers, points, run
        self.sums_by_point = [stored_results.points[point.id].point_sums for point in self.points]
        self.models = [point.model() for point in points]
        self.order = [sorted(self.solvers).index(name) for name in self.solvers]
        self.baseline = manifest.settings.baseline if manifest.settings.baseline in self.solvers else None

    def promises(self) -> np.ndarray:
        return self.per_solver([_promise(name) for name in self.solvers])

    def is_like_baseline(self, same_if_maximum: bool) -> np.ndarray:
        """Where theory rules out any difference from the baseline in a metric."""
        are_maximum = np.minimum(self.promises(), _promise(self.baseline)) >= MAXIMUM
        meet_the_same = self.per_point([model.solvers_meet_the_same for model in self.models], bool)
        is_baseline = self.per_solver([name == self.baseline for name in self.solvers]).astype(bool)
        return is_baseline | (same_if_maximum & are_maximum & meet_the_same)

    def per_point(self, values: Sequence[Any] | np.ndarray, kind: type = float) -> np.ndarray:
        return np.repeat(np.array(values, kind), len(self.solvers))

    def per_solver(self, values: Sequence[Any]) -> np.ndarray:
        return np.tile(values, len(self.points))

    def ratio(self, name: str) -> Ratio:
        return ratio_of(name, self.sums_by_point, self.order, "class_blocking" if name.startswith("class_") else "")

    def exact_tail(self, model: Model, bounds: np.ndarray) -> np.ndarray:
        """Solvers by waits, with NaN where it is not known. `bounds` are those of the model's blocking."""
        tail = None if np.isnan(bounds[0]) else exact_tail(model)
        is_maximum = np.array([[_promise(name) >= MAXIMUM] for name in self.solvers])
        return np.where(is_maximum, np.nan if tail is None else tail, np.nan)

    @cached_property
    def facts(self) -> Facts:
        by_point = np.reshape(list(map(self._facts_of, self.points, self.models, self.sums_by_point)), (-1, 9))
        return Facts._make([*map(self.per_point, by_point.T), self.promises() < LEX])

    def _facts_of(self, point: Point, model: Model, point_sums: PointSums) -> tuple[float, ...]:
        requests = point_sums.sums["blocking"][0, 0] / point_sums.instances
        weights = [session_class.weight for session_class in point.classes]
        sessions = point.values.get("sessions") or len(_class_names(point, self.manifest))
        if "class_blocking" in point_sums.sums:
            least = (point_sums.sums["class_blocking"][0, 0] / point.class_sizes(sessions)).min() / point_sums.instances
        else:  # Without sums by class, the smallest session's requests can only be estimated.
            least = requests * float(sessions) ** -max(point.values["skew"], 1)
        if "weights" in point.digests:
            weights = self.manifest.inputs[point.digests["weights"]]["session_weights"]
        rule = model.switch.conversion
        sizes = max(requests, 1), sessions, least, min(weights, default=1), model.most_served, model.switch.delays
        return *sizes, model.slots, rule.drops_channels or not model.traffic.has_fixed_count, rule.converts

    def keys(self, classes: Any = 1) -> dict[str, Any]:
        """The columns that identify a row. Each point and solver is repeated for its number of classes."""
        row = np.repeat(np.arange(len(self.points) * len(self.solvers)), classes)
        point, solver = np.divmod(row, len(self.solvers))
        table, fields = (
            point_columns(self.points),
            [class_fields(each.values.get("classes")) | each.params for each in self.points],
        )
        for name, kind in self.run.class_columns.items():
            table = table.append_column(name, pa.array([values.get(name) for values in fields], kind))
        if self.run.shares_budgets:
            table = table.append_column(
                "budget_per_port", pc.divide(table["budget"].cast(pa.float64()), table["ports"])
            )
        return dict(zip(table.column_names, table.take(point).columns, strict=True)) | {
            "seed": np.full(len(row), self.manifest.settings.seed, np.int64),
            "solver": pa.array(self.solvers).take(solver),
            "baseline": pa.repeat(pa.scalar(self.baseline, pa.string()), len(row)),
            "instances": np.array([point_sums.instances for point_sums in self.sums_by_point], np.int64)[point],
        }


def _in_parts(manifest: Manifest, stored_results: StoredResults, with_sums: str) -> Iterator[_Rows]:
    """A few points at a time, because their unpacked sums are large. There is always at least one part."""
    ratios = {
        metric.name for metric in _of_kind(interface.Ratio) if stored_results.having(metric.name, manifest.points)
    }
    sharing = {point.values.get("ports", 1) for point in manifest.points if "budget" in point.values}
    run = _WholeRun(_swept_class_fields(manifest.points) | param_columns(manifest.points), len(sharing) > 1, ratios)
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
        name + suffix: _nullable(np.where(np.isnan(estimate.value), np.nan, values))
        for name, estimate in estimates.items()
        for suffix, values in zip(("", "_low", "_high"), estimate, strict=True)
    }


def summarise(manifest: Manifest, stored_results: StoredResults) -> pa.Table:
    points = stored_results.having("blocking", manifest.points)
    bounds = dict(zip((point.id for point in points), bounds_where_quick(map(Point.model, points)), strict=True))
    return pa.concat_tables(
        _summary(rows, stored_results, bounds) for rows in _in_parts(manifest, stored_results, "blocking")
    )


def _summary(rows: _Rows, stored_results: StoredResults, bounds: dict[str, np.ndarray]) -> pa.Table:
    manifest, precision = rows.manifest, rows.manifest.settings.precision
    points, sums_by_point = rows.points, rows.sums_by_point
    capped = [hit_cap(point, point_sums, manifest) for point, point_sums in zip(points, sums_by_point, strict=True)]
    complete = [stored_results.instances(point.id) == goal(point, stored_results, manifest) for point in points]
    promise = rows.promises()
    known = np.repeat(np.reshape([bounds[point.id] for point in points], (-1, 2)), len(rows.solvers), axis=0)
    known[promise < MAXIMUM] = np.nan
    columns = rows.keys() | {
        "complete": rows.per_point(complete, bool),
        "hit_cap": pa.array(rows.per_point(capped, bool), mask=np.full(len(promise), precision is None)),
        **_with_intervals(_estimates(rows)),
        "blocking_exact": _nullable(exact_of(known)),
        "blocking_at_least": _nullable(known[:, 0]),
        "blocking_at_most": _nullable(known[:, 1]),
        "delay_p99_exact": _nullable(_exact_percentiles(rows, bounds)),
        "solver_seconds": np.concatenate([np.empty(0), *(sums.solver_seconds[rows.order] for sums in sums_by_point)]),
    }
    for stage in STAGES:
        columns[f"{stage}_seconds"] = rows.per_point([sums.stage_seconds[stage] for sums in sums_by_point])
    backends = ["+".join(sorted(sums.backends)) for sums in sums_by_point]
    columns["backend"] = pa.array(rows.per_point(backends, str), pa.string())
    return pa.table(columns)


@np.errstate(all="ignore")
def _estimates(rows: _Rows) -> dict[str, Estimate]:
    estimates = _ratios(rows) | _percentiles(rows)
    for metric in (*_of_kind(Mean), *(OwnMetric.of(*each) for each in rows.manifest.metrics.items())):
        sums, resolution, limits = rows.ratio(metric.name), metric.resolution(rows.facts), metric.limits(rows.facts)
        if metric.kind is bool:
            estimates[metric.name] = intervals.wilson(sums)
        else:
            estimates[metric.name] = intervals.symmetric(sums, sums.r, resolution).within(*limits)
        if metric.paired:
            sums, is_same = rows.ratio(f"{metric.name}_diff"), rows.is_like_baseline(metric.same_if_maximum)
            difference = intervals.symmetric(sums, sums.r, np.where(is_same, 0, resolution))
            estimates[f"{metric.name}_diff"] = difference.within(limits[0] - limits[1], limits[1] - limits[0])
    return estimates | {metric.name: _quantile(rows, metric) for metric in _of_kind(Histogram)}


def _ratios(rows: _Rows, classes: np.ndarray | None = None) -> dict[str, Estimate]:
    """For all sessions together, or by class if each row's number of `classes` is given."""
    prefix, repeats = ("", 1) if classes is None else ("class_", classes)
    facts, estimates = Facts._make(np.repeat(fact, repeats) for fact in rows.facts), {}
    rare_loss = np.repeat(rare_losses(rows.sums_by_point, rows.order), repeats)
    for metric in _of_kind(interface.Ratio):
        sums, resolution, (least, most) = (
            rows.ratio(prefix + metric.name),
            metric.resolution(facts),
            metric.limits(facts),
        )
        if metric.is_loss:
            estimate = intervals.blocking(sums, rare_loss)
        else:
            estimate = intervals.symmetric(sums, sums.instances, resolution).within(least, most)
        applies = np.repeat(rows.per_point([metric.name in each.sums for each in rows.sums_by_point], bool), repeats)
        otherwise = metric.otherwise if metric.name in rows.run.ratios else np.nan
        estimates[metric.name] = Estimate(*np.where(applies, estimate, otherwise))
        if metric.paired:
            paired = rows.ratio(f"{prefix}{metric.name}_diff")
            is_same = np.repeat(rows.is_like_baseline(metric.same_if_maximum and classes is None), repeats)
            resolution = np.where(is_same, 0, np.where(rare_loss > 0, rare_loss, resolution))
            difference = intervals.symmetric(paired, paired.instances, resolution).within(least - most, most - least)
            # Files before format 3 lack the differences by class, so a point that has any such file gets no estimate.
            is_whole = np.isclose(paired.r, sums.r, rtol=1e-9, atol=0)
            estimates[f"{metric.name}_diff"] = Estimate(*np.where(is_whole, difference, np.nan))
    return estimates


def _percentiles(rows: _Rows, classes: np.ndarray | None = None) -> dict[str, Estimate]:
    """For all sessions together, or by class if each row's number of `classes` is given."""
    solvers, prefix, estimates = len(rows.solvers), "" if classes is None else "class_", {}
    sizes = [solvers] * len(rows.points) if classes is None else classes[::solvers] * solvers
    for metric in _of_kind(Tail):
        ends, first = np.full((3, sum(sizes)), 0.0 if metric.mean in rows.run.ratios else np.nan), 0
        for point_sums, model, size in zip(rows.sums_by_point, rows.models, sizes, strict=True):
            if metric.mean in point_sums.sums:
                tail = tails.shares(metric, point_sums, model, rows.order, prefix)
                ends[:, first : first + size] = tails.percentile_between(tail, metric.level, model.switch.delays)
            first += size
        estimates[metric.name] = Estimate(*ends)
    return estimates


def _exact_percentiles(rows: _Rows, bounds: dict[str, np.ndarray]) -> np.ndarray:
    exact = np.full((len(rows.points), len(rows.solvers)), 0.0 if delay_p99.mean in rows.run.ratios else np.nan)
    for place, (point, model) in enumerate(zip(rows.points, rows.models, strict=True)):
        if model.switch.delays:
            exact[place] = tails.percentile(rows.exact_tail(model, bounds[point.id]), delay_p99.level)
    return exact.ravel()


def _quantile(rows: _Rows, metric: Histogram) -> Estimate:
    ends = np.full((3, len(rows.points), len(rows.solvers)), np.nan)
    for place, point_sums in enumerate(rows.sums_by_point):
        if point_sums.histograms and point_sums.instances * (1 - metric.level) > 0.5:
            values, times = point_sums.histogram(metric.name)
            ends[:, place] = intervals.quantile(values, times[:, rows.order], metric.level) if len(values) else np.nan
            if point_sums.batch_means_sums:  # Order statistics need independent instances.
                ends[1:, place] = np.nan
    return Estimate(*ends.reshape(3, -1))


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
    lost, served = rows.ratio("class_blocking"), rows.ratio("class_allocation")
    nan_if_rare = np.repeat(rows.per_point([np.nan if sums.is_rare else 1 for sums in rows.sums_by_point]), classes)
    allocation = intervals.symmetric(served, served.instances, 1).within(0, np.repeat(rows.facts.most_served, classes))
    estimates = _ratios(rows, classes) | _percentiles(rows, classes)
    estimates |= {"allocation": Estimate(*(end * nan_if_rare for end in allocation))}
    return pa.table(
        rows.keys(classes)
        | {"class": pa.array([name for labels in names for name in labels * len(rows.solvers)], pa.string())}
        | _with_intervals(estimates)
        | {"total_requests": _nullable(lost.r * nan_if_rare).cast(pa.int64(), safe=False)}
        | {"total_allocation": _nullable(served.x * nan_if_rare).cast(pa.int64(), safe=False)}
    )


def summarise_waits(manifest: Manifest, stored_results: StoredResults, by_class: bool = True) -> Iterator[pa.Table]:
    """The rows of waits.parquet, in parts, or without `by_class` only those for all sessions together."""
    points = stored_results.having(delay_p99.mean, manifest.points)
    bounds = dict(zip((point.id for point in points), bounds_where_quick(map(Point.model, points)), strict=True))
    for rows in _in_parts(manifest, stored_results, delay_p99.mean) if points else ():
        lengths, names, listings = [], [], []  # The last two have an entry for each point, solver and class.
        for point, point_sums, model in zip(rows.points, rows.sums_by_point, rows.models, strict=True):
            tail = tails.shares(delay_p99, point_sums, model, rows.order)
            of_all = tails.listed(tail, rows.exact_tail(model, bounds[point.id]))
            labels, of_classes = [], np.empty((4, 0, 0))
            if by_class and f"class_{delay_p99.mean}" in point_sums.sums:
                labels, tail = (
                    _class_names(point, manifest),
                    tails.shares(delay_p99, point_sums, model, rows.order, "class_"),
                )
                of_classes = tails.listed(tail, np.full((len(tail.value), 1), np.nan))
            for solver, classes in enumerate(np.split(of_classes, len(rows.solvers), axis=1)):
                names += [None, *labels]
                listings += [of_all[:, solver], *classes.transpose(1, 0, 2)]
                lengths.append(of_all.shape[2] + classes[0].size)
        waits, values = [each.shape[1] for each in listings], np.concatenate(listings, axis=1)
        yield pa.table(
            rows.keys(lengths)
            | {"class": pa.array(names, pa.string()).take(np.repeat(np.arange(len(names)), waits))}
            | {"wait": np.concatenate([np.arange(1, count + 1) for count in waits])}
            | _with_intervals({"share": Estimate(*values[:3])})
            | {"share_exact": _nullable(values[3])}
        )


def write_summaries(folder: Folder, manifest: Manifest, stored_results: StoredResults) -> Summaries:
    if stored_results.having(delay_p99.mean, manifest.points):
        folder.write(WAITS, sealed_tables(summarise_waits(manifest, stored_results)))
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
        Give blocking, allocation and delays for each class of sessions. Without named classes, each session is a class.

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
