"""Judge matchings. This file shares no code with the solvers.

A session *reaches* what alternating paths from its blocked channels come to. Where such a path meets a matched
channel of session t, it may also go on from any blocked channel of t. With x for allocations and R for
requests, a valid matching is

- maximum exactly when no session reaches a free output;
- LEX exactly when, besides, no s reaches a t with x[t] >= x[s] + 2;
- W-LEX exactly when, besides, no s reaches a t with x[t] = x[s] + 1 and R[s] > R[t].

A max-min fair allocation exists exactly when the LEX allocation is unique: when no s reaches any t with
x[t] = x[s] + 1. Sessions are surveyed in order of (x, -R), and whatever one of them has seen is no fault for a
later one, so the survey is a single pass over the edges.

The sorted allocations and discrepancies of a W-LEX matching are unique. Once one matching of an instance has
passed the survey, the others, after their own test of validity, are judged by comparing those.
"""

from typing import NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, kernel, step
from lexbatch.graph import Batch, Rows

# Each grade includes the ones below it.
INVALID, VALID, MAXIMUM, LEX, WLEX = range(5)


class Judgement(NamedTuple):
    requests: np.ndarray  # instances by sessions
    allocations: np.ndarray  # matchings by instances by sessions
    grade: np.ndarray  # matchings by instances
    maxmin_exists: np.ndarray  # matchings by instances; it has a meaning from grade LEX up


class Survey(NamedTuple):
    # per output
    holder: np.ndarray
    seen_from: np.ndarray  # the channel from which the survey came to the output
    # per channel
    next_blocked: np.ndarray
    pending: np.ndarray
    # per session
    first_blocked: np.ndarray
    entered_by: np.ndarray  # the output by which the survey came to the session, or _START
    next_place: np.ndarray  # how the session's next output ranks: x, when there are no weights
    last_place: np.ndarray  # how its last one ranks: x - 1
    order: np.ndarray
    unordered: np.ndarray
    # per value of a count or a place; all zero between uses
    tally: np.ndarray
    # at index g, an output that shows that the matching is no better than grade g; at WLEX, one that shows a tie
    evidence: np.ndarray


_START = NONE - Index(1)


def judge(batch: Batch, matchings: np.ndarray) -> Judgement:
    """Grade each row of `matchings` on every instance. It is fastest with a W-LEX matching first."""
    return Judgement(
        *_judge_batch(
            batch.offsets, *batch.rows, batch.session, batch.outputs, batch.sessions, batch.complete, matchings
        )
    )


def survey(batch: Batch, match: np.ndarray, next_place: np.ndarray, last_place: np.ndarray) -> tuple[int, Survey]:
    """Grade a valid matching of one instance by the given places, and keep the survey's trail."""
    requests = np.bincount(batch.session, minlength=batch.sessions).astype(Index)
    return _survey_one(*batch.rows, batch.session, batch.outputs, match, requests, next_place, last_place)


def improvement(batch: Batch, match: np.ndarray, grade: int, trail: Survey) -> list[tuple[int, int]]:
    """The moves, each (channel, its new output or -1), that improve a matching surveyed as below WLEX."""
    moves = []
    output = trail.evidence[grade]
    while output != _START:
        if trail.holder[output] != NONE:
            moves.append((int(trail.holder[output]), -1))
        while output != NONE:
            channel = trail.seen_from[output]
            moves.append((int(channel), int(output)))
            output = match[channel]
        output = trail.entered_by[batch.session[channel]]
    return moves[::-1]


