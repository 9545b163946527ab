"""What a traffic model is.

No model reads `conversion` or `k`, so curves over those compare the same traffic. A channel's session must not depend
on its place among the channels, so that the order in which solvers see them favours no session.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from lexbatch.backend import Array
from lexbatch.draws.streams import Streams
from lexbatch.parts.part import Part
from lexbatch.parts.traffic.recording import Recording


class Channels(NamedTuple):
    """The channels of one slot of a batch of instances, end to end, in the arrays of the streams' backend."""

    offsets: Array  # int64; instance i has channels offsets[i] to offsets[i + 1] - 1
    session: Array  # uint32, for each channel
    wavelength: Callable[[], Array]  # uint32, for each channel. It is drawn on demand, since some rules never ask.
    likelihood: Array | None = None  # float64, for each instance, under rare sampling
    port: Array | None = None  # uint32, for each channel. If it is None, each channel's port is drawn uniformly.
    # uint32, for each channel: the slots that it would keep an output, from 1. The point's `holding` is their mean.
    duration: Array | None = None


# It is called once for each slot of a batch, in order, with that slot's streams.
Source = Callable[[Streams], Channels]


class Binomial(NamedTuple):
    """Each wavelength of each input fibre sends independently, and to any one port with the chance load / fibers."""

    fibers: int
    load: float


@dataclass(frozen=True, eq=False)
class Traffic(Part, ABC):
    wavelengths: int
    sessions: int = 1
    load: float = 1.0
    holding: float = 1.0
    ports: int = 1

    is_recorded: ClassVar[bool] = False  # Its instances follow each other in time, and so are not independent.
    is_banded: ClassVar[bool] = False  # Its sessions may keep to wavelengths of their own.
    has_fixed_count: ClassVar[bool] = False  # Every slot has the same number of channels.

    @abstractmethod
    def start(self, recording: Recording | None) -> Source:
        """Begin a batch. If the model is recorded, `recording` holds just the batch's instances."""

    @property
    @abstractmethod
    def busiest(self) -> int:
        """A number of channels that a slot exceeds rarely, if ever."""

    @property
    def outputs(self) -> int:
        return self.ports * self.wavelengths

    @property
    def rate(self) -> float:
        """The mean arrivals per output in a slot."""
        return self.load / self.holding

    @property
    def drawn(self) -> float:
        """The mean number of channels that are drawn for a slot, with any that are then thinned out."""
        return self.rate * self.outputs

    @property
    def size(self) -> float:
        """Roughly the array elements that drawing one slot of one instance needs."""
        return self.drawn

    def drawing_bytes(self, channels: Any, busiest: Any) -> Any:
        """A GPU's bytes for each instance, given the channels of a batch's average instance and of its busiest."""
        return 12 * busiest + 60 * channels

    @property
    def binomial(self) -> Binomial | None:
        return None

    @property
    def input_fibers(self) -> int | None:
        """The most channels that can arrive on one wavelength, if there is such a limit."""
        return None

    @property
    def spell(self) -> float:
        """The mean number of slots for which a high demand lasts."""
        return 1
