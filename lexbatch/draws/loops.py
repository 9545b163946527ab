"""Compiled loops for the few array primitives that take most of the time on the host.

Each gives the very bits of the array code that calls it when `Streams.compiled` is set, and that code is its
specification. None of them knows a traffic model or a conversion rule.

The callers allocate, which keeps compiling short. Inner loops count from 0 over slices, the form in which Numba
drops its test for negative indices and LLVM vectorises.
"""

import numpy as np

from lexbatch.compiled import NONE, Index, kernel, step
from lexbatch.kernels.splitmix import HALF, LOW_HALF, Word, scaled_below, word_of

Origin = tuple[Word, int, int]  # the seed, the first stream and the first instance
_ONE = Word(1)

# Each shift of a de Bruijn sequence has other top bits, which therefore name the shift.
_DE_BRUIJN = Word(0x03F79D71B4CB0A89)
_SHIFT_OF = np.argsort(_DE_BRUIJN << np.arange(64, dtype=Word) >> Word(58)).astype(Index)
_BLOCK = 1024  # owners that are worked on together, within the first-level cache


@step
def _state(origin: Origin, stream: int, instance: int) -> Word:
    return word_of(word_of(origin[0], origin[1] + stream), origin[2] + instance)


@kernel
def fill_draws(origin: Origin, streams: int, offsets: np.ndarray, bound: int, out: np.ndarray) -> None:
    """Each stream's draws for each instance, end to end, scaled below `bound` unless that is 0.

    Words are made eight at a time, so `out` needs 16 spare elements.
    """
    for stream in range(streams):
        for instance in range(len(offsets) - 1):
            state, draws = _state(origin, stream, instance), out[stream * offsets[-1] + offsets[instance] :]
            for number in range((offsets[instance + 1] - offsets[instance] + 15) // 16 * 8):
                word = word_of(state, number)
                draws[2 * number], draws[2 * number + 1] = Index(word & LOW_HALF), Index(word >> HALF)
    if bound:
        for place in range(len(out)):
            out[place] = scaled_below(Word(out[place]), bound)


@kernel
def list_successes(
    origin: Origin, trials: int, most: Index, scratch: tuple[np.ndarray, ...], offsets: np.ndarray, out: np.ndarray
) -> None:
    """The positions of each instance's draws that are at most `most`. `scratch` is one buffer, as words and as draws.

    `out` needs as many spare elements as that holds draws. If it is too short, only `offsets` is right.
    """
    (words, draws), filled = scratch, 0
    for instance in range(len(offsets) - 1):
        state = _state(origin, 0, instance)
        for first in range(0, trials, len(draws)):
            count, free, found = min(trials - first, len(draws)), out[min(filled, len(out) - len(draws)) :], 0
            for number in range((count + 15) // 16 * 8):
                words[number] = word_of(state, first // 2 + number)
            for place in range(count):  # Writing every position, and keeping some, spares a branch.
                free[Word(found)] = first + place
                found += int(draws[place] <= most)
            filled += found
        offsets[instance + 1] = filled


@kernel
def rank_among(thresholds: np.ndarray, draws: np.ndarray, out: np.ndarray) -> None:
    """`out`, all zeros at first, gets the number of thresholds at or below each draw. There are 2**n - 1 of them."""
    stride = (len(thresholds) + 1) // 2
    while stride:  # All the binary searches take each step together, which needs no branch.
        for place in range(len(draws)):
            out[place] += stride & ((thresholds[Word(out[place] + stride - 1)] - draws[place] - 1) >> 63)
        stride //= 2


@kernel
def look_up(table: np.ndarray, keys: np.ndarray, out: np.ndarray) -> None:
    """Unlike NumPy, it need not widen the keys first."""
    for place in range(len(keys)):
        out[place] = table[keys[place]]


@kernel
def pick_in_place(draws: np.ndarray, population: np.ndarray) -> None:
    """`draws` is (1 + k, groups, owners), and each group has a population. All but the first row become picks."""
    k, groups, owners = draws.shape[0] - 1, draws.shape[1], draws.shape[2]
    for group in range(groups):
        for j in range(k - 1, -1, -1):
            picks, left = draws[1 + j, group], max(population[group] - j, 1)
            for owner in range(owners):
                picks[owner] = scaled_below(Word(picks[owner]), left)
            for later in range(j + 1, k):
                moved = draws[1 + later, group]
                for owner in range(owners):
                    moved[owner] += Index(moved[owner] >= picks[owner])
        for j in range(k):
            picks, degrees = draws[1 + j, group], draws[0, group]
            least, beyond = Index(((j << 32) + k - 1) // k), NONE * Index(j >= population[group])
            for owner in range(owners):
                picks[owner] |= beyond | (NONE * Index(degrees[owner] < least))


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
                pairs[Word(used)] = (Word(owner) << HALF) | Word(member)
                used += int(member != NONE)
        for place in range(used):
            cursor[pairs[place] & LOW_HALF] += Index(1)
        first, members = offsets[group], offsets[group + 1] - offsets[group]
        for member in range(members):
            count = int(cursor[member])
            picked[Word(rows)], bounds[Word(rows)], cursor[member] = first + member, edges, edges
            rows, edges = rows + int(count > 0), edges + count
        for place in range(used):
            pair = pairs[place]
            edge = cursor[pair & LOW_HALF]
            reach[edge], cursor[pair & LOW_HALF] = pair >> HALF, edge + Index(1)
        for member in range(members):
            cursor[member] = 0
    bounds[rows] = edges
    return rows


@kernel
def refill_windows(
    origin: Origin,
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
    for instance in range(len(offsets) - 1):
        first, length, missing = windows[0, instance], windows[1, instance], windows[2, instance]
        for place in range(offsets[instance], offsets[instance + 1]):
            cell = cells[place]
            within = int(cell % Index(width)) - first
            outside = within + width * int(within < 0) >= length
            marks[cell >> 6] |= Word(outside) << Word(cell & 63)
        state, number = _state(origin, 0, instance), 0
        while missing:
            word, number = word_of(state, number), number + 1
            column = first + np.int64(scaled_below(word >> HALF, length))
            chosen = np.int64(scaled_below(word, height)) * width + column - width * int(column >= width)
            bit = _ONE << Word(chosen & 63)
            missing -= int((marks[Word(chosen >> 6)] & bit) == 0)
            marks[Word(chosen >> 6)] |= bit
        for group in range(len(marks)):
            bits, marks[group] = marks[group], 0
            while bits:
                rest = bits & (bits - _ONE)
                new_cells[Word(filled)] = 64 * group + _SHIFT_OF[((bits ^ rest) * _DE_BRUIJN) >> Word(58)]
                bits, filled = rest, filled + 1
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
