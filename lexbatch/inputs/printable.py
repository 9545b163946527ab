"""Text from a user's file, made safe to show in a terminal."""

import unicodedata

# Control and format characters move the cursor, recolour the screen or reverse what follows them.
_UNSAFE_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}
# Persian, Indic scripts and emoji need these two format characters.
_JOINERS = "\u200c\u200d"
_LONGEST_QUOTE = 60
MOST_NAMES = 12  # that one message lists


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


def display_width(text: str) -> int:
    """The number of terminal columns that printable `text` takes."""
    if text.isascii():
        return len(text)
    # Combining marks and joiners take no column, and East Asian wide characters take two.
    spacing = (character for character in text if unicodedata.category(character) not in ("Mn", "Mc", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(character) in ("W", "F") else 1 for character in spacing)
