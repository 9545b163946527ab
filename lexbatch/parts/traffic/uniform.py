"""A fixed number of channels in each slot, on any wavelengths or within a band for each session."""

from dataclasses import dataclass
from typing import Any

from lexbatch.backend import Array
from lexbatch.draws.streams import Stream, Streams, below
from lexbatch.errors import InputError
from lexbatch.parts.traffic.interface import Channels, Source
from lexbatch.parts.traffic.recording import Recording
from lexbatch.parts.traffic.synthetic import Synthetic


class Uniform(Synthetic):
    has_fixed_count = True

    @property
    def busiest(self) -> int:
        return round(self.drawn)

    def start(self, recording: Recording | None) -> Source:
        return self._draw

    def _draw(self, streams: Streams) -> Channels:
        xp = streams.backend.xp
        offsets = xp.arange(len(streams) + 1, dtype=xp.int64) * self.busiest
        session = self.draw_sessions(streams, offsets)
        return Channels(offsets, session, lambda: self._wavelengths(streams, offsets, session))

    def _wavelengths(self, streams: Streams, offsets: Array, session: Array) -> Array:
        return streams.per_channel(Stream.WAVELENGTH, 1, offsets, bound=self.wavelengths)[0]

    def check(self) -> None:
        super().check()
        if self.holding > 1 and abs(self.busiest - self.drawn) > 0.005 * self.drawn:
            raise InputError(
                f"With sweep.holding={self.holding:g}, {self.drawn:.4g} channels arrive in a slot, and this "
                "traffic needs a whole number. Use sweep.traffic=bernoulli, or change the load."
            )
        if self.busiest == 0:
            raise InputError(f"{self.load_setting} on {self.outputs} outputs rounds to no channel. Raise the load.")


@dataclass(frozen=True, eq=False)
class Waveband(Uniform):
    band: float = 1.0

    keys = *Uniform.keys, "band"
    is_banded = True

    @property
    def _width(self) -> int:
        return round(self.band * self.wavelengths)

    def _wavelengths(self, streams: Streams, offsets: Array, session: Array) -> Array:
        xp, lasting = streams.backend.xp, streams.in_slot(0)  # A session keeps its band through a sequence.
        band_start = below(xp, lasting.draws(Stream.BAND, self.sessions), self.wavelengths - self._width + 1)
        within = streams.per_channel(Stream.WAVELENGTH, 1, offsets, bound=self._width)[0]
        by_instance = session.reshape(len(streams), -1).astype(xp.int64)
        return xp.take_along_axis(band_start, by_instance, axis=1).ravel() + within

    def drawing_bytes(self, channels: Any, busiest: Any) -> Any:
        return super().drawing_bytes(channels, busiest) + 24 * self.sessions

    def check(self) -> None:
        super().check()
        if self._width == 0:
            raise InputError(
                f"sweep.band={self.band:g} of {self.wavelengths} wavelengths rounds to none. Raise sweep.band."
            )
