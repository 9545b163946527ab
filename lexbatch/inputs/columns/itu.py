"""Frequencies and wavelengths on the grid of ITU-T G.694.1: 193.1 THz, plus or minus multiples of the spacing.

The standard gives no channel numbers. At 100 GHz vendors call 193.1 THz channel 31 (C31), so that is its number
here at every spacing, and each step up in frequency adds one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.errors import InputError
from lexbatch.inputs.columns.numeric import parse_number
from lexbatch.inputs.options import UNITS, ReadOptions

_ANCHOR_GHZ, _ANCHOR_CHANNEL = 193_100, 31
_SPACINGS = (100, 50, 25, 12.5, 6.25)  # GHz; the first is the default
_SPEED_OF_LIGHT = 299_792_458  # nm times GHz
# The optical bands in each unit, so that a physical value can be told from a stray channel number.
_BANDS = {"nm": (800, 1700), "THz": (175, 240), "GHz": (175_000, 240_000)}
# Tables give wavelengths to 0.01 nm, which is 1.25 GHz, and some cut the last digit instead of rounding it.
_TOLERANCE = {"nm": 0.0101, "THz": 0.0007}
FEWER_CHANNELS = "If your plan has fewer channels, number them one by one instead."


def likely_unit(text: str) -> str | None:
    """The unit in which the value of `text` lies in the optical bands, if any."""
    return next((unit for unit in _BANDS if _value(text, unit) is not None), None)


def _value(text: str, unit: str) -> float | None:
    value = parse_number(text.lower().removesuffix(unit.lower()).strip())
    return float(value) if value is not None and _BANDS[unit][0] <= value <= _BANDS[unit][1] else None


@dataclass(frozen=True)
class ItuGrid:
    options: ReadOptions

    @property
    def unit(self) -> str:
        return self.options.unit or "THz"

    @property
    def spacing(self) -> float:
        return float(self.options.spacing or _SPACINGS[0])

    def gigahertz(self, channels: Any) -> Any:
        return _ANCHOR_GHZ + (channels - _ANCHOR_CHANNEL) * self.spacing

    def values(self, channels: Any) -> Any:
        """The channels in the user's unit, rounded as published tables of the grid are."""
        return np.round(self._in_unit(self.gigahertz(channels)), 2 if self.unit == "nm" else 6)

    def shown(self, channel: int) -> str:
        return f"{self.values(channel)} {self.unit}"

    def span(self, first: int, last: int) -> str:
        return f"{self.values(first)} to {self.shown(last)}, {self.spacing:g} GHz apart"

    def channel(self, text: str) -> int:
        """The number of the channel at `text`. Callers put the value in front of any error message."""
        value = _value(text, self.unit)
        if value is None:
            other = likely_unit(text)
            given = self.options.as_argument("unit", self.unit)
            fix = f"Use {self.options.as_argument('unit', other)}" if other in UNITS else f"Correct it, or drop {given}"
            low, high = _BANDS[self.unit]
            raise InputError(f"is not a value from {low} to {high} {self.unit}, as {given} says. {fix}.")
        steps = self._steps(value, self.spacing)
        if self._fits(value, self.spacing):
            return _ANCHOR_CHANNEL + round(steps)
        below = _ANCHOR_CHANNEL + int(np.floor(steps))
        # The finest grids come so close to any value that a fit there says little.
        finer = next((spacing for spacing in _SPACINGS[:4] if self._fits(value, spacing)), None)
        spacing = self.options.as_argument("spacing", f"{finer:g}" if finer else "GHZ")
        raise InputError(
            f"is off the ITU grid of {self.spacing:g} GHz, between {self.values(below)} and {self.shown(below + 1)}. "
            f"Correct it, or give the grid's spacing with {spacing}. Each step of that grid then counts as an output. "
            + FEWER_CHANNELS
        )

    def _in_unit(self, gigahertz: Any) -> Any:
        return _SPEED_OF_LIGHT / gigahertz if self.unit == "nm" else gigahertz / 1000

    def _steps(self, value: float, spacing: float) -> float:
        return ((_SPEED_OF_LIGHT / value if self.unit == "nm" else value * 1000) - _ANCHOR_GHZ) / spacing

    def _fits(self, value: float, spacing: float) -> bool:
        exact = self._in_unit(_ANCHOR_GHZ + round(self._steps(value, spacing)) * spacing)
        # One decimal of a nanometre still tells the channels of a coarse grid apart.
        roughly = self.unit == "nm" and spacing >= 100 and value == round(exact, 1)
        return roughly or abs(value - exact) <= _TOLERANCE[self.unit]
