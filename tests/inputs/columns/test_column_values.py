"""Wavelengths in THz and nm, numbers that have been through floats, and columns that are not read."""

from fractions import Fraction

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lexbatch.errors import InputError
from lexbatch.inputs.converter import read_converter
from lexbatch.inputs.options import ReadOptions
from lexbatch.inputs.trace import read_trace
from lexbatch.inputs.weights import read_weights


@pytest.fixture
def saved(tmp_path):
    def saved(*lines, encoding="utf-8"):
        (tmp_path / "mine.csv").write_text("\n".join(lines), encoding=encoding)
        return tmp_path / "mine.csv"

    return saved


@pytest.fixture
def channels(saved):
    def channels(values, title="wavelength", **options):
        path = saved(f"slot;session;{title}", *(f"{slot};A;{value}" for slot, value in enumerate(values)))
        return (read_trace(path, 1100, -100, ReadOptions(**options)).wavelength - 100).tolist()

    return channels


def test_channels_as_data_sheets_list_them(channels):
    assert channels(["C21", "c31", "Ch 60", "ITU-C59", "channel 7"]) == [21, 31, 60, 59, 7]
    assert channels(["192.1", "193,1", "196 THz", "193.100", "192.09999999999999"], unit="THz") == [21, 31, 60, 31, 21]
    assert channels(["\uff11\uff19\uff12\uff0e\uff11"], unit="THz") == [21]
    assert channels(["1560.61", "1552,52 nm", "1529.55", "1552.5", "1552.524"], unit="nm") == [21, 31, 60, 31, 31]
    assert channels(["193.05", "193.1", "193.15"], "Frequency (THz)", unit="thz", spacing=50) == [30, 31, 32]


@pytest.mark.parametrize("spacing", [200, 100, 50, 25, 12.5, 6.25])
def test_every_channel_of_a_grid(channels, spacing):
    steps = range(-40, 40)
    terahertz = [193.1 + step * spacing / 1000 for step in steps]
    expected = [31 + step for step in steps]
    assert channels([f"{f:.5f}" for f in terahertz], unit="THz", spacing=spacing) == expected
    assert channels([f"{299792.458 / f:.2f}" for f in terahertz], unit="nm", spacing=spacing) == expected


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        ("193.15", {"unit": "THz"}, "off the ITU grid of 100 GHz, between 193.1 and 193.2 THz.*spacing=50"),
        ("193.101", {"unit": "THz"}, "off the ITU grid"),
        ("193.10625", {"unit": "THz", "spacing": 12.5}, "off the ITU grid of 12.5 GHz"),
        ("1550", {"unit": "nm"}, "off the ITU grid"),
        ("1552.12", {"unit": "nm"}, "between 1552.52 and 1551.72 nm.*spacing=50"),
        ("1552.52", {"unit": "THz"}, "not a value from 175 to 240 THz.*Use unit=nm"),
        ("21", {"unit": "nm"}, "drop unit=nm"),
        ("230", {"unit": "THz", "spacing": 25}, "230.0 THz is channel 1507, which is outside -100 to 999"),
        ("193.1", {}, "add unit=THz"),
        ("1552", {}, "add unit=nm"),
        ("1 200", {}, "thousands separators"),
        ("H21", {}, "not a whole number"),
        ("20.99999", {}, "not a whole number"),
    ],
)
def test_what_is_off_the_grid_is_refused(channels, value, options, message):
    with pytest.raises(InputError, match=f"row 2: .*{message}"):
        channels([value], **options)


def test_a_title_in_a_unit_names_the_option(channels):
    with pytest.raises(InputError, match=r"no column 'wavelength'.*add unit=nm"):
        channels(["1552.52"], "wavelength_nm")


def test_a_converter_in_terahertz(saved):
    table = read_converter(saved("from,to", "192.1,192.2"), 2, 21, ReadOptions(unit="THz"))
    assert table.toarray().tolist() == [[0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "GHz"}, "unit='GHz' is no unit"),
        ({"unit": "nm", "spacing": 0.8}, "Give it in GHz"),
        ({"unit": "nm", "spacing": "wide"}, "Give it in GHz"),
        ({"spacing": 50, "as_flags": True}, "--spacing 50 is for .* Add --unit THz"),
        ({"encoding": "base64"}, "no known encoding"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        ReadOptions(**options)


def test_one_encoding_serves_files_of_which_some_are_utf8(saved, caplog):
    for encoding in ("cp1251", "utf-16", "utf-8"):
        assert not caplog.text
        path = saved("session,weight", "связь,2", encoding=encoding)
        assert read_weights(path, ["связь"], ReadOptions("cp1251")) == [2]
    assert "valid UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("typed", "slots"),
    [
        (["2.9999999999999996", "5.551115123125783e-17", "1e6"], [0, 3, 10**6]),
        (["1.772360000001E+12", "1.77236E+12"], [1772360000000, 1772360000001]),
        (["99999", "1e+05"], [99999, 100000]),
    ],
)
def test_whole_numbers_that_have_been_floats(saved, caplog, typed, slots):
    assert read_trace(saved("slot,session,wavelength", *(f"{slot},A,0" for slot in typed)), 1).slot.tolist() == slots
    assert not [note for note in caplog.messages if "are empty" not in note]


