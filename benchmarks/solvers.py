"""`wlex` beside its peers on the same instances, and its growth with size."""

import resource
import subprocess
import sys

import numpy as np
from peers import btf_matchings, lemon, or_tools, scipy_matching
from workloads import FAMILIES, WORKLOADS, print_table, timed, uniform

import lexbatch
from lexbatch.checker.grading import WLEX, judge
from lexbatch.solvers.registry import SOLVERS, Problem
from lexbatch.workload.draw import draw

INSTANCES = 100  # all different, so that the processor cannot learn their branches
PASSES = 5  # Every contender gets this many, and its fastest counts.
FLOW_INSTANCES = 15  # The flow solvers take milliseconds, so they get only the first few.


def time_wlex(batch):
    """Seconds per instance, the maximum matching included, and the matchings."""
    seconds, match = timed(lambda: SOLVERS["wlex"].run(Problem(batch)))
    if (judge(batch, match[None]).grade != WLEX).any():
        raise SystemExit("wlex failed the checker.")
    return seconds / len(batch), match.view(np.int32)


def time_scipy(batch, most_seconds=2):
    """Seconds per instance, over as many as it does in that time: on long rings it takes far longer than `wlex`."""
    times = []
    for channels in batch.spans():
        if sum(times) < most_seconds:
            times.append(scipy_matching(*batch.instance(channels))[0])
    return np.mean(times)


def ranked(allocations, sessions):
    """What all W-LEX matchings share."""
    return sorted(allocations), sorted(np.bincount(sessions) - allocations)


def compare(name, model):
    batch = draw(model, 0, 0, INSTANCES)
    instances = [batch.instance(channels) for channels in batch.spans()]
    labels = range(model.sessions)
    weightings = None, {label: 2 ** (label % 3) for label in labels}, {label: 1 + label for label in labels}
    passes = []
    for _ in range(PASSES):
        ours, match = time_wlex(batch)
        calls = [
            [timed(lexbatch.solve, *instance, "wlex", weights) for instance in instances] for weights in weightings
        ]
        blind = [scipy_matching(*instance) for instance in instances]
        sizes = [size for _, size in blind]
        in_c, btf_sizes = btf_matchings([graph for graph, _ in instances])
        exact = [
            [peer(*instances[number], sizes[number]) for number in range(FLOW_INSTANCES)] for peer in (lemon, or_tools)
        ]
        agree = btf_sizes == sizes and all([result.matched for _, result in results] == sizes for results in calls)
        for channels, (_, sessions), *answers in zip(batch.spans(), instances, calls[0], *exact, strict=False):
            allocations = np.bincount(sessions[match[channels] >= 0], minlength=sessions.max() + 1)
            agree &= np.array_equal(answers[0][1].match, match[channels])
            agree &= all(ranked(theirs, sessions) == ranked(allocations, sessions) for _, theirs in answers[1:])
        if not agree:
            raise SystemExit(f"The solvers disagree on {name}.")
        passes.append(
            [ours, in_c, *(np.mean([seconds for seconds, _ in results]) for results in (blind, *exact, *calls))]
        )
    ours, in_c, blind, simplex, cost_scaling, single, *weighted = np.min(passes, axis=0)
    ratios = f"{in_c / ours:.2f}x", f"{blind / ours:.1f}x", f"{simplex / ours:.0f}x", f"{cost_scaling / ours:.0f}x"
    one_call = f"{single * 1e6:.0f} µs", f"{blind / single:.1f}x", *(f"{seconds / single:.1f}x" for seconds in weighted)
    return name, f"{ours * 1e6:.1f} µs", *ratios, *one_call


def growth(name, family, many):
    batches = [draw(family(size, size // 4 if many else 12), 0, 0, 10**6 // size) for size in (10**4, 10**5)]
    small, large = np.min([[time_wlex(batch)[0] for batch in batches] for _ in range(PASSES)], axis=0)
    blind_small, blind_large = (time_scipy(batch) for batch in batches)
    sessions = "1 per 4 channels" if many else "12"
    return (
        name,
        sessions,
        f"{small * 1e3:.1f} ms",
        f"{large * 1e3:.0f} ms",
        f"{large / small:.0f}x",
        f"{blind_large / blind_small:.0f}x",
    )


def million():
    """Run in a process of its own, so that its peak memory is this alone."""
    batch = draw(uniform(10**6, "fanout", 6), 0, 0, 1)
    ours = min(time_wlex(batch)[0] for _ in range(PASSES))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    blind, _ = scipy_matching(*batch.instance(slice(None)))
    row = "`fanout` K=6", f"{ours:.2f} s", f"{blind / ours:.1f}x", f"{megabytes:.0f} MB"
    print_table("A million channels", ["workload", "`wlex`", "SciPy", "peak memory"], [row])


def main():
    header = ["workload", "`wlex`", "BTF", "SciPy", "LEMON", "OR-Tools", "one `solve` call", "SciPy over that"]
    header += ["with three weights, over that", "with all weights different"]
    print_table(
        "Time per instance; a peer's is a multiple of it", header, (compare(*pair) for pair in WORKLOADS.items())
    )
    rows = (growth(name, family, many) for many in (False, True) for name, family in FAMILIES.items())
    print_table(
        "Growth of `wlex`", ["workload", "sessions", "10^4 wavelengths", "10^5", "growth", "SciPy's growth"], rows
    )
    subprocess.run([sys.executable, __file__, "million"], check=True)


if __name__ == "__main__":
    million() if sys.argv[1:] == ["million"] else main()
