"""What a user can say about their files that the files do not say themselves."""

import math
import numbers
from dataclasses import dataclass, field

from lexbatch.errors import InputError
from lexbatch.inputs.printable import quoted

UNITS = ("THz", "nm")
# G.694.1's finest step is 6.25 GHz. The bounds catch a spacing that was given in nm, THz or Hz.
_LEAST_SPACING, _MOST_SPACING = 6.25, 10_000


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None  # of text that does not mark its own
    unit: str | None = None  # of the wavelength columns; None for channel numbers
    spacing: float | None = None  # of the grid, in GHz
    as_flags: bool = field(default=False, compare=False)  # whether messages name flags, or a sweep's keys

    def __post_init__(self) -> None:
        if self.encoding is not None:
            # A sweep's grammar makes a number of a code page such as 1252.
            object.__setattr__(self, "encoding", str(self.encoding))
            try:
                "\n".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"{self.to_override('encoding', quoted(self.encoding))} is no known encoding. "
                    "Name one such as utf-8, cp1250, cp1251 or cp932."
                ) from None
        if self.unit is not None:
            unit = next((unit for unit in UNITS if unit.lower() == str(self.unit).lower()), None)
            if unit is None:
                raise InputError(
                    f"{self.to_override('unit', quoted(str(self.unit)))} is no unit of wavelength. Choose THz or nm, "
                    "or leave it out for channel numbers."
                )
            object.__setattr__(self, "unit", unit)
        if self.spacing is not None:
            self._check_spacing()

    def _check_spacing(self) -> None:
        spacing = self.spacing if isinstance(self.spacing, numbers.Real) else math.nan
        if not _LEAST_SPACING <= float(spacing) <= _MOST_SPACING:
            raise InputError(
                f"{self.to_override('spacing', quoted(str(self.spacing)))} is no grid spacing. "
                "Give it in GHz, such as 100, 50 or 12.5."
            )
        if self.unit is None:
            raise InputError(
                f"{self.to_override('spacing', f'{self.spacing:g}')} is for wavelengths in THz or nm. "
                f"Add {self.to_override('unit', 'THz')} or {self.to_override('unit', 'nm')}, or drop it."
            )

    def to_override(self, option: str, value: str) -> str:
        """An option as this user would type it."""
        return f"--{option} {value}" if self.as_flags else f"{option}={value}"
