"""A user's trace, replayed as it is."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from lexbatch.backend import Array
from lexbatch.draws.streams import DRAW_RANGE, Stream, Streams, instance_numbers
from lexbatch.parts.part import Keys
from lexbatch.parts.traffic.interface import Channels, Source, Traffic
from lexbatch.parts.traffic.recording import Recording


@dataclass(frozen=True, eq=False)
class Replayed(Traffic):
    """It keeps only a few figures of the trace, since each worker is sent just the slots that it needs."""

    busiest: int = 0
    names_ports: bool = False

    keys = "trace", "first_wavelength", "weights"
    is_recorded = is_banded = True

    @classmethod
    def of(cls, keys: Keys) -> Self:
        if (trace := keys.get("trace")) is None:
            return super().of(keys)
        trace = trace.on_ports(ports := keys.get("ports", 1))
        load = len(trace.session) / len(trace) / (ports * keys["wavelengths"])
        figures = {"sessions": len(trace.labels), "busiest": trace.busiest, "names_ports": trace.port is not None}
        return super().of({**keys, **figures, "load": load})

    @property
    def rate(self) -> float:
        return self.load

    def start(self, recording: Recording | None) -> Source:
        assert recording
        return partial(_shuffled, recording)

    def caveats(self) -> list[str]:
        draws_ports = self.ports > 1 and not self.names_ports
        return ["The trace has only one fibre, so each channel goes to a port drawn uniformly."] if draws_ports else []


def _shuffled(recording: Recording, streams: Streams) -> Channels:
    """The stored order follows the sessions' labels, and so would favour some."""
    xp, trace = streams.backend.xp, recording.at(streams.slot)
    offsets = xp.asarray(trace.offsets.astype(np.int64))
    draws = streams.per_channel(Stream.ORDER, 1, offsets)[0]
    order = xp.argsort(instance_numbers(xp, offsets, len(draws)) * DRAW_RANGE + draws, kind="stable")

    def in_order(values: np.ndarray | None) -> Array:
        return None if values is None else xp.asarray(values)[order].astype(xp.uint32)

    session, port, duration = map(in_order, (trace.session, trace.port, trace.duration))
    return Channels(offsets, session, lambda: in_order(trace.wavelength), port=port, duration=duration)
