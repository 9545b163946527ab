"""Exact blocking of `bernoulli` traffic under a pool of converters.

A busy wavelength serves one of its channels, and has Y more. With D busy wavelengths out of W and C converters, the
slot loses what the sum of D such Y exceeds min(C, W - D) by. That mean excess is built up wavelength by wavelength,
for each number of converters, and then averaged over the binomial D. Nothing is subtracted, so nothing cancels.
"""

from typing import NamedTuple

import numpy as np

from lexbatch.statistics.binomial import Binomials


class Pool(NamedTuple):
    wavelengths: int
    fibers: int
    load: float
    converters: int

    @property
    def work(self) -> float:
        return self.wavelengths * (3000 + self.converters * (4 + min(self.converters, self.fibers) / 3)) + 50_000

    def blocking(self) -> float:
        count, converters = self.wavelengths, np.arange(self.converters + 1)[None]
        arrivals = Binomials(np.array([self.fibers]), np.array([min(self.load / self.fibers, 1)]))
        is_busy = float(arrivals.at_least(np.array([[1]]))[0, 0])
        # For a busy wavelength and each c: P(Y = c), P(Y > c), and the mean of max(Y - c, 0).
        mass = np.trim_zeros(arrivals.exactly(converters + 1)[0] / is_busy, "b")
        above, excess = arrivals.at_least(converters + 2)[0] / is_busy, arrivals.excess(converters + 1)[0] / is_busy
        lost, by_busy = np.zeros(len(excess)), np.zeros(count + 1)
        for busy in range(1, count + 1):
            lost = (np.convolve(lost, mass)[: len(lost)] if len(mass) else 0) + above * lost[0] + excess
            by_busy[busy] = lost[min(self.converters, count - busy)]
        chances = Binomials(np.array([count]), np.array([is_busy])).exactly(np.arange(count + 1)[None])[0]
        return min(float(chances @ by_busy) / (count * self.load), 1.0)
