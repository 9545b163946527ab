"""Rare sampling draws just the slots that block, and its likelihoods undo that."""

import hashlib
import json
from fractions import Fraction
from math import comb
from pathlib import Path

import numpy as np
import pytest
from runs import own_classes
from scipy import stats

from lexbatch.backend import NUMPY
from lexbatch.checker.grading import judge
from lexbatch.draws.portable_math import binomial_mass
from lexbatch.draws.streams import Streams
from lexbatch.parts.traffic import rare
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS
from lexbatch.statistics.exact import exact_blocking
from lexbatch.sweep.config.sampling import rare_is_better, why_not_rare
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of

CONVERSIONS = "none", "full", "interval", "circular"


def switch(wavelengths, conversion, k, load, fibers=16, **settings):
    return model_of(
        wavelengths, conversion, "bernoulli", k=k, load=load, fibers=fibers, **{"sampling": "rare"} | settings
    )


def blocked(batch, solver="matching"):
    """Instances by sessions."""
    judged = judge(batch, SOLVERS[solver].run(Problem(batch))[None])
    return judged.requests.astype(int) - judged.allocations[0]


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) <= 4 * samples.std() / np.sqrt(len(samples)) + 1e-6 * expected


@pytest.mark.parametrize(
    "settings",
    [
        (64, "circular", 7, 0.5),
        (64, "circular", 11, 0.5),
        (64, "circular", 17, 0.3),
        (160, "circular", 20, 0.8),
        (64, "circular", 30, 0.1),
        (64, "circular", 60, 0.5),
        (64, "interval", 9, 0.5),
        (64, "interval", 18, 0.3),
        (64, "interval", 64, 0.3),
        (64, "full", 1, 0.5),
        (64, "full", 1, 0.15),
        (64, "none", 1, 2.0**-20),
        (64, "circular", 3, 1.0),
        (5, "interval", 2, 0.7, 2),
        (4, "circular", 4, 0.7, 3),
        (6, "circular", 2, 2.0, 2),
        (1, "interval", 1, 0.5, 3),
    ],
    ids=str,
)
def test_10000_instances_estimate_the_exact_blocking(settings):
    model = switch(*settings)
    batch = draw(model, 1, 0, 10_000)
    lost = blocked(batch)[:, 0]
    estimates = batch.likelihood * lost / (model.traffic.inputs * model.traffic.chance)
    assert lost.min() >= 1
    assert_mean(estimates, exact_blocking(*settings))
    assert 1.96 * estimates.std() / 100 < 0.05 * estimates.mean()


@pytest.mark.parametrize("conversion", CONVERSIONS)
def test_an_event_happens_in_just_the_plain_slots_that_block(conversion):
    """The mean number that happen is the sum of their probabilities."""
    for k in range(1, 8):
        traffic = switch(7, conversion, k, 0.75, 3).traffic
        batch = draw(switch(7, conversion, k, 0.75, 3, sampling="plain"), k, 0, 3000)
        streams = Streams(NUMPY, k, 0, 3000, compiled=k % 2 == 0)
        happening = rare._happening(traffic, streams, batch.offsets.astype(np.int64), batch.wavelength, block_weight=1)
        assert ((happening > 0) == (blocked(batch)[:, 0] > 0)).all()
        assert_mean(happening, traffic.expected_events)


def test_each_of_two_sessions_loses_what_the_closed_form_says():
    """With full conversion on W outputs, the first gets min(R1, max(W / 2, W - R2))."""
    model = switch(16, "full", 1, 0.25, sessions=2, classes=own_classes(0.15, 0.1))
    first, second = np.ogrid[:80, :80]
    chance = stats.binom.pmf(first + second, 256, 1 / 64) * stats.binom.pmf(first, first + second, 0.6)
    batch = draw(model, 2, 0, 10_000)
    for lost, (own, other) in zip(blocked(batch, "wlex").T, [(first, second), (second, first)], strict=True):
        assert_mean(batch.likelihood * lost, (chance * np.maximum(own - np.maximum(8, 16 - other), 0)).sum())


