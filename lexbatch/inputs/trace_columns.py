"""Which column of a trace has which role: as the key `columns` says, or as its title suggests."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from functools import partial

from lexbatch.errors import InputError
from lexbatch.inputs.columns.unread import kind_of, note_unread
from lexbatch.inputs.formats.header import TableSpec, column_name
from lexbatch.inputs.formats.table import Table
from lexbatch.inputs.printable import printable

Columns = Mapping[str, str | None]

_REQUIRED, _OPTIONAL = ("slot", "session", "wavelength"), ("fiber", "count")
# What the titles of a log may stand for, besides what those of any table may.
_KINDS = {
    "end": ("the end of a lightpath", "end endtime stop finish finished completion departure"),
    "duration": ("a duration", "duration dur holding hold lifetime elapsed runtime run walltime"),
    "wavelength": ("a wavelength", "wavelength lambda frequency freq"),
    "session": ("a session", "session isp user tenant customer client source src srcaddr srcip origin owner app"),
}
_UNREAD_ADVICE = {
    "count": "Each row is one channel, unless a column is named 'count' or given as columns.count",
    "fiber": "All rows of a slot compete for one fibre, unless a column is named 'fiber' or given as columns.fiber",
    "duration": "The file's channels have no durations, unless you give it as columns.duration",
    "end": "The file's channels have no durations, unless you give it as columns.end",
    "weight": "Weights need a file of their own, given with sweep.weights",
    "capacity": "Each output takes one channel",
}


def trace_spec(columns: Columns) -> TableSpec:
    titles = {role: title for role, title in columns.items() if title}
    if len(set(map(column_name, titles.values()))) < len(titles):
        raise InputError("columns gives one column two roles. Give each role a column of its own, or null.")
    required = tuple(role for role in dict.fromkeys((*_REQUIRED, *titles)) if columns.get(role, role))
    optional = tuple(role for role in _OPTIONAL if role not in columns)
    return TableSpec("a trace", required, optional, "trace requests", titles=titles, advice=partial(_guess, columns))


def note_unread_roles(table: Table, columns: Columns) -> None:
    """A role that `columns` names, even as null, needs no advice."""
    settled = {*columns, *(("duration", "end") if columns.keys() & {"duration", "end"} else ())}
    note_unread(table, {kind: text for kind, text in _UNREAD_ADVICE.items() if kind not in settled}, _KINDS)


def _guess(columns: Columns, titles: Sequence[str]) -> str:
    """The `columns` that would probably do for a header with these titles."""
    names = list(map(column_name, titles))
    guess = {role: title for role, title in columns.items() if not title or column_name(title) in names}
    taken = {column_name(title) for title in guess.values() if title} | {*_REQUIRED, *_OPTIONAL}
    free = [title for title, name in zip(titles, names, strict=True) if name not in taken]
    for role in dict.fromkeys((*_REQUIRED, *columns, "duration", "end")):
        if role in guess or (role in names and role in _REQUIRED):
            continue
        title = next((title for title in free if kind_of(title, _KINDS) == role), None)
        if role in _REQUIRED:
            guess[role] = title or (next(iter(free), "TITLE") if role == "slot" else None)
        elif title and not (role in _KINDS and (guess.get("duration") or guess.get("end"))):
            guess[role] = title
        free = [title for title in free if title != guess.get(role)]
    pairs = ",".join(f"{role}:{_as_typed(title)}" for role, title in guess.items())
    return (
        f"Say which column is which, probably with {printable(shlex.quote(f'columns={{{pairs}}}'))}, where null "
        "stands for one that the file lacks. Times that are not yet in slots also need a slot_length, such as 1s."
    )


def _as_typed(title: str | None) -> str:
    return json.dumps(title, ensure_ascii=False) if not title or re.search("""[,{}"']|^null$""", title) else title
