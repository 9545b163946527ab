"""Traffic models: which channels each instance of a batch offers, and whose they are.

No model reads `conversion` or `k`, so curves over those compare the same traffic. A channel's session never
depends on its place among the channels, so the order in which solvers see them favours no session.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lexbatch.backend import Array
from lexbatch.workload.model import Model
from lexbatch.workload.streams import DRAW_RANGE, Stream, Streams, below, chance
from lexbatch.workload.trace import Trace


class Channels(NamedTuple):
    """The channels of a batch of instances, end to end."""

    offsets: Array  # int64; instance i has channels offsets[i] to offsets[i + 1] - 1
    session: Array  # uint32
    wavelength: Callable[[], Array]  # drawn on demand: the random conversions never ask


def per_channel(xp: Array, offsets: Array, draw: Callable[[int], Array]) -> Array:
    """One value for each channel, from `draw(positions)`, whose last two axes are instances and positions."""
    counts = offsets[1:] - offsets[:-1]
    longest = int(counts.max())
    values = draw(longest)
    if int(offsets[-1]) == longest * len(counts):
        return values.reshape(*values.shape[:-2], longest * len(counts))
    used = xp.arange(longest) < counts[:, None]
    return values[used] if values.ndim == 2 else values[:, used]


@lru_cache(maxsize=8)
def _session_thresholds(sessions: int, skew: float, shares: tuple[float, ...] | None) -> np.ndarray:
    cumulative = np.cumsum(np.arange(1, sessions + 1, dtype=np.float64) ** -skew if shares is None else shares)
    return np.rint(cumulative[:-1] / cumulative[-1] * DRAW_RANGE).astype(np.int64)


def _sessions(model: Model, streams: Streams, offsets: Array) -> Array:
    xp = streams.backend.xp
    draws = per_channel(xp, offsets, lambda positions: streams.draws(Stream.SESSION, positions))
    if (model.skew == 0 and model.shares is None) or model.sessions == 1:
        return below(xp, draws, model.sessions)
    thresholds = xp.asarray(_session_thresholds(model.sessions, model.skew, model.shares))
    return xp.searchsorted(thresholds, draws.astype(xp.int64), side="right").astype(xp.uint32)


def _uniform(model: Model, streams: Streams) -> Channels:
    xp = streams.backend.xp
    offsets = xp.arange(len(streams) + 1, dtype=xp.int64) * model.fixed_channels

    def wavelength() -> Array:
        return below(xp, streams.draws(Stream.WAVELENGTH, model.fixed_channels), model.wavelengths).ravel()

    return Channels(offsets, _sessions(model, streams, offsets), wavelength)


def _waveband(model: Model, streams: Streams) -> Channels:
    xp = streams.backend.xp
    channels = _uniform(model, streams)

    def wavelength() -> Array:
        band_start = below(xp, streams.draws(Stream.BAND, model.sessions), model.wavelengths - model.band_width + 1)
        session = channels.session.reshape(len(streams), -1).astype(xp.int64)
        within = below(xp, streams.draws(Stream.WAVELENGTH, model.fixed_channels), model.band_width)
        return (xp.take_along_axis(band_start, session, axis=1) + within).ravel()

    return channels._replace(wavelength=wavelength)


def _bernoulli(model: Model, streams: Streams) -> Channels:
    """Channels come fibre by fibre, and within a fibre by wavelength. `duty` is 1 except for `bursty`."""
    xp = streams.backend.xp
    inputs = model.fibers * model.wavelengths
    lit = xp.flatnonzero(chance(streams.draws(Stream.ARRIVAL, inputs), model.load / model.duty / model.fibers))
    offsets = xp.searchsorted(lit, xp.arange(len(streams) + 1, dtype=xp.int64) * inputs)
    # Floor division by a constant is vectorised in NumPy, and the remainder is not.
    wavelengths = model.wavelengths
    return Channels(offsets, _sessions(model, streams, offsets), lambda: lit - lit // wavelengths * wavelengths)


def instance_of(xp: Array, offsets: Array) -> Array:
    """The instance, within its batch, of each channel."""
    return xp.repeat(xp.arange(len(offsets) - 1, dtype=xp.int64), offsets[1:] - offsets[:-1])


def _bursty(model: Model, streams: Streams) -> Channels:
    xp = streams.backend.xp
    peak = _bernoulli(model, streams)
    active = chance(streams.draws(Stream.ACTIVITY, model.sessions), model.duty).ravel()
    kept = xp.flatnonzero(active[instance_of(xp, peak.offsets) * model.sessions + peak.session])
    return Channels(xp.searchsorted(kept, peak.offsets), peak.session[kept], lambda: peak.wavelength()[kept])


def recorded(trace: Trace, streams: Streams) -> Channels:
    """A window of a trace. Each instance is shuffled, since its stored order follows the session labels."""
    xp = streams.backend.xp
    offsets = xp.asarray(trace.offsets)
    draws = per_channel(xp, offsets, lambda positions: streams.draws(Stream.ORDER, positions))
    order = xp.argsort(instance_of(xp, offsets) * DRAW_RANGE + draws, kind="stable")
    session = xp.asarray(trace.session)[order].astype(xp.uint32)
    return Channels(offsets, session, lambda: xp.asarray(trace.wavelength)[order])


SYNTHETIC = {"uniform": _uniform, "bernoulli": _bernoulli, "bursty": _bursty, "waveband": _waveband}
