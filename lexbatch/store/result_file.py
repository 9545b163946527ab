"""One Parquet file of results. Its footer says which instances it holds, with their tallies and timings."""

import hashlib
import json
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lexbatch.errors import RunError
from lexbatch.store.columns import Measured, result_table
from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.tally import Tally

_FOOTER_KEY = b"lexbatch"


class Span(NamedTuple):
    """Instances `start` to `stop` - 1 of one point."""

    point: str
    start: int
    stop: int
    tally: Tally


class Footer(NamedTuple):
    seed: int
    solvers: list[str]
    spans: list[Span]


class DamagedFileError(Exception):
    """Not a whole Parquet file."""


def file_name(spans: Iterable[Span]) -> str:
    """The same instances get the same name, so writing them twice leaves one file."""
    return hashlib.sha256(json.dumps([span[:3] for span in spans]).encode()).hexdigest()[:20] + ".parquet"


def encode(parts: Sequence[Measured], footer: Footer) -> bytes:
    """The file's content. The time that this takes is shared out among the footer's tallies."""
    started = time.perf_counter()
    table, sink = result_table(parts, footer.seed, footer.solvers), pa.BufferOutputStream()
    repetitive = [name for name in table.column_names if name not in ("instance", "slot", "jain", "gini")]
    repetitive += ["session_requests.list.element", "session_allocations.list.element"]
    with pq.ParquetWriter(
        sink, table.schema, compression="zstd", use_dictionary=repetitive, write_page_checksum=True
    ) as writer:
        writer.write_table(table)
        seconds_each = (time.perf_counter() - started) / sum(map(len, parts))
        for span in footer.spans:
            span.tally.stage_seconds["encode"] = seconds_each * span.tally.instances  # type: ignore[assignment]
        spans = [span._asdict() | {"tally": span.tally.to_json()} for span in footer.spans]
        writer.add_key_value_metadata(
            {_FOOTER_KEY: json.dumps(footer._asdict() | {"spans": spans}, separators=(",", ":"))}
        )
    return sink.getvalue().to_pybytes()


def read_footer(folder: Folder, name: str) -> Footer | None:
    """None for a Parquet file that lexbatch did not write."""
    try:
        file = folder.filesystem.open_input_file(folder.path(f"{RESULTS}/{name}"))
    except OSError as error:
        raise RunError(f"Could not read {RESULTS}/{name} in {folder.location}: {error}") from error
    try:
        with file:
            if file.read(4) != b"PAR1":
                raise DamagedFileError(name)
            metadata = pq.read_metadata(file).metadata or {}
        if _FOOTER_KEY not in metadata:
            return None
        fields = json.loads(metadata[_FOOTER_KEY])
        spans = [Span(**span | {"tally": Tally.from_json(span["tally"])}) for span in fields["spans"]]
        return Footer(fields["seed"], fields["solvers"], spans)
    except (ValueError, KeyError, TypeError, OSError) as error:
        # Arrow raises OSError for a garbled footer too. Any other, such as a lost connection, is no damage.
        if isinstance(error, OSError) and "thrift" not in str(error).lower():
            raise RunError(f"Could not read {RESULTS}/{name} in {folder.location}: {error}") from error
        raise DamagedFileError(name) from error
