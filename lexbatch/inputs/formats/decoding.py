"""Text in any common encoding and with any line ends, as UTF-8 blocks of whole lines."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from lexbatch.inputs.formats.source import Source

LONGEST_LINE_BYTES = 1 << 22

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

# Almost any bytes decode as Windows-1252, so look for what Western text in it never holds.
_NOT_WINDOWS_1252 = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]"  # unassigned
    rb"|[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}"  # accents and punctuation in UTF-8
    rb"|([\x80-\x9f\xa1-\xff])(?!\1)[\x80-\x9f\xa1-\xff]{3}"  # a word in another script
)
_SAVE_AS_UTF8 = "Save the file as UTF-8."


def marked_encoding(source: Source) -> str | None:
    """The encoding that the start of the file gives away, if any."""
    for mark, encoding in _MARKS.items():
        if source.start.startswith(mark):
            return encoding
    even, odd = source.start[0::2], source.start[1::2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def find_encoding(source: Source) -> str:
    """The marked encoding, else UTF-8 if the whole file is valid in it, else Windows-1252."""
    if encoding := marked_encoding(source):
        return encoding
    if re.search(rb"[\x01-\x08]", source.start) and b"\x00" in source.start:
        raise source.error("this is not a kind of file that lexbatch reads. Save it as CSV, xlsx or Parquet.")
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in source.chunks():
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        _check_windows_1252(source)
        return "cp1252"
    return "utf-8"


def _check_windows_1252(source: Source) -> None:
    row = 1
    for block in _whole_lines(source, source.chunks()):
        if not block.isascii() and _NOT_WINDOWS_1252.search(_non_ascii_runs(block)):
            found = _NOT_WINDOWS_1252.search(block)
            raise source.error(
                f"the encoding is neither UTF-8 nor Windows-1252 throughout. {_SAVE_AS_UTF8}",
                row + block.count(b"\n", 0, found.start() if found else 0),
            )
        row += block.count(b"\n")


def _non_ascii_runs(block: bytes) -> bytes:
    """`block` with each stretch of ASCII cut to one byte, which leaves far less to search."""
    data = np.frombuffer(block, np.uint8)
    keep = data >= 128
    keep[1:] |= data[:-1] >= 128
    return data[keep].tobytes()


def blocks(source: Source, encoding: str, errors: str = "strict") -> Iterator[bytes]:
    """The text as UTF-8, in blocks of lines that each end in one line feed."""
    if (encoding, errors) == ("utf-8", "strict"):  # find_encoding has already checked every byte
        return _whole_lines(source, source.chunks())
    return _whole_lines(source, _as_utf8(source, encoding, errors))


def _as_utf8(source: Source, encoding: str, errors: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    try:
        for chunk in source.chunks():
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeDecodeError:
        name = encoding.removesuffix("-sig").upper()
        raise source.error(
            f"the file begins as {name}, but this row is not. {_SAVE_AS_UTF8}",
            _first_undecodable_row(source, encoding),
        ) from None


def _first_undecodable_row(source: Source, encoding: str) -> int:
    row = 1
    for block in blocks(source, encoding, "replace"):
        before, replaced, _ = block.partition("\ufffd".encode())
        row += before.count(b"\n")
        if replaced:
            break
    return row


def _whole_lines(source: Source, chunks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        text = rest + chunk
        # A final carriage return waits for the next chunk, which may hold its line feed.
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        text, rest = text[:end], text[end:]
        if len(rest) > LONGEST_LINE_BYTES:
            raise source.error(
                f"a line is longer than the limit of {LONGEST_LINE_BYTES >> 20} MiB. Put each row on a line."
            )
        if text:
            yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
    # DOS tools end a file with Ctrl-Z.
    if rest := rest.rstrip(b"\r\x1a"):
        yield rest + b"\n"


def count_filled_lines(block: bytes) -> int:
    line_end = np.frombuffer(block, np.uint8) == ord("\n")
    return int(np.count_nonzero(line_end[1:] & ~line_end[:-1]))
