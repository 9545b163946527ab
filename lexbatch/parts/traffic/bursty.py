"""Sessions that are on or off. Channels are drawn as if all were on, and those of the others are then left out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.draws.caching import kept_for_next_batch
from lexbatch.draws.streams import DRAW_RANGE, Stream, Streams, instance_numbers, winning_draws
from lexbatch.errors import InputError
from lexbatch.parts.traffic.bernoulli import Bernoulli
from lexbatch.parts.traffic.interface import Channels, Source
from lexbatch.parts.traffic.recording import Recording
from lexbatch.settings.classes import by_session, classes_of


@dataclass(frozen=True, eq=False)
class Bursty(Bernoulli):
    duty: float = 1.0
    burst: float | None = None

    keys = *Bernoulli.keys, "duty", "burst"

    @cached_property
    def duties(self) -> tuple[float, ...] | None:
        """Each session's duty, if any class has one of its own."""
        if not self.classes or not any(group.duty for group in classes_of(self.classes)):
            return None
        return by_session(self.classes, lambda group: group.duty or self.duty)

    def shares(self) -> np.ndarray:
        return super().shares() / (self.duties or 1)

    @cached_property
    def peak_rate(self) -> float:
        return math.fsum(self.shares()) / self.holding if self.duties else self.rate / self.duty

    def start(self, recording: Recording | None) -> Source:
        is_on = None  # instances by sessions

        def draw(streams: Streams) -> Channels:
            nonlocal is_on
            xp, (at_first, after_off, after_on) = streams.backend.xp, _thresholds(streams.backend, self)
            threshold = at_first if is_on is None else xp.where(is_on, after_on, after_off)
            is_on, peak = streams.draws(Stream.ACTIVITY, self.sessions) < threshold, self.draw(streams)
            instance = instance_numbers(xp, peak.offsets, len(peak.session))
            kept = xp.flatnonzero(is_on.ravel()[instance * self.sessions + peak.session])
            return Channels(xp.searchsorted(kept, peak.offsets), peak.session[kept], lambda: peak.wavelength()[kept])

        return draw

    def drawing_bytes(self, channels: Any, busiest: Any) -> Any:
        thinning = 12 * busiest + 60 * channels + 24 * self.sessions
        return np.maximum(super().drawing_bytes(channels, busiest), thinning)

    @property
    def binomial(self) -> None:
        return None

    @property
    def warmup(self) -> float:
        return 4 * (self.burst or 0)

    @property
    def spell(self) -> float:
        return self.burst or 1

    @property
    def load_setting(self) -> str:
        return f"{super().load_setting} over {'their duties' if self.duties else f'sweep.duty={self.duty:g}'}"

    def check(self) -> None:
        super().check()
        duty = max((each for each in self.duties or [self.duty] if each < 1), default=0)
        if self.burst and self.burst * (1 - duty) < duty * (1 - 1e-12):
            raise InputError(
                f"With sweep.burst={self.burst:g}, a session that is off for a whole slot between bursts cannot reach "
                f"a duty of {duty:g}. Raise sweep.burst to {math.ceil(duty / (1 - duty) - 1e-9)}, or lower the duty."
            )


@kept_for_next_batch
def _thresholds(backend: Backend, traffic: Bursty) -> Array:
    """For each session, the draws that put it on: in a first slot, after a slot off, and after a slot on."""

    def thresholds(duty: float) -> list[int]:
        if traffic.burst is None or duty == 1:
            return [winning_draws(duty)] * 3
        comes_on, goes_off = duty / (1 - duty) / traffic.burst, 1 / traffic.burst
        return [winning_draws(duty), winning_draws(comes_on), DRAW_RANGE - winning_draws(goes_off)]

    duties, of_session = np.unique(traffic.duties or traffic.duty, return_inverse=True)
    return backend.xp.asarray(np.array(list(map(thresholds, duties.tolist())), np.int64)[of_session.ravel()].T.copy())
