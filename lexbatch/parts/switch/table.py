"""A converter of the user's own, given as a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.compiled import Index
from lexbatch.graph import Rows
from lexbatch.parts.switch.conversion import FixedConversion


@dataclass(frozen=True, eq=False)
class Table(FixedConversion):
    table: Any = None  # a SciPy CSR array of the first wavelengths by outputs. The other wavelengths reach nothing.

    keys = "table", "first_wavelength"
    keeps_own = False

    def rows(self) -> Rows:
        indptr = np.pad(self.table.indptr, (0, self.wavelengths - self.table.shape[0]), mode="edge").astype(Index)
        return Rows(indptr[:-1], indptr[1:], self.table.indices.astype(Index))

    @property
    def degree(self) -> float:
        return max(1.0, self.table.nnz / self.table.shape[0])

    @property
    def most_sources(self) -> float:
        return int(np.bincount(self.table.indices).max(initial=1))

    @property
    def is_complete(self) -> bool:
        return self.table.nnz == self.wavelengths**2
