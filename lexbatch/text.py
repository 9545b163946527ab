"""Counts and lists as messages word them."""

from collections.abc import Iterable, Sized
from itertools import islice

MOST_LISTED = 8


def plural(count: int, noun: str) -> str:
    """The noun, with an s unless there is exactly one."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Such as "1 thread" or "2,048 threads"."""
    return f"{count:,} {plural(count, noun)}"


def abridged(items: Iterable[object], total: int | None = None, most: int = MOST_LISTED) -> list[str]:
    """The first `most` items as text, then "and N more" if there are more. Give `total` if `items` has no length."""
    shown = [str(item) for item in islice(items, most)]
    if total is None:
        assert isinstance(items, Sized)
        total = len(items)
    return [*shown, f"and {total - most:,} more"] if total > most else shown


def listed(items: Iterable[object], total: int | None = None, most: int = MOST_LISTED) -> str:
    """`abridged` on one line, such as "a, b and 3 more"."""
    parts = abridged(items, total, most)
    return f"{', '.join(parts[:-1])} {parts[-1]}" if len(parts) > most else ", ".join(parts)
