"""A new built-in part is one file, and one line that names it."""

from pathlib import Path

import pytest
from runs import inline, rows_of

import lexbatch.parts.traffic
from lexbatch.settings.keys import TRAFFICS

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

CROWDED = """
from lexbatch.parts.traffic.interface import Channels
from lexbatch.parts.traffic.synthetic import Synthetic


class Crowded(Synthetic):
    busiest = 5

    def start(self, recording):
        def draw(streams):
            xp = streams.backend.xp
            offsets = xp.arange(len(streams) + 1, dtype=xp.int64) * 5
            return Channels(offsets, self.draw_sessions(streams, offsets), lambda: xp.zeros(offsets[-1], xp.uint32))

        return draw
"""


def test_a_new_traffic_model_goes_with_the_other_parts(monkeypatch):
    Path("crowded.py").write_text(CROWDED)
    monkeypatch.setattr(lexbatch.parts.traffic, "__path__", [*lexbatch.parts.traffic.__path__, str(Path.cwd())])
    monkeypatch.setitem(TRAFFICS, "crowded", "traffic.crowded:Crowded")
    cases = "sweep.cases=[{k:3},{k:3,budget:1},{k:1,delays:4}] sweep.slots=1 sweep.warmup=0"
    rows = rows_of(inline(f"sweep.traffic=crowded {cases} solvers=[wlex] instances=1"))
    assert rows["matched"].to_pylist() == [5, 3, 2]
