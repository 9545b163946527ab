"""What the tests of GPUs share."""

import sys

import pyarrow.parquet as pq
import pytest
from runs import ROOT, manifest_of, rows_of, summary_of
from stand_in import cupy as stand_in

from lexbatch.backend import NoDeviceError, open_cupy
from lexbatch.settings.keys import CONVERSIONS, TRAFFICS

EXAMPLES = ROOT / "conf" / "examples"
SMALL = "sweep.wavelengths=6 sweep.sessions=3 sweep.fibers=3"
EVERY_MODEL = (
    f"sweep.wavelengths=16 sweep.conversion=[{','.join(CONVERSIONS)}] sweep.traffic=[{','.join(TRAFFICS)}] "
    f"sweep.table={EXAMPLES / 'converter.csv'} sweep.trace={EXAMPLES / 'trace.csv'}"
)


def use_stand_in(monkeypatch):
    """Returns its settings, which last for one test."""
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


def backends_of(run):
    return {name for row in summary_of(run) for name in row["backend"].split("+")}


def assert_same_results(run, other):
    """Rows are equal to the last bit, and summaries up to rounding."""
    if manifest_of(other)["config"]["rows"]:
        assert rows_of(run) == rows_of(other)
    for row, expected in zip(summary_of(run), summary_of(other), strict=True):
        names = [name for name in expected if name != "backend" and "seconds" not in name]
        assert [row[name] for name in names] == pytest.approx([expected[name] for name in names], abs=1e-7)
    if (other / "waits.parquet").exists():
        found, expected = (pq.read_table(each / "waits.parquet")["share"] for each in (run, other))
        assert found == expected
