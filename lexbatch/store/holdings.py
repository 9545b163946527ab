"""What a run folder holds, worked out from the result files themselves: there is no index to fall out of step."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from lexbatch.errors import InputError
from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.manifest import Manifest
from lexbatch.store.result_file import DamagedFileError, Span, read_footer
from lexbatch.store.tally import Tally


@dataclass
class Held:
    """The stored instances of one point."""

    tally: Tally
    ranges: list[tuple[int, int]]  # ascending, and neither overlapping nor touching

    @property
    def frontier(self) -> int:
        return self.ranges[-1][1]

    def overlaps(self, start: int, stop: int) -> bool:
        before = bisect_left(self.ranges, (stop,))
        return before > 0 and self.ranges[before - 1][1] > start

    def add(self, span: Span) -> None:
        self.tally += span.tally
        start, stop = span.start, span.stop
        place = bisect_left(self.ranges, (start,))
        if place < len(self.ranges) and self.ranges[place][0] == stop:
            stop = self.ranges.pop(place)[1]
        if place > 0 and self.ranges[place - 1][1] == start:
            place -= 1
            start = self.ranges.pop(place)[0]
        self.ranges.insert(place, (start, stop))


@dataclass
class Holdings:
    points: dict[str, Held] = field(default_factory=dict)
    files: set[str] = field(default_factory=set)
    unusable: list[str] = field(default_factory=list)  # files that are damaged, or repeat another's instances

    def instances(self, point: str) -> int:
        return self.points[point].tally.instances if point in self.points else 0

    def frontier(self, point: str) -> int:
        """One more than the last stored instance."""
        return self.points[point].frontier if point in self.points else 0

    def gaps(self, point: str, stop: int) -> Iterator[tuple[int, int]]:
        """The ranges below `stop` that are not stored. `stop` is at least the frontier."""
        position = 0
        for start, end in [*(self.points[point].ranges if point in self.points else []), (stop, stop)]:
            if position < start:
                yield position, start
            position = end

    def add(self, name: str, spans: Iterable[Span]) -> None:
        self.files.add(name)
        for span in spans:
            if span.point in self.points:
                self.points[span.point].add(span)
            else:
                self.points[span.point] = Held(span.tally, [(span.start, span.stop)])


def result_names(folder: Folder) -> list[str]:
    return [name for name in folder.names(RESULTS) if name.endswith(".parquet") and not name.startswith(".")]


def survey(folder: Folder, manifest: Manifest) -> Holdings:
    """Read every footer. Nothing is changed."""
    holdings, known = Holdings(), {point.id for point in manifest.points}
    ours = manifest.settings.seed, sorted(manifest.settings.solvers)
    for name in result_names(folder):
        try:
            footer = read_footer(folder, name)
        except DamagedFileError:
            holdings.unusable.append(name)
            continue
        if footer is None or footer[:2] != ours or any(span.point not in known for span in footer.spans):
            raise InputError(f"{folder.location}/{RESULTS}/{name} does not belong to this run. Move it elsewhere.")
        stored = [span for span in footer.spans if span.point in holdings.points]
        if any(holdings.points[span.point].overlaps(span.start, span.stop) for span in stored):
            holdings.unusable.append(name)
        else:
            holdings.add(name, footer.spans)
    return holdings
