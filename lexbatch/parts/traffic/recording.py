"""Recorded traffic, in the form that sweeps replay."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lexbatch.errors import InputError
from lexbatch.limits import check_limit

_PER_CHANNEL = "wavelength", "session", "duration", "port", "volume"


@dataclass(frozen=True, eq=False)
class Trace:
    """Requests grouped into instances, one for each slot and output fibre.

    The order is canonical, so that the order of a file's rows leaves no mark: instances by slot and then
    fibre, and an instance's channels by wavelength, session and duration.
    """

    offsets: np.ndarray  # int64; instance i has channels offsets[i] to offsets[i + 1] - 1
    wavelength: np.ndarray | None  # int32 per channel, numbered from 0; None if each is to be drawn
    session: np.ndarray  # int32 per channel, an index into labels
    labels: tuple[str, ...]  # sorted
    slot: np.ndarray  # int64 per instance
    fiber: np.ndarray  # int32 per instance, an index into fiber_labels
    fiber_labels: tuple[str, ...]  # empty when the file names no fibres; `fiber` is then all 0
    duration: np.ndarray | None = None  # int32 per channel, in slots
    port: np.ndarray | None = None  # int32 per channel, where the fibres have become ports
    # float64: the channels that each entry stands for. After `scaled`, it is the chance that the entry is a channel.
    volume: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.slot)

    @property
    def busiest(self) -> int:
        """The most channels in one slot of one fibre."""
        return int(np.diff(self.offsets).max())

    @property
    def span(self) -> int:
        """The slots from the first to the last, with the empty ones."""
        return int(self.slot[-1]) - int(self.slot[0]) + 1

    @cached_property
    def holding(self) -> float:
        """The mean duration, rounded for points' names. It is above 1 if any duration is."""
        if self.duration is None or self.duration.max() == 1:
            return 1.0
        return max(round(float(np.average(self.duration, weights=self.volume)), 2), 1.01)

    @property
    def is_banded(self) -> bool:
        """Whether the sessions clearly differ in the wavelengths that they use, by a chi-squared test on a sample."""
        if self.wavelength is None:
            return False
        every = max(1, len(self.session) // 1_000_000) | 1
        session, wavelength = self.session[::every].astype(np.int64), self.wavelength[::every]
        width = int(wavelength.max(initial=0)) + 1
        cells, seen = np.unique(session * width + wavelength, return_counts=True)
        by_session, by_wavelength = np.bincount(session), np.bincount(wavelength)
        chi_squared = len(session) * ((seen**2 / by_session[cells // width] / by_wavelength[cells % width]).sum() - 1)
        freedom = (np.count_nonzero(by_session) - 1) * (np.count_nonzero(by_wavelength) - 1)
        # The excess must be both significant and large enough to matter.
        return bool(freedom and chi_squared - freedom > max(5 * np.sqrt(2 * freedom), 0.05 * len(session)))

    def window(self, start: int, stop: int) -> "Trace":
        """Instances start to stop - 1, as views."""
        offsets, channels = self.offsets[start : stop + 1], slice(self.offsets[start], self.offsets[stop])
        return self._of(channels, offsets - offsets[0], self.slot[start:stop], self.fiber[start:stop])

    def _of(self, channels: slice | np.ndarray, offsets: np.ndarray, slot: np.ndarray, fiber: np.ndarray) -> "Trace":
        chosen = {name: array[channels] for name in _PER_CHANNEL if (array := getattr(self, name)) is not None}
        return replace(self, offsets=offsets, slot=slot, fiber=fiber, **chosen)

    def keeping(self, channels: np.ndarray) -> "Trace":
        """The same instances, with the channels at these ascending places. A place may come several times."""
        return self._of(channels, np.searchsorted(channels, self.offsets), self.slot, self.fiber)

    @cached_property
    def _scales(self) -> dict[float, "Trace"]:
        return {}

    def scaled(self, scale: float) -> "Trace":
        """Alike channels of an instance are added up and multiplied. A fraction becomes a channel with that chance."""
        if scale == 1 and self.volume is None:
            return self
        if scale not in self._scales:
            is_first = np.zeros(len(self.session) + 1, bool)
            is_first[self.offsets] = True
            for values in (self.wavelength, self.session, self.duration):
                is_first[1:-1] |= False if values is None else np.diff(values) != 0
            firsts = np.flatnonzero(is_first[:-1])
            totals = np.add.reduceat(np.ones(len(self.session)) if self.volume is None else self.volume, firsts)
            check_limit("trace requests", float(totals.sum()) * scale, f"sweep.trace with sweep.scale={scale:g}")
            totals = (totals * scale).round(9)  # 30 times 0.1 is to be 3, and no more.
            counts = np.ceil(totals).astype(np.int64)
            if not counts.any():
                raise InputError(f"sweep.scale={scale:g} leaves no channel of sweep.trace. Raise it.")
            chance = np.ones(counts.sum())
            chance[counts.cumsum()[counts > 0] - 1] = (totals - counts + 1)[counts > 0]
            volume = chance if chance.min() < 1 else None
            self._scales[scale] = replace(self.keeping(np.repeat(firsts, counts)), volume=volume)
        return self._scales[scale]

    def on_ports(self, ports: int) -> "Trace":
        """The trace as a switch of so many ports meets it. Its fibres become the ports, and each slot one instance."""
        if ports == 1 or len(self.fiber_labels) <= 1:
            return self
        if ports != len(self.fiber_labels):
            raise InputError(
                f"sweep.trace has {len(self.fiber_labels)} fibres, which cannot be sweep.ports={ports}. Set that to "
                f"{len(self.fiber_labels)} to solve them together, or to 1 to solve each by itself."
            )
        return self._whole_slots

    @cached_property
    def _whole_slots(self) -> "Trace":
        slot, firsts = np.unique(self.slot, return_index=True)
        offsets, port = np.append(self.offsets[firsts], self.offsets[-1]), np.repeat(self.fiber, np.diff(self.offsets))
        return replace(
            self, offsets=offsets, slot=slot, fiber=np.zeros(len(slot), np.int32), fiber_labels=(), port=port
        )

    def at(self, number: int) -> "Trace":
        """Each instance is a single slot, which is number 0."""
        return self

    @cached_property
    def _cuts(self) -> dict[tuple[int, int], "TraceSequences"]:
        return {}

    def sequences(self, warmup: int, slots: int) -> "TraceSequences":
        """Each fibre is cut every `slots` slots, from the trace's first. A piece without requests is left out."""
        earliest, latest = int(self.slot[0]) - warmup, int(self.slot[-1]) + slots
        if max(-earliest, latest, latest - earliest) >= 2**63:
            raise InputError("The slots of sweep.trace are too large to count on from. Number them from 0.")
        if (warmup, slots) not in self._cuts:
            first = self.slot - (self.slot - self.slot[0]) % slots
            _, pieces = np.unique(self._keys(np.searchsorted(first, first), self.fiber), return_index=True)
            self._cuts[warmup, slots] = TraceSequences(self, first[pieces], self.fiber[pieces], warmup, slots)
        return self._cuts[warmup, slots]

    def _keys(self, rank: np.ndarray, fiber: np.ndarray) -> np.ndarray:
        """Numbers in the order of slot and then fibre. Slots count by a rank, since their own numbers may be huge."""
        return rank * max(len(self.fiber_labels), 1) + fiber

    @cached_property
    def _own_keys(self) -> np.ndarray:
        return self._keys(np.searchsorted(self.slot, self.slot), self.fiber)

    def select(self, slot: np.ndarray, fiber: np.ndarray) -> "Trace":
        """An instance for each pair of slot and fibre. One that was not recorded is empty."""
        found = np.searchsorted(self._own_keys, self._keys(np.searchsorted(self.slot, slot), fiber))
        found = np.minimum(found, len(self) - 1)
        is_recorded = (self.slot[found] == slot) & (self.fiber[found] == fiber)
        counts = np.where(is_recorded, self.offsets[found + 1] - self.offsets[found], 0)
        offsets = np.concatenate([[0], np.cumsum(counts)])
        channels = np.arange(offsets[-1]) + np.repeat(self.offsets[found] - offsets[:-1], counts)
        return self._of(channels, offsets, slot, fiber)


@dataclass(frozen=True, eq=False)
class TraceSequences:
    """A trace whose instances are sequences of slots, in the order of their first slots and then of their fibres."""

    recorded: Trace  # all slots that the sequences cover, with their warm-ups
    slot: np.ndarray  # the first that each sequence measures
    fiber: np.ndarray
    warmup: int
    slots: int

    def __len__(self) -> int:
        return len(self.slot)

    @property
    def busiest(self) -> int:
        return self.recorded.busiest

    @property
    def fiber_labels(self) -> tuple[str, ...]:
        return self.recorded.fiber_labels

    def window(self, start: int, stop: int) -> "TraceSequences":
        covered = np.searchsorted(
            self.recorded.slot, [self.slot[start] - self.warmup, self.slot[stop - 1] + self.slots]
        )
        recorded = self.recorded.window(*covered)
        return replace(self, recorded=recorded, slot=self.slot[start:stop], fiber=self.fiber[start:stop])

    def at(self, number: int) -> Trace:
        """One slot of each sequence."""
        return self.recorded.select(self.slot + number, self.fiber)


Recording = Trace | TraceSequences
