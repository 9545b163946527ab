"""The mock device on questions whose answers are known: CuPy against NumPy, and kernels that are wrong on purpose."""

import cupy
import numpy as np
import pytest
from mock_gpu.ptx import to_c
from numba import cuda

pytestmark = pytest.mark.usefixtures("mock")

RANDOM = np.random.default_rng(0)
INTEGERS, FLOATS = RANDOM.integers(-(2**62), 2**62, (37, 131)), RANDOM.normal(size=(37, 131))
DIGITS = RANDOM.integers(0, 9, 5000).astype(np.uint32)
CASES = {
    "arange": lambda xp, i, f, d: xp.arange(5, 3000, 7) * 2,
    "integers": lambda xp, i, f, d: (i * i // 7 % 1000 ^ i >> 13) - i.astype(xp.int16),
    "unsigned": lambda xp, i, f, d: i.view(xp.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(31),
    "floats": lambda xp, i, f, d: xp.where(f > 0, f / (f + 3), np.nan) * i,
    "casts": lambda xp, i, f, d: (f * 1000).astype(xp.int32),
    "cumsum": lambda xp, i, f, d: xp.cumsum(d, dtype=xp.int64),
    "cumsum by rows": lambda xp, i, f, d: xp.cumsum(i, axis=1),
    "sum": lambda xp, i, f, d: d.sum(),
    "sum by columns": lambda xp, i, f, d: i.sum(axis=0),
    "sum by rows": lambda xp, i, f, d: (i > 0).sum(axis=1),
    "min": lambda xp, i, f, d: f.min(axis=0),
    "searchsorted": lambda xp, i, f, d: xp.searchsorted(xp.sort(i[0]), i[1:], side="right"),
    "flatnonzero": lambda xp, i, f, d: xp.flatnonzero(d > 6),
    "mask": lambda xp, i, f, d: i[f > 0],
    "take": lambda xp, i, f, d: i.T.take(d, axis=0),
    "repeat": lambda xp, i, f, d: xp.repeat(xp.arange(len(d)), d),
}


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_cupy_gives_numpys_answer(mock, name, backward):
    mock.backward = backward
    found = CASES[name](cupy, *map(cupy.asarray, (INTEGERS, FLOATS, DIGITS))).get()
    np.testing.assert_array_equal(found, CASES[name](np, INTEGERS, FLOATS, DIGITS), strict=True)


@cuda.jit
def _squares(out, threads, wrong, reader, writer):
    place = cuda.grid(1)
    if place < threads:
        out[place] = place * place + (place == wrong)
    if place == reader:
        out[place] += out[50] - 2500
    if place == writer:
        out[50] = 2500


def mistakes(threads=100, wrong=-1, reader=-1, writer=-1):
    out = cupy.empty(100, np.int64)
    _squares[4, 32](cuda.as_cuda_array(out, sync=False), threads, wrong, reader, writer)
    return np.flatnonzero(out.get() != np.arange(100) ** 2).tolist()


def test_a_wrong_value_and_one_that_was_never_written_show():
    assert mistakes() == []
    assert mistakes(wrong=41) == [41]
    assert mistakes(threads=99) == [99]


@pytest.mark.parametrize(
    ("mistake", "backward", "fault"),
    [
        ({"threads": 101}, False, "illegal address"),
        ({"writer": 3}, False, "race"),
        ({"writer": 3}, True, "race"),
        ({"reader": 51}, False, "race"),
        ({"reader": 49}, True, "race"),  # In the other order it reads first, and gets rubbish.
        ({"reader": 3}, True, "race"),
    ],
)
def test_a_write_past_the_end_or_a_race_is_a_lasting_fault(mock, mistake, backward, fault):
    mock.backward = backward
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError):
        mistakes(**mistake)
    assert mock.fault.startswith(fault)
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError):
        cupy.cuda.runtime.deviceSynchronize()


def test_memory_runs_out(mock):
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.empty(mock.total_bytes + 1, np.uint8)


def test_waits_launches_and_memory_are_counted(mock):
    values = cupy.asarray(DIGITS)
    mock.counts.clear()
    mock.peak_bytes, before = 0, cupy.get_default_memory_pool().used_bytes()
    assert int((values + 1)[7]) == DIGITS[7] + 1
    assert mock.counts["waits"] == 1
    assert mock.counts["launches"] == 1
    assert 0 <= mock.peak_bytes - before - DIGITS.nbytes < 1024


def test_an_unknown_instruction_is_an_error():
    with pytest.raises(NotImplementedError, match=r"brev\.b32"):
        to_c(".entry reverse() { .reg .b32 %r<2>; brev.b32 %r0, %r1; }")
