"""Random slots with contracts, and the definitions that they are judged by. These share nothing with the package."""

from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from oracles import all_matchings, graph_of
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from lexbatch.contracts import NO_CEILING, Contracts
from lexbatch.graph import Batch, Rows
from lexbatch.solvers.terms import under_terms
from lexbatch.weights import Weights


@dataclass
class Slot:
    channels: list  # the outputs that each reaches
    outputs: int
    session: list
    # by session
    isp: np.ndarray
    head_start: np.ndarray
    held: np.ndarray
    # by ISP
    weight: list
    priority: np.ndarray
    guarantee: np.ndarray

    def batch(self, **fields):
        graph, sessions = graph_of(self.channels, self.outputs), len(self.isp)
        indptr, offsets = graph.indptr.astype(np.uint32), np.array([0, len(self.session)], np.uint32)
        rows = Rows(indptr[:-1], indptr[1:], graph.indices.astype(np.uint32))
        weights, complete = Weights(self.weight[isp] for isp in self.isp), graph.nnz == np.prod(graph.shape)
        batch = Batch(offsets, rows, np.array(self.session, np.uint32), self.outputs, sessions, bool(complete), weights)
        ceiling = np.full(sessions, NO_CEILING)
        contracts = Contracts(self.priority[self.isp], self.guarantee[self.isp], ceiling, self.isp)
        head_start = self.head_start[None] if self.head_start.any() else None
        return under_terms(replace(batch, **fields), head_start, contracts, self.held[None].astype(np.uint32))

    def allocations(self, match):
        served = Counter(session for session, output in zip(self.session, match, strict=True) if output >= 0)
        return tuple(served[session] for session in range(len(self.isp)))

    def by_isp(self, by_session):
        return [int(np.asarray(by_session)[self.isp == isp].sum()) for isp in range(len(self.weight))]

    def requests(self):
        return self.allocations([0] * len(self.session))

    def claims(self, allocations, by_requests):
        """The ranks of the claims that these allocations of the ISPs meet, each with its ISP."""
        start, held, asked = map(self.by_isp, (self.head_start, self.held, self.requests()))
        for isp, weight in enumerate(self.weight):
            for j in range(allocations[isp]):
                level, tie = Fraction(start[isp] + j) / weight, -(start[isp] + asked[isp]) * by_requests
                yield (held[isp] + j >= self.guarantee[isp], -self.priority[isp], level, weight, tie), isp

    def between(self, allocations, by_requests):
        """Smaller is better: the most channels, and then the earliest claims."""
        return -sum(allocations), sorted(rank for rank, _ in self.claims(self.by_isp(allocations), by_requests))

    def within(self, allocations, isp, by_requests):
        start, asked = self.head_start, self.requests()
        own = np.flatnonzero(self.isp == isp)
        return sorted((start[s] + j, -(start[s] + asked[s]) * by_requests) for s in own for j in range(allocations[s]))

    def grades(self):
        """Every matching, with how many of maximum, LEX and W-LEX it is."""
        matchings = all_matchings(self.channels)
        feasible = {self.allocations(match) for match in matchings}
        best = [min(self.between(each, by_requests) for each in feasible) for by_requests in (False, True)]

        def is_fair(mine, by_requests):
            return self.between(mine, by_requests) == best[by_requests] and not any(
                self.within(other, isp, by_requests) < self.within(mine, isp, by_requests)
                for other in feasible
                if sum(other) == sum(mine) and len(changed := set(self.isp[np.not_equal(other, mine)])) == 1
                for isp in changed
            )

        grade = {each: (sum(each) == -best[0][0]) + is_fair(each, False) + is_fair(each, True) for each in feasible}
        return {match: grade[self.allocations(match)] for match in matchings}

    def by_flow(self, by_requests):
        """What `between` must be, from a min-cost flow whose costs are the ranks of the claims."""
        claims, flow = sorted(self.claims(self.by_isp(self.requests()), by_requests)), SimpleMinCostFlow()
        first_output, first_isp = 2 + len(self.session), 2 + len(self.session) + self.outputs
        add = flow.add_arc_with_capacity_and_unit_cost
        arcs = [add(0, first_isp + isp, 1, place) for place, (_, isp) in enumerate(claims)]
        for channel, (session, reach) in enumerate(zip(self.session, self.channels, strict=True)):
            add(first_isp + self.isp[session], 2 + channel, 1, 0)
            for output in reach:
                add(2 + channel, first_output + output, 1, 0)
        for output in range(self.outputs):
            add(first_output + output, 1, 1, 0)
        flow.set_node_supply(0, len(claims))
        flow.set_node_supply(1, -len(claims))
        assert flow.solve_max_flow_with_min_cost() == flow.OPTIMAL
        met = [rank for (rank, _), arc in zip(claims, arcs, strict=True) if flow.flow(arc)]
        return -len(met), met


def random_slot(rng, channels=7, outputs=4, sessions=4, with_isps=None):
    """Each kind of term is in about half of the slots."""

    def some(low, high, count):
        return rng.integers(low, high, count) * rng.integers(2)

    with_isps = rng.integers(2) if with_isps is None else with_isps
    owners = rng.integers(max(2, sessions // 3), size=sessions) if with_isps else rng.permutation(sessions)
    isp, density = (
        np.unique(owners, return_inverse=True)[1],
        rng.choice([1.4 / outputs, 2.4 / outputs, 1], p=[0.4, 0.4, 0.2]),
    )
    reach, isps = [np.flatnonzero(rng.random(outputs) < density).tolist() for _ in range(channels)], isp.max() + 1
    weight = [[1, 2, Fraction(3, 2)][which] for which in some(0, 3, isps)]
    terms = some(-2, 3, sessions), some(0, 2, sessions), weight, some(-1, 2, isps), some(0, 2 + outputs // isps, isps)
    return Slot(reach, outputs, rng.integers(sessions, size=channels).tolist(), isp, *terms)
