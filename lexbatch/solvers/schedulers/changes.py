"""Whether a scheduler is still the one that made a run's stored rows."""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import xxhash

from lexbatch.solvers.schedulers.fingerprint import Fingerprint

# What a manifest keeps of a scheduler. A part's digest is None if the scheduler changes that part as it runs.
# Format 1 has no record, and release 0.2.0 kept only a digest of the source, as text.
Record = dict[str, Any]


class Comparison(NamedTuple):
    changed: str | None = None  # what is sure to have changed
    doubt: str | None = None  # why there may be a change that cannot be seen


def record(function: Callable[..., Any]) -> Record:
    fingerprint, source = Fingerprint(function), None
    with suppress(OSError, TypeError):
        source = xxhash.xxh3_64_hexdigest(inspect.getsource(function).encode(errors="replace"))
    return {
        "source": source,
        "python": "{}.{}".format(*sys.version_info),
        "parts": fingerprint.parts,
        "uncertain": sorted(fingerprint.uncertain),
        "doubt": fingerprint.doubt,
        "has_settings": fingerprint.has_settings,
    }


def without_own_changes(before: Record, after: Record) -> Record:
    """The record from before a run, less what the scheduler changed in running, such as a cache or a counter."""
    return before | {"parts": before["parts"] | dict.fromkeys(_differing(before["parts"], after["parts"]))}


def continued(stored: Record | str | None, current: Record) -> Record:
    """The record for a run that goes on."""
    if not isinstance(stored, dict):
        return current
    return current | {
        "parts": current["parts"] | {part: None for part, digest in stored["parts"].items() if not digest}
    }


def compare(stored: Record | str | None, current: Record) -> Comparison:
    if not isinstance(stored, dict):
        if stored and current["source"] and stored != current["source"]:
            return Comparison(changed="its source")
        if stored and current["source"] and not current["has_settings"]:
            return Comparison(doubt=current["doubt"])
        return Comparison(doubt="the run has no record of its settings")
    differing, doubt = _differing(stored["parts"], current["parts"]), current["doubt"]
    if stored["python"] != current["python"]:  # The same source then has other bytecode.
        if stored["source"] and current["source"] and stored["source"] != current["source"]:
            return Comparison(changed="its source")
        shared = stored["parts"].keys() & current["parts"].keys()
        differing = [part for part in differing if part in shared and not part.endswith("()")]
        doubt = f"the run began under Python {stored['python']}"
    for part in differing:
        if stored["parts"].get(part, "") is None:
            doubt = f"it changes {words(part)} as it runs"
        elif part in (*stored["uncertain"], *current["uncertain"]):
            doubt = f"{words(part)} differs, which it may read"
        else:
            return Comparison(changed=words(part))
    return Comparison(doubt=doubt)


def _differing(parts: dict[str, str | None], others: dict[str, str | None]) -> list[str]:
    """Code first, since a change in it brings others."""
    names = sorted(parts.keys() | others.keys(), key=lambda part: (not part.endswith("()"), part))
    return [part for part in names if parts.get(part, "") != others.get(part, "")]


def words(part: str) -> str:
    if part.endswith("()"):
        return f"the code of {part[:-2]}" if part[:-2] else "its code"
    return part.rstrip("*'")
