"""The second check finds what a wrong state would hide from the first."""

import numpy as np
import pytest
from runs import inline

import lexbatch
from lexbatch.checker.bookings import FAULTS, Bookings
from lexbatch.compiled import Index
from lexbatch.graph import Batch, Lifetimes, Rows
from lexbatch.parts.switch.occupancy import Occupancy

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


def enter(bookings, slot, cells, served=None, ends=None):
    """Channels 0 and 1 reach outputs 0 and 1, and channel 2 only output 0, of 3."""
    rows = Rows(*(np.array(part, Index) for part in ([0, 0, 0], [2, 2, 1], [0, 1])))
    arrivals = Batch(np.array([0, 3], Index), rows, np.zeros(3, Index), 3, 1, wavelength=np.zeros(3, Index))
    served = sum(cell >= 0 for cell in cells) if served is None else served
    ends = ends and np.array([ends], bool)
    booked = bookings.enter(
        slot, arrivals, Lifetimes(ends), None, np.array(cells).astype(Index), np.array([[served]], Index)
    )
    return FAULTS.get(booked.fault[0], (booked.waits[0, 0], booked.conversions[0], booked.occupied[0]))


@pytest.mark.parametrize(
    ("cells", "served", "fault"),
    [
        ([1, 4, 3], None, None),
        ([0, 4, 3], None, "already booked"),
        ([4, 4, 3], None, "already booked"),
        ([1, 2, 3], None, "cannot reach"),
        ([1, 7, 3], None, "cannot reach"),
        ([1, 4, 3], 4, "that arrived"),
        ([1, 3, -1], None, "there was room"),
    ],
)
def test_with_delay_lines(cells, served, fault):
    bookings = Bookings(np, 1, 3, 1, must_be_maximum=True)
    assert enter(bookings, -1, [0, 1, 3]) == (1, 1, 3)
    found = enter(bookings, 0, cells, served)
    assert fault in found if fault else found == (2, 2, 4)


def test_a_lightpath_keeps_its_output_until_it_ends():
    bookings = Bookings(np, 1, 3, 0, must_be_maximum=False)
    assert enter(bookings, 0, [0, 1, -1], ends=[0, 0, 0]) == (0, 1, 2)
    assert enter(bookings, 1, [1, -1, -1], ends=[0, 1, 0]) == (0, 1, 2)
    assert "already booked" in enter(bookings, 2, [-1, -1, 0], ends=[0, 1, 1])


@pytest.mark.parametrize(
    ("setting", "spoil", "fault"),
    [
        ("holding=4", lambda state: state.holder.fill(0xFFFFFFFF), "already booked"),
        ("holding=4 sweep.budget=9", lambda state: state._is_converted.fill(0), "the converters that it was offered"),
        ("delays=2", lambda state: state.backlog.fill(0), "already booked"),
        ("delays=2", lambda state: state.backlog.fill(2), "there was room"),
    ],
)
def test_a_wrong_state_stops_the_run(monkeypatch, setting, spoil, fault):
    inline(f"sweep.{setting} sweep.slots=2 instances=1", "sound")
    offer = Occupancy.offer
    monkeypatch.setattr(Occupancy, "offer", lambda state, *given: spoil(state) or offer(state, *given))
    with pytest.raises(
        lexbatch.RunError, match=rf"wlex on slot -\d+ of instance \d+ .*{fault}.*slot=-\d+, solver='wlex'"
    ):
        inline(f"sweep.{setting} instances=5")
