"""First fit: each channel in turn takes its lowest free output. It is neither fair nor, in general, maximum.

Once a budget of converters is used up, a channel can take only the output on its own wavelength.
"""

from typing import NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed
from lexbatch.graph import Batch
from lexbatch.launch.routine import Arrays, PerOutput, Routine, library


class Outputs(NamedTuple):
    taken: PerOutput


def first_fit(batch: Batch) -> np.ndarray:
    matches = library(batch).empty(len(batch.session), Index)
    unused = matches[:0]
    _fit(batch, *((unused, unused) if batch.budget is None else (batch.wavelength, batch.budget)), matches)
    return matches


@Routine
def _fit(
    number: int, batch: Arrays, work: Outputs, wavelength: np.ndarray, budgets: np.ndarray, matches: np.ndarray
) -> None:
    left = Signed(budgets[number] if len(budgets) else NONE)
    for output in range(batch.outputs + 1):
        work.taken[output] = False
    # Every output below this one is taken. A row of all outputs skips them, so `full` takes linear time.
    lowest_free = 0
    for channel in range(batch.offsets[number], batch.offsets[number + 1]):
        start, stop = batch.start[Index(channel)], batch.stop[Index(channel)]
        matches[Index(channel)] = NONE
        for edge in range(start + (lowest_free if Signed(stop - start) == batch.outputs else 0), stop):
            output = batch.reach[Index(edge)]
            if not work.taken[output] and (left > 0 or output == wavelength[Index(channel)]):
                matches[Index(channel)], work.taken[output] = output, True
                if len(budgets):
                    left -= output != wavelength[Index(channel)]
                break
        while work.taken[Index(lowest_free)]:
            lowest_free += 1
