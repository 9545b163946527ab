"""Compiled loops for the few array primitives that take most of the time on the host.

Each gives the very bits of the array code that calls it when `Streams.compiled` is set, and that code is its
specification. None of them knows a traffic model or a conversion rule.

The callers allocate, which keeps compiling short. Inner loops count from 0 over slices, the form in which Numba
drops its test for negative indices and LLVM vectorises.
"""

import numpy as np

from lexbatch.compiled import NONE, Index, kernel, step

Word = np.uint64
GAMMA = Word(0x9E3779B97F4A7C15)
MIX = (Word(30), Word(0xBF58476D1CE4E5B9)), (Word(27), Word(0x94D049BB133111EB))
LAST_SHIFT = Word(31)
_ONE, _HALF, _LOW_HALF = Word(1), Word(32), Word(0xFFFFFFFF)

# Each shift of a de Bruijn sequence has other top bits, which therefore name the shift.
_DE_BRUIJN = Word(0x03F79D71B4CB0A89)
_SHIFT_OF = np.argsort(_DE_BRUIJN << np.arange(64, dtype=Word) >> Word(58)).astype(Index)
_BLOCK = 1024  # draws or owners that are worked on together, within the first-level cache


@step
def _word(state: Word, number: int) -> Word:
    """Word `number`, counted from 0, of the sequence that starts at `state`."""
    word = state + Word(number + 1) * GAMMA
    word = (word ^ (word >> MIX[0][0])) * MIX[0][1]
    word = (word ^ (word >> MIX[1][0])) * MIX[1][1]
    return word ^ (word >> LAST_SHIFT)


@step
def _below(draw: Word, bound: int) -> Word:
    return (Word(Index(draw & _LOW_HALF)) * Word(Index(bound))) >> _HALF


@step
def _list_bits(bits: Word, first: int, out: np.ndarray, filled: int) -> int:
    """Append `first` plus the place of each set bit, from the lowest up."""
    while bits:
        rest = bits & (bits - _ONE)
        out[Word(filled)] = first + _SHIFT_OF[((bits ^ rest) * _DE_BRUIJN) >> Word(58)]
        bits, filled = rest, filled + 1
    return filled


