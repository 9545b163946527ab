"""Reading a result file so that no number comes from a damaged one."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import Enum
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lexbatch.store.files.columns import RESULT_SCHEMA, OwnColumns, with_every_column
from lexbatch.store.files.digest import digest_matches, has_digest
from lexbatch.store.files.result_file import FOOTER_KEY, Encoder, Footer
from lexbatch.store.folder import RESULTS, Folder

_DOWNLOADS = 8


class Fault(Enum):
    DAMAGED = "is damaged"
    REPEATED = "repeats the instances of another file"
    FOREIGN = "does not belong to this run"


class VerifiedFile(NamedTuple):
    footer: Footer
    has_rows: bool
    is_outdated: bool  # It lacks a column, or the digest.
    own: OwnColumns = ()


def result_names(folder: Folder) -> list[str]:
    return [name for name in folder.names(RESULTS) if name.endswith(".parquet") and not name.startswith(".")]


def verify_files(folder: Folder) -> Iterator[tuple[str, VerifiedFile | Fault]]:
    """Every byte of every result file is read, a few files at a time."""
    names = result_names(folder)
    with ThreadPoolExecutor(at_once := _DOWNLOADS if folder.remote else 2) as pool:
        for first in range(0, len(names), 8 * at_once):
            some = names[first : first + 8 * at_once]
            files = pool.map(lambda name: _verify(name, folder.read(f"{RESULTS}/{name}")), some)
            yield from zip(some, files, strict=True)


def _verify(name: str, content: bytes) -> VerifiedFile | Fault:
    if has_digest(content):
        if not digest_matches(content):
            return Fault.DAMAGED
        metadata = pq.read_metadata(pa.BufferReader(content))
        if FOOTER_KEY not in metadata.metadata:
            return Fault.FOREIGN
        schema = metadata.schema.to_arrow_schema()
        last = schema.get_field_index(RESULT_SCHEMA.names[-1]) + 1
        is_outdated, own = schema.names[:last] != RESULT_SCHEMA.names, tuple(schema)[last:]
        return VerifiedFile(Footer.from_json(metadata.metadata[FOOTER_KEY]), metadata.num_rows > 0, is_outdated, own)
    from lexbatch.store.files import format_1

    try:
        is_named_as_ours = re.fullmatch(r"[0-9a-f]{20}\.parquet", name)
        if not is_named_as_ours and FOOTER_KEY not in (pq.read_metadata(pa.BufferReader(content)).metadata or {}):
            return Fault.FOREIGN
        return VerifiedFile(format_1.read_footer(content), has_rows=True, is_outdated=True)
    except Exception:  # The bytes are in memory, so whatever goes wrong comes from them.
        return Fault.DAMAGED


def bring_up_to_date(folder: Folder, names: Sequence[str], own: OwnColumns = ()) -> None:
    """Give each file the current columns and a digest. It is replaced in one step, so a kill leaves it old or new."""
    for name in names:
        if isinstance(file := _verify(name, content := folder.read(f"{RESULTS}/{name}")), VerifiedFile):
            old = pq.ParquetFile(pa.BufferReader(content)).read()
            encoder = Encoder(file.footer.seed, file.footer.solvers, file.footer.baseline, own)
            encoder.add_table(with_every_column(dict(zip(old.column_names, old.columns, strict=True)), len(old), own))
            folder.write(f"{RESULTS}/{name}", encoder.finish(file.footer.spans))
