"""One Parquet file of results. Its footer says which instances it holds, with their sums and timings."""

import hashlib
import json
import time
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lexbatch.store.files.columns import POINT_SCHEMA, RESULT_SCHEMA, WRITTEN_SCHEMA, Measured, OwnColumns, result_table
from lexbatch.store.files.digest import ROOM_FOR_DIGEST, sealed
from lexbatch.store.sums import BASELINE, PointSums

FOOTER_KEY = b"lexbatch"
_SPAN_KEYS = ("point", "start", "stop", "tally")  # The footer stores the fields of a Span under these names.
_VARIED = ("instance", "slot", "jain", "gini", "likelihood", "delay", "session_requests", "session_allocations")
_REPETITIVE = [name for name in RESULT_SCHEMA.names if name not in _VARIED]
# The lists are most of the work, and differences take a quarter less time to write than a dictionary.
_AS_DIFFERENCES = "instance", "session_requests.list.element", "session_allocations.list.element"
# Readers skip files by the least and greatest values of these. For other columns, those cost more than they give.
_WITH_STATISTICS = [*POINT_SCHEMA.names, "instance"]


class Span(NamedTuple):
    """Instances `start` to `stop` - 1 of one point."""

    point: str
    start: int
    stop: int
    point_sums: PointSums


class Footer(NamedTuple):
    seed: int
    solvers: list[str]
    spans: list[Span]
    baseline: str = BASELINE

    def to_json(self) -> str:
        spans = [dict(zip(_SPAN_KEYS, (*span[:3], span.point_sums.to_json()), strict=True)) for span in self.spans]
        return json.dumps(self._asdict() | {"spans": spans}, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: bytes) -> "Footer":
        fields = json.loads(text)
        stored = map(itemgetter(*_SPAN_KEYS), fields["spans"])
        spans = [Span(point, start, stop, PointSums.from_json(sums)) for point, start, stop, sums in stored]
        return cls(fields["seed"], fields["solvers"], spans, fields.get("baseline", BASELINE))


def file_name(spans: Iterable[Span]) -> str:
    """The same instances get the same name, so writing them twice leaves one file."""
    return hashlib.sha256(json.dumps([span[:3] for span in spans]).encode()).hexdigest()[:20] + ".parquet"


class Encoder:
    """Makes one file's content, from rows that come a few at a time. Without any, the file holds just the sums."""

    def __init__(self, seed: int, solvers: Sequence[str], baseline: str, own: OwnColumns = ()) -> None:
        self._own, self._schema = own, pa.schema([*WRITTEN_SCHEMA, *own])
        self._seed, self._solvers, self._baseline, self._seconds = seed, list(solvers), baseline, 0.0
        self._sink = pa.BufferOutputStream()
        # Arrow's own schema is left out, so that readers see a dictionary as the text that it holds.
        self._writer = pq.ParquetWriter(
            self._sink,
            self._schema,
            compression="zstd",
            use_dictionary=_REPETITIVE,
            column_encoding=dict.fromkeys(_AS_DIFFERENCES, "DELTA_BINARY_PACKED"),
            write_statistics=_WITH_STATISTICS,
            write_page_checksum=True,
            write_batch_size=1 << 14,
            store_schema=False,
        )

    def add(self, parts: Sequence[Measured]) -> None:
        started = time.perf_counter()
        if parts:
            self.add_table(result_table(parts, self._seed, self._solvers, self._own))
        self._seconds += time.perf_counter() - started

    def add_table(self, table: pa.Table) -> None:
        self._writer.write_table(table.cast(self._schema))

    def finish(self, spans: list[Span]) -> bytes:
        """Write the footer and return the file's bytes. The encoding time is divided among the spans by their size."""
        seconds_each = self._seconds / sum(span.point_sums.instances for span in spans)
        for span in spans:
            span.point_sums.stage_seconds["encode"] += seconds_each * span.point_sums.instances  # type: ignore[assignment]
        footer = Footer(self._seed, self._solvers, spans, self._baseline)
        self._writer.add_key_value_metadata({FOOTER_KEY: footer.to_json(), **ROOM_FOR_DIGEST})
        self._writer.close()
        return sealed(self._sink.getvalue().to_pybytes())
