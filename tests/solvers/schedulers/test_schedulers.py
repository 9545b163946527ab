"""Users' functions as solvers, in both forms. Compiling takes a second each time, so few are compiled."""

import re
from dataclasses import replace
from fractions import Fraction
from functools import partial, wraps
from itertools import pairwise
from pathlib import Path

import numba
import numpy as np
import pytest
from runs import ROOT, inline, summary_of
from scipy import sparse

from lexbatch.errors import InputError
from lexbatch.solvers import per_instance
from lexbatch.solvers.contract import InvalidMatchingError, SchedulerError
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import find_solver
from lexbatch.solvers.schedulers.generators import instance_generator
from lexbatch.solvers.schedulers.parameters import solver_name
from lexbatch.workload.draw import draw
from lexbatch.workload.model import model_of

MODEL = model_of(6, "circular", "bursty", k=3, sessions=3, fibers=8, duty=0.4, load=1.0)  # Some instances are empty.
BATCH = draw(MODEL, 4, 10, 60)
BUSY = draw(model_of(6, "circular", "uniform", k=3, sessions=3), 4, 10, 60)
FANOUT = draw(model_of(6, "fanout", "uniform", k=3, sessions=3), 0, 0, 20)
BLOCKED = -1


def run(function, batch=BATCH):
    return find_solver(function).run(Problem(batch)).view(np.int32)


def blocked(sessions):
    return np.full(len(sessions), -1)


def line_of(text):
    lines = Path(__file__).read_text().splitlines()
    return f"{__file__}, line {next(number for number, line in enumerate(lines, 1) if line.strip() == text)})"


