"""A model of a switch and its traffic: everything but the seed that decides which instances are drawn."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lexbatch.errors import InputError
from lexbatch.limits import check_limit
from lexbatch.settings.keys import keys_read
from lexbatch.weights import Weights
from lexbatch.workload.streams import DRAW_RANGE, winning_draws

if TYPE_CHECKING:
    from scipy import sparse

# One of 2**32 draws picks a channel's session, which keeps a share of this size right to about 2%.
_LEAST_SHARE = 1e-8
_STATE_IN_A_BATCH = 64  # times its other elements. A slot touches little of the state, so it need not fit the cache.


@dataclass(frozen=True, eq=False)
class Model:
    wavelengths: int
    conversion: str
    traffic: str
    k: int = 1
    sessions: int = 1
    load: float = 1.0
    skew: float = 0.0
    fibers: int = 1
    duty: float = 1.0
    band: float = 1.0
    converter: "sparse.csr_array | None" = None  # for conversion "table": the first wavelengths, by outputs
    shares: tuple[float, ...] | None = None  # under classes: each session's own load, which add up to `load`
    weights: Weights | None = None
    sampling: str = "plain"  # or "rare", which draws only slots that block
    pool: int = 0
    duties: tuple[float, ...] | None = None  # each session's own duty, if a class has one
    burst: float | None = None
    slots: int = 1
    warmup: int = 0
    memory: int = 0
    holding: float = 1.0
    delays: int = 0

    def reads(self, key: str) -> bool:
        return key in keys_read(self.conversion, self.traffic)

    @property
    def steps(self) -> int:
        """The slots that an instance runs."""
        return self.warmup + self.slots

    @property
    def books_outputs(self) -> bool:
        """Whether a channel can occupy an output in a later slot than its own."""
        return self.holding > 1 or self.delays > 0

    @property
    def has_state(self) -> bool:
        return self.books_outputs or self.memory > 0

    @property
    def is_sequence(self) -> bool:
        return self.has_state or self.steps > 1

    @property
    def rate(self) -> float:
        """The mean arrivals per output in a slot. A trace's `load` is that already."""
        return self.load if self.traffic == "trace" else self.load / self.holding

    @property
    def peak_shares(self) -> tuple[float, ...] | None:
        """Numbers in proportion to each session's arrivals while it is on."""
        if self.duties is None or self.shares is None:
            return self.shares
        return tuple(share / duty for share, duty in zip(self.shares, self.duties, strict=True))

    @cached_property
    def peak_rate(self) -> float:
        """The `rate` while every session is on."""
        return math.fsum(self.peak_shares or ()) / self.holding if self.duties else self.rate / self.duty

    @property
    def fixed_channels(self) -> int:
        """The channels in each slot of `uniform` and `waveband` traffic."""
        return round(self.rate * self.wavelengths)

    @property
    def inputs(self) -> int:
        """The wavelengths of all input fibres, each of which may carry a channel under `bernoulli` and `bursty`."""
        return self.fibers * self.wavelengths

    @property
    def arrival_chance(self) -> float:
        """That an input carries a channel (under `bursty`, at the peak), as 32-bit draws round it."""
        return winning_draws(self.peak_rate / self.fibers) / DRAW_RANGE

    @property
    def mean_requests(self) -> float:
        """The mean number of channels in a plain instance of `bernoulli` traffic."""
        return self.inputs * self.arrival_chance

    @property
    def band_width(self) -> int:
        return round(self.band * self.wavelengths)

    @property
    def is_complete(self) -> bool:
        """Whether every channel reaches every output."""
        if self.converter is not None:
            return self.converter.nnz == self.wavelengths**2
        return self.conversion == "full" or (self.conversion, self.k) == ("circular", self.wavelengths)

    @property
    def can_block(self) -> bool:
        """False where a maximum matching is sure to serve every channel."""
        if self.holding > 1:
            return True
        if self.reads("fibers"):  # The channels of a single input fibre can all keep their wavelengths.
            return self.fibers > 1 or self.conversion in ("fanin", "fanout", "table")
        return self.traffic == "trace" or not self.is_complete or self.fixed_channels > self.wavelengths

    @property
    def degree(self) -> float:
        """The edges per channel that have to be held or walked, at most (for `table`, on average)."""
        if self.converter is not None and self.delays:  # Each cell is listed for every wavelength that reaches it.
            return int(np.bincount(self.converter.indices).max(initial=1))
        if self.conversion == "full" and self.books_outputs:
            return self.wavelengths
        if self.converter is not None:
            return max(1.0, self.converter.nnz / self.converter.shape[0])
        if self.conversion == "pool":
            return min(self.pool + 1, self.wavelengths)
        return self.k if self.reads("k") else 1

    @property
    def size(self) -> int:
        """Roughly the array elements that a slot of one instance needs. Batches and shards are cut by it."""
        channels = self.rate * self.wavelengths
        edges = self.wavelengths * self.k if self.conversion == "fanin" else channels * self.degree
        inputs = self.wavelengths * self.fibers // 4 if self.reads("fibers") else 0
        return int(max(edges, inputs, self.peak_rate * self.wavelengths, self.wavelengths, 4 * self.sessions, 32))

    @property
    def state_size(self) -> int:
        """The elements that one solver needs besides, for what an instance carries from slot to slot."""
        cells = self.wavelengths * (self.delays + 1) * self.books_outputs
        return self.memory * self.sessions + int(cells * max(self.rate * self.degree, 1))

    def instances_in(self, elements: int) -> int:
        """How many instances make a batch of so many elements."""
        return max(1, elements // max(self.size, self.state_size // _STATE_IN_A_BATCH))

    def check(self) -> None:
        """Refuse settings that are each sound but impossible together, or too large."""
        check_limit("outputs", self.wavelengths, "sweep.wavelengths")
        check_limit("sessions", self.sessions, "sweep.sessions" if self.shares is None else "sweep.classes")
        check_limit("channels", self.peak_rate * self.wavelengths, f"{self._load_key} with sweep.wavelengths")
        if self.shares is not None and min(self.shares) < _LEAST_SHARE * self.load:
            raise InputError(
                f"A session of sweep.classes offers a load of {min(self.shares):g} out of {self.load:g}, too small a "
                f"share to draw accurately. Give each session at least {_LEAST_SHARE:g} of the whole."
            )
        if self.conversion in ("interval", "circular", "fanout") and self.k > self.wavelengths:
            raise InputError(
                f"sweep.k={self.k} is more than the {self.wavelengths} wavelengths that a channel could reach. "
                "Lower sweep.k, or use sweep.conversion=full."
            )
        degree_key = "pool" if self.conversion == "pool" else "k"
        rows = self.wavelengths * (1 if self.conversion == "fanin" else self.rate)
        check_limit("edges", max(rows, self.degree) * self.degree, f"sweep.{degree_key} with sweep.wavelengths")
        if self.reads("fibers"):
            self._check_fibers()
        elif self.traffic != "trace":
            self._check_fixed_channels()

    @property
    def _load_key(self) -> str:
        return "sweep.load" if self.shares is None else "the load of sweep.classes"

    @property
    def _load_setting(self) -> str:
        if self.shares is None:
            return f"sweep.load={self.load:g}"
        return f"The load of sweep.classes, {self.load:g} in all,"

    def _check_fibers(self) -> None:
        check_limit("input wavelengths", self.inputs, "sweep.fibers with sweep.wavelengths")
        if self.peak_rate > self.fibers * (1 + 1e-12):
            duty = "their duties" if self.duties else f"sweep.duty={self.duty:g}"
            peak = f" over {duty}" if self.traffic == "bursty" else ""
            raise InputError(
                f"{self._load_setting}{peak} is more than sweep.fibers={self.fibers} input fibres can "
                "carry, at one channel per wavelength each. Lower the load or add fibres."
            )

    def _check_fixed_channels(self) -> None:
        channels = self.rate * self.wavelengths
        if self.holding > 1 and abs(self.fixed_channels - channels) > 0.005 * channels:
            raise InputError(
                f"With sweep.holding={self.holding:g}, {channels:.4g} channels arrive in a slot, and {self.traffic} "
                "traffic needs a whole number. Use sweep.traffic=bernoulli, or change the load."
            )
        if self.fixed_channels == 0:
            raise InputError(
                f"{self._load_setting} on {self.wavelengths} wavelengths rounds to no channel. Raise the load."
            )
        if self.conversion == "fanin" and self.k > self.fixed_channels:
            raise InputError(
                f"sweep.k={self.k} is more than the {self.fixed_channels} channels that a fanin output could "
                f"draw. Lower sweep.k or raise {self._load_key}."
            )
        if self.band_width == 0:
            raise InputError(
                f"sweep.band={self.band:g} of {self.wavelengths} wavelengths rounds to none. Raise sweep.band."
            )
