"""What `solve`, `verify` and `request_graph` take, and what they refuse."""

import copy
import pickle

import numpy as np
import pandas
import pytest
from scipy import sparse

import lexbatch
from lexbatch.compiled import Kernel

DENSE = np.array([[1, 0, 0, 0], [1, 0, 0, 0], [0, 2, 0, 0], [0, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]])
SESSIONS = [0, 1, 1, 2, 2, 3]
ALLOCATIONS = [1, 1, 1, 0]
FORMATS = ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]


@pytest.fixture(params=["compiled", "python"])
def both_ways(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(Kernel, "__call__", Kernel.interpret)
    else:
        monkeypatch.setattr("lexbatch.compiled._interpreting_seconds_left", 0)


pytestmark = [pytest.mark.usefixtures("both_ways"), pytest.mark.filterwarnings("error::RuntimeWarning")]


def allocations(graph, sessions=SESSIONS):
    return lexbatch.solve(graph, sessions).allocations.tolist()


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", FORMATS)
def test_every_sparse_format_is_read_and_left_unchanged(layout, kind):
    graph = getattr(sparse, f"{layout}_{kind}")(DENSE)
    before = pickle.dumps(copy.deepcopy(graph))
    assert allocations(graph) == ALLOCATIONS
    assert pickle.dumps(copy.deepcopy(graph)) == before


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float16, np.float32, complex, ">i4"])
def test_dense_arrays(dtype):
    assert allocations(np.asfortranarray(DENSE.astype(dtype))) == ALLOCATIONS


def test_blocks():
    assert allocations(sparse.bsr_array(DENSE, blocksize=(3, 2))) == ALLOCATIONS


@pytest.mark.parametrize("width", [np.int16, np.int32, np.int64, np.uint64, ">i4"])
def test_index_widths_and_read_only_arrays(width):
    graph, sessions = sparse.csr_array(DENSE), np.array(SESSIONS, width)
    graph.indices, graph.indptr = graph.indices.astype(width), graph.indptr.astype(width)
    for array in (graph.indices, graph.indptr, graph.data, sessions):
        array.flags.writeable = False
    assert allocations(graph, sessions) == ALLOCATIONS


def test_stored_zeros_repeats_and_disorder():
    data = np.array([0, 1, 1, -1, *[2] * 128, 1], np.int8)
    graph = sparse.csr_array((data, [0, 2, 1, 1, *[1] * 128, 0], [0, 1, 4, 133]), shape=(3, 3))
    assert lexbatch.solve(graph, [0, 1, 2], "first_fit").match.tolist() == [-1, 2, 0]
    assert lexbatch.verify(graph, [0, 1, 2], [-1, 2, 1]).valid
    assert not lexbatch.verify(graph, [0, 1, 2], [-1, 1, 0]).valid


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (3, 2)])
@pytest.mark.parametrize(
    "solver", ["matching", "wlex", "first_fit", "published_lex", "flow_wlex", "published_flow_lex"]
)
def test_empty_sides_and_no_edges(shape, solver):
    sessions = ["a"] * shape[0]
    for graph in (np.zeros(shape), sparse.csr_array(shape), sparse.lil_array(shape), sparse.dok_array(shape)):
        result = lexbatch.solve(graph, sessions, solver)
        assert result.match.tolist() == [-1] * shape[0]
        assert lexbatch.verify(graph, sessions, result.match.tolist()).wlex
    assert lexbatch.solve(np.zeros(shape), sessions, weights={"a": 2}).matched == 0


