"""The routines for a budget of converters give the host's results on a device, and are checked there."""

import re
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from budgets import small_slot, switch

from lexbatch.backend import open_cupy
from lexbatch.graph import Rows
from lexbatch.launch import cuda
from lexbatch.solvers.contract import InvalidMatchingError
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.promises import check
from lexbatch.solvers.registry import SOLVERS

pytestmark = pytest.mark.gpu

ON_DEVICE = [solver for solver in SOLVERS.values() if solver.takes_budget and solver.on_device]


def batches():
    rng = np.random.default_rng(0)
    for k in (3, None):
        yield replace(
            switch(rng, 40, ports=3, width=8, k=k, load=1.1), budget=rng.integers(12, size=40, dtype=np.uint32)
        )
    for _ in range(4):
        yield small_slot(rng, weighted=True, head_starts=True).batch([0, 1, 2, 9])


def moved(batch, backend):
    arrays = {name: backend.xp.asarray(value) for name, value in vars(batch).items() if isinstance(value, np.ndarray)}
    return cuda.on_device(replace(batch, rows=Rows(*map(backend.xp.asarray, batch.rows)), **arrays), backend)


def test_a_device_gives_the_hosts_matchings_and_grades(gpu):
    backend = open_cupy()
    for batch in batches():
        expected = np.stack([solver.run(Problem(batch)) for solver in ON_DEVICE])
        problem = Problem(there := moved(batch, backend))
        matchings = backend.xp.stack([solver.run(problem) for solver in ON_DEVICE])
        assert backend.to_host(matchings).tolist() == expected.tolist()
        judged = check(there, ON_DEVICE, matchings, backend.to_host)
        for on_device, on_host in zip(judged, check(batch, ON_DEVICE, expected), strict=True):
            assert backend.to_host(on_device).tolist() == on_host.tolist()
            assert on_device.dtype == on_host.dtype


@pytest.mark.parametrize(
    ("name", "extra", "message"),
    [("matching", 0, "an exchange that makes it fairer fits"), ("wlex", 1, "over the budget")],
)
def test_a_device_catches_a_broken_promise(gpu, name, extra, message):
    backend = open_cupy()
    batch = moved(next(batches()), backend)
    match = SOLVERS[name].run(Problem(replace(batch, budget=batch.budget + extra)))
    with pytest.raises(InvalidMatchingError, match=message):
        check(batch, [SOLVERS["wlex"]], match[None], backend.to_host)


def test_each_routine_is_compiled_once_and_has_no_floating_point(gpu):
    backend, find, found = open_cupy(), cuda._kernel, {}

    def find_and_note(routine, value_types):
        found.setdefault(routine.function.__name__, set()).add(kernel := find(routine, value_types))
        return kernel

    with patch.object(cuda, "_kernel", find_and_note):
        for batch in (moved(each, backend) for each in batches()):
            check(batch, [SOLVERS["wlex"]], SOLVERS["wlex"].run(Problem(batch))[None], backend.to_host)
    for name in ("_serve_most", "_spend", "_grow", "_audit"):
        (kernel,) = found[name]
        (ptx,) = kernel.inspect_asm().values()
        assert re.findall(r"^.*\.f(?:16|32|64)\b.*", ptx, re.MULTILINE) == []
