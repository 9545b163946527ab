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
