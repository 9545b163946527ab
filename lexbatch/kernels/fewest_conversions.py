"""Among all W-LEX matchings, one that converts the fewest channels, by the Hungarian method.

Fairness is turned into capacities, which leaves an assignment of *seekers* to *places* at costs of 0 and 1:

- A channel seeks an output, at cost 1 unless that is its own wavelength, or a seat in its session's *bucket*, which
  stands for being blocked. The bucket has a seat for each channel that W-LEX blocks.
- A session in a tie (see ties.py) has seats for the smaller of its two allocations, and a *token*, which is a seeker
  too. The token sits in the session's bucket, so that one channel fewer is blocked, or in the tie's bucket, which has a
  seat for each member that must lose.

No matching serves more channels than W-LEX does, so once every seeker has a place, every bucket is full. The complete
assignments are therefore exactly the W-LEX matchings.

Each place has a price. The invariant is that every seeker has the place that is cheapest for it, cost and price
together, and that an output that is free has price 0. That makes a complete assignment optimal. A seeker without a
place will pay `level`. It searches for room along moves that leave everyone paying the same. All that the failed
searches reached is then priced up by 1, and so is the level.

The failed searches of a level take O(edges) together, and each successful one O(edges). There are at most `channels`
of either. Under full conversion no edge is walked: one level settles who stays on their wavelength, and the others
take the outputs that are left.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, step
from lexbatch.graph import Batch, Rows
from lexbatch.kernels.ties import Ties
from lexbatch.launch.routine import Arrays, PerChannel, Routine, Size, instance_of

_FAILED = NONE  # Marks count searches upward, and this one outranks them all.
# Buckets end up full, so any first price from 1 is right. At this one, a channel tries nearby outputs before it takes a
# seat that another may need, and long searches are rarer.
_BUCKET_PRICE = 3

# Seekers are the channels, then a token for each session. Places are the outputs, then the sessions' buckets, then the
# ties' buckets. An output's one seat has the output's number.
PerSeeker = Annotated[np.ndarray, Size(channels=1, sessions=1)]
PerPlace = Annotated[np.ndarray, Size(outputs=1, sessions=2)]


class Assignment(NamedTuple):
    rows: Rows
    session: np.ndarray
    wavelength: np.ndarray
    leader: np.ndarray  # per session, as in Ties
    complete: bool
    outputs: int


class Seating(NamedTuple):
    place: PerSeeker
    seat: PerSeeker
    occupant: Annotated[np.ndarray, Size(outputs=1, channels=1, sessions=1)]  # per seat
    next_seat: PerPlace  # its first empty one; the place is full if that is the next place's first


class AssignmentScratch(NamedTuple):
    seating: Seating
    first_seat: PerPlace
    price: PerPlace
    mark: PerPlace
    came_from: PerPlace  # the seeker from which the search came
    reached: PerPlace  # a list: the places of this level's failed searches, then those of the present search
    queue: Annotated[
        np.ndarray, Size(channels=1, sessions=1, extra=2)
    ]  # of seekers, and of buckets, numbered after them
    untried: PerPlace  # per bucket: how many of its occupants the present search has yet to try
    turn: PerPlace  # per bucket: the seat tried last. It goes round, so that searches start in new places.
    waiting: PerChannel  # a list of the channels that have no place


def fewest_conversions(batch: Batch, ties: Ties) -> np.ndarray:
    """The batch must have wavelengths."""
    matches = np.empty(len(batch.session), Index)
    _assign(batch, batch.complete, batch.wavelength, *ties, matches)
    return matches


@step
def _sit(seating: Seating, seeker: int, place: int) -> None:
    seat = seating.next_seat[place]
    seating.next_seat[place] = seat + 1
    seating.place[seeker], seating.seat[seeker], seating.occupant[seat] = place, seat, seeker


@step
def _move_up(seating: Seating, came_from: np.ndarray, place: int) -> None:
    """Flip the path that came to a place with room: each seeker on it takes the seat of the one ahead."""
    seat = seating.next_seat[place]
    seating.next_seat[place] = seat + 1
    while place != NONE:
        mover = seating.occupant[seat] = came_from[place]
        seating.place[mover], place = place, seating.place[mover]
        seating.seat[mover], seat = seat, seating.seat[mover]


@step
def _search(instance: Assignment, work: AssignmentScratch, source: int, level: int, mark: int, failed: int) -> int:
    """Find a place for a channel. If there is none, add what it reached to the `failed` entries of `reached`.

    Returns the new number of those. A bucket in the queue stands for its next occupant, so a large one delays nothing.
    """
    rows, outputs, channels, seating = instance.rows, instance.outputs, len(instance.session), work.seating
    seekers = channels + len(instance.leader)
    work.queue[0], head, tail, reached = source, 0, 1, failed
    while head < tail:
        seeker = work.queue[Index(head)]
        head += 1
        if seeker >= seekers:
            bucket = Index(seeker - seekers)
            work.untried[bucket] -= 1
            work.queue[Index(tail)] = seeker
            tail += work.untried[bucket] > 0
            seat = Index(work.turn[bucket] + 1)
            work.turn[bucket] = seat if seat < seating.next_seat[bucket] else work.first_seat[bucket]
            seeker = seating.occupant[work.turn[bucket]]
        here = seating.place[seeker]
        pays = level if here == NONE else np.int64(work.price[here])
        if seeker < channels:
            home, bucket = instance.wavelength[seeker], Index(outputs + instance.session[seeker])
            pays += (here < outputs) & (here != home)
            first, stop = np.int64(rows.start[seeker]), np.int64(rows.stop[seeker])
            if instance.complete:  # The row lists every output in order, so this is the edge to its own.
                first, stop = first + home, first + home + 1
            for edge in range(first, stop):
                output = rows.reach[Index(edge)]
                if (work.mark[output] >= mark) | (np.int64(work.price[output]) + (output != home) != pays):
                    continue
                work.mark[output], work.came_from[output] = mark, seeker
                if seating.next_seat[output] == output:
                    _move_up(seating, work.came_from, output)
                    return failed
                work.reached[Index(reached)], work.queue[Index(tail)] = output, seating.occupant[output]
                reached += 1
                tail += 1
        else:
            bucket = Index(outputs + seeker - channels)
            if bucket == here:
                bucket = Index(outputs + len(instance.leader) + instance.leader[Index(seeker - channels)])
        if work.mark[bucket] >= mark or work.price[bucket] != pays:
            continue
        work.mark[bucket], work.came_from[bucket] = mark, seeker
        if seating.next_seat[bucket] < work.first_seat[Index(bucket + 1)]:
            _move_up(seating, work.came_from, bucket)
            return failed
        work.reached[Index(reached)] = bucket
        reached += 1
        work.untried[bucket], work.queue[Index(tail)] = (
            seating.next_seat[bucket] - work.first_seat[bucket],
            seekers + bucket,
        )
        tail += work.untried[bucket] > 0
    for entry in range(failed, reached):
        work.mark[work.reached[Index(entry)]] = _FAILED
    return reached


@step
def _lay_out_seats(
    first_seat: np.ndarray, outputs: int, requests: np.ndarray, allocations: np.ndarray, leader: np.ndarray
) -> None:
    """Each place's size is written after it, and the sizes are then added up."""
    sessions = len(leader)
    for place in range(len(first_seat)):
        first_seat[place] = 0 < place <= outputs
    for owner in range(sessions):
        least = allocations[owner if leader[owner] == NONE else np.int64(leader[owner])]
        first_seat[outputs + owner + 1] = requests[owner] - least
        if leader[owner] != NONE and allocations[owner] == least:
            first_seat[outputs + sessions + leader[owner] + 1] += 1
    for place in range(1, len(first_seat)):
        first_seat[place] += first_seat[place - 1]


