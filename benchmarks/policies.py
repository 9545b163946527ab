"""What contracts add to the CPU time of a slot under `wlex`: in the solver, and through all the stages of a sweep."""

import json
import time

import numpy as np
from workloads import print_table

from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.sweep.worker import Worker
from lexbatch.workload.model import model_of

PASSES, CHANNELS = 7, 1 << 20
# For each class: its sessions, its load, and its ISPs in the case that has them.
TRAFFIC = {
    "48 equal sessions": {"a": (24, 0.5, 6), "b": (24, 0.5, 6)},
    "a hog in 40 sessions": {"a": (40, 2.0, 1), "b": (11, 0.6, 11)},
}
SWITCHES = [(64, "circular"), (64, "full"), (1024, "circular"), (1024, "full")]


def models(traffic, wavelengths, conversion):
    """Without contracts, with a priority and a guarantee, and with ISPs. All three have the same channels."""
    plain = {name: {"sessions": sessions, "load": load, "weight": 1} for name, (sessions, load, _) in traffic.items()}
    ranked = {"a": plain["a"] | {"priority": 1}, "b": plain["b"] | {"guarantee": wavelengths // 64}}
    owned = {name: plain[name] | {"isps": traffic[name][2]} for name in plain}
    sessions, load, _ = map(sum, zip(*traffic.values(), strict=True))
    keys = {"k": 3, "fibers": 16, "sessions": sessions, "load": load}
    return [
        model_of(wavelengths, conversion, "bernoulli", classes=json.dumps(each), **keys)
        for each in (plain, ranked, owned)
    ]


def seconds(worker, model):
    """For each slot: the solver's part of the CPU time, and all of it."""
    instances, started = CHANNELS // model.switch.outputs, time.process_time()
    (span,) = worker.run((sample_segment("point", model, instances),)).spans
    whole, stages = (time.process_time() - started) / instances, span.point_sums.stage_seconds
    return whole * stages["solve"] / stages.total(), whole


def main():
    worker, rows = Worker(Job(0, ("wlex",), "numpy", frozenset([False, True]), rows=False)), []
    for name, traffic in TRAFFIC.items():
        for switch in SWITCHES:
            cases = models(traffic, *switch)
            plain, *others = np.min([[seconds(worker, model) for model in cases] for _ in range(PASSES)], axis=0)
            ratios = (f"{whole:.2f}x ({solver:.1f}x)" for solver, whole in others / plain)
            rows.append((name, "{}, `{}`".format(*switch), f"{plain[1] * 1e6:.1f} µs", *ratios))
    titles = ["traffic", "wavelengths", "a plain slot", "priorities and guarantees", "`isps`"]
    print_table("All stages, and in brackets the solver alone", titles, rows)


if __name__ == "__main__":
    main()