@step
def _is_valid(
    rows: Rows,
    session: np.ndarray,
    match: np.ndarray,
    trusted: np.ndarray,
    complete: bool,
    holder: np.ndarray,
    allocations: np.ndarray,
) -> bool:
    """Fill `holder` and `allocations`. An edge that the valid matching `trusted` uses too is not looked up."""
    for output in range(len(holder)):
        holder[output] = NONE
    for channel in range(len(match)):
        output = match[channel]
        if output == NONE:
            continue
        if output >= len(holder) or holder[output] != NONE:
            return False
        holder[output] = channel
        allocations[session[channel]] += 1
        if complete or output == trusted[channel]:
            continue
        edge, last, found = np.int64(rows.start[channel]), np.int64(rows.stop[channel]) - 1, False
        while edge <= last and not found:
            # Four at a time, since where in its row an output lies cannot be predicted.
            for ahead in range(4):
                found |= rows.reach[Index(min(edge + ahead, last))] == output
            edge += 4
        if not found:
            return False
    return True


@step
def _sort_by(keys: np.ndarray, descending: bool, source: np.ndarray, target: np.ndarray, tally: np.ndarray) -> None:
    """A stable counting sort of the sessions in `source`."""
    top = 0
    for session in source:
        tally[keys[session]] += 1
        top = max(top, keys[session])
    before = 0
    for rank in range(top + 1):
        key = Index(top - rank if descending else rank)
        tally[key], before = before, before + tally[key]
    for session in source:
        target[tally[keys[session]]] = session
        tally[keys[session]] += 1
    for key in range(top + 1):
        tally[key] = 0


@step
def _add_blocked(work: Survey, session: int, count: int) -> int:
    channel = work.first_blocked[session]
    while channel != NONE:
        work.pending[Index(count)] = channel
        count += 1
        channel = work.next_blocked[channel]
    return count


@step
def _order_short_sessions(session: np.ndarray, match: np.ndarray, requests: np.ndarray, work: Survey) -> int:
    """List each session's blocked channels, and in `order` the sessions that have any. Returns their number."""
    for owner in range(len(requests)):
        work.first_blocked[owner] = work.entered_by[owner] = NONE
    short = 0
    for channel in range(len(match)):
        if match[channel] == NONE:
            owner = session[channel]
            work.order[Index(short)] = owner
            short += work.first_blocked[owner] == NONE
            work.next_blocked[channel], work.first_blocked[owner] = work.first_blocked[owner], channel
    _sort_by(requests, True, work.order[:short], work.unordered, work.tally)
    _sort_by(work.next_place, False, work.unordered[:short], work.order, work.tally)
    return short


@step
def _survey(
    rows: Rows, session: np.ndarray, match: np.ndarray, requests: np.ndarray, complete: bool, work: Survey
) -> int:
    """The grade of a valid matching, whose `holder` and places are filled in."""
    for output in range(len(work.seen_from)):
        work.seen_from[output] = NONE
    for grade in range(WLEX + 1):
        work.evidence[grade] = NONE
    done = count = 0
    for origin in work.order[: _order_short_sessions(session, match, requests, work)]:
        if work.entered_by[origin] != NONE:
            continue
        work.entered_by[origin] = _START
        count = _add_blocked(work, origin, count)
        # In a complete graph, the first channel has shown all that any other could.
        while done < count and not (complete and done > 0):
            channel = work.pending[Index(done)]
            done += 1
            for edge in range(rows.start[channel], rows.stop[channel]):
                output = rows.reach[Index(edge)]
                if work.seen_from[output] != NONE:
                    continue
                work.seen_from[output] = channel
                holder = work.holder[output]
                if holder == NONE:
                    work.evidence[VALID] = output
                    return VALID
                work.pending[Index(count)] = holder
                count += 1
                rival = session[holder]
                if work.entered_by[rival] != NONE:
                    continue
                work.entered_by[rival] = output
                count = _add_blocked(work, rival, count)
                if work.last_place[rival] > work.next_place[origin]:
                    work.evidence[MAXIMUM] = output
                elif work.last_place[rival] == work.next_place[origin]:
                    work.evidence[LEX if requests[origin] > requests[rival] else WLEX] = output
    if work.evidence[MAXIMUM] != NONE:
        return MAXIMUM
    return LEX if work.evidence[LEX] != NONE else WLEX


