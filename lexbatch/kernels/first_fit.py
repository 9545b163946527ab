"""First fit: each channel in turn takes its lowest free output. It is neither fair nor, in general, maximum."""

from typing import NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed
from lexbatch.graph import Batch
from lexbatch.launch.routine import Arrays, PerOutput, Routine, library


class Outputs(NamedTuple):
    taken: PerOutput


def first_fit(batch: Batch) -> np.ndarray:
    matches = library(batch).empty(len(batch.session), Index)
    _fit(batch, matches)
    return matches


@Routine
def _fit(number: int, batch: Arrays, work: Outputs, matches: np.ndarray) -> None:
    for output in range(batch.outputs + 1):
        work.taken[output] = False
    # Every output below this one is taken. A row of all outputs skips them, so `full` takes linear time.
    lowest_free = 0
    for channel in range(batch.offsets[number], batch.offsets[number + 1]):
        start, stop = batch.start[Index(channel)], batch.stop[Index(channel)]
        matches[Index(channel)] = NONE
        for edge in range(start + (lowest_free if Signed(stop - start) == batch.outputs else 0), stop):
            output = batch.reach[Index(edge)]
            if not work.taken[output]:
                matches[Index(channel)], work.taken[output] = output, True
                break
        while work.taken[Index(lowest_free)]:
            lowest_free += 1
