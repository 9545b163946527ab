"""`make test-cuda` runs these tests with --mock-gpu. Without that option, those marked `gpu` use a real device."""

from importlib.util import find_spec

import mock_gpu
import pytest

# `make test-cuda` installs numba-cuda, and fails if nothing is collected.
collect_ignore_glob = [] if find_spec("numba_cuda") else ["test_*.py"]


def pytest_addoption(parser):
    parser.addoption("--mock-gpu", action="store_true", help="run the tests in tests/cuda on a mock device")


def pytest_configure(config):
    if config.getoption("--mock-gpu"):
        mock_gpu.install()


@pytest.fixture(scope="session")
def installed_mock(request):
    if not request.config.getoption("--mock-gpu"):
        pytest.skip("this needs the mock device")
    from mock_gpu.device import device

    return device


@pytest.fixture
def mock(installed_mock):
    """The mock device. What a test sets in it lasts for that test, as does a fault."""
    before = installed_mock.total_bytes
    yield installed_mock
    if installed_mock.fault:
        print("The mock device had a fault:", installed_mock.fault)
    installed_mock.total_bytes, installed_mock.backward, installed_mock.fault = before, False, ""


@pytest.fixture(params=["forward", "backward"])
def gpu(request, monkeypatch):
    """The mock with its threads in either order, or a real device. `backend=auto` uses it however slow it is."""
    from gpus import has_gpu

    from lexbatch.sweep.gpu import device

    if request.config.getoption("--mock-gpu") or request.param == "backward":
        request.getfixturevalue("mock").backward = request.param == "backward"
    elif not has_gpu():
        pytest.skip("there is no CUDA device")
    monkeypatch.setattr(device, "_WORTH_SECONDS", 0)
    monkeypatch.setattr(device.routes, "must_compile_kernels", lambda: False)
    monkeypatch.setattr(device.Gpu, "_keep_faster", lambda *arguments, **keywords: None)


@pytest.fixture(params=["inline", "auto"])
def sweep(request, gpu, in_tmp, no_report, monkeypatch):
    """A function that runs a sweep under either executor, in one worker, which therefore has the GPU."""
    import lexbatch

    monkeypatch.setattr("lexbatch.sweep.executors.auto.RayExecutor", None)  # Its processes would lack the mock.

    executor = "executor=auto executor.workers=1" if request.param == "auto" else "executor=inline"
    return lambda settings, output: lexbatch.run(f"{settings} {executor} output={output}".split())
