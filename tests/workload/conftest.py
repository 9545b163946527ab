import pytest


@pytest.fixture
def use_loops(monkeypatch):
    """Choose the compiled loops or the array code, whatever the size of a batch."""
    return lambda used: monkeypatch.setattr("lexbatch.workload.draw._COMPILED_FROM_ELEMENTS", 0 if used else 10**18)


@pytest.fixture(params=["arrays", "loops"])
def either_way(request, use_loops):
    use_loops(request.param == "loops")
