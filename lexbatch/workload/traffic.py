"""Traffic models: which channels each instance of a batch offers, and whose they are.

No model reads `conversion` or `k`, so curves over those compare the same traffic. A channel's session never
depends on its place among the channels, so the order in which solvers see them favours no session.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.workload import loops
from lexbatch.workload.caching import kept_for_next_batch
from lexbatch.workload.model import Model
from lexbatch.workload.recording import Trace
from lexbatch.workload.streams import DRAW_RANGE, Stream, Streams, below, chance, instance_numbers, remainder


class Channels(NamedTuple):
    """The channels of a batch of instances, end to end."""

    offsets: Array  # int64; instance i has channels offsets[i] to offsets[i + 1] - 1
    session: Array  # uint32
    wavelength: Callable[[], Array]  # uint32, drawn on demand: the random conversions never ask


@kept_for_next_batch
def _session_thresholds(backend: Backend, model: Model) -> Array:
    """Padded, with thresholds that no draw reaches, to one fewer than a power of two."""
    cumulative = np.cumsum(model.shares or np.arange(1, model.sessions + 1, dtype=np.float64) ** -model.skew)
    thresholds = np.full((1 << (model.sessions - 1).bit_length()) - 1, DRAW_RANGE, np.int64)
    thresholds[: model.sessions - 1] = np.rint(cumulative[:-1] / cumulative[-1] * DRAW_RANGE)
    return backend.xp.asarray(thresholds)


def _sessions(model: Model, streams: Streams, offsets: Array) -> Array:
    xp = streams.backend.xp
    if (model.skew == 0 and model.shares is None) or model.sessions == 1:
        return streams.per_channel(Stream.SESSION, 1, offsets, bound=model.sessions)[0]
    thresholds, draws = _session_thresholds(streams.backend, model), streams.per_channel(Stream.SESSION, 1, offsets)[0]
    if streams.compiled:
        sessions = np.zeros_like(draws)
        loops.rank_among(thresholds, draws, sessions)
        return sessions
    return xp.searchsorted(thresholds, draws.astype(xp.int64), side="right").astype(xp.uint32)


def _uniform(model: Model, streams: Streams) -> Channels:
    xp = streams.backend.xp
    offsets = xp.arange(len(streams) + 1, dtype=xp.int64) * model.fixed_channels

    def wavelength() -> Array:
        return streams.per_channel(Stream.WAVELENGTH, 1, offsets, bound=model.wavelengths)[0]

    return Channels(offsets, _sessions(model, streams, offsets), wavelength)


def _waveband(model: Model, streams: Streams) -> Channels:
    xp = streams.backend.xp
    channels = _uniform(model, streams)

    def wavelength() -> Array:
        band_start = below(xp, streams.draws(Stream.BAND, model.sessions), model.wavelengths - model.band_width + 1)
        session = channels.session.reshape(len(streams), -1).astype(xp.int64)
        within = streams.per_channel(Stream.WAVELENGTH, 1, channels.offsets, bound=model.band_width)[0]
        return xp.take_along_axis(band_start, session, axis=1).ravel() + within

    return channels._replace(wavelength=wavelength)


def on_inputs(model: Model, streams: Streams, offsets: Array, busy: Array) -> Channels:
    """A channel on each busy input. Inputs are numbered fibre by fibre, and within a fibre by wavelength."""
    return Channels(offsets, _sessions(model, streams, offsets), lambda: remainder(busy, model.wavelengths))


def _bernoulli(model: Model, streams: Streams) -> Channels:
    return on_inputs(model, streams, *streams.successes(Stream.ARRIVAL, model.inputs, model.arrival_chance))


def _bursty(model: Model, streams: Streams) -> Channels:
    xp = streams.backend.xp
    peak = _bernoulli(model, streams)
    active = chance(streams.draws(Stream.ACTIVITY, model.sessions), model.duty).ravel()
    kept = xp.flatnonzero(active[instance_numbers(xp, peak.offsets, len(peak.session)) * model.sessions + peak.session])
    return Channels(xp.searchsorted(kept, peak.offsets), peak.session[kept], lambda: peak.wavelength()[kept])


def recorded(trace: Trace, streams: Streams) -> Channels:
    """A window of a trace. Each instance is shuffled, since its stored order follows the session labels."""
    xp = streams.backend.xp
    offsets = xp.asarray(trace.offsets.astype(np.int64))
    draws = streams.per_channel(Stream.ORDER, 1, offsets)[0]
    order = xp.argsort(instance_numbers(xp, offsets, len(draws)) * DRAW_RANGE + draws, kind="stable")
    session = xp.asarray(trace.session)[order].astype(xp.uint32)
    return Channels(offsets, session, lambda: xp.asarray(trace.wavelength)[order].astype(xp.uint32))


SYNTHETIC = {"uniform": _uniform, "bernoulli": _bernoulli, "bursty": _bursty, "waveband": _waveband}
