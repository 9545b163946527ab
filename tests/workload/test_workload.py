"""Drawn instances have the distributions that the models state."""

import hashlib
import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from runs import own_classes
from scipy import stats

from lexbatch.checker.grading import judge
from lexbatch.errors import InputError
from lexbatch.parts.traffic.recording import Trace
from lexbatch.settings.keys import CONVERSIONS, TRAFFICS
from lexbatch.solvers.registry import SOLVERS, Problem
from lexbatch.sweep.gpu.samples import sample_models
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of

TRAFFIC = {"uniform": {}, "bernoulli": {"fibers": 8}, "bursty": {"fibers": 8, "duty": 0.3}, "waveband": {"band": 0.25}}
UNLIKELY = 1e-4


def model_with(traffic, conversion="none", wavelengths=16, **settings):
    return model_of(wavelengths, conversion, traffic, **{"sessions": 5} | TRAFFIC[traffic] | settings)


def judged(batch, solver):
    return judge(batch, SOLVERS[solver].run(Problem(batch))[None])


def assert_means(samples, expected):
    """Each column's mean is within four standard errors of what is expected."""
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4 * error + 1e-9).all()


def assert_uniform(values, count):
    assert stats.chisquare(np.bincount(values, minlength=count)).pvalue > UNLIKELY
    assert values.max() == count - 1


def content(batch, channels):
    graph, sessions = batch.instance(channels)
    return [graph.indptr.tolist(), graph.indices.tolist(), sessions.tolist()]


@pytest.mark.parametrize("skew", [0.0, 1.3])
@pytest.mark.parametrize("traffic", TRAFFIC)
def test_mean_load_and_shares(traffic, skew):
    requests = judged(draw(model_with(traffic, load=1.25, skew=skew), 1, 0, 20_000), "matching").requests
    shares = np.arange(1, 6) ** -skew
    assert_means(requests, 20 * shares / shares.sum())
    assert_means(requests.sum(axis=1), 20)


@pytest.mark.parametrize("traffic", TRAFFIC)
def test_under_classes_each_session_offers_its_own_load(traffic):
    shares = 0.75, 0.05, 0.05, 0.2, 0.2
    requests = judged(
        draw(model_with(traffic, load=1.25, classes=own_classes(*shares)), 1, 0, 10_000), "matching"
    ).requests
    assert_means(requests, 16 * np.array(shares))


@pytest.mark.parametrize(
    ("traffic", "shares"), [("bernoulli", (5.0, 4.0)), ("uniform", (0.01, 0.01)), ("uniform", (1.0, 1e-12))]
)
def test_impossible_classes_are_refused_by_their_own_key(traffic, shares):
    with pytest.raises(InputError, match=r"sweep\.classes"):
        model_with(traffic, sessions=2, load=sum(shares), classes=own_classes(*shares)).check()


def test_a_batch_says_where_it_came_from():
    weights = tuple(map(Fraction, range(1, 6)))
    batch = draw(model_with("bernoulli", weights=weights), 4, 7, 9)
    assert batch.seed == 4
    assert batch.first_instance == 7
    assert batch.weights == weights
    assert batch.wavelength.tolist() == batch.rows.reach[batch.rows.start].tolist()
    assert draw(model_with("bernoulli", "fanin"), 4, 7, 9).wavelength is None


@pytest.mark.parametrize("traffic", ["uniform", "bernoulli", "bursty"])
def test_wavelengths_are_uniform(traffic):
    rows = draw(model_with(traffic), 2, 0, 5000).rows
    assert_uniform(rows.reach[rows.start], 16)


def test_bernoulli_counts_are_binomial():
    batch = draw(model_with("bernoulli", fibers=2, load=1.5), 3, 0, 2000)
    wavelength = batch.rows.reach[batch.rows.start]
    counts = np.concatenate([np.bincount(wavelength[span], minlength=16) for span in batch.spans()])
    assert stats.chisquare(np.bincount(counts), stats.binom.pmf([0, 1, 2], 2, 0.75) * len(counts)).pvalue > UNLIKELY


def test_bursty_sessions_are_on_independently_at_their_duty():
    requests = judged(draw(model_with("bursty", wavelengths=64), 4, 0, 5000), "matching").requests
    on = (requests > 0).sum(axis=1)
    assert stats.chisquare(np.bincount(on), stats.binom.pmf(range(6), 5, 0.3) * len(on)).pvalue > UNLIKELY


def test_a_waveband_session_keeps_to_its_own_run():
    batch = draw(model_with("waveband", sessions=2, load=12.0), 5, 0, 1000)
    wavelength = batch.rows.reach[batch.rows.start]
    runs = [np.unique(wavelength[span][batch.session[span] == s]) for span in batch.spans() for s in (0, 1)]
    assert all(run.tolist() == list(range(run[0], run[0] + 4)) for run in runs)
    starts = np.array([run[0] for run in runs])
    assert_uniform(starts[::2] * 13 + starts[1::2], 13 * 13)


