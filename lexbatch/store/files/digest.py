"""A Parquet file that holds the digest of all its own bytes, so that no damage to it can pass unseen.

The digest is XXH3, of 128 bits, taken with zeros in its own place. It guards against accidents, not forgery.
"""

from collections.abc import Iterable
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

_MARK = b"lexbatch-xxh3:"
_BLANK = b"0" * 32
# Goes into the metadata of a file that is to be sealed.
ROOM_FOR_DIGEST = {b"lexbatch_digest": _MARK + _BLANK}


def _digest(content: bytes) -> tuple[slice, bytes]:
    start = content.rfind(_MARK) + len(_MARK)
    stop, view = start + len(_BLANK), memoryview(content)
    hashed = xxhash.xxh3_128(view[:start])
    hashed.update(_BLANK)
    hashed.update(view[stop:])
    return slice(start, stop), hashed.hexdigest().encode()


def sealed(content: bytes) -> bytes:
    place, digest = _digest(content)
    return b"".join([memoryview(content)[: place.start], digest, memoryview(content)[place.stop :]])


def has_digest(content: bytes) -> bool:
    return content.rfind(_MARK) >= 0


def digest_matches(content: bytes) -> bool:
    place, digest = _digest(content)
    return has_digest(content) and content[place] == digest


def sealed_tables(tables: Iterable[pa.Table]) -> bytes:
    """One file of all the tables, of which there is at least one. Each is let go as soon as it is written."""
    sink, first = pa.BufferOutputStream(), next(tables := iter(tables))
    with pq.ParquetWriter(sink, first.schema, compression="zstd") as writer:
        for table in chain([first], tables):
            writer.write_table(table)
        writer.add_key_value_metadata(ROOM_FOR_DIGEST)
    return sealed(sink.getvalue().to_pybytes())
