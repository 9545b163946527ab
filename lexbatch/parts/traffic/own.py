"""A user's traffic: a Python generator for each instance, which yields the channels of one slot at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np

from lexbatch.compiled import Index, kernel
from lexbatch.draws.streams import Stream, Streams
from lexbatch.errors import InputError
from lexbatch.limits import LIMITS
from lexbatch.parts.traffic.bursty import Bursty
from lexbatch.parts.traffic.interface import Channels, Source, Traffic
from lexbatch.parts.traffic.recording import Recording
from lexbatch.solvers.schedulers.calling import Code, PartError, raised, whole_numbers
from lexbatch.solvers.schedulers.generators import instance_generator

_PAIR, _OPTIONAL = ("session", "wavelength"), ("port", "duration")
_FORM = "Yield sessions and wavelengths, or a mapping with session, wavelength, and perhaps port and duration."
_APART = 1 << 63  # Added to an instance's number, it gives a generator that no scheduler has.
_OBSERVED_INSTANCES, _OBSERVED_SLOTS = 8, 16
# Where durations are yielded and sweep.holding is 1, the switch takes this for their mean. It sets the default lengths,
# which go into points' names, so it must never change.
ASSUMED_HOLDING = 25.0


@dataclass(frozen=True, eq=False)
class OwnTraffic(Traffic):
    traffic: str = ""
    delays: int = 0
    # These three are from `observe`.
    yields: Sequence[str] = _PAIR
    most_seen: int = 0
    mean_duration: float = 0.0
    code: Code | None = None
    point: Any = None

    keys = *Bursty.keys, "band"  # The function may read any of them.

    def with_code(self, functions: Mapping[str, Callable[..., Any]], point: Any) -> Self:
        code = Code(f"Traffic {self.traffic}", functions[self.traffic], ("point", "rng"))
        return replace(self, code=code, point=point)

    @property
    def busiest(self) -> int:
        return max(self.most_seen, 1)

    @property
    def rate(self) -> float:
        """It only sizes batches, since the function need not keep to the point's load."""
        return max(self.most_seen / self.outputs / 2, super().rate)

    def observe(self) -> dict[str, Any]:
        """The fields that follow from a few slots. Those are of seed 0, so that no point depends on the run's seed."""
        slots: list[Any] = []
        for instance in range(_OBSERVED_INSTANCES):
            with suppress(Exception, SystemExit):  # The trial before the run reports what is wrong.
                for given in islice(self._generator(0, instance), _OBSERVED_SLOTS):
                    slot = given if isinstance(given, Mapping) else dict(zip(_PAIR, given, strict=True))
                    slots.append((len(slot["session"]), set(slot), float(np.sum(slot.get("duration", 0)))))
        counts, names, durations = zip((0, set(), 0.0), *slots, strict=True)
        return {
            "yields": [*_PAIR, *(name for name in _OPTIONAL if name in set().union(*names))],
            "most_seen": max(counts),
            "mean_duration": round(float(np.nan_to_num(sum(durations))) / max(sum(counts), 1), 1),
        }

    def check(self) -> None:
        if "duration" in self.yields and self.delays:
            raise InputError(f"Traffic {self.traffic} yields durations, which do not go with sweep.delays. Drop one.")

    def caveats(self) -> list[str]:
        if self.mean_duration <= 2 * self.holding:
            return []
        return [
            f"The durations of {self.traffic} are much longer than the default warm-up allows for. Make sure that "
            "sweep.warmup is at least eight times their mean, or set sweep.holding to that mean."
        ]

    def _generator(self, seed: int, instance: int) -> Iterator[Any]:
        assert self.code
        generator = self.code({"point": self.point, "rng": instance_generator(seed, _APART + instance)})
        if not hasattr(generator, "__next__"):
            raise self.code.error("is not a generator", "Yield each slot's channels, in an endless loop.")
        return generator

    def start(self, recording: Recording | None) -> Source:
        generators: list[Iterator[Any]] = []
        so_far = 0

        def draw(streams: Streams) -> Channels:
            nonlocal so_far
            if not generators:
                generators.extend(self._generator(streams.run_seed, at) for at in range(streams.start, streams.stop))
            slots = self._next_slots(generators, streams)
            try:
                counts, arrays = self._joined(slots, so_far)
            except ValueError:
                raise self._first_fault(slots, generators, streams, so_far) from None
            so_far += counts
            offsets, order = np.append(0, np.cumsum(counts)), np.arange(len(arrays["session"]))
            _shuffle(offsets, streams.per_channel(Stream.ORDER, 1, offsets)[0], order)
            session, wavelength, port, duration = (
                arrays[name].take(order) if name in arrays else None for name in _PAIR + _OPTIONAL
            )
            return Channels(offsets, session, lambda: wavelength, port=port, duration=duration)

        return draw

    def _next_slots(self, generators: list[Iterator[Any]], streams: Streams) -> list[Any]:
        assert self.code
        slots = []
        try:
            for generator in generators:
                slots.append(next(generator))
        except StopIteration:
            fix = "Yield in an endless loop. The warm-up takes slots too."
            raise self.code.error(f"ended before {_where(streams, len(slots))}", fix) from None
        except (Exception, SystemExit) as error:
            raise PartError(f"{self.code.title} {raised(error)} in {_where(streams, len(slots))}.") from error
        return slots

    def _arrays_of(self, given: Any) -> Any:
        """One slot's arrays, in the order of `yields`."""
        if not isinstance(given, Mapping):
            if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
                raise ValueError("something other than two arrays or a mapping", _FORM)
            given = dict(zip(_PAIR, given, strict=True))
        if given.keys() == set(self.yields):
            return [given[name] for name in self.yields]
        if not set(_PAIR) <= given.keys() <= {*_PAIR, *_OPTIONAL}:
            raise ValueError(f"a mapping with {', '.join(map(str, given)) or 'no key'}", _FORM)
        if len(given["session"]) or len(given["wavelength"]):
            raise ValueError("a port or a duration in some slots only", "Yield the same keys from the first slot on.")
        return [()] * len(self.yields)

    def _joined(self, slots: list[Any], so_far: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each instance's number of channels, and the arrays end to end. A ValueError has the fault and its fix."""
        sizes = {"session": self.sessions, "wavelength": self.wavelengths, "port": self.ports}
        is_pairs, arrays = len(self.yields) == 2, {}
        try:
            rows = [
                slot if is_pairs and type(slot) is tuple and len(slot) == 2 else self._arrays_of(slot) for slot in slots
            ]
            columns = list(zip(*rows, strict=True))
            counts, *others = (list(map(len, column)) for column in columns)
        except TypeError:
            raise ValueError("a single value in the place of an array", _FORM) from None
        if any(other != counts for other in others):
            raise ValueError("arrays of different lengths", "Give each an entry for each channel.")
        if max(counts) > LIMITS["channels"] or np.max(np.add(so_far, counts)) > LIMITS["requests in a sequence"]:
            raise ValueError("more channels than lexbatch can count", "Yield fewer, or lower sweep.slots.")
        for name, column in zip(self.yields, columns, strict=True):
            least, most = (0, sizes[name] - 1) if name in sizes else (1, LIMITS["slots"])
            try:
                joined = np.concatenate(column) if len(column) > 1 else column[0]
                arrays[name] = whole_numbers(np, joined, (sum(counts),), least, most)
            except (ValueError, TypeError) as error:
                raise ValueError(f"{error} for {name}", f"Give whole numbers from {least} to {most:,}.") from None
        return np.array(counts), arrays

    def _first_fault(self, slots: list[Any], generators: list[Any], streams: Streams, so_far: Any) -> PartError:
        assert self.code
        for position, before in enumerate(np.broadcast_to(so_far, len(slots))):
            try:
                self._joined(slots[position : position + 1], before)
            except ValueError as error:
                what, fix = error.args
                return self.code.error(f"yielded {what} in {_where(streams, position)}", fix, generators[position])
        return self.code.error("yielded arrays that cannot be joined", _FORM)


def _where(streams: Streams, position: int) -> str:
    return f"slot {streams.slot} of instance {streams.start + position}"


@kernel
def _shuffle(offsets: np.ndarray, draws: np.ndarray, order: np.ndarray) -> None:
    """Fisher and Yates's shuffle within each instance, so that the order of the channels favours nobody."""
    for instance in range(len(offsets) - 1):
        first = offsets[instance]
        for place in range(first + 1, offsets[instance + 1]):
            other = first + (np.int64(draws[Index(place)]) * (place - first + 1) >> 32)
            order[Index(place)], order[Index(other)] = order[Index(other)], order[Index(place)]
