"""Batches under a budget of converters, built by hand, and the best that can be done with them."""

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from oracles import all_matchings

from lexbatch.graph import Batch, Rows
from lexbatch.weights import Weights

WEIGHTS = [Fraction(weight) for weight in (1, 1, 2, 2, 3, "3/2", 10**30, 10**30 + 1)]


class Slot(NamedTuple):
    rows: list
    wavelengths: list
    sessions: list
    outputs: int
    ports: int
    weights: list  # like `head_start`, with an entry for every session
    head_start: list

    def conversions(self, match):
        return sum(output not in (-1, own) for output, own in zip(match, self.wavelengths, strict=True))

    def allocations(self, match):
        granted = Counter(session for session, output in zip(self.sessions, match, strict=True) if output >= 0)
        return tuple(granted[session] for session in range(len(self.weights)))

    def claim(self, session, number, by_requests=True):
        """Smaller is earlier."""
        weight, start = self.weights[session], self.head_start[session]
        return Fraction(start + number) / weight, weight, -(start + self.sessions.count(session)) * by_requests

    def unfairness(self, allocations, by_requests=True):
        """Smaller is better: more channels, and then more claims met of the first rank at which two differ."""
        met = [self.claim(s, number, by_requests) for s, x in enumerate(allocations) for number in range(x)]
        return -len(met), sorted(met)

    def costs(self):
        """By enumeration, the fewest conversions for each allocation vector that a matching can give."""
        fewest = {}
        for match in all_matchings(self.rows):
            allocations = self.allocations(match)
            fewest[allocations] = min(fewest.get(allocations, len(match)), self.conversions(match))
        return fewest

    def batch(self, budgets):
        """The slot once for each budget."""
        bounds = np.cumsum([0, *map(len, self.rows)])
        start, stop, session, wavelength = (
            np.tile(values, len(budgets)).astype(np.uint32)
            for values in (bounds[:-1], bounds[1:], self.sessions, self.wavelengths)
        )
        return Batch(
            np.arange(len(budgets) + 1, dtype=np.uint32) * np.uint32(len(self.rows)),
            Rows(start, stop, np.array([output for row in self.rows for output in row], np.uint32)),
            session,
            self.outputs,
            len(self.weights),
            complete=int(bounds[-1]) == len(self.rows) * self.outputs,
            weights=Weights(map(Fraction, self.weights)),
            wavelength=wavelength,
            head_start=np.array([self.head_start] * len(budgets), np.uint32) if any(self.head_start) else None,
            budget=np.array(budgets, np.uint32),
            ports=self.ports,
        )


def random_slot(rng, ports, width, channels, sessions, rule, weighted=False, head_starts=False):
    """Sessions differ in size. `rule` is "full", a circular range, "held" for 3 with some outputs gone, or "any"."""
    wavelengths, rows = rng.integers(0, ports * width, channels).tolist(), []
    is_free = rng.random(ports * width) < (0.75 if rule == "held" else 1)
    for own in wavelengths:
        reach = {"full": 2 * width, "held": 3, "any": 0}.get(rule, rule)
        near = {(own + offset - reach // 2) % width for offset in range(reach)}
        near = np.flatnonzero(rng.random(width) < 0.5).tolist() if rule == "any" else sorted(near)
        rows.append([output for output in (own - own % width + each for each in near) if is_free[output]])
    owners = rng.choice(sessions, channels, p=rng.dirichlet([2] * sessions)).tolist()
    weights = rng.choice(rng.choice(WEIGHTS, 2), sessions).tolist() if weighted else [1] * sessions
    head_start = rng.integers(0, 3 if head_starts else 1, sessions).tolist()
    return Slot(rows, wavelengths, owners, ports * width, ports, weights, head_start)


def small_slot(rng, **keywords):
    ports, width = [(1, 4), (1, 5), (2, 2), (2, 3), (3, 2)][rng.integers(5)]
    rule = [2, 3, "held", "any", "full" if width < 4 else 2][rng.integers(5)]
    return random_slot(rng, ports, width, rng.integers(3, 9), rng.integers(2, 6), rule, **keywords)


def best_by_integer_program(slot, budget):
    """The allocations that serve the most, and then meet the most claims of each rank in turn: LEX's, then W-LEX's."""
    from ortools.sat.python import cp_model

    model, sessions = cp_model.CpModel(), range(len(slot.weights))
    uses = {(channel, output): model.new_bool_var("") for channel, row in enumerate(slot.rows) for output in row}
    for end, count in enumerate([len(slot.rows), slot.outputs]):
        for node in range(count):
            model.add_at_most_one(used for edge, used in uses.items() if edge[end] == node)
    model.add(sum(used for (channel, output), used in uses.items() if output != slot.wavelengths[channel]) <= budget)
    granted = [sum(used for edge, used in uses.items() if slot.sessions[edge[0]] == session) for session in sessions]
    met = {(s, j): model.new_bool_var("") for s in sessions for j in range(slot.sessions.count(s))}
    for session in sessions:
        model.add(sum(is_met for claim, is_met in met.items() if claim[0] == session) == granted[session])
    for (session, number), is_met in met.items():
        model.add_implication(is_met, met[session, max(number - 1, 0)])
    goals = [list(met.values())]
    for by_requests in (False, True):
        ranks = {claim: slot.claim(*claim, by_requests) for claim in met}
        goals += [[met[claim] for claim in met if ranks[claim] == rank] for rank in sorted(set(ranks.values()))]
    solver = cp_model.CpSolver()
    solver.parameters.num_workers, solver.parameters.linearization_level = 1, 2
    for number, goal in enumerate(goals):
        if number == 0 or not all(map(solver.value, goal)):
            model.maximize(sum(goal))
            assert solver.solve(model) == cp_model.OPTIMAL
        model.add(sum(goal) == solver.value(sum(goal)))
    return tuple(solver.value(total) for total in granted)


def switch(rng, instances, ports, width=64, fibers=16, k=5, load=0.8, sessions=12):
    """A batch of Bernoulli traffic without a budget, in which channels on a wavelength share a row. k=None is full."""
    busy = rng.random((instances, fibers * width)) < load * ports / fibers
    wavelength = np.concatenate([rng.permutation(np.flatnonzero(each)) % width for each in busy])
    port = rng.integers(0, ports, len(wavelength))
    wavelength += port * width
    if k is None:
        rows = port * width, (port + 1) * width, np.arange(ports * width)
    else:
        near = np.sort((np.arange(width)[:, None] + np.arange(k) - k // 2) % width)
        rows = wavelength * k, (wavelength + 1) * k, (np.arange(ports)[:, None, None] * width + near).ravel()
    return Batch(
        np.cumsum([0, *busy.sum(axis=1)]).astype(np.uint32),
        Rows(*(array.astype(np.uint32) for array in rows)),
        rng.integers(0, sessions, len(wavelength)).astype(np.uint32),
        ports * width,
        sessions,
        complete=k is None and ports == 1,
        wavelength=wavelength.astype(np.uint32),
        ports=ports,
    )
