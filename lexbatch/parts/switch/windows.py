"""The rules under which a wavelength reaches a window of neighbouring outputs."""

from dataclasses import dataclass

import numpy as np

from lexbatch.compiled import Index
from lexbatch.errors import InputError
from lexbatch.graph import Rows
from lexbatch.parts.switch.conversion import FixedConversion, Window


def check_k(k: int, wavelengths: int) -> None:
    if k > wavelengths:
        raise InputError(
            f"sweep.k={k} is more than the {wavelengths} wavelengths that a channel could reach. "
            "Lower sweep.k, or use sweep.conversion=full."
        )


@dataclass(frozen=True)  # Equal rules share their table, which the points of a grid would otherwise each make.
class _Windowed(FixedConversion):
    def rows(self) -> Rows:
        """A run of neighbouring outputs is a slice of one ascending list. Only a window that wraps needs its own."""
        assert self.window
        count, k = self.wavelengths, self.window.k or 2 * self.wavelengths
        reach = np.arange(count)
        start, stop = reach - (k - 1) // 2, reach + k // 2 + 1
        if self.window.wraps:
            wrapped = np.flatnonzero((start < 0) | (stop > count))
            own_rows = np.sort((start[wrapped, None] + np.arange(k)) % count, axis=1)
            start[wrapped] = count + k * np.arange(len(wrapped))
            stop[wrapped] = start[wrapped] + k
            reach = np.concatenate([reach, own_rows.ravel()])
        else:
            start, stop = np.maximum(start, 0), np.minimum(stop, count)
        return Rows(start.astype(Index), stop.astype(Index), reach.astype(Index))


class NoConversion(_Windowed):
    converts, window = False, Window(1)


class Full(_Windowed):
    is_complete, window = True, Window(None)

    @property
    def outputs_reached(self) -> float:
        return self.wavelengths


@dataclass(frozen=True)
class Interval(_Windowed):
    k: int = 1

    keys = ("k",)

    @property
    def degree(self) -> float:
        return self.k

    @property
    def window(self) -> Window:
        return Window(self.k)

    def check(self) -> None:
        check_k(self.k, self.wavelengths)


class Circular(Interval):
    @property
    def window(self) -> Window:
        return Window(self.k, wraps=True)

    @property
    def is_complete(self) -> bool:
        return self.k == self.wavelengths
