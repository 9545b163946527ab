"""Users' text, written so that a spreadsheet, LaTeX or Markdown shows it and does not act on it."""

import re

import pyarrow as pa
import pyarrow.compute as pc

# What makes a spreadsheet evaluate a cell, quoted or not. A plain negative number is harmless.
_FORMULA_START = r"^[=+\-@\t\r\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}]"
_NEGATIVE_NUMBER = r"^-\d+(\.\d+)?$"
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "#$%&_{}"},
        # At the start of a row, these would be taken for options of the line break before it.
        **{character: f"{{{character}}}" for character in "[*"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        # LaTeX's default font has other signs in the places of these.
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
    }
)
# An underscore inside a word means nothing to Markdown, so names such as first_fit stay as they are.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")


def escape_formulas(names: pa.Array) -> pa.Array:
    if not pa.types.is_string(names.type):
        return names
    formula = pc.and_not(
        pc.match_substring_regex(names, _FORMULA_START), pc.match_substring_regex(names, _NEGATIVE_NUMBER)
    )
    return pc.if_else(formula, pc.binary_join_element_wise("'", names, ""), names)


def escape_latex(text: str) -> str:
    # Empty braces keep two hyphens, commas or apostrophes from being joined into one sign.
    return re.sub(r"([-,'])(?=\1)", r"\1{}", text.translate(_LATEX))


def escape_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text)
