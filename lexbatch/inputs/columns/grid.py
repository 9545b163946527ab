"""The wavelengths of a switch as its user numbers them, and columns that refer to them."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from lexbatch.errors import InputError
from lexbatch.inputs.columns.itu import FEWER_CHANNELS, ItuGrid, likely_unit
from lexbatch.inputs.columns.numeric import read_integers
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.table import Table, first_use
from lexbatch.inputs.notes import note
from lexbatch.inputs.options import UNITS, ReadOptions
from lexbatch.inputs.printable import quoted
from lexbatch.limits import check_limit

# What may stand before a channel's number, as in C21. H21 and L21 are other frequencies, and are refused.
CHANNEL_PREFIX = re.compile(r"(?:itu[ _-]?)?(?:channel|ch\.?|c|itu)[ _]?(?=\d)", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    count: int
    first: int = 0
    options: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        if self.count < 1:
            raise InputError(f"{self.setting}: there must be at least one wavelength, not {self.count}.")
        check_limit("outputs", self.count, self.setting)
        if abs(self.first) > 10**18:
            raise InputError(f"{self.setting}: the first wavelength's number is too large. Use a smaller one.")
        if self.itu and self.itu.gigahertz(self.first) <= 0:
            raise InputError(f"{self.setting}: channel {self.first} would lie below 0 THz. Start higher.")

    @property
    def setting(self) -> str:
        """The flag or keys that set the grid, for messages."""
        return "--wavelengths" if self.options.as_flags else "sweep.wavelengths and sweep.first_wavelength"

    @property
    def last(self) -> int:
        return self.first + self.count - 1

    @property
    def itu(self) -> ItuGrid | None:
        return ItuGrid(self.options) if self.options.unit else None

    def __str__(self) -> str:
        span = f"{self.first} to {self.last}"
        return f"{span} ({self.itu.span(self.first, self.last)})" if self.itu else span

    def names(self) -> np.ndarray:
        """Each wavelength as the user writes it: its number, or its value in their unit."""
        numbers = np.arange(self.first, self.first + self.count)
        return self.itu.values(numbers) if self.itu else numbers

    def read(self, table: Table, column: str) -> np.ndarray:
        """The column's wavelengths as int32, numbered from 0."""
        name = "wavelength" if column == "wavelength" else f"'{column}' wavelength"
        if self.itu:
            numbers = _read_physical(table, column, name, self.itu)
        else:
            numbers = read_integers(table, column, self._fix_for_text, CHANNEL_PREFIX)
        if numbers.min() < self.first or numbers.max() > self.last:
            index = int(np.argmax((numbers < self.first) | (numbers > self.last)))
            shown = str(numbers[index])
            fix = f"Correct it, or set {self.setting} to cover {numbers.min()} to {numbers.max()}."
            if self.itu:
                shown = f"{self.itu.shown(numbers[index])} is channel {shown}, which"
            elif unit := likely_unit(shown):
                # Integers near 193 are more often channels of a larger grid than frequencies.
                fix = f"{fix} {self._fix_for_unit(unit)}" if unit == "THz" else f"{self._fix_for_unit(unit)} {fix}"
            raise table.error(index, f"{name} {shown} is outside {self}. {fix}")
        if column != "to":  # A converter's 'from' column has already given this note.
            self._note_too_many_outputs(table, numbers)
        return (numbers - self.first).astype(np.int32)

    def _note_too_many_outputs(self, table: Table, numbers: np.ndarray) -> None:
        """Warn if the grid seems finer than the user's plan. Each step is an output, so blocking would be too low."""
        outputs = f"from {self} counts as an output, {self.count:,} in all"
        if self.itu and self.itu.spacing < 100:
            gaps = np.diff(np.flatnonzero(np.bincount(numbers - self.first)))
            if (gaps.min() > 1) if len(gaps) else (self.itu.spacing < 50 and self.count > 1):
                note(table.name, f"each step of the grid {outputs}. {FEWER_CHANNELS}")
        elif not self.itu and (unit := likely_unit(str(self.first))) and unit == likely_unit(str(self.last)):
            looks = f"these look like {unit}, but are read as channel numbers, so each whole number {outputs}."
            note(table.name, f"{looks} {self._fix_for_unit(unit)} {FEWER_CHANNELS}")

    def _fix_for_text(self, text: str) -> str:
        if unit := likely_unit(text):
            return self._fix_for_unit(unit)
        if re.fullmatch(r"\d+[.,]50*|H\d+", CHANNEL_PREFIX.sub("", text, count=1), re.IGNORECASE):
            return half_channel_fix(self.options)
        return f"Give its channel number, from {self.first} to {self.last}."

    def _fix_for_unit(self, unit: str) -> str:
        if unit in UNITS:
            return f"If it is in {unit}, add {self.options.as_argument('unit', unit)} to read it on the ITU grid."
        return f"If it is in {unit}, give it in THz and add {self.options.as_argument('unit', 'THz')}."


def half_channel_fix(options: ReadOptions) -> str:
    arguments = f"{options.as_argument('unit', 'THz')} {options.as_argument('spacing', '50')}"
    return (
        f"For a plan with half channels, 50 GHz apart, give frequencies (channel 21.5 is 192.15) with {arguments}, "
        "or number its channels one by one."
    )


def with_unit_aliases(spec: TableSpec, options: ReadOptions) -> TableSpec:
    """`spec`, with the names that a column of wavelengths may have in the user's unit."""
    if not (unit := (options.unit or "").lower()):
        return spec
    stems = {"wavelength": "wavelength", "from": "from", "to": "to"}
    stems |= {"frequency": "wavelength", "freq": "wavelength"} if unit == "thz" else {"lambda": "wavelength"}
    endings = ("", f"_{unit}", f" {unit}", f" ({unit})", f"({unit})", f" [{unit}]", f"[{unit}]", f"/{unit}")
    return replace(spec, aliases={stem + ending: name for stem, name in stems.items() for ending in endings})


def _read_physical(table: Table, column: str, name: str, itu: ItuGrid) -> np.ndarray:
    codes, texts = table.distinct(column)
    numbers = np.empty(len(texts), np.int64)
    for code, text in enumerate(texts.to_pylist()):
        try:
            numbers[code] = itu.channel(text)
        except InputError as error:
            raise table.error(first_use(codes, code), f"{name} {quoted(text)} {error}") from None
    return numbers[codes]
