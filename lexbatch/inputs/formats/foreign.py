"""Recognising unsupported file formats, so that the error can name the format and say what to do."""

import re
from collections.abc import Sequence

from lexbatch.inputs.formats.header import TableSpec, columns_needed
from lexbatch.inputs.formats.matrix_market import EXAMPLE_BANNER, has_banner
from lexbatch.inputs.formats.source import Source

_BINARY = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook. Save it as plain xlsx or CSV.",
    b"\xfd7zXZ": "compressed with xz. Unpack it first.",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first.",
    b"\x1f\x8b": "compressed twice. Unpack it first.",
}
_MARKUP = {
    "JSON": re.compile(r'\s*(\{\s*("[^"\n]*"\s*:|\})|\[\s*([{\]]|\[\s*["\d]|("[^"\n]*"|-?[\d.]+)\s*,))'),
    "XML or HTML": re.compile(r"\s*<(\?xml|!doctype|html|table)\b", re.IGNORECASE),
}
_NUMBERS = re.compile(r"\s*[-+]?\d[-+\d.eE]*([\s,;]+[-+]?\d[-+\d.eE]*)*\s*")


def refuse_binary(source: Source) -> None:
    for mark, what in _BINARY.items():
        if source.start.startswith(mark):
            raise source.error(f"this file is {what}")


def refuse_other_text(source: Source, lines: list[str], specs: Sequence[TableSpec]) -> None:
    """Name the format of text in which no header was found, if it is a known one."""
    needs = columns_needed(specs)
    start = "".join(lines)[:4096]
    for name, pattern in _MARKUP.items():
        if pattern.match(start):
            raise source.error(f"this file is {name}. Save it as delimited text (CSV), xlsx or Parquet: {needs}.")
    if has_banner(source):
        raise source.error(f"this is a Matrix Market file, where a table is needed: {needs}.")
    filled = [line for line in lines if line.strip() and not line.lstrip().startswith("%")]
    numbers_only = filled and all(_NUMBERS.fullmatch(line[:200].rstrip(",; \t\n+-")) for line in filled)
    if numbers_only and not any(spec.header_optional for spec in specs):
        matrix = f"If it is a matrix, begin it with a Matrix Market banner, such as '{EXAMPLE_BANNER}'. "
        advice = matrix + "If it is a table, add" if any(spec.accepts_matrix for spec in specs) else "Add"
        raise source.error(f"this file holds only numbers. {advice} a header: {needs}.")
