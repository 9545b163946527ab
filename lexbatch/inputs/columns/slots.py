"""The slot of each row of a trace and the slots that it lasts, with notes on how its times were taken."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pyarrow as pa

from lexbatch.errors import InputError
from lexbatch.inputs.columns.numeric import read_integers
from lexbatch.inputs.columns.times import Times, holds_times, read_times
from lexbatch.inputs.formats.table import Table
from lexbatch.inputs.notes import note
from lexbatch.limits import LIMITS
from lexbatch.settings.traces import SECONDS_IN, seconds_of

_FIX = (
    "Number the slots, as in 0, 1, 2, or give all as times, as in 2004-03-01 00:05. "
    "Numbers with fractions need a slot_length."
)
_DURATION_FIX = "Give every duration as a number, or every one as in 0:01:30."
_DAY = 86400
# Clocks go back on the first Sunday from these days: in Australia, in Europe, and in North America.
_CLOCK_CHANGES = "04-01", "10-25", "11-01"


class Timing:
    """Reads a trace's `slot` column, and its `duration` or `end` if it has one."""

    def __init__(self, table: Table, slot_length: str | float | None) -> None:
        self._table, self._given = table, slot_length
        self._length = Fraction(1)  # of a slot, in the unit of the times
        self._is_dated = holds_times(table, "slot")
        self._unit = Fraction(1) if self._is_dated else _unit_in_title(table, "slot")  # in seconds, if it is known

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """For each row, its slot and its duration in slots."""
        table, lasting = self._table, None
        if "end" in table.columns:
            times, lasting = self._read_with_ends()
        elif self._is_dated or self._given:
            needs_length = self._given or "duration" in table.columns
            times = read_times(table, "slot", _FIX, np.diff if needs_length else lambda ticks: _in_steps(ticks)[0])
        if self._given:
            slots = self._cut(self._past_midnight(times))
        elif self._is_dated:
            slots = self._in_smallest_gaps(self._past_midnight(times))
        else:
            slots = read_integers(table, "slot", lambda _: _FIX)
        if self._is_dated and times.form == "local":
            self._note_clock_change(times)
        if "duration" in table.columns:
            lasting = self._read_durations()
        return slots, lasting and self._in_slots(lasting)

    def describe(self, used: np.ndarray) -> None:
        """Say what the slots are, unless they are numbered and mostly used. `used` has those with rows, ascending."""
        count, gaps = int(used[-1]) - int(used[0]) + 1, np.diff(used).view(np.uint64)
        usual = int(np.sort(gaps)[len(gaps) // 2]) if len(gaps) else 1
        is_regular = usual > 1 and 2 * (gaps == usual).sum() >= len(gaps)
        is_sparse = count > 2 * len(used) or (len(gaps) > 1 and gaps.min() > 1)
        longer = f"slot_length={self._shown(self._length * usual)}" if is_regular else "slot_length"
        if self._given:
            length, fix = f"a slot lasts {self._shown(self._length)}", ""
        elif self._is_dated:
            length = f"a slot lasts {self._shown(self._length)}, the smallest gap between two times"
            fix = f" If slots should be longer, set {longer}." if is_sparse else ""
        elif is_sparse:
            length, fix = "a slot lasts from one whole number to the next", f" If these are times, set {longer}."
        else:
            return
        empty = 100 * (1 - len(used) / count)
        share = f"{empty:.0f}%" if empty < 99 else f"{min(empty, 99.99):.2f}%"
        size = f"There are {count:,} slots, of which {share} are empty." if count > 1 else "All rows are in one slot."
        note(self._table.name, f"{length}. {size}{fix}")

    def _shown(self, length: Fraction) -> str:
        """As a value of slot_length."""
        if self._unit is None:
            return f"{float(length):.12g}"
        seconds = length * self._unit
        units = (unit for unit in ("d", "h", "min", "s", "ms", "us") if seconds % SECONDS_IN[unit] == 0)
        return f"{float(seconds / SECONDS_IN[unit := next(units, 'ns')]):.12g}{unit}"

    def _cut(self, times: Times) -> np.ndarray:
        given, name = self._given, self._table.name
        if not isinstance(given, str):
            if self._is_dated:
                raise InputError(f"{name} has times, so slot_length needs a unit, as in slot_length={given:g}s.")
            self._length = Fraction(str(given))
        else:
            if self._unit is None:
                fix = "give slot_length as a plain number in their unit"
                if int(times.ticks.max()) * times.tick > 10**11:
                    raise InputError(f"{name}: the times are too large to be seconds, so {fix}.")
                note(name, f"the times are taken for seconds. If they are not, {fix}.")
                self._unit = Fraction(1)
            self._length = (seconds_of(given) or 0) / self._unit
        since_first = times.ticks - times.ticks.min()
        if (count := int(since_first.max()) * times.tick // self._length + 1) > LIMITS["slots"]:
            raise InputError(
                f"{name}: slot_length={given} would make {float(min(count, 10**300)):.3g} slots, over the limit of "
                f"{LIMITS['slots']:,}. Make it longer, or look for a stray time."
            )
        return _divided(since_first, self._length / times.tick).astype(np.int64, copy=False)

    def _in_smallest_gaps(self, times: Times) -> np.ndarray:
        slots, step, is_even = _in_steps(times.ticks)
        if slots.max() >= 2**63:
            problem = "this time is too many steps of the smallest gap from the first. Set slot_length."
            raise self._table.error(int(slots.argmax()), problem)
        if not is_even:
            uneven = "the times are not whole steps of their smallest gap apart. Each is still a slot of its own"
            note(self._table.name, f"{uneven}, unless you set slot_length.")
        if not slots.any() and self._table.columns.keys() & {"duration", "end"}:
            raise InputError(f"{self._table.name}: one time does not show how long a slot is. Set slot_length.")
        self._length = step * times.tick
        return slots.astype(np.int64, copy=False)

    def _past_midnight(self, times: Times) -> Times:
        """Times of day do not say which day. Without a slot_length they are of one, as in stored runs."""
        day = int(_DAY / times.tick)
        if times.form != "clock" or times.ticks.max() >= day or not (back := np.diff(times.ticks) < -day // 2).any():
            return times
        where, ordered = self._table.where(int(back.argmax()) + 1), np.sort(times.ticks)
        pause = int(np.diff(ordered).argmax())
        is_shorter_overnight = ordered[pause + 1] - ordered[pause] > ordered[0] + day - ordered[-1]
        if self._given and is_shorter_overnight:
            note(where, "the time goes back, so the trace is taken to pass midnight. If it does not, add dates.")
            return times._replace(ticks=np.where(times.ticks <= ordered[pause], times.ticks + day, times.ticks))
        fix = "add dates, or set slot_length" if is_shorter_overnight else "add dates"
        note(where, f"the time goes back, but all rows are taken for one day. If the trace passes midnight, {fix}.")
        return times

    def _note_clock_change(self, times: Times) -> None:
        ends = (np.datetime64(int(int(end) * times.tick), "s") for end in (times.ticks.min(), times.ticks.max()))
        first, last = (end.astype("M8[Y]") for end in ends)
        for start in (f"{year}-{day}" for year in np.arange(first, last + 1) for day in _CLOCK_CHANGES):
            sunday = np.busday_offset(start, 0, "forward", "Sun")
            early, late = (int((int(sunday.astype(int)) * _DAY + hour * 3600) / times.tick) for hour in (1, 4))
            if ((early <= times.ticks) & (times.ticks < late)).any():
                merged = f"in some countries the clocks go back on {sunday}, and the hour that comes twice is merged"
                note(self._table.name, f"{merged}. If these are such times, add their time zone, as in 02:30+01:00.")
                return

    def _read_with_ends(self) -> tuple[Times, Times]:
        """As one column, so that both have one tick and one order of day and month."""
        table, columns = self._table, [self._table.columns[name] for name in ("slot", "end")]
        if columns[0].type != columns[1].type:
            columns = [_as_strings(cells) for cells in columns]
        both = {"slot or end": pa.chunked_array(columns[0].chunks + columns[1].chunks)}
        times = read_times(replace(table, columns=both, row_numbers=2 * table.row_numbers), "slot or end", _FIX)
        starts, ends = np.split(times.ticks, 2)
        return times._replace(ticks=starts), times._replace(ticks=ends - starts)

    def _read_durations(self) -> Times:
        table = self._table
        lasting = read_times(table, "duration", _DURATION_FIX)
        if lasting.form in ("local", "zoned"):
            raise table.error(0, "the duration is a date. If the channel ends then, name the column with columns.end.")
        unit = _unit_in_title(table, "duration") if lasting.form == "number" else Fraction(1)
        if unit and self._unit is None:
            raise InputError(f"{table.name}: the durations have a unit, so slot_length needs one, as in 1s or 5min.")
        if not unit and self._unit:
            taken = "seconds" if self._unit == 1 else "the unit of the times"
            fix = "If they are not, end the column's title with their unit, as in 'duration_ms'"
            note(table.name, f"the durations are taken to be in {taken}. {fix}.")
        return lasting._replace(tick=lasting.tick * unit / self._unit) if unit and self._unit else lasting

    def _in_slots(self, lasting: Times) -> np.ndarray:
        if lasting.ticks.min() < 0:
            problem = "this channel ends before it begins. Mend the row, or delete it."
            raise self._table.error(int(np.argmax(lasting.ticks < 0)), problem)
        if int(lasting.ticks.max()) * lasting.tick / self._length > LIMITS["slots"]:
            problem = f"this channel lasts over {LIMITS['slots']:,} slots. Mend the row, or set a longer slot_length."
            raise self._table.error(int(lasting.ticks.argmax()), problem)
        return np.maximum(-_divided(-lasting.ticks, self._length / lasting.tick).astype(np.int32), 1)


def _as_strings(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_duration(cells.type):  # Its text would have no unit.
        raise InputError("The slot and the end have different types. Store both alike.")
    return cells.cast(pa.string())


def _unit_in_title(table: Table, column: str) -> Fraction | None:
    """The seconds in the unit that ends a title such as time_ms, Duration (min) or RunTimeSec."""
    words = re.findall(r"[A-Z]?[a-z\N{GREEK SMALL LETTER MU}\N{MICRO SIGN}]+|[A-Z]+", table.spec.titles.get(column, ""))
    return SECONDS_IN.get(words[-1].lower()) if words else None


def _divided(ticks: np.ndarray, divisor: Fraction) -> np.ndarray:
    """Rounded down, exactly. It may overwrite `ticks`, since a long trace spends much of its time on new memory."""
    if max(divisor.numerator, (int(max(ticks.max(), -ticks.min())) + 1) * divisor.denominator) >= 2**63:
        ticks = ticks.astype(object)
    ticks *= divisor.denominator
    ticks //= divisor.numerator
    return ticks


def _in_steps(ticks: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """The nearest step of the smallest gap to each time, that gap, and whether all times lie exactly on a step."""
    since_first = ticks - ticks.min()
    gaps = np.diff(np.sort(since_first))
    step = int(gaps[gaps > 0].min()) if gaps.any() else 1
    return (since_first + step // 2) // step, step, not (gaps % step).any()
