"""Rows of a summary, ready to be grouped by their keys. It is all array code: a summary can have a million rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

Values = tuple[Any, ...]  # A point's values of some keys, with None for a key that it ignores.
_CONVERSION_ORDER = {"none": -1, "full": 1}


@dataclass(frozen=True)
class Frame:
    table: pa.Table
    rows: np.ndarray  # The indices of the table's rows that belong to this frame.
    # These caches are filled as columns are first used, and shared with the frames that are taken from this one.
    _keys: dict[str, tuple[list[Any], np.ndarray]]
    _numbers: dict[str, np.ndarray]

    @classmethod
    def of(cls, table: pa.Table) -> "Frame":
        return cls(table, np.arange(len(table)), {}, {})

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Any) -> "Frame":
        return replace(self, rows=self.rows[which])

    def numbers(self, column: str) -> np.ndarray:
        """NaN stands for null, and for a column that the table lacks."""
        if column not in self.table.column_names:
            return np.full(len(self), np.nan)
        if column not in self._numbers:
            self._numbers[column] = self.table[column].cast(pa.float64(), safe=False).to_numpy()
        return self._numbers[column][self.rows]

    def estimates(self, column: str) -> np.ndarray:
        """The values, and the lower and upper ends of their intervals."""
        return np.array([self.numbers(column + end) for end in ("", "_low", "_high")])

    def is_numeric(self, key: str) -> bool:
        kind = self.table.schema.field(key).type
        return pa.types.is_integer(kind) or pa.types.is_floating(kind)

    def _key(self, key: str) -> tuple[list[Any], np.ndarray]:
        """The key's distinct values, and each row's index among them.

        None comes first. Numbers ascend, conversions run from none to full, and other names keep their order.
        """
        if key not in self._keys:
            encoded = self.table[key].combine_chunks().dictionary_encode(null_encoding="encode")
            found = encoded.dictionary.to_pylist()
            known = [value for value in found if value is not None]
            if self.is_numeric(key) or key == "conversion":
                known.sort(key=None if self.is_numeric(key) else lambda name: _CONVERSION_ORDER.get(name, 0))
            code = {value: place for place, value in enumerate([None, *known])}
            self._keys[key] = list(code), np.array([code[value] for value in found], int)[encoded.indices.to_numpy()]
        return self._keys[key]

    def codes(self, key: str) -> np.ndarray:
        """For each row, the rank of its value. 0 means that the point ignores the key."""
        return self._key(key)[1][self.rows]

    def choices(self, key: str) -> list[Any]:
        """The key's values, in order and without None."""
        values = self._key(key)[0]
        return [values[code] for code in np.flatnonzero(np.bincount(self.codes(key))) if code]

    def having(self, key: str, wanted: Sequence[Any]) -> np.ndarray:
        chosen = set(wanted)
        return np.array([value in chosen for value in self._key(key)[0]])[self.codes(key)]

    def renamed(self, key: str, names: dict[Any, Any]) -> "Frame":
        values, codes = self._key(key)
        return replace(self, _keys=self._keys | {key: ([names.get(value, value) for value in values], codes)})

    def values(self, keys: Sequence[str], row: int = 0) -> Values:
        return tuple(values[codes[self.rows[row]]] for values, codes in map(self._key, keys))

    def groups(self, keys: Sequence[str]) -> np.ndarray:
        """A group number for each row, from 0 in sorted order. Rows that agree in all the keys share a number."""
        group = np.zeros(len(self), int)
        for key in keys:
            group = group * len(self._key(key)[0]) + self.codes(key)
            if group.max(initial=0) > 4 * len(self):  # Ranking keeps the numbers from overflowing.
                group = np.unique(group, return_inverse=True)[1]
        return (np.cumsum(np.bincount(group) > 0) - 1)[group]

    def count(self, keys: Sequence[str]) -> int:
        return int(self.groups(keys).max(initial=-1)) + 1

    def one_of_each(self, keys: Sequence[str]) -> "Frame":
        """The first row of each group, in the groups' order."""
        return self[np.unique(self.groups(keys), return_index=True)[1]]

    def distinct(self, keys: Sequence[str]) -> list[Values]:
        firsts = self.one_of_each(keys)
        return [firsts.values(keys, row) for row in range(len(firsts))]
