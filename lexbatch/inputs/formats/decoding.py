"""Text in any common encoding and with any line ends, as UTF-8 blocks of complete lines."""

import codecs
import contextlib
import re
from collections.abc import Iterator

import numpy as np

from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import quoted

LONGEST_LINE_BYTES = 1 << 22

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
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
_NON_ASCII = re.compile(rb"[\x80-\xff]")
_CELL_END = re.compile(rb"[\n,;\t]")


def marked_encoding(source: Source) -> str | None:
    """The encoding shown by a byte order mark, or by the zero bytes of UTF-16. None if there is neither."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if source.start.startswith(mark):
            return encoding
    even, odd = source.start[0::2], source.start[1::2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def find_encoding(source: Source) -> str:
    """The marked encoding, else UTF-8 if the entire file is valid in it, else the user's, else Windows-1252.

    UTF-8 comes before the user's encoding so that one option can serve a mix of UTF-8 and code-page files.
    """
    if encoding := marked_encoding(source):
        return encoding
    given = source.options.encoding
    if not given and re.search(rb"[\x01-\x08]", source.start) and b"\x00" in source.start:
        raise source.error("this is not a kind of file that lexbatch reads. Save it as CSV, xlsx or Parquet.")
    if given and codecs.lookup(given).name.startswith("utf-8"):
        return "utf-8-sig"
    decoder = codecs.getincrementaldecoder("utf-8")()
    is_ascii = True
    try:
        for chunk in source.chunks():
            is_ascii &= decoder.decode(chunk).isascii()
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return given or _guess_windows_1252(source)
    if given and not is_ascii:
        note(source.name, f"this file is valid UTF-8, and is read as that instead of {given}.")
    return given if given and is_ascii else "utf-8"


def _guess_windows_1252(source: Source) -> str:
    option = f"{source.options.as_argument('encoding', 'NAME')}, such as cp1250, cp1251 or cp932"
    row, example = 1, ""
    for block in _line_blocks(source, source.chunks()):
        if not block.isascii() and _NOT_WINDOWS_1252.search(_non_ascii_runs(block)):
            found = _NOT_WINDOWS_1252.search(block)
            raise source.error(
                f"the encoding is neither UTF-8 nor Windows-1252 throughout. Name it with {option}, "
                "or save the file as UTF-8.",
                row + block.count(b"\n", 0, found.start() if found else 0),
            )
        if not example and (first := _NON_ASCII.search(block)):
            before, after = block[: first.start()], block[first.start() : first.start() + 40]
            cell = _CELL_END.split(before[-40:])[-1] + _CELL_END.split(after)[0]
            place = row + before.count(b"\n")
            example = f"{quoted(cell.decode('cp1252'))} in row {place}"
        row += block.count(b"\n")
    note(
        source.name,
        f"this is not UTF-8, so the encoding was guessed to be Windows-1252, which gives {example}. "
        f"If that is wrong, name the encoding with {option}.",
    )
    return "cp1252"


def _non_ascii_runs(block: bytes) -> bytes:
    """`block` with each run of ASCII cut to one byte, which leaves far less to search."""
    data = np.frombuffer(block, np.uint8)
    keep = data >= 128
    keep[1:] |= data[:-1] >= 128
    return data[keep].tobytes()


def blocks(source: Source, encoding: str, errors: str = "strict") -> Iterator[bytes]:
    """The text as UTF-8, in blocks of lines that each end in one line feed."""
    if (encoding, errors) == ("utf-8", "strict"):  # find_encoding has already checked every byte
        return _line_blocks(source, source.chunks())
    return _line_blocks(source, _as_utf8(source, encoding, errors))


def _as_utf8(source: Source, encoding: str, errors: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    try:
        for chunk in source.chunks():
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError:
        name = encoding.removesuffix("-sig").upper()
        problem = f"the file begins as {name}, but this row is not. Save the file as UTF-8."
        if source.options.encoding and not marked_encoding(source):
            given = source.options.as_argument("encoding", source.options.encoding)
            problem = f"the text is not {name}, as {given} says. Name another encoding, or save the file as UTF-8."
        raise source.error(problem, _first_undecodable_row(source, encoding)) from None


def _first_undecodable_row(source: Source, encoding: str) -> int:
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    row = 1
    with contextlib.suppress(UnicodeError):  # Some decoders raise even with errors="replace".
        for block in _line_blocks(source, (decoder.decode(chunk).encode() for chunk in source.chunks())):
            before, replaced, _ = block.partition("\ufffd".encode())
            row += before.count(b"\n")
            if replaced:
                break
    return row


def _line_blocks(source: Source, chunks: Iterator[bytes]) -> Iterator[bytes]:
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