@pytest.mark.parametrize(
    "sessions",
    [
        ["b", "a", "b"],
        np.array(["b", "a", "b"]),
        pandas.Series(["b", "a", "b"], index=[7, 8, 9]),
        pandas.Categorical(["b", "a", "b"]),
        (9, -4, 9),
        [10**30, 5, 10**30],
        np.array([2**63 + 1, 5, 2**63 + 1], np.uint64),
        np.array([900, 5, 900]),
    ],
)
def test_labels_come_back_sorted(sessions):
    result = lexbatch.solve(np.eye(3), sessions)
    assert result.sessions.tolist() == sorted(set(sessions))
    assert result.requests.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("sessions", "error", "message"),
    [
        ([0, 1], ValueError, "each of the 3 channels"),
        (np.zeros((3, 1), int), ValueError, "shape"),
        ([0, None, 1], ValueError, r"sessions\[1\] is missing"),
        (np.array([0, 1, np.nan]), ValueError, r"sessions\[2\] is missing"),
        (pandas.Series(["a", None, "b"], dtype="string"), ValueError, "missing"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), ValueError, "missing"),
        ([1, "1", 2], TypeError, "all integers or all strings"),
        ([0.5, 1.5, 2.5], TypeError, "all integers or all strings"),
        ("abc", TypeError, "sequence"),
        (None, TypeError, "sequence"),
    ],
)
def test_bad_labels(sessions, error, message):
    with pytest.raises(error, match=message):
        lexbatch.solve(np.eye(3), sessions)


@pytest.mark.parametrize(
    ("graph", "error", "message"),
    [
        ([[1]], TypeError, "SciPy sparse matrix"),
        (np.ones(1), ValueError, "two axes"),
        (np.array([["x"]]), TypeError, "numbers"),
        (np.array([[np.nan]]), ValueError, "NaN"),
        (sparse.coo_array((10**12, 2)), ValueError, "over the limit"),
        (sparse.csr_array((1, 2**40)), ValueError, "over the limit"),
    ],
)
def test_bad_graphs(graph, error, message):
    with pytest.raises(error, match=message):
        lexbatch.solve(graph, [0])


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("indices", lambda array: array + 100),
        ("indices", lambda array: array - 100),
        ("indices", lambda array: array.astype(np.int64) + 2**32),
        ("indices", lambda array: array[:-1]),
        ("indices", lambda array: array.astype(float)),
        ("indptr", lambda array: array * 1000),
        ("indptr", lambda array: array[::-1]),
        ("indptr", lambda array: np.concatenate([[0, 10**6], array[2:]])),
        ("indptr", lambda array: array[:-1]),
        ("indptr", lambda array: None),
        ("data", lambda array: array[:-1]),
    ],
)
def test_corrupt_compressed_arrays(layout, name, spoil):
    graph = sparse.csr_array(DENSE).asformat(layout)
    setattr(graph, name, spoil(getattr(graph, name)))
    with pytest.raises(ValueError, match="corrupt"):
        lexbatch.solve(graph, SESSIONS)


def test_other_corrupt_formats():
    coo, lil, dia = sparse.coo_array(DENSE), sparse.lil_array(DENSE), sparse.dia_array(DENSE)
    coo.row[0], lil.rows[0][0], dia.offsets = 10**6, -5, dia.offsets[:1]
    for graph in (coo, lil, dia):
        with pytest.raises(ValueError, match="corrupt"):
            lexbatch.solve(graph, SESSIONS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "wlx"}, "Choose from matching"),
        ({"solver": "no_such_module:f"}, "cannot be loaded"),
        ({"solver": "matching", "weights": {0: 1}}, "takes no weights"),
        ({"weights": {1: 1}}, "no entry for session 0"),
        ({"weights": [1]}, "must map"),
        ({"weights": {0: "1"}}, "must be a number"),
        ({"weights": {0: [1]}}, "must be a number"),
        ({"solver": lambda graph, sessions: [0], "weights": {0: 1}}, "<lambda> takes no weights"),
        ({"channel_wavelengths": [0, 0]}, "each of the 1 channels"),
        ({"channel_wavelengths": [[0], [0, 0]]}, "each of the 1 channels"),
        ({"channel_wavelengths": [0.5]}, "an integer for every channel"),
        *(({"channel_wavelengths": [wavelength]}, "outside 0 to 0") for wavelength in (-1, 1, 2**32)),
        *(({"weights": {0: weight}}, "positive and finite") for weight in (0, -1, np.nan, np.inf)),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lexbatch.solve(np.eye(1), [0], **options)


