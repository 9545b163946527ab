"""Recorded traffic, in the form that sweeps replay."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Trace:
    """Requests grouped into instances, one for each slot and output fibre.

    The order is canonical, so that the order of a file's rows leaves no mark: instances by slot and then
    fibre, and an instance's channels by wavelength and then session.
    """

    offsets: np.ndarray  # int64; instance i has channels offsets[i] to offsets[i + 1] - 1
    wavelength: np.ndarray  # int32 per channel, numbered from 0
    session: np.ndarray  # int32 per channel, an index into labels
    labels: tuple[str, ...]  # sorted
    slot: np.ndarray  # int64 per instance
    fiber: np.ndarray  # int32 per instance, an index into fiber_labels
    fiber_labels: tuple[str, ...]  # empty when the file names no fibres; `fiber` is then all 0

    def __len__(self) -> int:
        return len(self.slot)

    @property
    def is_banded(self) -> bool:
        """Whether the sessions clearly differ in the wavelengths that they use, by a chi-squared test on a sample."""
        every = max(1, len(self.session) // 1_000_000) | 1
        session, wavelength = self.session[::every].astype(np.int64), self.wavelength[::every]
        width = int(wavelength.max(initial=0)) + 1
        cells, seen = np.unique(session * width + wavelength, return_counts=True)
        by_session, by_wavelength = np.bincount(session), np.bincount(wavelength)
        chi_squared = len(session) * ((seen**2 / by_session[cells // width] / by_wavelength[cells % width]).sum() - 1)
        freedom = (np.count_nonzero(by_session) - 1) * (np.count_nonzero(by_wavelength) - 1)
        # The excess must be both significant and large enough to matter.
        return bool(freedom and chi_squared - freedom > max(5 * np.sqrt(2 * freedom), 0.05 * len(session)))

    def window(self, start: int, stop: int) -> "Trace":
        """Instances start to stop - 1, as views."""
        channels = slice(self.offsets[start], self.offsets[stop])
        return Trace(
            self.offsets[start : stop + 1] - self.offsets[start],
            self.wavelength[channels],
            self.session[channels],
            self.labels,
            self.slot[start:stop],
            self.fiber[start:stop],
            self.fiber_labels,
        )