@step
def _same_when_sorted(first: np.ndarray, second: np.ndarray, tally: np.ndarray) -> bool:
    for session in range(len(first)):
        tally[first[session]] += 1
        tally[second[session]] -= 1
    same = True
    for session in range(len(first)):
        same &= tally[first[session]] == 0
        tally[first[session]] = tally[second[session]] = 0
    return same


@step
def _compare(allocations: np.ndarray, best: np.ndarray, requests: np.ndarray, work: Survey) -> int:
    """The grade of a valid matching, given the allocations of a W-LEX one."""
    if allocations.sum() < best.sum():
        return VALID
    for session in range(len(requests)):
        work.order[session] = requests[session] - allocations[session]
        work.unordered[session] = requests[session] - best[session]
    if not _same_when_sorted(allocations, best, work.tally):
        return MAXIMUM
    return WLEX if _same_when_sorted(work.order[: len(requests)], work.unordered, work.tally) else LEX


@kernel
def _new_survey(channels: int, outputs: int, sessions: int) -> Survey:
    by_output, by_channel = np.empty((2, outputs), Index), np.empty((2, channels), Index)
    by_session = np.empty((6, sessions + 1), Index)
    return Survey(
        by_output[0], by_output[1], by_channel[0], by_channel[1],
        by_session[0], by_session[1], by_session[2], by_session[3], by_session[4], by_session[5],
        np.zeros(max(channels, 2 * sessions) + 1, Index), np.empty(WLEX + 1, Index),
    )  # fmt: skip


@kernel
def _survey_one(
    start: np.ndarray,
    stop: np.ndarray,
    reach: np.ndarray,
    session: np.ndarray,
    outputs: int,
    match: np.ndarray,
    requests: np.ndarray,
    next_place: np.ndarray,
    last_place: np.ndarray,
) -> tuple[int, Survey]:
    work = _new_survey(len(match), outputs, len(requests))
    work.holder.fill(NONE)
    for channel in range(len(match)):
        if match[channel] != NONE:
            work.holder[match[channel]] = channel
    for owner in range(len(requests)):
        work.next_place[owner], work.last_place[owner] = next_place[owner], last_place[owner]
    return _survey(Rows(start, stop, reach), session, match, requests, np.bool_(False), work), work


@kernel
def _judge_batch(
    offsets: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    reach: np.ndarray,
    session: np.ndarray,
    outputs: int,
    sessions: int,
    complete: bool,
    matchings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    instances = len(offsets) - 1
    most_channels = 0
    for instance in range(instances):
        most_channels = max(most_channels, len(start[offsets[instance] : offsets[instance + 1]]))
    work = _new_survey(most_channels, outputs, sessions)
    nothing = np.full(most_channels, NONE, Index)
    requests = np.zeros((instances, sessions), Index)
    allocations = np.zeros((len(matchings), instances, sessions), Index)
    grades = np.zeros((len(matchings), instances), Index)
    maxmin_exists = np.zeros((len(matchings), instances), Index)
    for instance in range(instances):
        channels = slice(offsets[instance], offsets[instance + 1])
        rows, owners, asked = (Rows(start[channels], stop[channels], reach), session[channels], requests[instance])
        for owner in owners:
            asked[owner] += 1
        trusted, best = nothing, -1
        for which in range(len(matchings)):
            match, given = matchings[which][channels], allocations[which, instance]
            if not _is_valid(rows, owners, match, trusted, complete, work.holder, given):
                continue
            trusted = match
            if best >= 0:
                grades[which, instance] = _compare(given, allocations[best, instance], asked, work)
                maxmin_exists[which, instance] = maxmin_exists[best, instance]
                continue
            for owner in range(sessions):
                work.next_place[owner], work.last_place[owner] = given[owner], given[owner] - 1
            grade = grades[which, instance] = _survey(rows, owners, match, asked, complete, work)
            maxmin_exists[which, instance] = grade == WLEX and work.evidence[WLEX] == NONE
            best = which if grade == WLEX else -1
    return requests, allocations, grades, maxmin_exists
