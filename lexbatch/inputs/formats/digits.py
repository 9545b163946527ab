"""Detecting integers that another program has rounded, such as a time saved as 1.77236E+12.

Rounding makes different slots, channels or sessions equal, and nothing can undo it. But 1e6 is how a person writes
a million, so a number is refused only in the forms that programs round to.
"""

import pyarrow as pa
import pyarrow.compute as pc

LOST_DIGITS = "has lost digits, so different values may have become one. Export the column again in full, or as text."
# How far arithmetic in floats may leave a result from the integer that it should be.
FLOAT_TOLERANCE = 1e-9

_EXPONENT_FORM = r"^[+-]?[1-9](?:[.,](?P<decimals>\d*))?[eE](?P<plus>\+?)(?P<exponent>\d{1,3})$"
# C's %g keeps six digits, and so does a spreadsheet, once a number has twelve.
_DEFAULT_DECIMALS = 5
_SPREADSHEET_EXPONENT = 11
# Above these, a float cannot hold every integer.
_EXACT_FLOATS = {pa.float32(): 2.0**24, pa.float64(): 2.0**53}


def find_rounded(values: pa.Array) -> tuple[int, bool] | None:
    """The index of a value that may have been rounded, and whether that is certain. None if there is no such value."""
    if values.type in _EXACT_FLOATS:
        inexact = pc.and_(pc.is_finite(values), pc.greater(pc.abs(values), _EXACT_FLOATS[values.type]))
        return (pc.index(inexact, True).as_py(), True) if inexact.true_count else None
    if not pa.types.is_string(values.type):
        return None
    forms = pc.extract_regex(values, _EXPONENT_FORM)
    if forms.null_count == len(forms):
        return None
    # Writers drop final zeros, so the longest value shows how many digits this one keeps.
    kept = pc.max(pc.utf8_length(pc.struct_field(forms, "decimals"))).as_py()
    exponent = pc.struct_field(forms, "exponent").cast(pa.int32())
    short = pc.greater(exponent, kept)
    huge = pc.and_(pc.greater_equal(exponent, _SPREADSHEET_EXPONENT), pc.equal(pc.struct_field(forms, "plus"), "+"))
    rounded = short if kept >= _DEFAULT_DECIMALS else pc.and_(short, huge)
    if rounded.true_count:
        return pc.index(rounded, True).as_py(), True
    return (pc.index(short, True).as_py(), False) if kept and short.true_count else None