@pytest.mark.parametrize("conversion", ["interval", "circular"])
def test_weighted_slots_look_like_the_plain_ones_that_block(conversion):
    """The first channel's wavelength depends on where windows lie, and on which fibres their channels come."""
    model = switch(6, conversion, 2, 0.6, 3)
    plain, weighted = draw(switch(6, conversion, 2, 0.6, 3, sampling="plain"), 3, 0, 60_000), draw(model, 3, 0, 30_000)
    first = plain.wavelength[plain.offsets[:-1][blocked(plain)[:, 0] > 0]]
    for wavelength, expected in enumerate(np.bincount(first) / len(plain)):
        samples = weighted.likelihood * (weighted.wavelength[weighted.offsets[:-1]] == wavelength)
        assert abs(samples.mean() - expected) < 4 * np.sqrt(samples.var() / len(weighted) + expected / len(plain))


@pytest.mark.parametrize(("trials", "chance"), [(1, 0.5), (16, 2.0**-32), (1024, 1 / 32), (700, 0.75), (9, 1.0)])
def test_binomial_masses_equal_exact_fractions(trials, chance):
    counts, share = range(min(trials, 200) + 1), Fraction(chance)
    expected = [float(comb(trials, count) * share**count * (1 - share) ** (trials - count)) for count in counts]
    masses = binomial_mass(np.array(counts), np.full(len(counts), trials), chance)
    np.testing.assert_allclose(masses, expected, rtol=1e-11, atol=1e-290)


def instances(batch):
    return [
        [batch.wavelength[span].tolist(), batch.session[span].tolist(), likelihood.hex()]
        for span, likelihood in zip(batch.spans(), batch.likelihood.tolist(), strict=True)
    ]


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("conversion", CONVERSIONS)
def test_an_instance_is_the_same_in_any_batch(conversion):
    model = switch(20, conversion, 4, 0.9, 2, sessions=3)
    assert instances(draw(model, 9, 0, 9)) == [instances(draw(model, 9, one, one + 1))[0] for one in range(9)]


def digests():
    for conversion in CONVERSIONS:
        for load, classes in ((0.125, None), (0.75, own_classes(0.5, 0.2, 0.05))):
            batch = draw(switch(20, conversion, 6, load, 8, sessions=3, classes=classes), 2026, 10**12 - 40, 10**12)
            yield f"{conversion} {load}", hashlib.sha256(json.dumps(instances(batch)).encode()).hexdigest()[:16]


@pytest.mark.usefixtures("either_way")
def test_pinned_rare_instances():
    """Stored runs replay from their seeds. If this fails, mend the generator and leave the pins."""
    assert dict(digests()) == json.loads(Path(__file__).with_name("rare_pins.json").read_text())


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"traffic": "bursty"}, "bernoulli"),
        ({"traffic": "trace"}, "bernoulli"),
        ({"conversion": "fanout"}, "fanout"),
        ({"conversion": "table"}, "table"),
        ({"fibers": 1}, "no slot can block"),
        ({"conversion": "full", "wavelengths": 4096}, "too small"),
        ({"wavelengths": 10**7}, "at most"),
    ],
)
def test_models_that_it_would_get_wrong_have_a_reason(change, reason):
    keys = {"wavelengths": 64, "conversion": "circular", "traffic": "bernoulli", "k": 9, "load": 0.5, "fibers": 16}
    assert why_not_rare(model_of(**keys)) is None
    assert reason in why_not_rare(model_of(**keys | change))
    assert not rare_is_better(model_of(**keys | change))


@pytest.mark.parametrize(
    ("k", "load", "better"), [(3, 0.7, False), (3, 0.5, True), (9, 0.78, True), (64, 0.9, True), (64, 1.3, False)]
)
def test_rare_is_chosen_where_it_varies_much_less(k, load, better):
    model = switch(64, "circular", k, load)
    batch, plain = draw(model, 4, 0, 2000), draw(switch(64, "circular", k, load, sampling="plain"), 4, 0, 2000)
    gain = blocked(plain).var() / (batch.likelihood * blocked(batch)[:, 0]).var()
    assert rare_is_better(model) == (gain > 3) == better
