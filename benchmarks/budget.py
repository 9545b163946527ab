"""`wlex` under a budget of converters: its time on a whole switch, and how often its result is the best possible."""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pylmcf

from lexbatch.checker.grading import WLEX, judge
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.promises import check
from lexbatch.solvers.registry import SOLVERS

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from budgets import best_by_integer_program, random_slot, small_slot, switch

PASSES = 9  # Every contender gets this many, and its fastest counts.
KINDS = {"equal weights": {}, "head starts": {"head_starts": True}, "weights": {"weighted": True}}


def timed(function, *arguments):
    seconds = []
    for _ in range(PASSES):
        started = time.process_time()
        result = function(*arguments)
        seconds.append(time.process_time() - started)
    return min(seconds), result


def solve(name, batch):
    return SOLVERS[name].run(Problem(batch))


def lemon(batch, span, size):
    """Seconds and conversions of step 1 by network simplex, which is given the network and the size for free.

    Under full conversion, converted channels pass through a hub for each port, so that LEMON walks no rows either.
    """
    own, width = batch.wavelength[span].astype(int), batch.outputs // batch.ports
    channels, outputs = 2 + np.arange(len(own)), 2 + len(own) + np.arange(batch.outputs)
    hubs, arcs = outputs[-1] + 1 + np.arange(batch.outputs) // width, [(0, channels, 0), (outputs, 1, 0)]
    if batch.rows.stop[0] - batch.rows.start[0] == width:
        arcs += [(channels, outputs[own], 0), (channels, hubs[own], 1), (hubs, outputs, 0)]
    else:
        channel, output = batch.instance(span)[0].nonzero()
        arcs += [(channels[channel], outputs[output], output != own[channel])]
    tails, heads, costs = np.concatenate([np.broadcast_arrays(*arc) for arc in arcs], axis=1)
    order, seconds = np.lexsort((heads, tails)), []  # pylmcf wants its arcs sorted.
    for _ in range(PASSES):
        solver = pylmcf.Graph(hubs[-1] + 1, tails[order].astype(np.int32), heads[order].astype(np.int32))
        solver.set_node_supply(np.r_[size, -size, np.zeros(hubs[-1] - 1, np.int64)])
        solver.set_edge_capacities(np.ones(len(tails), np.int64))
        solver.set_edge_costs(costs[order])
        started = time.process_time()
        solver.solve()
        seconds.append(time.process_time() - started)
    return min(seconds), int(solver.result() @ costs[order])


def times(ports, k):
    """Rows for budgets that are a share of what W-LEX needs in each instance. The fibres grow with the ports."""
    free = switch(np.random.default_rng(0), 1600 // ports, ports, fibers=ports, k=k)
    unlimited, match = timed(solve, "wlex_min_conversions", free)
    needed = judge(free, match[None]).conversions[0]
    for name, budget in {"half": needed // 2, "90%": needed * 9 // 10, "one less": needed - 1}.items():
        batch = replace(free, budget=budget)
        ours, match = timed(solve, "wlex", batch)
        checking, _ = timed(check, batch, [SOLVERS["wlex"]], match[None])
        first, match = timed(solve, "matching", batch)
        judged = judge(batch, match[None])
        sizes = judged.allocations[0].sum(axis=1).tolist()
        peer = [lemon(batch, *each) for each in zip(list(batch.spans())[: 160 // ports], sizes, strict=False)]
        if [count for _, count in peer] != judged.conversions[0, : len(peer)].tolist():
            raise SystemExit("LEMON converts another number of channels.")
        seconds = np.array([ours, first, np.mean(peer, axis=0)[0] * len(batch), checking]) / len(batch)
        ours_each, *others = (f"{each * 1e6:,.0f} µs" for each in seconds)
        yield f"{ports} ports, {f'K = {k}' if k else '`full`'}", name, ours_each, f"{ours / unlimited:.1f}x", *others


def binding_cases(slot):
    """The budget and the allocations of `wlex`, at every budget from 1 up that is too small for W-LEX."""
    batch = slot.batch(range(1, len(slot.rows) + 1))
    judged = judge(batch, solve("wlex", batch)[None])
    for place in np.flatnonzero(judged.grade[0] < WLEX).tolist():
        yield place + 1, tuple(judged.allocations[0, place].tolist())


def by_enumeration(rng, kind):
    for _ in range(10_000):
        slot = small_slot(rng, **kind)
        costs = slot.costs() if (cases := list(binding_cases(slot))) else {}
        for budget, allocations in cases:
            fitting = [each for each in costs if costs[each] <= budget]
            yield (
                slot,
                allocations,
                min(fitting, key=lambda each: (slot.unfairness(each, False), slot.unfairness(each))),
            )


def by_integer_program(rng, kind):
    for number in range(100):
        slot = random_slot(rng, 3, 10, 34, 6, [3, 5, "full", "held"][number % 4], **kind)
        for budget, allocations in list(binding_cases(slot))[-3:]:
            yield slot, allocations, best_by_integer_program(slot, budget)


def how_often_best(method, name):
    ranks = np.array(
        [
            [slot.unfairness(ours, by_requests) == slot.unfairness(best, by_requests) for by_requests in (False, True)]
            for slot, ours, best in method(np.random.default_rng(0), KINDS[name])
        ]
    )
    return f"{method.__name__.replace('_', ' ')}, {name}", *(f"{count:,}" for count in (len(ranks), *ranks.sum(axis=0)))


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def main():
    if sys.argv[1:] == ["best"]:
        rows = (how_often_best(method, name) for method in (by_enumeration, by_integer_program) for name in KINDS)
        print_table(["slots", "cases", "best for LEX", "best for W-LEX"], rows)
        return
    header = ["switch", "budget", "`wlex`", "over `wlex_min_conversions`", "step 1", "step 1 by LEMON", "the checker"]
    print_table(header, (row for k in (5, None) for ports in (16, 160) for row in times(ports, k)))


if __name__ == "__main__":
    main()
