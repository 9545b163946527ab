"""The CuPy path: through a strict stand-in, through the real CuPy without a driver, and on a device if there is one."""

import inspect
import re
import sys
from collections import Counter

import numpy as np
import pytest
from runs import ROOT, inline, manifest_of, rows_of, summary_of
from stand_in import cupy as stand_in

from lexbatch.backend import NUMPY, NoDeviceError, open_cupy
from lexbatch.cli.main import main
from lexbatch.errors import InputError, RunError
from lexbatch.sweep.device import choose_backend, difference, draw_and_measure, sample_models
from lexbatch.workload.model import Model

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

EXAMPLES = ROOT / "conf" / "examples"
EVERY_MODEL = (
    "sweep.wavelengths=16 sweep.skew=[0,1.5] sweep.load=[0.2,1.3] instances=12 "
    "sweep.conversion=[none,full,interval,circular,fanout,fanin,table] "
    "sweep.traffic=[uniform,bernoulli,bursty,waveband,trace] "
    f"sweep.table={EXAMPLES / 'converter.csv'} sweep.trace={EXAMPLES / 'trace.csv'}"
)


@pytest.fixture
def fake_gpu(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", stand_in)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(stand_in, "device", type(stand_in.device)(**vars(stand_in.device)))
    return stand_in.device


def has_gpu():
    try:
        open_cupy()
    except NoDeviceError:
        return False
    return True


@pytest.fixture
def real_gpu():
    if not has_gpu():
        pytest.skip("there is no CUDA device")


@pytest.fixture
def real_cupy_without_device():
    pytest.importorskip("cupy")
    if has_gpu():
        pytest.skip("there is a CUDA device")


@pytest.fixture(params=["fake_gpu", pytest.param("real_gpu", marks=pytest.mark.gpu)])
def gpu(request):
    request.getfixturevalue(request.param)


def keywords_of(function):
    """Compiled functions state their signatures only in their docstrings."""
    if type(function).__name__ == "ufunc":
        return set(re.findall(r"^\s*(out) \(", type(function).__call__.__doc__, re.MULTILINE))
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:
        return set(re.findall(r"(\w+)=", function.__doc__.splitlines()[0]))


def test_the_stand_in_offers_nothing_that_cupy_lacks():
    real = pytest.importorskip("cupy")
    for owner, offered in ((real, stand_in.FUNCTIONS), (real.ndarray, stand_in.METHODS)):
        for name, keywords in offered.items():
            function = getattr(owner, name)
            assert not keywords or keywords <= keywords_of(function), name
    for name in ("asarray", "asnumpy", "int64", "uint32", "uint64", "float64", "get_default_memory_pool"):
        assert hasattr(real, name)
    assert all(hasattr(real.ndarray, name) for name in vars(stand_in.ndarray) if not name.startswith("_"))
    assert all(hasattr(real.cuda.runtime, name) for name in vars(stand_in.cuda.runtime))
    assert all(hasattr(real.cuda.MemoryPool, name) for name in vars(stand_in.get_default_memory_pool()))
    assert "fraction" in keywords_of(real.cuda.MemoryPool.set_limit)
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)


@pytest.mark.parametrize(
    "misuse",
    [
        "a + np.arange(4)",
        "np.arange(4) + a",
        "a[np.arange(2)]",
        "a[[0, 1]]",
        "xp.where(np.ones(4, bool), a, a)",
        "np.asarray(a)",
        "np.maximum(a, a)",
        "np.arange(4)[a]",
        "bool(a.max())",
        "range(a.max())",
        "a[a + 1]",
        "a.take(a - 1)",
        "a.__setitem__(a // 2, a)",
        "a + a.astype(xp.uint64)",
        "a >> 64",
        "(a / 2).sum()",
        "xp.argsort(a)",
        "xp.sort(a, stable=True)",
        "xp.maximum.accumulate(a)",
        "xp.add.at(a, a, 1)",
        "xp.lexsort((a, a))",
        "xp.bincount(a)",
    ],
)
def test_the_stand_in_refuses(misuse):
    names = {"np": np, "xp": stand_in, "a": stand_in.arange(4)}
    with pytest.raises((TypeError, IndexError, ValueError, AttributeError)):
        eval(misuse, names)


