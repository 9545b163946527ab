"""Small points that follow each other are measured together, which must not show."""

from dataclasses import replace

import numpy as np
import pytest

from lexbatch.parts.traffic.bernoulli import Bernoulli
from lexbatch.sweep.gpu.samples import sample_segment
from lexbatch.sweep.shard import Job
from lexbatch.sweep.worker import Worker
from lexbatch.workload.model import model_of

JOB = Job(0, ("lex", "matching", "wlex"), "numpy", frozenset(), rows=False)


def segment(load, conversion="circular", **keys):
    model = model_of(8, conversion, "bernoulli", **{"k": 3, "sessions": 3, "fibers": 4, "load": load} | keys)
    return sample_segment(f"{load} {conversion} {keys}", model, 30)


def sums(span):
    return span.point_sums.sums | span.point_sums.histograms


def test_each_has_the_sums_that_it_has_alone():
    # At the lowest load many instances are empty, so their metrics are null.
    shard = [segment(load) for load in (0.05, 0.8, 2.0)] + [segment(load, sessions=5) for load in (0.5, 1.0)]
    shard += [segment(1.0, "fanout"), segment(1.5, "fanout"), segment(0.9), replace(segment(1.1), stop=7)]
    worker = Worker(JOB)
    for together, each in zip(worker.run(tuple(shard)).spans, shard, strict=True):
        np.testing.assert_equal(sums(together), sums(worker.run((each,)).spans[0]))


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_one_that_fails_does_not_take_the_others_with_it(monkeypatch, failing):
    shard, draw = tuple(map(segment, (0.5, 1.0, 1.5))), Bernoulli.draw

    def fail(traffic, streams):
        if traffic is shard[failing].model.traffic:
            raise ValueError("no channels")
        return draw(traffic, streams)

    monkeypatch.setattr(Bernoulli, "draw", fail)
    outcome = Worker(JOB).run(shard)
    assert outcome.errors == {failing: "ValueError: no channels"}
    assert len(outcome.spans) == 2
