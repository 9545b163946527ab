"""The compiled loops, the array code and the device all draw the same bits."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from stand_in import cupy as stand_in

from lexbatch.backend import NUMPY, Backend
from lexbatch.compiled import Kernel
from lexbatch.draws import loops, streams
from lexbatch.draws.streams import Stream, Streams, chance
from lexbatch.sweep.gpu.samples import sample_models
from lexbatch.workload import draw as drawing
from lexbatch.workload.draw import draw, draw_on, load_loops
from lexbatch.workload.model import model_of
from lexbatch.workload.request_graph import request_graph

DEVICE = Backend("cupy", stand_in, 1 << 18)


@pytest.fixture(autouse=True)
def _visible_device(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)


def arrays_of(batch):
    arrays = [batch.offsets, batch.session, *batch.rows, batch.wavelength, batch.likelihood]
    return [array for array in arrays if array is not None]


def content(batch):
    return [(array.dtype, array.flags.c_contiguous, array.tobytes()) for array in arrays_of(batch)]


def random_model(rng, traffic, conversion, sampling="plain"):
    wavelengths, fibers = int(rng.choice([1, 2, 3, 7, 32, 65, 1100])), int(rng.choice([2, 3, 17]))
    duty = 0.5 if traffic == "bursty" else 1.0
    load = float(rng.choice([0.1 if sampling == "rare" else 1e-9, 0.3, 1.0, fibers * duty]))
    k, sessions = int(rng.integers(min(wavelengths, 9))) + 1, int(rng.integers(1, 10))
    keys = {"k": k, "sessions": sessions, "load": load, "skew": rng.integers(2), "fibers": fibers, "duty": duty}
    return model_of(wavelengths, conversion, traffic, **keys, sampling=sampling)


@pytest.mark.parametrize(
    "kind",
    [
        (traffic, rule)
        for traffic in ("uniform", "bernoulli", "bursty", "waveband")
        for rule in ("fanin", "fanout", "none")
    ]
    + [("bernoulli", rule, "rare") for rule in ("none", "full", "interval", "circular")],
    ids=" ".join,
)
def test_loops_arrays_and_device_agree(kind, use_loops):
    rng = np.random.default_rng(list(" ".join(kind).encode()))
    for _ in range(16):
        model, seed, start = random_model(rng, *kind), int(rng.integers(2**63)), int(rng.integers(10**12))
        arguments = model, seed, start, start + int(rng.integers(1, 4))
        use_loops(False)
        expected = content(draw(*arguments))
        assert content(draw(*arguments, DEVICE)) == expected, model
        use_loops(True)
        assert content(draw(*arguments)) == expected, model


@pytest.mark.parametrize(("backend", "compiled"), [(NUMPY, False), (NUMPY, True), (DEVICE, False)])
def test_successes_found_piece_by_piece_are_those_of_all_the_draws(backend, compiled, monkeypatch):
    monkeypatch.setattr(streams, "isqrt", lambda mean: -mean // 5)  # The loop's first guess of the room is too small.
    whole = chance(Streams(NUMPY, 5, 3, 8).draws(Stream.ARRIVAL, 5001), 0.02)
    found = Streams(replace(backend, batch_size=1), 5, 3, 8, compiled).successes(Stream.ARRIVAL, 5001, 0.02)
    offsets, positions = map(backend.to_host, found)
    assert np.diff(offsets).tolist() == whole.sum(axis=1).tolist()
    assert positions.tolist() == np.nonzero(whole)[1].tolist()


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(("traffic", "sampling"), [("bernoulli", "plain"), ("bursty", "plain"), ("bernoulli", "rare")])
def test_memory_follows_the_channels_and_not_the_fibres(traffic, sampling):
    small, model = (model_of(64, "circular", traffic, k=3, sampling=sampling, fibers=each) for each in (2, 200_000))
    draw(small, 0, 0, 1)  # Compiling takes memory of its own.
    backend = replace(NUMPY, batch_size=1 << 14)
    tracemalloc.start()
    channels = len(draw(model, 0, 0, 1, backend).session)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 30 < channels < 110
    assert peak < model.traffic.inputs / 4


def test_a_batch_can_stay_on_the_device():
    for conversion, sampling in (("circular", "rare"), ("fanin", "plain"), ("fanout", "plain")):
        stand_in.crossings.clear()
        batch = draw_on(DEVICE, model_of(16, conversion, "bernoulli", k=3, fibers=4, sampling=sampling), 0, 0, 5)
        assert all(isinstance(array, stand_in.ndarray) for array in arrays_of(batch))
        assert stand_in.crossings["numbers to host"] <= 4  # the sizes of its arrays


def test_only_a_large_batch_waits_for_the_compiler(monkeypatch):
    monkeypatch.delattr(loops, "fill_draws")  # Every compiled draw needs it.
    assert request_graph([0, 1, 5], conversion="fanin").shape == (3, 96)
    assert len(draw(model_of(2048, "fanout", "uniform", k=6), 0, 0, 1)) == 1
    with pytest.raises(AttributeError, match="fill_draws"):
        draw(model_of(2048, "fanout", "uniform", k=6), 0, 0, 10)


def test_loading_a_models_loops_calls_all_that_it_needs(monkeypatch):
    called = set()
    for name, loop in vars(loops).items():
        if isinstance(loop, Kernel):
            monkeypatch.setattr(loops, name, lambda *given, loop=loop: called.add(loop) or loop(*given))
    rare = model_of(32, "circular", "bernoulli", k=5, sessions=2, fibers=4, skew=2, sampling="rare")
    for model, trace in [*sample_models(128, 300), (rare, None)]:
        instances = 300 if trace else 2**15 // model.size + 1
        draw(model, 0, 0, instances, trace=trace)
        needed = called.copy()
        called.clear()
        monkeypatch.setattr(drawing, "_loaded_kinds", set())
        load_loops(model, instances, trace)
        assert needed
        assert needed <= called, model
        called.clear()
