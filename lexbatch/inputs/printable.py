"""Text from a user's file, made safe to show in a terminal."""

import unicodedata

# Control and format characters move the cursor, recolour the screen or reverse what follows them.
_UNSAFE_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}
# Persian, Indic scripts and emoji need these two format characters.
_JOINERS = "\u200c\u200d"
_LONGEST_QUOTE = 60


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
    """A cell as an error message cites it."""
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "..."
    return f"'{printable(text)}'"
