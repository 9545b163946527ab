"""What a run folder holds, worked out from the result files themselves: there is no index to fall out of step."""

import logging
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import pyarrow as pa
import pyarrow.parquet as pq

from lexbatch.errors import InputError, RunError
from lexbatch.settings.own import column_of
from lexbatch.store.files.result_file import Span
from lexbatch.store.files.verifying import Fault, verify_files
from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.manifest import SUMMARY, Manifest
from lexbatch.store.sums import PointSums
from lexbatch.workload.point import Point

log = logging.getLogger(__name__)

REPAIR = "Run the sweep again with the same output, which makes good what is lost."


@cache
def _shared(names: frozenset[str]) -> frozenset[str]:
    return names


class StoredPoint:
    """The stored instances of one point. Its sums can be packed, since a run may have very many points."""

    __slots__ = "_sums", "instances", "names", "ranges"

    def __init__(self, point_sums: PointSums, ranges: list[tuple[int, int]]) -> None:
        self.ranges = ranges  # ascending, and neither overlapping nor touching
        self._keep(point_sums)

    def _keep(self, point_sums: PointSums) -> None:
        self._sums: PointSums | bytes = point_sums
        self.instances, self.names = point_sums.instances, _shared(frozenset(point_sums.sums))

    @property
    def point_sums(self) -> PointSums:
        return PointSums.unpacked(self._sums) if isinstance(self._sums, bytes) else self._sums

    def pack(self) -> None:
        self._sums = self._sums if isinstance(self._sums, bytes) else self._sums.packed

    def add(self, span: Span) -> None:
        self._keep(self.point_sums + span.point_sums)
        start, stop = span.start, span.stop
        place = bisect_left(self.ranges, (start,))
        if place < len(self.ranges) and self.ranges[place][0] == stop:
            stop = self.ranges.pop(place)[1]
        if place > 0 and self.ranges[place - 1][1] == start:
            place -= 1
            start = self.ranges.pop(place)[0]
        self.ranges.insert(place, (start, stop))


@dataclass
class StoredResults:
    points: dict[str, StoredPoint] = field(default_factory=dict)
    files: set[str] = field(default_factory=set)
    faults: dict[str, Fault] = field(default_factory=dict)  # the files that do not count
    outdated: list[str] = field(default_factory=list)  # the files that count, but are of an earlier format
    _unpacked: set[str] = field(default_factory=set)  # the points of the last file, which the next may add to

    def instances(self, point: str) -> int:
        return self.points[point].instances if point in self.points else 0

    def frontier(self, point: str) -> int:
        """One more than the last stored instance."""
        return self.points[point].ranges[-1][1] if point in self.points else 0

    def having(self, sums_name: str, points: Iterable[Point]) -> list[Point]:
        """Those of the points that have stored sums of this name."""
        return [point for point in points if (held := self.points.get(point.id)) and sums_name in held.names]

    def overlaps(self, span: Span) -> bool:
        ranges = self.points[span.point].ranges if span.point in self.points else []
        before = bisect_left(ranges, (span.stop,))
        return before > 0 and ranges[before - 1][1] > span.start

    def gaps(self, point: str, stop: int) -> Iterator[tuple[int, int]]:
        """The ranges below `stop` that are not stored. `stop` is at least the frontier."""
        position = 0
        for start, end in [*(self.points[point].ranges if point in self.points else []), (stop, stop)]:
            if position < start:
                yield position, start
            position = end

    def add(self, name: str, spans: Sequence[Span]) -> None:
        self.files.add(name)
        before, self._unpacked = self._unpacked, {span.point for span in spans}
        for point in before - self._unpacked:
            self.points[point].pack()
        for span in spans:
            if span.point in self.points:
                self.points[span.point].add(span)
            else:
                self.points[span.point] = StoredPoint(span.point_sums, [(span.start, span.stop)])


def survey(folder: Folder, manifest: Manifest) -> StoredResults:
    """Verify every result file, and add up those that are intact and belong to this run. Nothing is changed."""
    stored_results, known, settings = StoredResults(), {point.id for point in manifest.points}, manifest.settings
    metrics = set(map(column_of, settings.metrics))
    for name, file in verify_files(folder):
        if isinstance(file, Fault):
            stored_results.faults[name] = file
            continue
        seed, solvers, spans, baseline = file.footer
        is_alike = (seed, solvers, file.has_rows) == (settings.seed, sorted(settings.solvers), settings.rows)
        own = {column.name for column in file.own}
        is_alike &= own & spans[0].point_sums.sums.keys() <= metrics <= own
        if not is_alike or baseline != settings.baseline or any(span.point not in known for span in spans):
            stored_results.faults[name] = Fault.FOREIGN
        elif any(map(stored_results.overlaps, spans)):
            stored_results.faults[name] = Fault.REPEATED
        else:
            stored_results.add(name, spans)
            if file.is_outdated:
                stored_results.outdated.append(name)
    return stored_results


def describe_fault(folder: Folder, name: str, fault: Fault) -> str:
    return f"{folder.location.partition('?')[0] if folder.remote else folder.location}/{RESULTS}/{name} {fault.value}."


def refuse_foreign_files(folder: Folder, stored_results: StoredResults) -> None:
    for name, fault in stored_results.faults.items():
        if fault is Fault.FOREIGN:
            raise InputError(f"{describe_fault(folder, name, fault)} Move it elsewhere.")


def open_verified(folder: Folder) -> tuple[Manifest, StoredResults]:
    """Open a run, finished or not, for reading. A damaged file is an error, and any other fault gets a warning."""
    manifest = Manifest.read(folder)
    stored_results = survey(folder, manifest)
    for name, fault in stored_results.faults.items():
        if fault is Fault.DAMAGED:
            raise RunError(f"{describe_fault(folder, name, fault)} {REPAIR}")
        log.warning("%s It is left out.", describe_fault(folder, name, fault))
    if shortfall := lost_instances(folder, manifest, stored_results):
        log.warning("%s", shortfall)
    return manifest, stored_results


def lost_instances(folder: Folder, manifest: Manifest, stored_results: StoredResults) -> str | None:
    """A message if the files hold fewer instances than the run had stored when it last ended, and otherwise None."""
    stored = manifest.stored if manifest.format_version > 1 else _stored_in_format_1(folder, manifest, stored_results)
    if (lost := stored - sum(map(stored_results.instances, stored_results.points))) <= 0:
        return None
    return f"{lost:,} of the run's {stored:,} instances are missing: a result file is deleted or damaged. {REPAIR}"


def _stored_in_format_1(folder: Folder, manifest: Manifest, stored_results: StoredResults) -> int:
    """A manifest of format 1 does not count the stored instances, so infer that from its state and the summary."""
    settings, points, counts = manifest.settings, manifest.points, [0]
    if manifest.state == "complete":
        ends = (stored_results.frontier(point.id) if settings.precision else point.instances for point in points)
        counts.append(sum(ends))
    with suppress(Exception):
        summary = pq.ParquetFile(pa.BufferReader(folder.read(SUMMARY))).read(["instances"])
        counts.append(sum(summary["instances"].to_pylist()) // len(settings.solvers))
    return max(counts)
