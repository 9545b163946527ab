"""Bounds on the blocking of `bernoulli` traffic where several ports share a budget of converters of full range.

Let Q be the channels beyond the first on each wavelength of each port, and O those beyond the wavelengths of each port.
A slot loses max(O, Q - budget). Its mean therefore lies between the larger of E[O] and E[max(Q - budget, 0)], and their
sum. The ports are not independent, because an input sends to only one of them. The wavelengths are, so Q is a sum of
independent terms. Nothing is subtracted, so nothing cancels.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lexbatch.statistics.binomial import Binomials

_NEGLIGIBLE = 1e-140


class SharedBudget(NamedTuple):
    wavelengths: int
    fibers: int
    load: float
    ports: int
    converters: int

    @property
    def work(self) -> float:
        arriving = self.load * self.ports  # on one wavelength
        most = min(self.fibers, arriving + 30 * math.sqrt(arriving) + 150)
        spread = min(self.wavelengths * most, 60 * math.sqrt(self.wavelengths * arriving) + 300)
        return most * (5000 + 4 * most) + spread**2 + self.wavelengths * arriving + 50_000

    def blocking(self) -> tuple[float, float]:
        count, requests = self.wavelengths, self.wavelengths * self.ports * self.load
        at_a_port = Binomials(np.array([count * self.fibers]), np.array([min(self.load / self.fibers, 1)]))
        overflow = self.ports * float(at_a_port.excess(np.array([[count]]))[0, 0]) / requests
        if self.converters >= self.ports * (count - 1):  # No slot can use more.
            return overflow, overflow
        by_budget = _shortage(count, self.fibers, self.load, self.ports)
        shortage = float(by_budget[min(self.converters, len(by_budget) - 1)]) / requests
        return max(overflow, shortage), min(shortage + overflow, 1) if self.converters else shortage


@lru_cache(maxsize=8)
def _shortage(wavelengths: int, fibers: int, load: float, ports: int) -> np.ndarray:
    """E[max(Q - budget, 0)] for each budget from 0, up to one for which it is 0."""
    arrivals = Binomials(np.array([fibers]), np.array([min(load * ports / fibers, 1)]))
    most = min(fibers, int(load * ports + 30 * math.sqrt(load * ports) + 150))
    # `beyond_first` is the distribution of one wavelength's term of Q, given that it has so many channels.
    term, beyond_first, values = np.zeros(most + 1), np.eye(1, most + 1)[0], np.arange(most + 1)
    for channels, chance in enumerate(arrivals.exactly(values[None])[0]):
        term += chance * beyond_first
        taken = np.clip(channels - values, 0, ports)  # the ports that already have a channel
        beyond_first = beyond_first * (ports - taken) / ports + np.roll(beyond_first * taken / ports, 1)
    first, mass = 0, np.ones(1)
    for bit in bin(wavelengths)[2:]:
        mass = np.convolve(mass, mass)
        mass = np.convolve(mass, term) if bit == "1" else mass
        kept = np.flatnonzero(mass > _NEGLIGIBLE)
        first, mass = 2 * first + kept[0], mass[kept[0] : kept[-1] + 1]
    at_least = np.cumsum(np.pad(mass, (first, 1))[::-1])
    return np.cumsum(at_least)[::-1][1:]
