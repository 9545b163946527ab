"""Each *input*, one wavelength of one input fibre, carries a channel with the same chance, whatever the others do."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from lexbatch.backend import Array
from lexbatch.draws.streams import DRAW_RANGE, Stream, Streams, remainder, winning_draws
from lexbatch.errors import InputError
from lexbatch.limits import check_limit
from lexbatch.parts.traffic.interface import Binomial, Channels, Source
from lexbatch.parts.traffic.recording import Recording
from lexbatch.parts.traffic.synthetic import Synthetic


@dataclass(frozen=True, eq=False)
class Bernoulli(Synthetic):
    fibers: int = 1

    keys: ClassVar[tuple[str, ...]] = *Synthetic.keys, "fibers"

    @property
    def inputs(self) -> int:
        return self.fibers * self.wavelengths

    @property
    def peak_rate(self) -> float:
        """The arrivals per output that are drawn for a slot."""
        return self.rate

    @property
    def chance(self) -> float:
        """The chance that an input carries a channel, as 32-bit draws round it."""
        return winning_draws(self.peak_rate * self.ports / self.fibers) / DRAW_RANGE

    def start(self, recording: Recording | None) -> Source:
        return self.draw

    def draw(self, streams: Streams) -> Channels:
        return self.on_inputs(streams, *streams.successes(Stream.ARRIVAL, self.inputs, self.chance))

    def on_inputs(self, streams: Streams, offsets: Array, busy: Array) -> Channels:
        """A channel on each busy input. Inputs are numbered fibre by fibre, and within a fibre by wavelength."""
        session = self.draw_sessions(streams, offsets, len(busy))
        return Channels(offsets, session, lambda: remainder(busy, self.wavelengths))

    @property
    def drawn(self) -> float:
        return self.peak_rate * self.outputs

    @property
    def busiest(self) -> int:
        return min(self.inputs, math.ceil(self.drawn + 6 * math.sqrt(self.drawn)))

    @property
    def size(self) -> float:
        return max(self.inputs // 4, self.drawn)

    def drawing_bytes(self, channels: Any, busiest: Any) -> Any:
        return np.maximum(super().drawing_bytes(channels, busiest), 10 * self.inputs + 8 * channels)

    @property
    def binomial(self) -> Binomial | None:
        return Binomial(self.fibers, self.load)

    @property
    def input_fibers(self) -> int:
        return self.fibers

    def check(self) -> None:
        super().check()
        check_limit("input wavelengths", self.inputs, "sweep.fibers with sweep.wavelengths")
        if self.peak_rate * self.ports > self.fibers * (1 + 1e-12):
            on_ports = f" on each of sweep.ports={self.ports}" if self.ports > 1 else ""
            raise InputError(
                f"{self.load_setting}{on_ports} is more than sweep.fibers={self.fibers} input fibres can "
                "carry, at one channel per wavelength each. Lower the load or add fibres."
            )

    def caveats(self) -> list[str]:
        # An input would be busy for this share of the time, if lightpaths occupied it.
        if self.holding == 1 or self.load * self.ports / self.fibers <= 0.25:
            return []
        return [
            "In this model a lightpath does not occupy its input, so inputs never run out. With so few input fibres "
            "for the load, a real switch would be offered fewer channels, and would lose a smaller share."
        ]