def test_weights_that_are_equal_as_numbers_are_not_taken_for_each_other():
    graph, sessions = np.ones((12, 5)), [0] * 6 + [1] * 6
    # As typed, 0.3 is three times 0.1, and the tie goes to the smaller weight.
    assert lexbatch.solve(graph, sessions, weights={0: 0.1, 1: 0.3}).allocations.tolist() == [2, 3]
    assert lexbatch.solve(graph, sessions, weights={0: 1, 1: 3}).allocations.tolist() == [2, 3]
    with pytest.raises(TypeError, match="session 0 must be a number"):
        lexbatch.solve(graph, sessions, weights={0: True, 1: 3})


def test_conversions_are_counted_where_wavelengths_are_given():
    graph = np.array([[1, 1, 0], [1, 0, 0], [1, 0, 0], [0, 0, 1]])
    assert lexbatch.solve(graph, [0, 1, 1, 2], channel_wavelengths=[0, 0, 0, 2]).conversions == 1
    assert lexbatch.solve(graph, [0, 1, 1, 2]).conversions is None


def test_a_function_is_a_solver_and_its_answer_is_checked():
    assert lexbatch.solve(np.ones((2, 2)), [0, 1], lambda graph, sessions: [1, -1]).allocations.tolist() == [1, 0]
    with pytest.raises(lexbatch.RunError, match="<lambda> gave an invalid matching: channels 0 and 1 both"):
        lexbatch.solve(np.ones((2, 2)), [0, 1], lambda graph, sessions: [1, 1])


def test_results_print_briefly():
    graph, sessions = np.ones((3, 2)), ["a", "a", "b"]
    assert repr(lexbatch.solve(graph, sessions)) == "<Result: 2 of 3 requests granted ['a': 1 of 2, 'b': 1 of 1]>"
    assert repr(lexbatch.solve(np.eye(30), range(30))).endswith("7: 1 of 1, and 22 more]>")
    assert repr(lexbatch.verify(graph, sessions, [0, -1, 1])) == (
        "Verdict(valid=True, maximum=True, lex=True, wlex=True, maxmin_exists=True)"
    )
    assert repr(lexbatch.verify(graph, sessions, [0, 1, -1])).endswith("witness=[(2, 0), (0, -1)])")


@pytest.mark.parametrize(("match", "message"), [([0], "each of the 2 channels"), ([0.0, 1.0], "integers")])
def test_bad_match(match, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lexbatch.verify(np.eye(2), [0, 1], match)


@pytest.mark.parametrize("k", range(1, 8))
@pytest.mark.parametrize("conversion", ["none", "full", "interval", "circular"])
def test_request_graph_follows_each_rule(conversion, k):
    graph = lexbatch.request_graph([6, *range(7)], wavelengths=7, conversion=conversion, k=k)
    for row, wavelength in zip(graph.tolil().rows, [6, *range(7)], strict=True):
        run = range(wavelength - (k - 1) // 2, wavelength + k // 2 + 1)
        expected = {
            "none": [wavelength],
            "full": range(7),
            "interval": [output for output in run if 0 <= output < 7],
            "circular": [output % 7 for output in run],
        }
        assert row == sorted(expected[conversion])


def test_request_graph_from_a_table_or_at_random():
    table = np.array([[0, 1], [1, 1]])
    assert lexbatch.request_graph([1, 0], 2, "table", table=table).toarray().tolist() == [[1, 1], [0, 1]]
    fanout, fanin = (lexbatch.request_graph([0] * 200, 100, name, k=4).toarray() for name in ("fanout", "fanin"))
    assert fanout.shape == fanin.shape == (200, 100)
    assert set(fanout.sum(axis=1)) == set(fanin.sum(axis=0)) == {1, 2, 3, 4}
    for conversion in ("fanin", "fanout", "circular"):
        assert lexbatch.request_graph([], 4, conversion).shape == (0, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([4], 4), "outside 0 to 3"),
        (([0.5], 4), "integers"),
        (([0], 4, "circle"), "Choose from"),
        (([0], 4, "circular", 5), "more than the 4 wavelengths"),
        (([0], 4, "circular", 0), "at least 1"),
        (([0], 4, "table"), "go together"),
        (([0] * 10**5, 10**6, "full"), "over the limit"),
    ],
)
def test_bad_request_graphs(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lexbatch.request_graph(*arguments)
