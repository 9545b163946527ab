"""Slow and plain definitions, which share nothing with the package."""

from collections import Counter
from fractions import Fraction

import numpy as np
from scipy import sparse


def graph_of(channels, outputs):
    """CSR straight from lists of outputs, keeping their order and their repeats."""
    indptr = np.cumsum([0, *map(len, channels)])
    indices = np.array([output for row in channels for output in row], dtype=np.int32)
    return sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(len(channels), outputs))


def small_instance(rng, most_channels=8, most_outputs=6, most_sessions=4):
    outputs = int(rng.integers(1, most_outputs + 1))
    density = rng.choice([0.2, 0.35, 0.6])
    channels = [
        np.flatnonzero(rng.random(outputs) < density).tolist() for _ in range(rng.integers(1, most_channels + 1))
    ]
    return channels, outputs, rng.integers(0, most_sessions, len(channels)).tolist()


def all_matchings(channels):
    matchings = [()]
    for row in channels:
        matchings = [(*m, output) for m in matchings for output in {-1, *row} if output < 0 or output not in m]
    return matchings


def allocations_of(match, sessions):
    granted = Counter(session for output, session in zip(match, sessions, strict=True) if output >= 0)
    return tuple(granted[label] for label in sorted(set(sessions)))


class Optimum:
    """The definitions of the paper, applied to a set of feasible allocations."""

    def __init__(self, feasible, sessions, weights=None):
        labels = sorted(set(sessions))
        self.feasible = set(feasible)
        self.requests = [sessions.count(label) for label in labels]
        self.weights = [Fraction(weights[label]) if weights else 1 for label in labels]
        self.size = max(map(sum, self.feasible))
        self.best = max(map(self.rank, self.feasible))

    @classmethod
    def of(cls, channels, sessions, weights=None):
        return cls({allocations_of(match, sessions) for match in all_matchings(channels)}, sessions, weights)

    def rank(self, allocations):
        """Greater is better: first for LEX, then for W-LEX."""
        shares = sorted(Fraction(int(x)) / w for x, w in zip(allocations, self.weights, strict=True))
        return shares, sorted(int(x) - r for x, r in zip(allocations, self.requests, strict=True))

    def verdict(self, allocations):
        """Maximum, LEX, W-LEX."""
        rank = self.rank(allocations)
        return sum(allocations) == self.size, rank[0] == self.best[0], rank == self.best

    def maxmin_exists(self):
        """Definition 2.1: no session can gain unless one that is no better off loses."""
        every = range(len(self.requests))
        return any(
            all(any(a[j] <= a[i] and b[j] < a[j] for j in every) for b in self.feasible for i in every if b[i] > a[i])
            for a in self.feasible
        )


def is_matching(match, channels):
    used = [output for output in match if output >= 0]
    on_edges = all(output == -1 or output in row for output, row in zip(match, channels, strict=True))
    return on_edges and len(used) == len(set(used))


def printed_algorithm(channels, sessions, start, w_rule):
    """Algorithms 2 and 3 as their prose has them, recursion and all."""
    match = list(start)
    holder = {output: channel for channel, output in enumerate(match) if output >= 0}
    requests, granted = Counter(sessions), Counter(sessions[channel] for channel in holder.values())
    blocked = {s: [c for c, output in enumerate(match) if output < 0 and sessions[c] == s] for s in requests}
    extracted = set()

    def augment(taker, channel, seen):
        for output in channels[channel]:
            if output == match[channel] or output in seen:
                continue
            seen.add(output)
            end, lead = holder[output], granted[sessions[holder[output]]] - granted[taker]
            if (lead >= 1 and requests[taker] > requests[sessions[end]]) if w_rule else lead >= 2:
                match[end] = -1
            elif (end := augment(taker, end, seen)) is None:
                continue
            match[channel], holder[output] = output, channel
            return end
        return None

    heap = set(requests)
    while heap:
        taker = min(heap, key=lambda s: (granted[s], -requests[s] * w_rule, sessions.index(s)))
        while blocked[taker]:
            extracted.add(source := blocked[taker].pop(0))
            if (end := augment(taker, source, set())) is not None:
                granted[taker] += 1
                granted[sessions[end]] -= 1
                if end not in extracted:
                    blocked[sessions[end]].insert(0, end)
                break
        if not blocked[taker]:
            heap.remove(taker)
    return match
