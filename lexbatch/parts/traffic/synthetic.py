"""The base of the models that draw each channel's session by `skew`, or by the loads of `classes`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.draws import loops
from lexbatch.draws.caching import kept_for_next_batch
from lexbatch.draws.streams import DRAW_RANGE, Stream, Streams
from lexbatch.errors import InputError
from lexbatch.parts.traffic.interface import Traffic
from lexbatch.settings.classes import by_session

# One of 2**32 draws picks a channel's session, which keeps a share of this size right to about 2%.
_LEAST_SHARE = 1e-8


@dataclass(frozen=True, eq=False)
class Synthetic(Traffic):
    skew: float = 0.0
    classes: str | None = None

    keys: ClassVar[tuple[str, ...]] = "sessions", "load", "skew", "classes"

    @cached_property
    def loads(self) -> tuple[float, ...] | None:
        """Under classes, each session's own load."""
        return by_session(self.classes, lambda group: group.load / group.sessions) if self.classes else None

    @property
    def is_skewed(self) -> bool:
        return bool(self.skew or self.classes) and self.sessions > 1

    def shares(self) -> np.ndarray:
        """Numbers in proportion to the channels that are drawn for each session."""
        return np.array(self.loads or np.arange(1, self.sessions + 1, dtype=np.float64) ** -self.skew)

    def draw_sessions(self, streams: Streams, offsets: Array, channels: int = 0) -> Array:
        xp = streams.backend.xp
        if not self.is_skewed:
            return streams.per_channel(Stream.SESSION, 1, offsets, self.sessions, channels)[0]
        thresholds = _thresholds(streams.backend, self)
        draws = streams.per_channel(Stream.SESSION, 1, offsets, channels=channels)[0]
        if streams.compiled:
            sessions = np.zeros_like(draws)
            loops.rank_among(thresholds, draws, sessions)
            return sessions
        return xp.searchsorted(thresholds, draws.astype(xp.int64), side="right").astype(xp.uint32)

    def drawing_bytes(self, channels: Any, busiest: Any) -> Any:
        return 12 * busiest + 44 * channels

    @property
    def load_setting(self) -> str:
        """The load as a message begins with it."""
        return f"The load of sweep.classes, {self.load:g} in all," if self.classes else f"sweep.load={self.load:g}"

    def check(self) -> None:
        if self.loads and min(self.loads) < _LEAST_SHARE * self.load:
            raise InputError(
                f"A session of sweep.classes offers a load of {min(self.loads):g} out of {self.load:g}, too small a "
                f"share to draw accurately. Give each session at least {_LEAST_SHARE:g} of the whole."
            )


@kept_for_next_batch
def _thresholds(backend: Backend, traffic: Synthetic) -> Array:
    """The draws that part the sessions. They are padded, with some that no draw reaches, to a power of two less one."""
    cumulative = np.cumsum(traffic.shares())
    thresholds = np.full((1 << (traffic.sessions - 1).bit_length()) - 1, DRAW_RANGE, np.int64)
    thresholds[: traffic.sessions - 1] = np.rint(cumulative[:-1] / cumulative[-1] * DRAW_RANGE)
    return backend.xp.asarray(thresholds)
