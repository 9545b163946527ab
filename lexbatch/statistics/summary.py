"""The summaries of a run, from its sums alone: a row for each point and solver, and one for each class of those."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lexbatch.checker.grading import LEX, MAXIMUM, VALID
from lexbatch.metrics import METRICS, Magnitudes
from lexbatch.settings.classes import class_fields
from lexbatch.solvers.registry import SOLVERS
from lexbatch.statistics import intervals
from lexbatch.statistics.exact import exact_where_quick
from lexbatch.statistics.intervals import Estimate, Ratio
from lexbatch.statistics.ratios import blocking_of, rare_losses, ratio_of
from lexbatch.statistics.stopping import goal, is_precise
from lexbatch.store.files.columns import point_columns
from lexbatch.store.files.digest import sealed_table
from lexbatch.store.folder import Folder, Location
from lexbatch.store.manifest import CLASS_SUMMARY, SUMMARY, Manifest
from lexbatch.store.stored_results import StoredResults, open_whole
from lexbatch.store.sums import BASELINE, STAGES
from lexbatch.workload.point import Point

_CONVERTERS_LEVEL = 0.999


class Summaries(NamedTuple):
    points: pa.Table
    classes: pa.Table


class _Rows:
    """The points that have instances, each with every solver, in the config's order."""

    def __init__(self, manifest: Manifest, stored_results: StoredResults, with_sums: str = "blocking") -> None:
        held = stored_results.points
        self.manifest, self.solvers = manifest, manifest.settings.solvers
        self.points = [own for own in manifest.points if own.id in held and with_sums in held[own.id].tally.sums]
        self.tallies = [held[point.id].tally for point in self.points]
        self.order = [sorted(self.solvers).index(name) for name in self.solvers]

    def per_point(self, values: Sequence[Any], kind: type = float) -> np.ndarray:
        return np.repeat(np.array(values, kind), len(self.solvers))

    def per_solver(self, values: Sequence[Any]) -> np.ndarray:
        return np.tile(values, len(self.points))

    def ratio(self, name: str) -> Ratio:
        return ratio_of(name, self.tallies, self.order)

    def keys(self, classes: Any = 1) -> dict[str, Any]:
        """The columns that identify a row. Each point and solver is repeated for its number of classes."""
        row = np.repeat(np.arange(len(self.points) * len(self.solvers)), classes)
        point, solver = np.divmod(row, len(self.solvers))
        table, fields = point_columns(self.points), [class_fields(own.values.get("classes")) for own in self.points]
        for name, kind in _swept_class_fields(self.manifest.points).items():
            table = table.append_column(name, pa.array([own.get(name) for own in fields], kind))
        return dict(zip(table.column_names, table.take(point).columns, strict=True)) | {
            "seed": np.full(len(row), self.manifest.settings.seed, np.int64),
            "solver": pa.array(self.solvers).take(solver),
            "instances": np.array([tally.instances for tally in self.tallies], np.int64)[point],
        }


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
    rows, precision = _Rows(manifest, stored_results), manifest.settings.precision
    points, tallies = rows.points, rows.tallies
    capped = [
        precision is not None and tally.instances == point.instances and not is_precise(tally, precision)
        for point, tally in zip(points, tallies, strict=True)
    ]
    complete = [stored_results.instances(point.id) == goal(point, stored_results, precision) for point in points]
    promise = rows.per_solver([SOLVERS[name].promise if name in SOLVERS else VALID for name in rows.solvers])
    columns = rows.keys() | {
        "complete": rows.per_point(complete, bool),
        "hit_cap": pa.array(rows.per_point(capped, bool), mask=np.full(len(promise), precision is None)),
        **_with_intervals(_estimates(rows, promise) | {"converters": _converters(rows)}),
        "blocking_exact": _nullable(np.where(promise >= MAXIMUM, rows.per_point(_exact(points)), np.nan)),
        "solver_seconds": np.concatenate([np.empty(0), *(tally.solver_seconds[rows.order] for tally in tallies)]),
        **{f"{stage}_seconds": rows.per_point([tally.stage_seconds[stage] for tally in tallies]) for stage in STAGES},
        "backend": pa.array(rows.per_point(["+".join(sorted(tally.backends)) for tally in tallies], str), pa.string()),
    }
    return pa.table(columns)


@np.errstate(all="ignore")
def _estimates(rows: _Rows, promise: np.ndarray) -> dict[str, Estimate]:
    certain = _certain(rows, promise)
    difference = rows.ratio("blocking_diff")
    estimates = {
        "blocking": blocking_of(rows.tallies, rows.order),
        "blocking_diff": intervals.symmetric(difference, difference.instances, np.where(promise >= MAXIMUM, 0, 1)),
    }
    scale = Magnitudes(
        *np.repeat(np.reshape(list(_scales(rows)), (-1, len(Magnitudes._fields))).T, len(rows.solvers), axis=1)
    )
    is_baseline = rows.per_solver([name == BASELINE for name in rows.solvers])
    for name, metric in METRICS.items():
        step = metric.step(scale)
        for column in [name] * metric.in_summary + [f"{name}_diff"] * metric.paired:
            sums, is_certain = rows.ratio(column), certain.get(column, False) | (is_baseline & (column != name))
            if metric.kind is bool:
                estimates[column] = intervals.share(sums)
                continue
            value, low, high = intervals.symmetric(sums, sums.r, np.where(is_certain, 0, step))
            estimates[column] = Estimate(value, np.maximum(low, 0) if column == name else low, high)
    return estimates


