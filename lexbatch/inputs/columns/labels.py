"""Columns of labels. All the work is done on the distinct labels, never row by row."""

import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.inputs.columns.numeric import parse_integer
from lexbatch.inputs.formats.table import Table, dictionary_encode, first_use
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import quoted

# The spellings that programs give an integer once they have held it as a float.
_POINT_ZERO = r"^(-?\d+)[.,]0+$"
_EXPONENT_OR_NOISE = r"^-?(\d([.,]\d{1,30})?[eE][+-]\d\d|\d+[.,]\d{9,})$"
_INTEGER = r"^-?\d{1,18}$"
_DECIMAL = r"^([+-]?)0*(\d+?)(?:[.,](\d*?)0*)?$"
# Labels that may not be meant as labels, and what to do if they are not.
_SUSPECT = {
    r"^((grand |sub)?totals?:?|sum:?|#N/A|#(REF|VALUE|DIV/0|NUM|NULL|SPILL)!|#NAME\?|#{3,})$": (
        "a spreadsheet's total or error, delete or mend the row"
    ),
    r"^(n/?a|<na>|nan|null|none|\\N|-+|\?)$": "a missing value, delete or mend the row",
    r"^(\d+(\.\d+)?(\s*[,;|]\s*|\s+))+\d+(\.\d+)?$|^[\[({].*,.*[\])}]$": "a list, give each item a row",
}


class Labels(NamedTuple):
    codes: np.ndarray  # int32 per row, an index into names
    names: pa.Array  # distinct

    def per_row(self) -> pa.Array:
        return self.names.take(self.codes)


def read_labels(table: Table, column: str, numbered: bool = False) -> Labels:
    """Labels as typed, in order of first use, with a warning for any that look like a mistake.

    Only what cannot be seen is ignored: padding, the way an accent is stored, and whether a space is a no-break one.
    With `numbered`, 3.0 is also the same label as 3, provided that all labels are integers.
    """
    codes, texts = table.distinct(column)
    accented = pc.invert(pc.string_is_ascii(texts))
    if accented.true_count:
        spaced = pc.replace_substring(texts.filter(accented), "\N{NO-BREAK SPACE}", " ")
        composed = [unicodedata.normalize("NFC", text) for text in spaced.to_pylist()]
        texts = pc.replace_with_mask(texts, accented, pa.array(composed, pa.string()))
    labels = _as_integers(_merged(codes, texts)) if numbered else _merged(codes, texts)
    _note_suspects(table, column, labels)
    return labels


def _as_integers(labels: Labels) -> Labels:
    if _all_integers(labels.names):
        return labels
    texts = pc.replace_substring_regex(labels.names, _POINT_ZERO, r"\1")
    floats = pc.match_substring_regex(texts, _EXPONENT_OR_NOISE)
    if floats.true_count:
        written_out = [str(parse_integer(text)) for text in texts.filter(floats).to_pylist()]
        texts = pc.replace_with_mask(texts, floats, pa.array(written_out, pa.string()))
    return _merged(labels.codes, texts) if _all_integers(texts) else labels


def _note_suspects(table: Table, column: str, labels: Labels) -> None:
    for pattern, fix in _SUSPECT.items():
        if (code := pc.index(pc.match_substring_regex(labels.names, pattern, ignore_case=True), True).as_py()) >= 0:
            label = quoted(labels.names[code].as_py())
            where = table.where(first_use(labels.codes, code))
            note(where, f"{column} {label} is read as a label like any other. If it is {fix}.")
    if alike := _lookalikes(labels.names):
        pair = " and ".join(map(quoted, sorted(alike)[:2]))
        note(table.name, f"{pair} are two {column}s. If they are one, spell them alike.")


def _lookalikes(names: pa.Array) -> list[str]:
    """The first labels that differ only in case, spacing, character width, a final full stop or a number's zeros."""
    folded = pc.replace_substring(pc.utf8_lower(pc.utf8_normalize(names, "NFKD")), " ", "")
    codes, forms = dictionary_encode(pc.utf8_rtrim(pc.replace_substring_regex(folded, _DECIMAL, r"\1\2.\3"), "."))
    if len(forms) == len(codes):
        return []
    return names.filter(codes == np.argmax(np.bincount(codes) > 1)).to_pylist()


def sorted_as_text(labels: Labels) -> Labels:
    return _reordered(labels, pc.sort_indices(labels.names))


def sorted_naturally(labels: Labels) -> Labels:
    """By value if every label is an integer, and otherwise as text."""
    if not _all_integers(labels.names):
        return sorted_as_text(labels)
    keys = pa.table({"value": labels.names.cast(pa.int64()), "text": labels.names})
    return _reordered(labels, pc.sort_indices(keys, [("value", "ascending"), ("text", "ascending")]))


def _all_integers(texts: pa.Array) -> bool:
    return pc.match_substring_regex(texts, _INTEGER).false_count == 0


def _merged(codes: np.ndarray, texts: pa.Array) -> Labels:
    merged_codes, names = dictionary_encode(texts)
    return Labels(codes if len(names) == len(texts) else merged_codes[codes], names)


def _reordered(labels: Labels, order: pa.Array) -> Labels:
    rank = np.empty(len(order), np.int32)
    rank[order.to_numpy()] = np.arange(len(order))
    return Labels(rank[labels.codes], labels.names.take(order))