@pytest.mark.usefixtures("in_tmp", "no_report")
def test_first_available_of_the_manual_serves_as_many_as_matching_under_interval():
    page = (ROOT / "docs/schedulers.md").read_text(encoding="utf-8")
    Path("first_available.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    names = ["matching", "first_available:first_available", "first_available:first_available_fast", "first_fit"]
    summary = summary_of(
        inline(
            f"solvers=[{','.join(names)}] instances=100 sweep.conversion=interval sweep.k=[2,5] sweep.traffic=uniform"
        )
    )
    for k in (2, 5):
        blocking = {row["solver"]: row["blocking"] for row in summary if row["k"] == k}
        assert 0 < blocking[names[0]] == blocking[names[1]] == blocking[names[2]] < blocking["first_fit"]
    assert run(names[1]).tolist() == run(names[2]).tolist()


@pytest.mark.parametrize("batch", [BATCH, FANOUT])
def test_graphs_are_what_scipy_would_build_and_share_nothing(batch, monkeypatch):
    monkeypatch.setattr(per_instance, "_EDGES_AT_ONCE", 50)
    for span, (graph, sessions) in zip(batch.spans(), per_instance.instances(batch), strict=True):
        built, expected = batch.instance(span)
        assert type(graph) is sparse.csr_array
        assert repr(sorted(vars(graph).items())) == repr(sorted(vars(built).items()))
        assert repr(sessions) == repr(expected)
        assert (graph.T @ graph != built.T @ built).nnz == 0
        graph.data[:] = graph.indices[:] = graph.indptr[:] = sessions[:] = 0


def test_a_python_scheduler_is_given_what_it_names():
    seen = []

    def curious(graph, sessions, rng, weights, *, channel_wavelengths, wavelengths):
        seen.append((wavelengths.tolist(), channel_wavelengths.tolist(), weights.tolist(), rng.random()))
        wavelengths[:] = channel_wavelengths[:] = sessions[:] = 0
        return blocked(sessions)

    solver = find_solver(curious)
    assert solver.weighted
    assert solver.needs_wavelengths
    assert solver.needs_processes
    run(curious, replace(BATCH, weights=[Fraction(1, 2), Fraction(3), Fraction(1)]))
    fresh = draw(MODEL, 4, 10, 60)
    own = [fresh.wavelength[span].tolist() for span in fresh.spans()]
    assert seen == [(w, w, [0.5, 3, 1], instance_generator(4, 10 + place).random()) for place, w in enumerate(own)]
    assert BATCH.wavelength.tolist() == fresh.wavelength.tolist()
    assert BATCH.session.tolist() == fresh.session.tolist()
    run(curious)
    assert seen[-1][2] == [1, 1, 1]
    with pytest.raises(InputError, match="curious asks for the channels' wavelengths, and these channels have none"):
        run(curious, FANOUT)


def test_generators_of_neighbouring_instances_and_seeds_are_independent():
    first = np.array([[instance_generator(seed, number).random() for number in range(4000)] for seed in (0, 1)])
    assert len(np.unique(first)) == first.size
    assert np.abs(np.sort(first[0]) - np.linspace(0, 1, 4000)).max() < 0.03
    assert np.abs(np.corrcoef([first[0, 1:], first[0, :-1], first[1, 1:]]) - np.eye(3)).max() < 0.06


def supplies_rng(function):
    @wraps(function)
    def wrapper(graph, sessions):
        return function(graph, sessions, "its own")

    return wrapper


def passes_on(function):
    return wraps(function)(lambda *arguments, **named: function(*arguments, **named))


class Callable:
    __hash__ = None

    def __call__(self, graph, sessions, rng):
        return blocked(sessions) if rng.random() < 1 else None


@pytest.mark.parametrize(
    "function",
    [
        lambda rng, wavelengths: blocked(wavelengths) if sparse.issparse(rng) else None,
        lambda start, stop: blocked(stop),
        lambda g, s, wavelengths=64, weights=(), rng=5: blocked(s) if (wavelengths, weights, rng) == (64, (), 5) else 0,
        lambda *arguments, **named: blocked(arguments[1]) if not named else None,
        partial(lambda fill, graph, sessions, rng: np.full(len(sessions), fill * rng), -1, rng=1),
        supplies_rng(lambda graph, sessions, rng: blocked(sessions) if rng == "its own" else None),
        passes_on(lambda graph, sessions, weights: blocked(weights[sessions])),
        Callable(),
        lambda graph, sessions: [-1] * len(sessions),
    ],
)
def test_any_callable_of_a_graph_and_its_sessions_runs(function):
    assert run(function, FANOUT).tolist() == [-1] * len(FANOUT.session)


def test_a_name_in_the_place_of_the_sessions_gets_a_note(caplog):
    def hasty(graph, wavelengths):
        return blocked(wavelengths)

    run(hasty)
    assert "hasty is not given wavelengths, because its first two parameters get" in caplog.text


def test_a_parameter_that_defaults_to_none_keeps_that_and_gets_one_note(caplog):
    def modest(graph, sessions, rng=None):
        return blocked(sessions) if rng is None else None

    assert run(modest).max() == run(modest).max() == -1
    assert ["modest is not given rng" in message for message in caplog.messages] == [True]


def test_names():
    assert solver_name(blocked) == solver_name(partial(partial(blocked))) == f"{__name__}:blocked"
    assert solver_name(Callable()) == f"{__name__}:Callable"
    assert solver_name(wayward) == f"{__name__}:wayward"


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda graph: None, "first two parameters"),
        (lambda graph, sessions, wavelength: None, "cannot be given wavelength. After the graph"),
        (numba.njit(lambda graph, sessions: None), r"cannot be given graph\. Name its parameters \(start, stop, reach"),
    ],
)
def test_a_function_that_cannot_be_called_is_told_what_to_change(function, advice):
    with pytest.raises(InputError, match=advice):
        find_solver(function)


@numba.njit
def wayward(rng, outputs, reach, stop, start, sessions, wavelengths, weights):
    """Gives each channel a number that depends on all that it is given. Its weights tell it when to go wrong."""
    fault = weights[0] if rng.random() < 0.1 else 0
    match = np.empty(len(sessions) - (fault == 2), np.int64)
    for channel in range(len(match)):
        edge = start[channel] + int(rng.random() * (stop[channel] - start[channel]))
        match[channel] = (reach[edge] + wavelengths[channel] + int(weights[sessions[channel]])) % outputs
        start[channel] = stop[channel] = sessions[channel] = wavelengths[channel] = 0
    if fault == 3:
        match[0] = 2**32 - 1
    if fault == 4:
        match[len(match)] = 0
    if fault == 5:
        raise KeyError("five")
    return match


