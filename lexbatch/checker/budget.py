"""The most channels that a budget of converters allows, worked out without the solvers.

One channel can stay on each busy wavelength, and every further one costs at least a conversion. So as long as blocked
channels reach free outputs, giving them those is cheapest. After that, each round finds the cheapest chains from all
blocked channels (see chains.py), and follows those to free outputs that do not meet. A matching that grows along
cheapest chains has the fewest conversions for its size, so when the next does not fit, no larger matching does.
"""

from typing import NamedTuple

import numpy as np

from lexbatch.checker.chains import Chains, Slot, advance, enter_matching, offer, slot_of
from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch
from lexbatch.launch.routine import Arrays, PerChannel, Routine, library


class GrowingScratch(NamedTuple):
    chains: Chains
    match: PerChannel


def most_served(batch: Batch, wanted: np.ndarray) -> np.ndarray:
    """The number for each instance where `wanted` is not 0, and NONE for the others."""
    most = library(batch).empty(len(batch), Index)
    _grow(batch, batch.ports, batch.wavelength, batch.budget, wanted, most)
    return most


@step
def _take_free_outputs(slot: Slot, holder: np.ndarray, match: np.ndarray, convert: bool, most: int) -> int:
    """Give at most `most` blocked channels their own outputs, or if `convert` any others. Returns their number."""
    taken = Signed(0)
    for channel in range(len(slot.session)):
        home, first, stop = slot.wavelength[channel], Signed(slot.rows.start[channel]), Signed(slot.rows.stop[channel])
        if match[channel] != NONE or taken == most or (not convert and holder[home] != NONE):
            continue
        if not convert and stop - first == slot.width:
            first += Signed(home) % slot.width
        for edge in range(first, stop):
            output = slot.rows.reach[Index(edge)]
            if holder[output] == NONE and (convert or output == home):
                match[channel], holder[output] = output, channel
                taken += 1
                break
    return taken


@step
def _follow(chains: Chains, match: np.ndarray, end: int) -> bool:
    """Make the moves of the chain to a free output, unless it meets one that was followed before."""
    output = Index(end)
    while output != NONE:
        if chains.mover[output] == NONE:
            return False
        output = match[chains.mover[output]]
    output = Index(end)
    while output != NONE:
        mover, chains.mover[output] = chains.mover[output], NONE
        match[mover], output = output, match[mover]
    return True


@step
def _grow_once(slot: Slot, chains: Chains, match: np.ndarray, left: int) -> tuple[int, int]:
    """One round. Returns how many more channels are served, and the converters that are left."""
    enter_matching(slot, chains, match)
    chains.saving[slot.exit] = NONE  # A chain ends at its free output.
    start = len(slot.session) + 1
    head = tail = best = gained = Signed(0)
    for session in range(slot.outputs, slot.first_hub):
        tail = offer(chains, session, start, NONE, tail)
    while head != tail:
        node, head, tail = advance(slot, chains, head, tail)
        if node < slot.outputs and chains.first[node] == NONE:
            best = max(best, Signed(chains.saving[node]))
    for output in range(slot.outputs if best > 0 else 0):
        is_cheapest = chains.first[output] == NONE and chains.saving[output] == best
        if is_cheapest and start - best <= left and _follow(chains, match, output):
            gained, left = gained + 1, left - (start - best)
    return gained, left


@Routine
def _grow(
    number: int,
    batch: Arrays,
    work: GrowingScratch,
    ports: int,
    wavelengths: np.ndarray,
    budgets: np.ndarray,
    wanted: np.ndarray,
    most: np.ndarray,
) -> None:
    most[number] = NONE
    if not wanted[number]:
        return
    slot, holder = slot_of(batch, number, ports, wavelengths), work.chains.first
    for channel in range(len(slot.session)):
        work.match[channel] = NONE
    for output in range(slot.outputs):
        holder[output] = NONE
    served = _take_free_outputs(slot, holder, work.match, False, slot.outputs)
    gained = _take_free_outputs(slot, holder, work.match, True, Signed(budgets[number]))
    served, left = served + gained, Signed(budgets[number]) - gained
    while left > 0:
        gained, left = _grow_once(slot, work.chains, work.match, left)
        served += gained
        if gained == 0:
            break
    most[number] = served
