"""Binomial probabilities that keep their relative accuracy far into the tails.

Masses are products of the ratios between neighbours, taken outward from the mode, and tails are summed from
their small end. Nothing is subtracted, so nothing cancels. Above 1e-280 the relative error stays near 1e-13 even at
4e8 trials. Masses and excesses from scipy.special lose several more digits, and scipy.stats is slow to import.
"""

import numpy as np

_DEPTH = 700  # exp(-700) is about the least that a float holds


def _tail_distance(trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """A distance from the mean that is passed with a probability under exp(-_DEPTH), by Bernstein's inequality."""
    variance = trials * chance * (1 - chance)
    return np.ceil(_DEPTH / 3 + np.sqrt(_DEPTH * _DEPTH / 9 + 2 * _DEPTH * variance)).astype(np.int64)


def table_width(trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """How many counts `Binomials` keeps for each distribution."""
    return np.minimum(trials, 2 * _tail_distance(trials, chance) + 1) + 2


class Binomials:
    """One distribution for each element of `trials` and `chance`. Methods take counts with a row for each."""

    def __init__(self, trials: np.ndarray, chance: np.ndarray) -> None:
        self._first = np.maximum((trials * chance).astype(np.int64) - _tail_distance(trials, chance), 0)[:, None]
        counts = self._first + np.arange(table_width(trials, chance).max(), dtype=np.float64)
        # P(count + 1) = P(count) * rise / fall.
        rise = np.maximum(trials[:, None] - counts[:, :-1], 0) * chance[:, None]
        fall = counts[:, 1:] * np.maximum(1 - chance[:, None], 1e-300)
        larger = np.maximum(rise, fall)
        mass = np.ones_like(counts)
        mass[:, 1:] = np.cumprod(rise / larger, axis=1)
        mass[:, :-1] *= np.cumprod((fall / larger)[:, ::-1], axis=1)[:, ::-1]
        mass[:, -1] = 0  # Counts beyond the table are looked up here.
        at_least = _sums_from_the_end(mass)
        self._mass, self._at_least = mass / at_least[:, :1], at_least / at_least[:, :1]

    def exactly(self, counts: np.ndarray) -> np.ndarray:
        return self._look_up(self._mass, counts) * (counts >= self._first)

    def at_least(self, counts: np.ndarray) -> np.ndarray:
        return self._look_up(self._at_least, counts)

    def excess(self, counts: np.ndarray) -> np.ndarray:
        """The mean of max(X - count, 0)."""
        return self._look_up(_sums_from_the_end(self._at_least), counts + 1) + np.maximum(self._first - counts - 1, 0)

    def _look_up(self, table: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.take_along_axis(table, np.clip(counts - self._first, 0, table.shape[1] - 1), axis=1)


def _sums_from_the_end(table: np.ndarray) -> np.ndarray:
    return np.cumsum(table[:, ::-1], axis=1)[:, ::-1]
