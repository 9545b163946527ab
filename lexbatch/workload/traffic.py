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
from lexbatch.workload.streams import DRAW_RANGE, Stream, Streams, below, instance_numbers, remainder, winning_draws


class Channels(NamedTuple):
    """The channels of a batch of instances, end to end."""

    offsets: Array  # int64; instance i has channels offsets[i] to offsets[i + 1] - 1
    session: Array  # uint32
    wavelength: Callable[[], Array]  # uint32, drawn on demand: the random conversions never ask


@kept_for_next_batch
def _session_thresholds(backend: Backend, model: Model) -> Array:
    """Padded, with thresholds that no draw reaches, to one fewer than a power of two."""
    cumulative = np.cumsum(model.peak_shares or np.arange(1, model.sessions + 1, dtype=np.float64) ** -model.skew)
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
    channels, lasting = _uniform(model, streams), streams.in_slot(0)  # A session keeps its band through a sequence.

    def wavelength() -> Array:
        band_start = below(xp, lasting.draws(Stream.BAND, model.sessions), model.wavelengths - model.band_width + 1)
        session = channels.session.reshape(len(streams), -1).astype(xp.int64)
        within = streams.per_channel(Stream.WAVELENGTH, 1, channels.offsets, bound=model.band_width)[0]
        return xp.take_along_axis(band_start, session, axis=1).ravel() + within

    return channels._replace(wavelength=wavelength)


def on_inputs(model: Model, streams: Streams, offsets: Array, busy: Array) -> Channels:
    """A channel on each busy input. Inputs are numbered fibre by fibre, and within a fibre by wavelength."""
    return Channels(offsets, _sessions(model, streams, offsets), lambda: remainder(busy, model.wavelengths))


def _bernoulli(model: Model, streams: Streams) -> Channels:
    return on_inputs(model, streams, *streams.successes(Stream.ARRIVAL, model.inputs, model.arrival_chance))


@kept_for_next_batch
def _activity_thresholds(backend: Backend, model: Model) -> Array:
    """For each session, the draws that put it on: in a first slot, after a slot off, and after a slot on."""

    def thresholds(duty: float) -> list[int]:
        if model.burst is None or duty == 1:
            return [winning_draws(duty)] * 3
        comes_on, goes_off = duty / (1 - duty) / model.burst, 1 / model.burst
        return [winning_draws(duty), winning_draws(comes_on), DRAW_RANGE - winning_draws(goes_off)]

    duties, of_session = np.unique(model.duties or model.duty, return_inverse=True)
    return backend.xp.asarray(np.array(list(map(thresholds, duties.tolist())), np.int64)[of_session.ravel()].T.copy())


def activity(model: Model, streams: Streams, before: Array | None) -> Array:
    """Whether each session of each instance is on, given whether it was in the slot before, if there was one."""
    xp, (at_first, after_off, after_on) = streams.backend.xp, _activity_thresholds(streams.backend, model)
    threshold = at_first if before is None else xp.where(before, after_on, after_off)
    return streams.draws(Stream.ACTIVITY, model.sessions) < threshold


def bursty(model: Model, streams: Streams, active: Array) -> Channels:
    xp, peak, active = streams.backend.xp, _bernoulli(model, streams), active.ravel()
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


MEMORYLESS = {"uniform": _uniform, "bernoulli": _bernoulli, "waveband": _waveband}
