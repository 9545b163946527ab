"""`wlex_min_conversions` beside LEMON on the same problem, and what its check costs."""

import time
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pylmcf
from workloads import print_table, uniform, waveband

from lexbatch.checker.grading import WLEX, judge
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS
from lexbatch.weights import Weights
from lexbatch.workload.draw import draw

SOLVER = SOLVERS["wlex_min_conversions"]
CHANNELS = 20_000  # of each workload, in instances that all differ
PASSES = 3  # Every contender gets this many, and its fastest counts.
TIERS = Weights(Fraction(weight) for weight in (1, 2, 4) * 4)


def workloads(size):
    return {
        "`circular` K=3, load 0.8": uniform(size, "circular", 3, load=0.8),
        "`circular` K=3, load 1.2, skew 1": uniform(size, "circular", 3, load=1.2, skew=1.0),
        "`circular` K=3, load 1.2, weights": replace(uniform(size, "circular", 3, load=1.2), weights=TIERS),
        "`circular` K=3, a session to 4 channels": uniform(size, "circular", 3, size // 4),
        "`circular` K=3, `waveband`": waveband(size),
        "`circular` K=9": uniform(size, "circular", 9),
        "`interval` K=5, load 2": uniform(size, "interval", 5, load=2.0),
        "`full`, load 1.2": uniform(size, "full", None, load=1.2),
    }


def timed(function, *arguments):
    started = time.process_time()
    result = function(*arguments)
    return time.process_time() - started, result


def network(batch, span):
    """Tails, heads and costs of arcs of capacity 1. Node 0 is the source and node 1 the sink.

    A claim costs its rank times more than all conversions together, and claims that rank alike cost the same. Under
    full conversion, converted channels pass through one hub, so that LEMON need not walk all the edges either.
    """
    sessions, wavelengths = batch.session[span].astype(int), batch.wavelength[span].astype(int)
    count, weights = len(sessions), batch.weights or [1] * batch.sessions
    hub, channels, outputs = 2, 3 + np.arange(count), 3 + count + np.arange(batch.outputs)
    owners = 3 + count + batch.outputs + np.arange(batch.sessions)
    requests = np.bincount(sessions).tolist()
    claims = [(s, (j / weights[s], weights[s], -asked)) for s, asked in enumerate(requests) for j in range(asked)]
    rank = {key: place for place, key in enumerate(sorted({key for _, key in claims}))}
    arcs = [
        (0, owners[[s for s, _ in claims]], np.array([rank[key] for _, key in claims]) * (count + 1)),
        (owners[sessions], channels, 0),
        (outputs, 1, 0),
    ]
    if batch.complete:
        arcs += [(channels, outputs[wavelengths], 0), (channels, hub, 1), (hub, outputs, 0)]
    else:
        channel, output = batch.instance(span)[0].nonzero()
        arcs += [(channels[channel], outputs[output], output != wavelengths[channel])]
    tails, heads, costs = np.concatenate([np.broadcast_arrays(*arc) for arc in arcs], axis=1)
    order = np.lexsort((heads, tails))  # pylmcf wants its arcs sorted.
    return tails[order].astype(np.int32), heads[order].astype(np.int32), costs[order]


def lemon(tails, heads, costs, size):
    """Seconds and conversions by network simplex. The network and the matching's size are given to it for free."""
    nodes = int(max(tails.max(), heads.max())) + 1
    solver = pylmcf.Graph(nodes, tails, heads)
    solver.set_node_supply(np.r_[size, -size, np.zeros(nodes - 2, np.int64)])
    solver.set_edge_capacities(np.ones(len(tails), np.int64))
    solver.set_edge_costs(costs)
    seconds, _ = timed(solver.solve)
    return seconds, int((solver.result() * costs)[tails > 0].sum())


def compare(name, model):
    batch = draw(model, 0, 0, CHANNELS // model.switch.outputs)
    networks, passes = [network(batch, span) for span in batch.spans()], []
    for _ in range(PASSES):
        ours, match = timed(lambda: SOLVER.run(Problem(batch)))
        check, confirmed = timed(SOLVER.confirm, batch, match)
        if (judge(batch, match[None]).grade != WLEX).any() or not confirmed.all():
            raise SystemExit(f"wlex_min_conversions failed a check on {name}.")
        served = match.view(np.int32) >= 0
        converted = served & (match != batch.wavelength)
        peer = [lemon(*arcs, served[span].sum()) for arcs, span in zip(networks, batch.spans(), strict=True)]
        if [count for _, count in peer] != [converted[span].sum() for span in batch.spans()]:
            raise SystemExit(f"The solvers disagree on {name}.")
        passes.append([ours, check, sum(seconds for seconds, _ in peer)])
    ours, check, simplex = np.min(passes, axis=0) / len(batch)
    return f"{model.switch.outputs} {name}", f"{ours * 1e6:.0f} µs", f"{simplex / ours:.1f}x", f"{check * 1e6:.0f} µs"


def main():
    rows = (compare(*pair) for size in (96, 1024) for pair in workloads(size).items())
    header = ["workload", "`wlex_min_conversions`", "LEMON", "its check"]
    print_table("Time per instance; LEMON's is a multiple of it", header, rows)


if __name__ == "__main__":
    main()