@kernel
def fill_draws(states: np.ndarray, offsets: np.ndarray, bound: int, out: np.ndarray) -> None:
    """Each stream's draws for each instance, end to end, scaled below `bound` unless that is 0.

    Words are made eight at a time, so `out` needs 16 spare elements.
    """
    for stream in range(states.shape[0]):
        for instance in range(states.shape[1]):
            state, own = states[stream, instance], out[stream * offsets[-1] + offsets[instance] :]
            for number in range((offsets[instance + 1] - offsets[instance] + 15) // 16 * 8):
                word = _word(state, number)
                own[2 * number], own[2 * number + 1] = Index(word & _LOW_HALF), Index(word >> _HALF)
    if bound:
        for place in range(len(out)):
            out[place] = _below(Word(out[place]), bound)


@kernel
def list_successes(
    states: np.ndarray, trials: int, winning: int, words: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    """The positions of each instance's draws that are under `winning`. `words` is scratch, a multiple of 32 long.

    If `out` is too short, only `offsets` is right, and tells how long it has to be.
    """
    filled, most, room = 0, Word(winning - 1), len(out) - 64
    for instance in range(len(states)):
        state = states[instance]
        for first in range(0, trials, 2 * len(words)):
            groups = (min(trials - first, 2 * len(words)) + 63) // 64
            for number in range(groups * 32):
                word = _word(state, first // 2 + number)
                pair = Word((word & _LOW_HALF) <= most) | (Word((word >> _HALF) <= most) << _ONE)
                words[number] = pair << Word(2 * number & 63)
            for group in range(groups):
                bits, start = Word(0), first + 64 * group
                for number in range(32):
                    bits |= words[Word(32 * group + number)]
                if trials - start < 64:
                    bits &= (_ONE << Word(trials - start)) - _ONE
                place = min(filled, room)
                filled += _list_bits(bits, start, out, place) - place
        offsets[instance + 1] = filled


@kernel
def rank_in_place(thresholds: np.ndarray, draws: np.ndarray) -> None:
    """Replace each draw by the number of thresholds at or below it. There is one fewer than a power of two."""
    for place in range(len(draws)):
        rank, stride = Word(0), Word(len(thresholds) + 1) >> _ONE
        while stride:
            rank += stride * Word(thresholds[rank + stride - _ONE] <= draws[place])
            stride >>= _ONE
        draws[place] = rank


@kernel
def pick_in_place(draws: np.ndarray, population: np.ndarray) -> None:
    """`draws` is (1 + k, groups, owners), and each group has a population. All but the first row become picks."""
    k = draws.shape[0] - 1
    for group in range(draws.shape[1]):
        for first in range(0, draws.shape[2], _BLOCK):
            for j in range(k - 1, -1, -1):
                picks, left = draws[1 + j, group][first : first + _BLOCK], max(population[group] - j, 1)
                for owner in range(len(picks)):
                    picks[owner] = _below(Word(picks[owner]), left)
                for later in range(j + 1, k):
                    moved = draws[1 + later, group][first : first + _BLOCK]
                    for owner in range(len(picks)):
                        moved[owner] += Index(moved[owner] >= picks[owner])
            degrees = draws[0, group][first : first + _BLOCK]
            for j in range(k):
                picks = draws[1 + j, group][first : first + _BLOCK]
                least, beyond = Index(((j << 32) + k - 1) // k), j >= population[group]
                for owner in range(len(picks)):
                    picks[owner] = NONE if beyond | (degrees[owner] < least) else picks[owner]


@kernel
def sort_into_rows(picks: np.ndarray, stop: np.ndarray, reach: np.ndarray) -> None:
    """Each column of `picks`, which is overwritten, becomes k ascending elements of `reach`."""
    k = picks.shape[0]
    for first in range(0, picks.shape[1], _BLOCK):
        for last in range(k - 1, 0, -1):
            for j in range(last):
                upper, lower = picks[j][first : first + _BLOCK], picks[j + 1][first : first + _BLOCK]
                for owner in range(len(upper)):
                    upper[owner], lower[owner] = min(upper[owner], lower[owner]), max(upper[owner], lower[owner])
        stops, rows = stop[first : first + _BLOCK], reach[first * k :]
        for owner in range(len(stops)):
            stops[owner] = (first + owner) * k
        for j in range(k):
            column = picks[j][first : first + _BLOCK]
            for owner in range(len(stops)):
                stops[owner] += Index(column[owner] != NONE)
            for owner in range(len(stops)):
                rows[Word(owner * k + j)] = column[owner]


@kernel
def transpose_picks(
    picks: np.ndarray,
    offsets: np.ndarray,
    pairs: np.ndarray,
    cursor: np.ndarray,
    picked: np.ndarray,
    bounds: np.ndarray,
    reach: np.ndarray,
) -> int:
    """A counting sort of each group's owners by the member that they picked. Returns how many members were picked.

    `pairs` is scratch for one group's picks, and `cursor`, all zeros, for its members.
    """
    rows = edges = 0
    for group in range(picks.shape[1]):
        used = 0
        for owner in range(picks.shape[2]):
            for j in range(picks.shape[0]):
                member = picks[j, group, owner]
                pairs[Word(used)] = (Word(owner) << _HALF) | Word(member)
                used += int(member != NONE)
        for place in range(used):
            cursor[pairs[place] & _LOW_HALF] += Index(1)
        first, members = offsets[group], offsets[group + 1] - offsets[group]
        for member in range(members):
            count = int(cursor[member])
            picked[Word(rows)], bounds[Word(rows)], cursor[member] = first + member, edges, edges
            rows, edges = rows + int(count > 0), edges + count
        for place in range(used):
            pair = pairs[place]
            edge = cursor[pair & _LOW_HALF]
            reach[edge], cursor[pair & _LOW_HALF] = pair >> _HALF, edge + Index(1)
        for member in range(members):
            cursor[member] = 0
    bounds[rows] = edges
    return rows


@kernel
def refill_windows(
    states: np.ndarray,
    windows: np.ndarray,
    shape: tuple[int, int],
    before: tuple[np.ndarray, np.ndarray],
    marks: np.ndarray,
    after: tuple[np.ndarray, np.ndarray],
) -> None:
    """In each instance's grid, keep the cells outside a window of columns, and pick so many distinct ones inside.

    `before` and `after` are offsets and cells. `marks` is scratch with a bit for each cell, all zeros.
    """
    (height, width), (offsets, cells), (new_offsets, new_cells), filled = shape, before, after, 0
    for instance in range(len(states)):
        first, length, missing = windows[0, instance], windows[1, instance], windows[2, instance]
        for place in range(offsets[instance], offsets[instance + 1]):
            cell = cells[place]
            within = int(cell % Index(width)) - first
            outside = within + width * int(within < 0) >= length
            marks[cell >> 6] |= Word(outside) << Word(cell & 63)
        number = 0
        while missing:
            word, number = _word(states[instance], number), number + 1
            column = first + np.int64(_below(word >> _HALF, length))
            chosen = np.int64(_below(word, height)) * width + column - width * int(column >= width)
            bit = _ONE << Word(chosen & 63)
            missing -= int((marks[Word(chosen >> 6)] & bit) == 0)
            marks[Word(chosen >> 6)] |= bit
        for group in range(len(marks)):
            filled, marks[group] = _list_bits(marks[group], 64 * group, new_cells, filled), 0
        new_offsets[instance + 1] = filled


@kernel
def count_below(offsets: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """`out[i, v]`, all zeros at first, becomes the number of instance i's values that are under v."""
    for instance in range(len(out)):
        counts, total = out[instance], 0
        for place in range(offsets[instance], offsets[instance + 1]):
            counts[values[place] + 1] += 1
        for value in range(len(counts)):
            total += counts[value]
            counts[value] = total


@kernel
def count_rises(heights: np.ndarray, starts: int, longest: int, rise: int, seen: np.ndarray, out: np.ndarray) -> None:
    """`seen` is scratch, all zeros, for how often each height occurs within `longest` places ahead."""
    for instance in range(len(heights)):
        row, ahead, total = heights[instance], 0, 0
        for place in range(starts):
            while ahead <= place + longest and ahead < len(row):
                seen[Word(row[ahead])] += 1
                ahead += 1
            seen[Word(row[place])] -= 1
            total += seen[Word(row[place] + rise)]
        for place in range(starts, ahead):
            seen[Word(row[place])] = 0
        out[instance] = total
