"""Parts of one's own, to copy and change. Name them as example_parts:on_off, or copy this file and use its name."""

import numpy as np


def on_off(point, rng):
    """Traffic. Each session is on for about the share `duty` of the time, in spells of heavy-tailed length.

    The lengths are Pareto with the exponent `point.shape`, which is above 1. Below 2 their variance is infinite.
    """
    mean_on = point.burst or 10
    mean = np.array([mean_on * (1 - point.duty) / point.duty, mean_on])  # of a spell off, and of a spell on
    least = mean * (point.shape - 1) / point.shape
    rate = point.load * point.wavelengths * point.ports / point.sessions / point.duty / point.holding
    is_on = (rng.random(point.sessions) < point.duty).astype(int)
    # A source that has run for ever is most likely found in a long spell, so the first has another distribution.
    left = least[is_on] * (1 + rng.pareto(point.shape - 1, point.sessions)) * rng.random(point.sessions)
    while True:
        sessions = np.repeat(np.arange(point.sessions), rng.poisson(rate * is_on))
        yield sessions, rng.integers(point.wavelengths, size=len(sessions))
        left -= 1
        while (ended := np.flatnonzero(left <= 0)).size:
            is_on[ended] ^= 1
            left[ended] += least[is_on[ended]] * (1 + rng.pareto(point.shape, len(ended)))


def request_grant_accept(graph, sessions, state, point):
    """A scheduler in the manner of iSLIP, with three rounds.

    Each free output grants the waiting channel whose session is next from the output's pointer, and each channel
    accepts its lowest grant. A grant that is accepted in the first round moves the pointer past that session.
    """
    pointer = state.setdefault("pointer", np.zeros(graph.shape[1], int))
    match, is_free = np.full(len(sessions), -1), np.ones(graph.shape[1], bool)
    all_channels, all_outputs = np.repeat(np.arange(len(sessions)), np.diff(graph.indptr)), graph.indices
    for is_first in (True, False, False):
        requests = (match[all_channels] < 0) & is_free[all_outputs]
        channels, outputs = all_channels[requests], all_outputs[requests]
        order = np.lexsort(((sessions[channels] - pointer[outputs]) % point.sessions, outputs))
        grants = order[np.unique(outputs[order], return_index=True)[1]]
        accepted = grants[np.unique(channels[grants], return_index=True)[1]]
        match[channels[accepted]], is_free[outputs[accepted]] = outputs[accepted], False
        if is_first:
            pointer[outputs[accepted]] = (sessions[channels[accepted]] + 1) % point.sessions
    return match


def token_bucket(point, xp, allocations, state):
    """A policy. A session earns `point.tokens` in each slot, saves up to `point.depth`, and pays one for an output."""
    saved = state.get("saved", point.depth) - allocations
    state["saved"] = xp.minimum(saved + point.tokens, point.depth)
    return {"admitted": state["saved"]}


def trunk_reservation(point, xp, requests, held):
    """A policy. Only session 0 may take the last `point.reserve` free outputs of a port.

    The others are admitted to the rest in the order of their numbers.
    """
    is_other = xp.arange(point.sessions) > 0
    room = point.wavelengths - point.reserve - held.sum(axis=1) - requests[:, 0]
    before = xp.cumsum(requests * is_other, axis=1) - requests
    return {"admitted": xp.where(is_other, xp.maximum(room[:, None] - before, 0), requests)}


def broken_guarantees(point, xp, requests, allocations, held, slot):
    """A metric: the sessions that are blocked in a slot although they have fewer outputs than `point.promised`."""
    return ((allocations < requests) & (held + allocations < point.promised)).sum(axis=1)
