"""A user's trace, replayed as it is."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from lexbatch.draws.streams import DRAW_RANGE, Stream, Streams, instance_numbers
from lexbatch.parts.part import Keys
from lexbatch.parts.traffic.interface import Channels, Source, Traffic
from lexbatch.parts.traffic.recording import Recording


@dataclass(frozen=True, eq=False)
class Replayed(Traffic):
    """It keeps only a few figures of the trace, since each worker is sent just the slots that it needs."""

    busiest: int = 0

    keys = "trace", "first_wavelength", "weights"
    is_recorded = is_banded = True

    @classmethod
    def of(cls, keys: Keys) -> Self:
        if (trace := keys.get("trace")) is None:
            return super().of(keys)
        load = len(trace.session) / len(trace) / keys["wavelengths"]
        return super().of({**keys, "sessions": len(trace.labels), "load": load, "busiest": trace.busiest})

    @property
    def rate(self) -> float:
        return self.load

    def start(self, recording: Recording | None) -> Source:
        assert recording
        return partial(_shuffled, recording)


def _shuffled(recording: Recording, streams: Streams) -> Channels:
    """The stored order follows the sessions' labels, and so would favour some."""
    xp, trace = streams.backend.xp, recording.at(streams.slot)
    offsets = xp.asarray(trace.offsets.astype(np.int64))
    draws = streams.per_channel(Stream.ORDER, 1, offsets)[0]
    order = xp.argsort(instance_numbers(xp, offsets, len(draws)) * DRAW_RANGE + draws, kind="stable")
    session = xp.asarray(trace.session)[order].astype(xp.uint32)
    return Channels(offsets, session, lambda: xp.asarray(trace.wavelength)[order].astype(xp.uint32))
