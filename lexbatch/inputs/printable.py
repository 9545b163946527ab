"""Text from a user's file, made safe to show in a terminal."""

import unicodedata
from collections.abc import Sequence

# Control and format characters move the cursor, recolour the screen or reverse what follows them.
_UNSAFE_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}
# Persian, Indic scripts and emoji need these two format characters.
_JOINERS = "\u200c\u200d"
_LONGEST_QUOTE = 60
MOST_LISTED = 12


def printable(text: str) -> str:
    """`text` on one line, with control characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(
        character.encode("unicode_escape").decode()
        if unicodedata.category(character) in _UNSAFE_CATEGORIES and character not in _JOINERS
        else character
        for character in text
    )


def quoted(text: str) -> str:
    """`text` in quotes for a message, made printable and cut short if it is long."""
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "..."
    return f"'{printable(text)}'"


def listed(items: Sequence[str], total: int | None = None) -> str:
    """The first few of `items`, and how many more there are: in all, `total` if that is given."""
    shown = items[:MOST_LISTED]
    more = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")
