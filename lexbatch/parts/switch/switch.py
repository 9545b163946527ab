"""The one description of a switch, for sweeps, `exact_blocking`, `lexbatch size` and `request_graph`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from lexbatch.backend import Backend
from lexbatch.compiled import Index
from lexbatch.draws.streams import Stream, Streams, chance
from lexbatch.errors import InputError
from lexbatch.graph import Lifetimes
from lexbatch.limits import check_limit
from lexbatch.parts.part import Keys, Part, part_at
from lexbatch.parts.switch.conversion import Connected, Conversion, FixedConversion
from lexbatch.parts.switch.occupancy import Occupancy
from lexbatch.parts.traffic.interface import Channels
from lexbatch.settings.keys import CONVERSIONS

_LONGEST_DIFFUSION = 4000  # slots. Near load 1 a large buffer takes longer still, and the run then says so.


@dataclass(frozen=True, eq=False)
class Switch(Part):
    conversion: Conversion
    holding: float = 1.0
    delays: int = 0
    budget: int | None = None  # the converters that all ports share

    @classmethod
    def of(cls, keys: Keys) -> Self:
        return super().of({**keys, "conversion": part_at(CONVERSIONS[keys["conversion"]]).of(keys)})

    @property
    def outputs(self) -> int:
        return self.conversion.outputs

    @property
    def ports(self) -> int:
        return self.conversion.ports

    @property
    def rule_name(self) -> str:
        return next(name for name, place in CONVERSIONS.items() if part_at(place) is type(self.conversion))

    @property
    def is_complete(self) -> bool:
        """Whether every channel reaches every output that is free. Solvers then walk no edges."""
        return self.conversion.is_complete and self.ports == 1

    @property
    def books_outputs(self) -> bool:
        """Whether a channel can occupy an output in a later slot than its own."""
        return self.holding > 1 or self.delays > 0

    @property
    def state_key(self) -> str:
        """The key that makes the switch book outputs."""
        return "holding" if self.holding > 1 else "delays"

    @property
    def cells(self) -> int:
        """The places that can be booked: each output, at each delay."""
        return self.outputs * (self.delays + 1) if self.books_outputs else 0

    def start(self, backend: Backend, instances: int, sessions: int, is_maximum: bool) -> Occupancy | None:
        """The record of one solver's bookings in a batch. `is_maximum` says that it serves all that it can."""
        if not self.books_outputs:
            return None
        assert isinstance(self.conversion, FixedConversion)
        return Occupancy(backend, self.conversion, self.delays, instances, sessions, is_maximum)

    def connect(self, streams: Streams, channels: Channels) -> Connected:
        """The request graphs of one slot, as they would be in an empty switch."""
        if self.ports == 1:
            return self.conversion.connect(streams, channels)
        port = channels.port
        if port is None:
            port = streams.per_channel(Stream.PORT, 1, channels.offsets, bound=self.ports)[0]
        own_output = port * Index(self.conversion.wavelengths) + channels.wavelength()
        return self.conversion.connect(streams, channels._replace(wavelength=lambda: own_output))

    def lifetimes(self, streams: Streams, channels: Channels) -> Lifetimes:
        if self.holding == 1:
            return Lifetimes()
        if channels.duration is not None:
            return Lifetimes(durations=channels.duration)
        return Lifetimes(ends=chance(streams.draws(Stream.END, self.outputs), 1 / self.holding))

    @property
    def _lists_edges(self) -> bool:
        return self.books_outputs or self.ports > 1

    @property
    def degree(self) -> float:
        """The edges per channel and delay that have to be held or walked."""
        if not self._lists_edges or not isinstance(self.conversion, FixedConversion):
            return self.conversion.degree
        # Under delay lines, each cell is listed for every wavelength that reaches it.
        return self.conversion.most_sources if self.delays else self.conversion.outputs_reached

    def edges(self, channels: Any) -> Any:
        return channels * self.degree if self._lists_edges else self.conversion.edges(channels)

    def state_bytes(self, solvers: int, channels: Any) -> Any:
        """A GPU's bytes for each instance: the records of all solvers, and the graph on the free cells."""
        offered = (12 * self.degree * (self.delays + 1) + 48) * channels + 8 * self.outputs
        return offered + solvers * (6 * self.cells + 24 * self.outputs) if self.books_outputs else 0

    def warmup_at(self, load: float) -> float:
        """The slots in which the switch forgets that it began empty. This must never change, as `Part.warmup` says."""
        if not self.delays:
            return 8 * self.holding if self.holding > 1 else 0
        # The backlog is a random walk between two walls.
        outputs = self.conversion.wavelengths if self.conversion.converts else 1
        room, drift, variance = outputs * self.delays, outputs * (load - 1), outputs * load
        relaxation = 2 / (drift * drift / variance + math.pi**2 * variance / room**2)
        settling = 5 * relaxation + (min(room / drift, room**2 / variance) if drift > 0 else 0)
        return max(20 * self.delays, min(settling, _LONGEST_DIFFUSION))

    def check(self) -> None:
        if self.holding > 1 and self.delays:
            raise InputError("sweep.holding does not go with sweep.delays. Set only one of them at a point.")
        if self.books_outputs and not isinstance(self.conversion, FixedConversion):
            raise self._wrong_rule(self.state_key, lambda rule: issubclass(rule, FixedConversion))
        if self.budget is not None and self.delays:
            raise InputError("sweep.budget does not go with sweep.delays. Set only one of them at a point.")
        if (self.ports > 1 or self.budget is not None) and not self.conversion.has_wavelengths:
            raise self._wrong_rule("ports" if self.ports > 1 else "budget", lambda rule: rule.has_wavelengths)
        check_limit("outputs", self.outputs, "sweep.ports with sweep.wavelengths")
        self.conversion.check()

    def caveats(self) -> list[str]:
        return self.conversion.caveats()

    def _wrong_rule(self, key: str, fits: Callable[[Any], bool]) -> InputError:
        fitting = ", ".join(name for name, place in CONVERSIONS.items() if fits(part_at(place)))
        return InputError(f"sweep.{key} does not go with sweep.conversion={self.rule_name}. Use one of {fitting}.")

    def check_edges(self, channels: float) -> None:
        """Refuse a slot of so many channels if its graph is too large."""
        cause = f"sweep.{self.conversion.keys[0] if self.conversion.keys else 'conversion'}"
        if self._lists_edges:
            cause = f"sweep.{self.state_key if self.books_outputs else 'ports'} and {cause}"
        edges = max(self.edges(channels) * (self.delays + 1), self.ports * self.degree**2)
        check_limit("edges", edges, f"{cause} with sweep.wavelengths")
