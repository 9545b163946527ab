"""First fit: each channel in turn takes its lowest free output. It is neither fair nor, in general, maximum."""

import numpy as np

from lexbatch.compiled import NONE, Index, kernel
from lexbatch.graph import Batch


def first_fit(batch: Batch) -> np.ndarray:
    return _fit_batch(batch.offsets, *batch.rows, batch.outputs)


@kernel
def _fit_batch(offsets: np.ndarray, start: np.ndarray, stop: np.ndarray, reach: np.ndarray, outputs: int) -> np.ndarray:
    match = np.full(len(start), NONE, Index)
    taken_in = np.full(outputs, NONE, Index)
    for instance in range(len(offsets) - 1):
        # Every output below this one is taken. A row of all outputs skips them, so `full` takes linear time.
        lowest_free = 0
        for channel in range(offsets[instance], offsets[instance + 1]):
            first = start[channel] + (lowest_free if stop[channel] - start[channel] == outputs else 0)
            for edge in range(first, stop[channel]):
                output = reach[Index(edge)]
                if taken_in[output] != instance:
                    match[channel], taken_in[output] = output, instance
                    break
            while lowest_free < outputs and taken_in[lowest_free] == instance:
                lowest_free += 1
    return match
