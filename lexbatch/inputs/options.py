"""What a user can say about their files that the files do not say themselves."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field

from lexbatch.errors import InputError
from lexbatch.inputs.printable import quoted

UNITS = ("THz", "nm")
# G.694.1's finest step is 6.25 GHz. The bounds catch a spacing that was given in nm, THz or Hz.
_LEAST_SPACING, _MOST_SPACING = 6.25, 10_000


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None  # for text files without a byte order mark
    unit: str | None = None  # of the wavelength columns; None for channel numbers
    spacing: float | None = None  # of the grid, in GHz
    as_flags: bool = field(default=False, compare=False)  # whether messages name flags, or a sweep's keys
    columns: Mapping[str, str | None] | None = None  # a trace's titles, by role
    slot_length: str | float | None = None  # of a trace

    def __post_init__(self) -> None:
        if self.encoding is not None:
            # Hydra parses a code page such as encoding=1252 as a number.
            object.__setattr__(self, "encoding", str(self.encoding))
            try:
                "\n".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"{self.as_argument('encoding', quoted(self.encoding))} is no known encoding. "
                    "Name one such as utf-8, cp1250, cp1251 or cp932."
                ) from None
        if self.unit is not None:
            unit = next((unit for unit in UNITS if unit.lower() == str(self.unit).lower()), None)
            if unit is None:
                raise InputError(
                    f"{self.as_argument('unit', quoted(str(self.unit)))} is no unit of wavelength. Choose THz or nm, "
                    "or leave it out for channel numbers."
                )
            object.__setattr__(self, "unit", unit)
        if self.spacing is not None:
            self._check_spacing()

    def _check_spacing(self) -> None:
        spacing = self.spacing if isinstance(self.spacing, numbers.Real) else math.nan
        if not _LEAST_SPACING <= float(spacing) <= _MOST_SPACING:
            raise InputError(
                f"{self.as_argument('spacing', quoted(str(self.spacing)))} is no grid spacing. "
                "Give it in GHz, such as 100, 50 or 12.5."
            )
        if self.unit is None:
            raise InputError(
                f"{self.as_argument('spacing', f'{self.spacing:g}')} is for wavelengths in THz or nm. "
                f"Add {self.as_argument('unit', 'THz')} or {self.as_argument('unit', 'nm')}, or drop it."
            )

    def as_argument(self, option: str, value: str) -> str:
        """An option as the user would type it: a flag of `solve`, or a key of a sweep."""
        return f"--{option} {value}" if self.as_flags else f"{option}={value}"
