"""The warning about columns that are not read, which points out any whose title suggests that it matters."""

import difflib
import re
from collections.abc import Mapping

from lexbatch.inputs.formats.table import Table
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import MOST_NAMES, quoted
from lexbatch.text import listed

# What a column may stand for: its description, and the words that its name then tends to hold.
# A name such as "fiber number" goes to the first that fits.
_KINDS = {
    "fiber": ("an output fibre", "fiber fibre link port destination dest dst egress"),
    "slot": (
        "a time",
        "slot timeslot time timestamp datetime date epoch tick period frame step round t ts start submit",
    ),
    "weight": ("a weight", "weight priority share quota"),
    "capacity": ("a capacity or a cost", "capacity cap cost limit"),
    "switch": ("a switch for its row", "enabled disabled active allowed valid"),
    "count": ("a count", "count cnt quantity qty amount demand requests channels multiplicity number num n volume"),
    "channel": ("the number of a row", "channel row index id"),
}
Kinds = Mapping[str, tuple[str, str]]
_EVERY_ROW = {"switch": "Every row counts, so delete those that should not"}


def note_unread(table: Table, advice: Mapping[str, str], own_kinds: Kinds | None = None) -> None:
    """`advice` says, for each kind of column that would change this table's answer, what happens instead."""
    if not table.unread:
        return
    titles = [quoted(name) if name else f"number {place} (unnamed)" for place, name in table.unread.items()]
    names = listed(titles, most=MOST_NAMES)
    sentences = [f"the columns {names} are not read." if len(table.unread) > 1 else f"the column {names} is not read."]
    kinds = {**(own_kinds or {}), **_KINDS}
    wanted = {kind: text for kind, text in {**advice, **_EVERY_ROW}.items() if kind not in table.columns}
    for name in table.unread.values():
        if (kind := kind_of(name, kinds)) in wanted:
            looks = f"{quoted(name)} looks like {kinds[kind][0]}, which would change the answer."
            sentences.append(f"{looks} {wanted.pop(kind)}.")
    note(table.name, " ".join(sentences))


def kind_of(name: str, own_kinds: Kinds) -> str:
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name[:100])]
    stems = {word.removesuffix(ending) for word in words for ending in ("", "s", "id", "no")}
    for kind, (_, usual) in {**own_kinds, **_KINDS}.items():
        # Short words are too easily alike, so a typo is looked for only in the kind's own name.
        typos = difflib.get_close_matches(kind, [word for word in words if len(word) <= len(kind) + 1], 1, 0.8)
        if (typos and len(kind) > 3) or stems & set(usual.split()):
            return kind
    return ""