@pytest.mark.parametrize("conversion", ["fanout", "fanin"])
def test_degrees_are_uniform_and_neighbours_distinct_and_uniform(conversion):
    """With a million sessions to eight channels, the session stands for the channel, which fanin may drop."""
    model = model_with("uniform", conversion, 8, k=4, sessions=2**20)
    batch, offered = (
        draw(model, 6, 0, 4000),
        draw(replace(model, switch=model_with("uniform", wavelengths=model.switch.outputs).switch), 6, 0, 4000),
    )
    graphs = np.zeros((4000, 8, 8), int)
    for number, (span, offer) in enumerate(zip(batch.spans(), offered.spans(), strict=True)):
        graph, sessions = batch.instance(span)
        graphs[number, np.isin(offered.session[offer], sessions)] = graph.toarray()
        assert np.diff(graph.indptr).all()
    picks = (graphs if conversion == "fanout" else graphs.transpose(0, 2, 1)).reshape(-1, 8)
    assert picks.max() == 1
    assert_uniform(picks.sum(axis=1) - 1, 4)
    for degree, subsets in ((1, 8), (2, 28), (3, 56), (4, 70)):
        chosen = picks[picks.sum(axis=1) == degree]
        assert_uniform(np.unique(chosen, axis=0, return_inverse=True)[1].ravel(), subsets)


@pytest.mark.parametrize("traffic", TRAFFIC)
def test_on_the_same_traffic_more_conversion_never_matches_less(traffic):
    def sizes(conversion, k=1):
        return judged(draw(model_with(traffic, conversion, k=k), 7, 0, 300), "matching").allocations[0].sum(axis=1)

    circular, interval = (np.array([sizes(rule, k) for k in range(1, 17)], int) for rule in ("circular", "interval"))
    assert (np.diff(circular, axis=0) >= 0).all()
    assert (interval <= circular).all()
    assert (interval < circular).any()
    assert (circular[0] == sizes("none")).all()
    assert (circular[-1] == sizes("full")).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("traffic", [*TRAFFIC, "trace"])
def test_no_session_number_is_favoured(traffic, solver):
    """Three sessions compete for four outputs, so nearly every instance has a tie."""
    count = 150 if "flow" in solver else 20_000
    conversion = "full" if solver == "round_robin" else "circular"
    if traffic == "trace":  # Every slot is the same, and stored in the order of the labels.
        slots = np.arange(count)
        columns = np.zeros(6 * count, np.int32), np.tile([0, 0, 1, 1, 2, 2], count)
        trace = Trace(np.arange(count + 1) * 6, *columns, ("a", "b", "c"), slots, slots * 0, ())
        batch = draw(model_of(4, conversion, "trace", k=2, sessions=3), 8, 0, count, trace=trace)
    else:
        batch = draw(model_with(traffic, conversion, 4, k=2, sessions=3, load=2.0), 8, 0, count)
    allocations = judged(batch, solver).allocations[0].astype(int)
    assert_means(allocations - np.roll(allocations, 1, axis=1), 0)


def test_an_instance_is_the_same_in_any_batch():
    for model, trace in sample_models(20, 9):
        whole = draw(model, 9, 0, 9, trace=trace)
        for number, span in enumerate(whole.spans()):
            alone = draw(model, 9, number, number + 1, trace=trace and trace.window(number, number + 1))
            assert content(alone, slice(None)) == content(whole, span)


def digests():
    first = 10**12 - 4
    names = (f"{traffic} {conversion}" for traffic in TRAFFICS for conversion in CONVERSIONS)
    for name, (model, trace) in zip(names, sample_models(20, 4), strict=True):
        batch = draw(model, 2026, first, first + 4, trace=trace)
        text = json.dumps([content(batch, span) for span in batch.spans()])
        yield name, hashlib.sha256(text.encode()).hexdigest()[:16]


@pytest.mark.usefixtures("either_way")
def test_pinned_instances():
    """Stored runs replay from their seeds. If this fails, mend the generator and leave the pins."""
    assert dict(digests()) == json.loads((Path(__file__).parents[1] / "pinned_instances.json").read_text())


def test_full_conversion_holds_no_edge_per_channel_and_output():
    batch = draw(model_with("uniform", "full", 10**6, load=1.5), 0, 0, 1)
    assert len(batch.rows.reach) == 10**6
    for solver in ("matching", "lex", "wlex", "first_fit", "round_robin"):
        assert judged(batch, solver).allocations.sum() == 10**6
