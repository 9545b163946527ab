"""SplitMix64 as compiled steps. `workload.streams` explains how its words become the draws of a run."""

import numpy as np

from lexbatch.compiled import Index, step

Word = np.uint64
GAMMA = Word(0x9E3779B97F4A7C15)
MIX = (Word(30), Word(0xBF58476D1CE4E5B9)), (Word(27), Word(0x94D049BB133111EB))
LAST_SHIFT = Word(31)
HALF, LOW_HALF = Word(32), Word(0xFFFFFFFF)


@step
def word_of(state: Word, number: int) -> Word:
    """Word `number`, counted from 0, of the sequence that starts at `state`."""
    word = state + Word(number + 1) * GAMMA
    word = (word ^ (word >> MIX[0][0])) * MIX[0][1]
    word = (word ^ (word >> MIX[1][0])) * MIX[1][1]
    return word ^ (word >> LAST_SHIFT)


@step
def scaled_below(word: Word, bound: int) -> Word:
    """The low half of a word, scaled to the integers 0 to `bound` - 1."""
    return (Word(Index(word & LOW_HALF)) * Word(Index(bound))) >> HALF