@pytest.mark.parametrize("function", [wayward, wayward.py_func], ids=["compiled", "plain"])
class TestBareArrays:
    def test_rows_repeat_in_any_batch_and_the_batch_is_unharmed(self, function):
        whole = replace(draw(MODEL, 4, 10, 60), weights=[1, 2, 4])
        parts = [replace(draw(MODEL, 4, *ends), weights=[1, 2, 4]) for ends in pairwise([10, 11, 37, 60])]
        expected = []
        for number, span in enumerate(BATCH.spans(), 10):
            graph, sessions = BATCH.instance(span)
            arrays = graph.indices, graph.indptr[1:].copy(), graph.indptr[:-1].copy(), sessions
            own = BATCH.wavelength[span].astype(int)
            expected += wayward.py_func(instance_generator(4, number), 6, *arrays, own, [1, 2, 4]).tolist()
        assert run(function, whole).tolist() == np.concatenate([run(function, part) for part in parts]).tolist()
        assert run(function, whole).tolist() == expected != run(function, replace(whole, seed=5)).tolist()

    @pytest.mark.parametrize(
        ("fault", "kind", "message"),
        [
            (2, InvalidMatchingError, "it returned int64 of shape (5,), not an integer for each of 6 channels"),
            (3, InvalidMatchingError, "it returned an output outside -1 to 5"),
            (4, SchedulerError, f"for axis 0 with size 6 ({line_of('match[len(match)] = 0')}"),
            (5, SchedulerError, "raised KeyError: 'five' (" + line_of('raise KeyError("five")')),
        ],
    )
    def test_a_failure_names_its_instance(self, function, fault, kind, message):
        first = next(place for place in range(50) if instance_generator(4, 10 + place).random() < 0.1)
        with pytest.raises(kind, match=re.escape(message)) as raised:
            run(function, replace(BUSY, weights=[fault, 1, 1]))
        assert raised.value.position == first > 0


def test_the_largest_unsigned_number_is_not_taken_for_blocked():
    with pytest.raises(InvalidMatchingError, match="outside -1 to 5"):
        run(lambda graph, sessions: np.full(len(sessions), 2**64 - 1, np.uint64))


def test_prepare_compiles_all_and_a_changed_variable_is_noticed(monkeypatch):
    @numba.njit
    def constant(step, sessions, times=0):
        return [BLOCKED + step * times for _ in sessions]

    function = partial(constant, 2, times=1)
    solver = find_solver(function)
    assert solver.weighted is False
    assert solver.needs_wavelengths is False
    assert solver.needs_processes is False
    solver.prepare()
    with numba.core.event.install_recorder("numba:compile") as compilations:
        assert set(run(function)) == set(run(function, FANOUT)) == {1}
    assert compilations.buffer == []
    monkeypatch.setitem(globals(), "BLOCKED", 0)
    assert set(run(function)) == {2}


def ill_typed(sessions):
    return sessions.sorted()


def ill_added(sessions):
    return sessions + "one"


def misspelt(sessions):
    return sesions  # noqa: F821


def writes_to_reach(reach, sessions):
    reach[0] = 0
    return sessions


@pytest.mark.parametrize(
    ("function", "parts"),
    [
        (
            ill_typed,
            [line_of("return sessions.sorted()"), "Unknown attribute 'sorted'", "    return sessions.sorted()"],
        ),
        (ill_added, [line_of('return sessions + "one"'), "add(array(int64, 1d, C), "]),
        (misspelt, [line_of("return sesions  # noqa: F821"), "'sesions' is not defined"]),
        (writes_to_reach, [line_of("reach[0] = 0"), "all instances share"]),
        (lambda outputs: outputs, ["returns int64. Always return an array of integers"]),
    ],
)
def test_a_typing_error_is_brief_and_has_the_users_line(function, parts):
    with pytest.raises(InputError) as raised:
        find_solver(numba.njit(function)).prepare()
    assert [part for part in parts if part not in str(raised.value)] == []
    assert len(str(raised.value).splitlines()) <= 2
