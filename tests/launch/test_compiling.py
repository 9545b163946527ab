"""When kernels are compiled, and what Numba's cache may serve."""

import errno
import importlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary

from lexbatch import compiled
from lexbatch.compiled import kernel, without_waiting

pytestmark = pytest.mark.usefixtures("in_tmp")


@pytest.fixture
def import_kernel(monkeypatch):
    """A kernel, imported afresh as in a new process, whose step and constant are in two other files."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(Path("cache").absolute()))

    def load(factor=2, offset=0):
        Path("a_constant.py").write_text(f"OFFSET = {offset}")
        Path("a_step.py").write_text(f"from lexbatch.compiled import step\n@step\ndef scale(x): return {factor} * x")
        if not Path("a_kernel.py").exists():
            Path("a_kernel.py").write_text(
                "from lexbatch.compiled import kernel\nfrom a_step import scale\nfrom a_constant import OFFSET\n"
                "@kernel\ndef apply(x): return scale(x) + OFFSET"
            )
        for name in ("a_constant", "a_step", "a_kernel"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("a_kernel").apply

    return load


def test_numba_still_leaves_optimising_steps_to_their_kernel(import_kernel, monkeypatch):
    """If this fails, a first run compiles for half as long again. See `_step_compiler`."""
    optimised, real = [], JITCodeLibrary._optimize_final_module
    monkeypatch.setattr(
        JITCodeLibrary, "_optimize_final_module", lambda self: optimised.append(self.name) or real(self)
    )
    assert import_kernel()(10) == 20
    assert [name[:5] for name in optimised if name.startswith(("apply", "scale"))] == ["apply"]


def test_numba_still_compiles_without_its_allocator():
    """If this fails, steps count references to arrays, and kernels run several times slower."""
    with pytest.raises(Exception, match="NRT required but not enabled"):
        numba.njit(lambda: len(np.empty(3)[1:]) + len([1]), **compiled.WITHOUT_ALLOCATOR)()


def test_the_cache_serves_nothing_stale(import_kernel):
    for settings, expected, hits in [((2, 0), 20, 0), ((2, 0), 20, 1), ((3, 0), 30, 0), ((3, 1), 31, 0)]:
        apply = import_kernel(*settings)
        assert apply(10) == expected
        assert apply.dispatcher.stats.cache_hits.total() == hits


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.99])
def test_a_cut_cache_file_is_compiled_again_once(import_kernel, ending, kept):
    import_kernel()(10)
    (file,) = Path("cache").rglob(f"*.{ending}")
    os.truncate(file, int(file.stat().st_size * kept))
    for hits in (0, 1):
        apply = import_kernel()
        assert apply(10) == 20
        assert apply.dispatcher.stats.cache_hits.total() == hits


@pytest.mark.parametrize("action", ["save", "load"])
def test_a_failing_cache_costs_only_a_note(import_kernel, monkeypatch, caplog, action):
    def fail(*arguments):
        raise OSError(errno.EDQUOT, f"no room to {action}")

    monkeypatch.setattr(IndexDataCacheFile, action, fail)
    assert import_kernel()(10) == 20
    assert f"cache cannot be used (no room to {action})" in caplog.text


def test_no_folder_for_the_cache(import_kernel, monkeypatch):
    """Numba is told to cache only inside zip files, which like a read-only install leaves it no place."""
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "ZipCacheLocator")
    apply = import_kernel()
    assert apply(10) == 20
    assert apply.dispatcher.stats.cache_path is None


def test_threads_compile_a_kernel_once(import_kernel):
    apply = import_kernel()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(apply, range(4))) == [0, 2, 4, 6]
    assert apply.dispatcher.stats.cache_misses.total() == 1


@pytest.mark.parametrize(("size", "calls", "is_compiled"), [(10, 3, False), (10, 101, True), (10**6, 1, True)])
def test_python_runs_only_a_few_small_calls(monkeypatch, size, calls, is_compiled):
    monkeypatch.setattr(compiled, "_interpreting_seconds_left", 1.0)

    @kernel
    def length(values):
        return len(values)

    assert [without_waiting(length)(np.empty(size)) for _ in range(calls)] == [size] * calls
    assert (length.dispatcher is not None) == is_compiled


def test_small_inputs_need_no_compiler_and_a_wait_is_explained_once():
    script = """
import sys, numpy as np, lexbatch
from scipy import sparse
graph, sessions = sparse.csr_array(np.ones((3, 2))), np.array([0, 0, 1])
result = lexbatch.solve(graph, sessions, weights={0: 1, 1: 2})
print(result.allocations, lexbatch.verify(graph, sessions, result.match).wlex, len(result.bottlenecks()))
print(lexbatch.solve_network([("a", "t")], ["a"], [0], ["t"]).paths, "numba" in sys.modules)
from lexbatch.solvers.validation.graphs import all_are_edges
print(all_are_edges(np.ones(10**6)), all_are_edges(np.zeros(10**6, int)))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": "empty"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    assert done.stdout.splitlines() == ["[1 1] True 1", "[['a', 't']] False", "True False"], done.stderr
    (note,) = done.stderr.splitlines()
    assert "Each is compiled once" in note
