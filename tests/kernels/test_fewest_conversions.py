"""`wlex_min_conversions` and its check, against enumeration and against a flow."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from oracles import Optimum, all_matchings, allocations_of, graph_of, small_instance
from ortools.graph.python import min_cost_flow

import lexbatch
from lexbatch.checker.grading import WLEX, judge
from lexbatch.compiled import Kernel
from lexbatch.errors import InputError
from lexbatch.graph import Batch, Rows
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS
from lexbatch.weights import Weights
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of

SOLVER = SOLVERS["wlex_min_conversions"]
WEIGHTS = [Fraction(weight) for weight in (1, 1, 1, 2, 2, "1/3", "3/2", 10**30, 10**30 + 1)]


def solved(batch, solver="wlex_min_conversions"):
    return SOLVERS[solver].run(Problem(batch))


def conversions(match, wavelengths):
    return sum(output not in (-1, own) for output, own in zip(match, wavelengths, strict=True))


def copies(count, channels, outputs, sessions, wavelengths, weights=None):
    """A batch that holds one instance `count` times."""
    graph = graph_of(channels, outputs)
    start, stop, session, wavelength = (
        np.tile(values, count).astype(np.uint32)
        for values in (graph.indptr[:-1], graph.indptr[1:], sessions, wavelengths)
    )
    offsets = np.arange(count + 1, dtype=np.uint32) * np.uint32(len(channels))
    rows, complete = Rows(start, stop, graph.indices.astype(np.uint32)), graph.nnz == len(channels) * outputs
    return Batch(offsets, rows, session, outputs, max(sessions) + 1, complete, weights and Weights(weights), wavelength)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("full", [False, True])
def test_solver_and_check_against_enumeration(full, weighted):
    """Rows are arbitrary, so many channels do not reach their own wavelength."""
    rng, rejected, won_by_a_tie = np.random.default_rng(7), 0, 0
    for _ in range(150):
        channels, outputs, sessions = small_instance(rng, most_channels=6 if full else 8, most_outputs=3 if full else 5)
        channels = [list(range(outputs))] * len(channels) if full else channels
        wavelengths = rng.integers(0, outputs, len(channels)).tolist()
        weights = list(rng.choice(rng.choice(WEIGHTS, 2), max(sessions) + 1)) if weighted else None
        given = {match: allocations_of(match, sessions) for match in all_matchings(channels)}
        optimum = Optimum(given.values(), sessions, weights)
        best = {allocations for allocations in optimum.feasible if optimum.rank(allocations) == optimum.best}
        fair = {match: conversions(match, wavelengths) for match in given if given[match] in best}
        fewest = min(fair.values())
        instance = channels, outputs, sessions, wavelengths, weights
        assert fair[tuple(solved(copies(1, *instance)).view(np.int32).tolist())] == fewest
        confirmed = SOLVER.confirm(copies(len(fair), *instance), np.array(list(fair), np.int32).ravel().view(np.uint32))
        assert confirmed.tolist() == [count == fewest for count in fair.values()]
        rejected += (~confirmed).sum()
        won_by_a_tie += best != {given[match] for match in fair if fair[match] == fewest}
    assert rejected > 100
    assert won_by_a_tie > 0


def by_flow(graph, sessions, wavelengths, weights):
    """Allocations and conversions from OR-Tools. Claims that rank alike cost the same, so conversions break ties."""
    (channels, outputs), requests = graph.shape, np.bincount(sessions, minlength=len(weights))
    claims = [(s, (j / weights[s], weights[s], -int(count))) for s, count in enumerate(requests) for j in range(count)]
    rank = {key: place for place, key in enumerate(sorted({key for _, key in claims}))}
    claimant, (channel, output) = np.array([s for s, _ in claims], int), graph.nonzero()
    source, sink, first_session = channels + outputs + np.arange(3)
    arcs = [
        (channel, channels + output, output != wavelengths[channel]),
        (source, first_session + claimant, np.array([rank[key] for _, key in claims], int) * (channels + 1)),
        (first_session + sessions, np.arange(channels), 0),
        (channels + np.arange(outputs), sink, 0),
    ]
    tails, heads, costs = np.concatenate([np.broadcast_arrays(*arc) for arc in arcs], axis=1)
    flow = min_cost_flow.SimpleMinCostFlow()
    numbers = flow.add_arcs_with_capacity_and_unit_cost(tails, heads, np.ones_like(tails), costs)
    flow.set_nodes_supplies(np.array([source, sink]), np.array([channels, -channels]))
    assert flow.solve_max_flow_with_min_cost() == flow.OPTIMAL
    used = flow.flows(numbers[: graph.nnz]) > 0
    return np.bincount(sessions[channel[used]], minlength=len(weights)), costs[: graph.nnz][used].sum()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        model_of(96, "circular", "uniform", k=3, sessions=12, load=1.2, skew=1.0),
        model_of(64, "circular", "uniform", k=9, sessions=30),
        model_of(64, "interval", "waveband", k=4, sessions=24, band=0.2, load=1.3),
        model_of(24, "full", "bursty", sessions=12, fibers=8, duty=0.5, load=1.5),
        model_of(6, "none", "bursty", sessions=5, fibers=8, duty=0.3, load=1.0),
        model_of(1024, "circular", "uniform", k=3, sessions=256),
    ],
    ids=lambda model: f"{model.switch.outputs}-{model.switch.rule_name}-{type(model.traffic).__name__}",
)
def test_whole_batches_against_a_flow(model, weighted):
    weights = Weights(WEIGHTS[session % 6 * weighted] for session in range(model.sessions))
    batch = replace(draw(model, 5, 0, 2 if model.switch.outputs > 100 else 25), weights=weights if weighted else None)
    match, plain = solved(batch), solved(batch, "wlex")
    assert (judge(batch, match[None]).grade == WLEX).all()
    assert SOLVER.confirm(batch, match).all()
    for span, confirmed in zip(batch.spans(), SOLVER.confirm(batch, plain), strict=True):
        graph, sessions = batch.instance(span)
        allocations, fewest = by_flow(graph, sessions, batch.wavelength[span], weights)
        ours = match[span].view(np.int32)
        assert sorted(np.bincount(sessions[ours >= 0], minlength=model.sessions)) == sorted(allocations)
        assert conversions(ours, batch.wavelength[span]) == fewest
        assert confirmed == (conversions(plain[span].view(np.int32), batch.wavelength[span]) == fewest)


@pytest.mark.parametrize("conversion", ["circular", "full"])
def test_session_numbers_decide_no_tie(conversion):
    batch = draw(model_of(16, conversion, "uniform", k=3, sessions=10, load=1.5), 2, 0, 300)
    renumbered = np.random.default_rng(0).permutation(10).astype(np.uint32)[batch.session]
    assert solved(batch).tolist() == solved(replace(batch, session=renumbered)).tolist()


def test_full_conversion_walks_no_edges():
    """There are 10^10 here. Each wavelength that is asked for keeps one channel, since all can be served."""
    batch = draw(model_of(100_000, "full", "uniform", sessions=12), 0, 0, 1)
    match = solved(batch)
    assert (match == batch.wavelength).sum() == len(np.unique(batch.wavelength))
    assert SOLVER.confirm(batch, match).all()


def test_a_small_instance_is_solved_alike_as_plain_python(monkeypatch):
    """`solve` does not wait for the compiler, and NumPy's scalars wrap where Numba's widen."""
    batches = [
        replace(
            draw(model_of(8, conversion, "uniform", k=3, sessions=6, load=1.4), 1, 0, 30), weights=Weights(WEIGHTS[:6])
        )
        for conversion in ("circular", "full")
    ]

    def outcomes():
        return [(solved(batch).tolist(), SOLVER.confirm(batch, solved(batch, "wlex")).tolist()) for batch in batches]

    compiled = outcomes()
    monkeypatch.setattr(Kernel, "__call__", Kernel.interpret)
    monkeypatch.setattr("lexbatch.compiled._interpreting_seconds_left", 0)
    assert outcomes() == compiled


def test_solve_lets_a_tie_go_to_the_channel_that_needs_no_converter():
    for wavelengths, match in (([0, 1], [0, -1]), ([1, 0], [-1, 0])):
        result = lexbatch.solve(np.eye(2)[[0, 0]], ["a", "b"], "wlex_min_conversions", channel_wavelengths=wavelengths)
        assert result.match.tolist() == match
        assert result.conversions == 0


def test_flow_solvers_honour_the_weights_of_a_whole_batch():
    batch = replace(
        draw(model_of(12, "circular", "uniform", k=3, sessions=9, load=1.5), 1, 0, 40), weights=Weights(WEIGHTS)
    )
    for name in ("flow_lex", "flow_wlex"):
        assert judge(batch, solved(batch, name)[None]).grade.min() >= SOLVERS[name].promise
        assert judge(batch, solved(replace(batch, weights=None), name)[None]).grade.min() < SOLVERS[name].promise


def test_channels_without_wavelengths_are_refused():
    with pytest.raises(InputError, match="needs the wavelength of each channel"):
        solved(draw(model_of(8, "fanout", "uniform", k=2, sessions=2), 0, 0, 1))