@step
def _start(instance: Assignment, work: AssignmentScratch, allocations: np.ndarray) -> int:
    """Seat the tokens as the given matching does, and one channel on each wavelength. Returns how many wait."""
    rows, seating, channels, waiting = instance.rows, work.seating, len(instance.session), 0
    for place in range(len(work.first_seat)):
        seating.next_seat[place] = work.turn[place] = work.first_seat[place]
        work.mark[place] = 0
        work.price[place] = 0 if place < instance.outputs else 1 if instance.complete else _BUCKET_PRICE
    for seeker in range(channels + len(allocations)):
        seating.place[seeker] = NONE
    for channel in range(channels):
        # Tokens sit down in the order of the channels, so that a session's number decides nothing.
        owner, home = instance.session[channel], instance.wavelength[channel]
        token, leader = Index(channels + owner), instance.leader[owner]
        if leader != NONE and seating.place[token] == NONE:
            bucket = owner if allocations[owner] > allocations[leader] else Index(len(allocations) + leader)
            _sit(seating, token, Index(instance.outputs + bucket))
        can_stay = instance.complete
        if not can_stay:
            for edge in range(rows.start[channel], rows.stop[channel]):
                can_stay |= rows.reach[Index(edge)] == home
        if can_stay and work.price[home] == 0:
            work.price[home] = 1
            _sit(seating, Index(channel), home)
        else:
            work.waiting[Index(waiting)] = channel
            waiting += 1
    return waiting


@step
def _convert_the_rest(seating: Seating, first_seat: np.ndarray, session: np.ndarray, outputs: int) -> None:
    """Under full conversion: fill the buckets with channels that stayed, and give those that wait the free outputs."""
    for channel in range(len(session)):
        here, bucket = seating.place[channel], Index(outputs + session[channel])
        if here < outputs and seating.next_seat[bucket] < first_seat[Index(bucket + 1)]:
            seating.next_seat[here] = here
            _sit(seating, Index(channel), bucket)
    output = 0
    for channel in range(len(session)):
        if seating.place[channel] == NONE:
            while seating.next_seat[output] != output:
                output += 1
            _sit(seating, Index(channel), Index(output))


@Routine
def _assign(
    number: int,
    batch: Arrays,
    work: AssignmentScratch,
    complete: bool,
    wavelength: np.ndarray,
    requests: np.ndarray,
    allocations: np.ndarray,
    leader: np.ndarray,
    matches: np.ndarray,
) -> None:
    begin, end, rows = instance_of(batch, number)
    instance = Assignment(
        rows, batch.session[begin:end], wavelength[begin:end], leader[number], complete, batch.outputs
    )
    _lay_out_seats(work.first_seat, batch.outputs, requests[number], allocations[number], instance.leader)
    waiting, place, match = _start(instance, work, allocations[number]), work.seating.place, matches[begin:end]
    # Typed from the start, or Numba would compile the search a second time for the constants.
    level, mark = np.int64(1), np.int64(0)
    while waiting > 0:
        still_waiting, failed = 0, np.int64(0)
        for entry in range(waiting):
            channel = work.waiting[Index(still_waiting)] = work.waiting[entry]
            mark += 1
            failed = _search(instance, work, channel, level, mark, failed)
            still_waiting += place[channel] == NONE
        if complete:
            _convert_the_rest(work.seating, work.first_seat, instance.session, batch.outputs)
            break
        for entry in range(failed):
            work.price[work.reached[entry]] += 1
            work.mark[work.reached[entry]] = 0
        waiting, level = still_waiting, level + 1
    for channel in range(len(match)):
        match[channel] = place[channel] if place[channel] < batch.outputs else NONE
