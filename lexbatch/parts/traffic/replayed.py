"""A user's trace, replayed as it is."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from lexbatch.backend import NUMPY, Array
from lexbatch.draws.streams import DRAW_RANGE, Stream, Streams, instance_numbers
from lexbatch.limits import check_limit
from lexbatch.parts.part import Keys
from lexbatch.parts.traffic.interface import Channels, Source, Traffic
from lexbatch.parts.traffic.recording import Recording


@dataclass(frozen=True, eq=False)
class Replayed(Traffic):
    """A few figures of a trace, without its channels: each worker is sent just the slots that it needs."""

    busiest: int = 0
    names_ports: bool = False
    longest: int = 0  # of the durations
    past: int = 0  # the slots before the last piece, beyond which a warm-up finds nothing
    whole_pieces: int = 0  # the instances before those of a short last piece
    last_share: float = 1.0  # the length of the last piece over that of the others

    keys = "trace", "first_wavelength", "weights", "contracts", "scale"
    is_recorded = is_banded = True

    @classmethod
    def of(cls, keys: Keys) -> Self:
        if (trace := keys.get("trace")) is None:
            return super().of(keys)
        trace = trace.scaled(keys.get("scale", 1)).on_ports(ports := keys.get("ports", 1))
        channels = len(trace.session) if trace.volume is None else float(trace.volume.sum())
        load = channels / len(trace) / (ports * keys["wavelengths"])
        figures = {"sessions": len(trace.labels), "busiest": trace.busiest, "names_ports": trace.port is not None}
        figures["longest"] = 0 if trace.duration is None else int(trace.duration.max())
        figures["past"] = past = (trace.span - 1) // (slots := keys.get("slots", 1)) * slots
        if past and trace.span % slots:
            firsts = trace.sequences(keys.get("warmup", 0), slots).slot
            figures |= {"whole_pieces": int((firsts < firsts[-1]).sum()), "last_share": trace.span % slots / slots}
        return super().of({**keys, **figures, "load": load})

    @property
    def warmup(self) -> float:
        """With the switch's own eight holding times, it reaches back to every lightpath that may still be there."""
        return max(self.longest - 8 * self.holding, 0)

    @property
    def rate(self) -> float:
        return self.load

    def start(self, recording: Recording | None) -> Source:
        assert recording
        return partial(_shuffled, recording, self.wavelengths)

    def check(self) -> None:
        check_limit("channels", self.busiest, "The busiest slot of sweep.trace")

    def caveats(self) -> list[str]:
        draws_ports = self.ports > 1 and not self.names_ports
        return ["The trace has only one fibre, so each channel goes to a port drawn uniformly."] if draws_ports else []


def _shuffled(recording: Recording, wavelengths: int, streams: Streams) -> Channels:
    """The stored order follows the sessions' labels, and so would favour some."""
    xp, trace = streams.backend.xp, recording.at(streams.slot)
    if trace.volume is not None:
        draws = replace(streams, backend=NUMPY).per_channel(Stream.ARRIVAL, 1, trace.offsets)[0]
        trace = trace.keeping(np.flatnonzero(draws < trace.volume * DRAW_RANGE))
    offsets = xp.asarray(trace.offsets.astype(np.int64))
    draws = streams.per_channel(Stream.ORDER, 1, offsets)[0]
    order = xp.argsort(instance_numbers(xp, offsets, len(draws)) * DRAW_RANGE + draws, kind="stable")

    def in_order(values: np.ndarray | None) -> Array:
        return None if values is None else xp.asarray(values)[order].astype(xp.uint32)

    def wavelength() -> Array:
        if trace.wavelength is None:
            return streams.per_channel(Stream.WAVELENGTH, 1, offsets, wavelengths)[0]
        return in_order(trace.wavelength)

    session, port, duration = map(in_order, (trace.session, trace.port, trace.duration))
    return Channels(offsets, session, wavelength, port=port, duration=duration)