@pytest.mark.parametrize("label", ["Total", "#N/A"])
def test_what_a_spreadsheet_leaves_among_labels(saved, caplog, label):
    assert label in read_trace(saved("slot,session,wavelength", "0,A,0", f"0,{label},0"), 1).labels
    assert f"row 3: session '{label}' is read as a label" in caplog.text


def test_noise_in_fibres_and_weights(saved):
    path = saved("slot,fiber,session,wavelength", "0,3,A,0", "0,3.0000000000000004,A,0")
    assert read_trace(path, 1).fiber_labels == ("3",)
    path = saved("session,weight", "A,2.9999999999999996", "B,1.23456789012345e-12", "C,1.23457E+11")
    assert read_weights(path, "ABC") == [3, Fraction("1.23456789012345e-12"), 123457 * 10**6]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1.23457e+06,1,A", "slot .* lost digits"),
        ("1E+12,1,A", "slot .* lost digits"),
        ('0,"4,4E+11",A', "fiber .* lost digits"),
        ("0,1,1.23457E+11", "session .* lost digits"),
        ("1e-10,1,A", "not a whole number"),
    ],
)
def test_lost_digits_in_text(saved, row, message):
    with pytest.raises(InputError, match=f"row 3: .*{message}"):
        read_trace(saved("slot,fiber,session,wavelength", "1772360000123,1,A,0", row + ",0"), 1)


def test_digits_that_may_be_lost_get_a_note(saved, tmp_path, caplog):
    assert read_trace(saved("slot,session,wavelength", "1.23E+04,A,0"), 1).slot.tolist() == [12300]
    assert "'1.23E+04' is taken as exact" in caplog.text
    assert read_trace(as_workbook(tmp_path, 1772360000000120), 1).slot.tolist() == [1772360000000120]
    assert "spreadsheets keep only 15" in caplog.text


def as_workbook(folder, slot):
    book = openpyxl.Workbook()
    for row in [("slot", "session", "wavelength"), (slot, "A", 0)]:
        book.active.append(row)
    book.save(folder / "mine.xlsx")
    return folder / "mine.xlsx"


def as_parquet(folder, slot, kind="float64"):
    pq.write_table(pa.table({"slot": pa.array([float(slot)], kind), "session": ["A"], "wavelength": [0]}), folder / "p")
    return folder / "p"


@pytest.mark.parametrize("store", [as_workbook, as_parquet])
def test_a_float_holds_milliseconds_but_not_nanoseconds(tmp_path, store):
    assert read_trace(store(tmp_path, 1772360000000), 1).slot.tolist() == [1772360000000]
    with pytest.raises(InputError, match="lost digits"):
        read_trace(store(tmp_path, 1772360000000123456), 1)


def test_a_narrow_float_does_not_hold_seconds(tmp_path):
    with pytest.raises(InputError, match="lost digits"):
        read_trace(as_parquet(tmp_path, 1772360001, "float32"), 1)


@pytest.mark.parametrize(
    ("title", "kind"),
    [
        *((title, "a count") for title in ("counts", "Cont", "n", "num_channels", "Qty")),
        *((title, "an output fibre") for title in ("fiber_id", "FibreNo", "fiberid", "output port", "fibers")),
        *((title, "a weight") for title in ("weight", "wieght", "Priority")),
        *((title, None) for title in ("comment", "country", "account", "power_dBm", "timestamp")),
    ],
)
def test_one_note_names_the_columns_that_are_not_read(saved, caplog, title, kind):
    read_trace(saved(f",slot,session,wavelength,{title},", "0,0,A,0,5,"), 1)
    (note,) = caplog.messages
    assert f"the columns number 1 (unnamed), '{title}' are not read." in note
    assert f"looks like {kind}" in note if kind else "looks like" not in note


def test_every_reader_and_format_names_them(saved, tmp_path, caplog):
    read_converter(saved("from,to,allowed", "0,0,no"), 1)
    assert "'allowed' looks like a switch" in caplog.text
    pq.write_table(pa.table({"slot": [1], "session": ["A"], "weight": [2]}), tmp_path / "p")
    read_weights(tmp_path / "p", ["A"])
    assert "'slot' looks like a time" in caplog.text
