"""The wavelengths of a switch as its user numbers them, and columns that refer to them."""

from dataclasses import dataclass

import numpy as np

from lexbatch.errors import InputError
from lexbatch.inputs.columns.numeric import parse_number, read_whole_numbers
from lexbatch.inputs.formats.table import Table
from lexbatch.limits import check_limit

SWEEP_KEYS = "sweep.wavelengths and sweep.first_wavelength"

# The optical bands in each unit, so that a physical value can be told from a stray channel number.
_BANDS = {"nm": (800, 1700), "THz": (175, 240), "GHz": (175_000, 240_000)}


@dataclass(frozen=True)
class Grid:
    count: int
    first: int = 0
    setting: str = SWEEP_KEYS  # where the user chose the grid, for messages

    def __post_init__(self) -> None:
        if self.count < 1:
            raise InputError(f"{self.setting}: there must be at least one wavelength, not {self.count}.")
        check_limit("outputs", self.count, self.setting)
        if abs(self.first) > 10**18:
            raise InputError(f"{self.setting}: the first wavelength's number is too large. Use a smaller one.")

    @property
    def last(self) -> int:
        return self.first + self.count - 1

    def read(self, table: Table, column: str) -> np.ndarray:
        """The column's wavelengths as int32, numbered from 0."""
        numbers = read_whole_numbers(table, column, self._fix_for_text)
        if numbers.min() < self.first or numbers.max() > self.last:
            index = int(np.argmax((numbers < self.first) | (numbers > self.last)))
            fix = f"Correct it, or set {self.setting} to cover {numbers.min()} to {numbers.max()}."
            # Whole numbers near 193 are more often channels of a larger grid than frequencies.
            unit = _physical_unit(str(numbers[index]))
            if unit in ("nm", "GHz"):
                fix = f"It looks like a value in {unit}: give channel numbers, or else set {self.setting}."
            name = "wavelength" if column == "wavelength" else f"'{column}' wavelength"
            raise table.error(index, f"{name} {numbers[index]} is outside {self.first} to {self.last}. {fix}")
        return (numbers - self.first).astype(np.int32)

    def _fix_for_text(self, text: str) -> str:
        wanted = f"its channel number, from {self.first} to {self.last}."
        unit = _physical_unit(text)
        return f"It looks like a value in {unit}: give {wanted}" if unit else f"Give {wanted}"


def _physical_unit(text: str) -> str | None:
    for unit, (low, high) in _BANDS.items():
        value = parse_number(text.lower().removesuffix(unit.lower()).strip())
        if value is not None and low <= value <= high:
            return unit
    return None