@pytest.mark.usefixtures("gpu")
def test_every_model_gives_numpys_rows():
    on_device = inline(f"{EVERY_MODEL} backend=cupy", "device")
    assert rows_of(on_device) == rows_of(inline(f"{EVERY_MODEL} backend=numpy", "host"))
    assert {row["backend"] for row in summary_of(on_device)} == {"cupy"}


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(
    ("model", "instances"),
    [
        (Model(4, "fanin", "bernoulli", k=3, sessions=2, load=1e-9), 3),  # no channels at all
        (Model(4, "fanout", "bursty", k=3, sessions=2, load=1e-9, skew=1.0, duty=0.5), 3),
        (Model(1, "fanin", "uniform"), 1),
        (Model(70_000, "fanin", "uniform", k=2), 2),  # keys of 64 bits
    ],
)
def test_extreme_batches_equal_numpys(model, instances):
    assert difference(open_cupy(), model, None, instances) is None


@pytest.mark.usefixtures("gpu")
def test_doctor_compares_every_model(capsys):
    assert main(["doctor"]) == 0
    assert capsys.readouterr().out.count(" equal\n") == 35


@pytest.mark.usefixtures("fake_gpu")
def test_a_batch_crosses_a_fixed_number_of_times():
    def crossings(instances):
        for model, trace in sample_models(32, instances):
            stand_in.crossings.clear()
            draw_and_measure(open_cupy(), model, trace, instances)
            yield Counter(stand_in.crossings)

    small, large = list(crossings(20)), list(crossings(500))
    assert small == large
    assert max(count["to host"] + count["to device"] for count in large) <= 12


def test_a_batch_is_halved_until_it_fits(fake_gpu):
    settings = "sweep.conversion=fanout instances=400"
    fake_gpu.largest_array = 20_000  # A whole batch needs twenty times that.
    assert rows_of(inline(f"{settings} backend=cupy")) == rows_of(inline(f"{settings} backend=numpy", "host"))


def test_an_instance_that_never_fits_is_named(fake_gpu):
    fake_gpu.largest_array = 20_000
    with pytest.raises(RunError, match=r"w4096_.*instances 0 to 3: OutOfMemoryError"):
        inline("sweep.wavelengths=4096 instances=4 backend=cupy")


def test_a_gpu_that_differs_is_refused(fake_gpu, capsys):
    fake_gpu.faulty = True
    with pytest.raises(RunError, match="CuPy and NumPy differ"):
        inline("instances=5")
    assert rows_of("run").num_rows == 0
    assert main(["doctor"]) == 1
    assert capsys.readouterr().out.count("DIFFER") == 35


def test_workers_keep_to_their_share_of_the_memory(fake_gpu):
    assert choose_backend("auto", 0.25)[0].name == "cupy"
    assert 0 < fake_gpu.pool_limit < 0.25
    assert choose_backend("auto", 0) == (NUMPY, "numpy, because the worker has no GPU")


@pytest.mark.usefixtures("real_cupy_without_device")
def test_without_a_driver_auto_falls_back_and_cupy_is_an_error(capsys):
    assert manifest_of(inline("instances=5"))["backends"][0].startswith("numpy, because CuPy found no working CUDA GPU")
    with pytest.raises(InputError, match="backend=cupy cannot be used: CuPy found no working"):
        inline("instances=5 backend=cupy", "other")
    assert main(["doctor"]) == 0
    assert re.search(r"numba \d.*\nCores: \d+\nGPUs: none usable", capsys.readouterr().out)


def test_without_cupy_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "cuda12" in choose_backend("auto", None)[1]
