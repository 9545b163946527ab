"""What a conversion rule is: it says which outputs each channel reaches while all are free."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.compiled import Index
from lexbatch.draws import loops
from lexbatch.draws.caching import kept_for_next_batch
from lexbatch.draws.streams import Streams
from lexbatch.graph import Rows
from lexbatch.parts.part import Part
from lexbatch.parts.traffic.interface import Channels, Traffic


class Connected(NamedTuple):
    """Channels with their edges. The arrays are those of `Channels`, less any channels that the rule drops."""

    offsets: Array
    session: Array
    rows: Rows
    wavelength: Array | None  # for each channel, the output that needs no conversion


class Window(NamedTuple):
    """Each wavelength reaches its k nearest outputs, or all if k is None. Exact formulas and rare sampling need one."""

    k: int | None
    wraps: bool = False


@dataclass(frozen=True, eq=False)
class Conversion(Part, ABC):
    """It acts within each port. Output `port * wavelengths + w` is wavelength w of that port."""

    wavelengths: int
    ports: int = 1

    has_wavelengths: ClassVar[bool] = True  # False if a channel's outputs have nothing to do with its wavelength
    converts: ClassVar[bool] = True  # A channel can leave its wavelength.
    keeps_own: ClassVar[bool] = True  # Every channel reaches the output of its own wavelength.
    drops_channels: ClassVar[bool] = False  # A channel that gets no edge is no request.

    @abstractmethod
    def connect(self, streams: Streams, channels: Channels) -> Connected:
        """The request graphs of one slot, in the arrays of the streams' backend.

        A channel's `wavelength` here is the number of that output at its port.
        """

    @property
    def outputs(self) -> int:
        return self.ports * self.wavelengths

    @property
    def degree(self) -> float:
        """The edges per channel that have to be held or walked."""
        return 1

    @property
    def is_complete(self) -> bool:
        """Whether every channel reaches every output of its port."""
        return False

    @property
    def window(self) -> Window | None:
        return None

    @property
    def pool_size(self) -> int | None:
        """The number of converters, if they are of full range and are tuned to idle wavelengths."""
        return None

    def edges(self, channels: Any) -> Any:
        """The edges of an instance that has so many channels."""
        return channels * self.degree

    def graph_bytes(self, channels: Any, busiest: Any) -> tuple[Any, Any]:
        """A GPU's bytes for each instance: those that the graph keeps, and those at the peak of making it."""
        return 16 * channels, 0

    def check_traffic(self, traffic: Traffic) -> None:
        """Raise InputError if the rule cannot be applied to this traffic."""


class FixedConversion(Conversion):
    """A rule under which a channel's outputs depend on its wavelength alone. Only these go with booked outputs."""

    @abstractmethod
    def rows(self) -> Rows:
        """The outputs of each wavelength of one port, on the host."""

    def rows_of_all_ports(self) -> Rows:
        rows, port = self.rows(), np.arange(self.ports, dtype=Index)[:, None]
        start, stop = (ends + port * Index(len(rows.reach)) for ends in (rows.start, rows.stop))
        return Rows(start.ravel(), stop.ravel(), (rows.reach + port * Index(self.wavelengths)).ravel())

    @property
    def outputs_reached(self) -> float:
        """From one wavelength, on average."""
        return self.degree

    @property
    def most_sources(self) -> float:
        """The most wavelengths that reach one output."""
        return self.outputs_reached

    def connect(self, streams: Streams, channels: Channels) -> Connected:
        """The channels of a wavelength share its row, all through the batch."""
        table, wavelength = _rows_on(streams.backend, self), channels.wavelength()
        if streams.compiled:
            rows = Rows(np.empty_like(wavelength), np.empty_like(wavelength), table.reach)
            loops.look_up(table.start, wavelength, rows.start)
            loops.look_up(table.stop, wavelength, rows.stop)
        else:
            rows = Rows(table.start.take(wavelength), table.stop.take(wavelength), table.reach)
        return Connected(channels.offsets, channels.session, rows, wavelength)


@kept_for_next_batch
def _rows_on(backend: Backend, conversion: FixedConversion) -> Rows:
    return Rows(*map(backend.xp.asarray, conversion.rows_of_all_ports()))
