"""Exact blocking of `bernoulli` traffic with holding or delay lines, on outputs that every channel reaches.

That is a whole fibre under `full`, or one wavelength under `none`. Either way a single number is a Markov chain. Its
steady state comes from the method of Grassmann, Taksar and Heyman (Operations Research 33, 1985), which subtracts
nothing, so a loss of 1e-30 is as accurate as one of 0.1.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from lexbatch.statistics.binomial import Binomials, table_width

_NEGLIGIBLE = 1e-140
_WORK_PER_STATE = 8000  # for the calls from Python, in the units of `exact.py`


def steady_state(matrix: np.ndarray, down: int, up: int) -> np.ndarray:
    """A step goes down or up by at most so many states. Only that band of `matrix` is read, and it is overwritten."""
    leaving, chances = np.ones((2, len(matrix)))
    for last in range(len(matrix) - 1, 0, -1):  # Remove the last state, and let its steps lead on to where it would.
        to, sources = slice(max(last - down, 0), last), slice(max(last - up, 0), last)
        leaving[last] = max(matrix[last, to].sum(), 1e-290)
        matrix[sources, to] += matrix[sources, last, None] * (matrix[last, to] / leaving[last])
    for state in range(1, len(matrix)):
        sources = slice(max(state - up, 0), state)
        chances[state] = chances[sources] @ matrix[sources, state] / leaving[state]
        if chances[state] > 1e10:
            chances[: state + 1] /= chances[state]
    return chances / chances.sum()


def _arrivals(outputs: int, fibers: int, rate: float) -> Binomials:
    return Binomials(np.array([outputs * fibers]), np.array([min(rate / fibers, 1)]))


class Lightpaths(NamedTuple):
    """The state is the number of outputs that are still held when a slot's channels arrive."""

    outputs: int
    fibers: int
    load: float
    holding: float

    @property
    def work(self) -> float:
        return self.outputs**3 / 2 + 100 * self.outputs**2 + self.outputs * _WORK_PER_STATE + 50_000

    def blocking(self) -> float:
        held, rate = np.arange(self.outputs + 1), self.load / self.holding
        arrivals, free = _arrivals(self.outputs, self.fibers, rate), self.outputs - held
        filling = arrivals.exactly((held - held[:, None]).reshape(1, -1)).reshape(len(held), -1)
        filling[:, -1] = arrivals.at_least(free[None])[0]
        ending = Binomials(held, np.full(len(held), 1 / self.holding)).exactly(held[:, None] - held)
        chances = steady_state(filling @ ending, self.outputs, self.outputs)
        return min(float(chances @ arrivals.excess(free[None])[0]) / (self.outputs * rate), 1.0)


class DelayLines(NamedTuple):
    """The state is the number of booked cells. With a arrivals, q becomes max(min(q + a, all cells) - outputs, 0)."""

    outputs: int
    fibers: int
    load: float
    delays: int

    @property
    def work(self) -> float:
        last = self.outputs * self.delays
        counts = table_width(np.array(self.outputs * self.fibers), np.array(min(self.load / self.fibers, 1)))
        return last * (self.outputs * min(float(counts) / 3, last) / 2 + _WORK_PER_STATE) + 50_000

    def blocking(self) -> float:
        return _blocking_and_tail(*self)[0]

    def tail(self) -> np.ndarray:
        """The share of the served channels that wait at least 1 slot, at least 2, and so on up to `delays`."""
        return _blocking_and_tail(*self)[1]


@lru_cache(maxsize=4096)
def _blocking_and_tail(outputs: int, fibers: int, load: float, delays: int) -> tuple[float, np.ndarray]:
    last, arrivals = outputs * delays, _arrivals(outputs, fibers, load)
    counts = np.arange(last + outputs + 1)
    at_least = arrivals.at_least(counts[None])[0]
    counts = counts[: max(np.count_nonzero(at_least > _NEGLIGIBLE), outputs + 1)]
    mass = np.append(arrivals.exactly(counts[None, :-1])[0], at_least[counts[-1]])
    # Rows overlap in memory outside the band, so only the band takes room.
    row = len(counts) - 1
    band = np.zeros((last + 1) * len(counts) + outputs)
    matrix = as_strided(band[outputs:], (last + 1, last + 1), (row * band.itemsize, band.itemsize))
    for booked in range(last + 1):
        after = np.clip(booked + counts - outputs, 0, last)
        matrix[booked, after[0] : after[-1] + 1] = np.bincount(after - after[0], mass)
    chances = steady_state(matrix, outputs, row - outputs)
    lost = arrivals.excess(last + outputs - np.arange(last + 1)[None])[0]
    # Behind q booked cells, a slot's channel i (from 0) takes cell q + i. There is such a channel if over i arrive.
    by_cell = np.convolve(chances, at_least[1 : len(counts)])[: last + outputs]
    reaching = np.cumsum(by_cell.reshape(-1, outputs).sum(axis=1)[::-1])[::-1]
    return min(float(chances @ lost) / (outputs * load), 1.0), reaching[1:] / max(reaching[0], 1e-300)
