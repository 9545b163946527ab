"""The one description of a switch, for sweeps, `exact_blocking`, `lexbatch size` and `request_graph`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from lexbatch.backend import Array, Backend
from lexbatch.draws.streams import Stream, Streams, chance
from lexbatch.errors import InputError
from lexbatch.limits import check_limit
from lexbatch.parts.part import Keys, Part, part_at
from lexbatch.parts.switch.conversion import Conversion, FixedConversion
from lexbatch.parts.switch.occupancy import Occupancy
from lexbatch.settings.keys import CONVERSIONS

_LONGEST_DIFFUSION = 4000  # slots. Near load 1 a large buffer takes longer still, and the run then says so.


@dataclass(frozen=True, eq=False)
class Switch(Part):
    conversion: Conversion
    holding: float = 1.0
    delays: int = 0

    @classmethod
    def of(cls, keys: Keys) -> Self:
        return super().of({**keys, "conversion": part_at(CONVERSIONS[keys["conversion"]]).of(keys)})

    @property
    def outputs(self) -> int:
        return self.conversion.wavelengths

    @property
    def rule_name(self) -> str:
        return next(name for name, place in CONVERSIONS.items() if part_at(place) is type(self.conversion))

    @property
    def is_complete(self) -> bool:
        """Whether every channel reaches every output that is free."""
        return self.conversion.is_complete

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

    def endings(self, streams: Streams) -> Array | None:
        """With holding, bools shaped instances by outputs: whether a lightpath there ends as the slot begins."""
        return chance(streams.draws(Stream.END, self.outputs), 1 / self.holding) if self.holding > 1 else None

    @property
    def degree(self) -> float:
        """The edges per channel and delay that have to be held or walked."""
        if not self.books_outputs or not isinstance(self.conversion, FixedConversion):
            return self.conversion.degree
        # Under delay lines, each cell is listed for every wavelength that reaches it.
        return self.conversion.most_sources if self.delays else self.conversion.outputs_reached

    def edges(self, channels: Any) -> Any:
        return channels * self.degree if self.books_outputs else self.conversion.edges(channels)

    def state_bytes(self, solvers: int, channels: Any) -> Any:
        """A GPU's bytes for each instance: the records of all solvers, and the graph on the free cells."""
        offered = (12 * self.degree * (self.delays + 1) + 48) * channels + 8 * self.outputs
        return offered + (5 * solvers + 4) * self.cells if self.books_outputs else 0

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
        self.conversion.check()

    def caveats(self) -> list[str]:
        return self.conversion.caveats()

    def _wrong_rule(self, key: str, fits: Callable[[Any], bool]) -> InputError:
        fitting = ", ".join(name for name, place in CONVERSIONS.items() if fits(part_at(place)))
        return InputError(f"sweep.{key} does not go with sweep.conversion={self.rule_name}. Use one of {fitting}.")

    def check_edges(self, channels: float) -> None:
        """Refuse a slot of so many channels if its graph is too large."""
        cause = f"sweep.{self.conversion.keys[0] if self.conversion.keys else 'conversion'}"
        if self.books_outputs:
            cause = f"sweep.{self.state_key} and {cause}"
        edges = max(self.edges(channels) * (self.delays + 1), self.degree**2)
        check_limit("edges", edges, f"{cause} with sweep.wavelengths")