def _scales(rows: _Rows) -> Iterator[tuple[float, ...]]:
    """The fields of each point's Magnitudes."""
    for point, tally in zip(rows.points, rows.tallies, strict=True):
        requests, weights = tally.sums["blocking"][0, 0] / tally.instances, [own.weight for own in point.classes]
        sessions = point.values.get("sessions") or len(_class_names(point, rows.manifest))
        if "class_blocking" in tally.sums:
            least = (tally.sums["class_blocking"][0, 0] / point.class_sizes(sessions)).min() / tally.instances
        else:  # Without sums by class, the smallest session's requests can only be estimated.
            least = requests * float(sessions) ** -max(point.values["skew"], 1)
        if "weights" in point.digests:
            weights = rows.manifest.inputs[point.digests["weights"]]["session_weights"]
        yield max(requests, 1), sessions, least, min(weights, default=1)


def _certain(rows: _Rows, promise: np.ndarray) -> dict[str, np.ndarray]:
    """For some metrics, the rows in which the value is the same in every instance, by construction or by theorem."""
    models = [(point.values["traffic"], point.values["conversion"]) for point in rows.points]
    return {
        "requests": rows.per_point([own in ("uniform", "waveband") and rule != "fanin" for own, rule in models], bool),
        "conversions": rows.per_point([rule == "none" for _, rule in models], bool),
        "matched_diff": promise >= MAXIMUM,
        "misplaced": promise >= LEX,
    }


def _converters(rows: _Rows) -> Estimate:
    ends = np.full((3, len(rows.points), len(rows.solvers)), np.nan)
    for place, tally in enumerate(rows.tallies):
        if tally.conversions and tally.instances * (1 - _CONVERTERS_LEVEL) > 0.5:
            values = sorted(tally.conversions)
            times = np.array([tally.conversions[value] for value in values])[:, rows.order]
            ends[:, place] = intervals.quantile(np.array(values), times, _CONVERTERS_LEVEL)
            if tally.stretches:  # Order statistics need independent instances.
                ends[1:, place] = np.nan
    return Estimate(*ends.reshape(3, -1))


def _exact(points: Sequence[Point]) -> list[float]:
    keys = ("wavelengths", "conversion", "k", "load", "fibers")
    switches: dict[str, Any] = {
        point.id: tuple(map(point.values.get, keys)) for point in points if point.values["traffic"] == "bernoulli"
    }
    exact = dict(zip(switches, exact_where_quick(list(switches.values())), strict=True))
    return [exact.get(point.id, np.nan) for point in points]


def _class_names(point: Point, manifest: Manifest) -> list[str]:
    if "trace" in point.digests:
        return list(manifest.inputs[point.digests["trace"]]["session_labels"])
    return [own.name for own in point.classes] or [str(number) for number in range(point.values["sessions"])]


@np.errstate(all="ignore")
def summarise_classes(manifest: Manifest, stored_results: StoredResults) -> pa.Table:
    """A class's allocation is that of all its sessions together, in an average instance."""
    rows = _Rows(manifest, stored_results, with_sums="class_blocking")
    names = [_class_names(point, manifest) for point in rows.points]
    classes = rows.per_point(list(map(len, names)), int)
    lost, rare_loss = rows.ratio("class_blocking"), np.repeat(rare_losses(rows.tallies, rows.order), classes)
    served = rows.ratio("class_allocation")
    plainly = np.where(rare_loss > 0, np.nan, 1)
    value, low, high = intervals.symmetric(served, served.instances, 1)
    estimates = {
        "blocking": intervals.blocking(lost, rare_loss),
        "allocation": Estimate(value * plainly, np.maximum(low, 0) * plainly, high * plainly),
    }
    return pa.table(
        rows.keys(classes)
        | {"class": pa.array([name for own in names for name in own * len(rows.solvers)], pa.string())}
        | _with_intervals(estimates)
        | {"total_requests": _nullable(lost.r * plainly).cast(pa.int64(), safe=False)}
        | {"total_allocation": _nullable(served.x * plainly).cast(pa.int64(), safe=False)}
    )


def write_summaries(folder: Folder, manifest: Manifest, stored_results: StoredResults) -> Summaries:
    summaries = Summaries(summarise(manifest, stored_results), summarise_classes(manifest, stored_results))
    for name, table in zip((SUMMARY, CLASS_SUMMARY), summaries, strict=True):
        folder.write(name, sealed_table(table))
    return summaries


def load_summary(run: Location, by_class: bool = False) -> pa.Table:
    """A row for each point and solver, or with `by_class` for each class of those.

    It is added up from the result files, once they have passed their digests, so it is never out of date.
    """
    return (summarise_classes if by_class else summarise)(*open_whole(Folder(run)))
