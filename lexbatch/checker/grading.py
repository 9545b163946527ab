"""Grade matchings as valid, maximum, LEX or W-LEX.

A session *reaches* what alternating paths from its blocked channels come to. Where such a path meets a matched
channel of session t, it may also go on from any blocked channel of t. With x for allocations and R for
requests, a valid matching is

- maximum exactly when no session reaches a free output;
- LEX exactly when, besides, no s reaches a t with x[t] >= x[s] + 2;
- W-LEX exactly when, besides, no s reaches a t with x[t] = x[s] + 1 and R[s] > R[t].

These compare the *priority* of t's last output, x[t] - 1, with that of the next one of s, x[s]. Under weights w, a
priority is that count over w, and of two equal ones the smaller weight's is lower.

A head start h counts as h more channels that each have an output to themselves: x is then the session's *level*,
allocation plus h, and R its *demand*, requests plus h.

With equal weights, a max-min fair allocation exists exactly when the LEX allocation is unique: when no s reaches
any t with x[t] = x[s] + 1. Sessions are surveyed in order of (priority, -R), and whatever one of them has seen is no
fault for a later one, so the survey is a single pass over the edges.

The sorted allocations and discrepancies of a W-LEX matching are unique. Once one matching of an instance has
passed the survey, the others, after their own test of validity, are judged by comparing those.

Under a budget of converters, a matching that converts more is invalid, and one that has the most channels that the
budget allows is maximum. LEX and W-LEX are judged as if there were no budget.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from lexbatch.checker.budget import most_served
from lexbatch.checker.ranking import WeightTable, compare_priorities, order_by_priority, weight_table
from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch, Rows
from lexbatch.launch.routine import (
    Arrays,
    PerChannel,
    PerOutput,
    PerSession,
    Routine,
    Size,
    head_starts_of,
    instance_of,
    library,
)

# Each grade includes the ones below it.
INVALID, VALID, MAXIMUM, LEX, WLEX = range(5)
UNDECIDED = 2
_START = NONE - Index(1)


class Judgement(NamedTuple):
    requests: np.ndarray  # instances by sessions
    allocations: np.ndarray  # matchings by instances by sessions
    grade: np.ndarray  # matchings by instances
    maxmin_exists: np.ndarray  # likewise; 0 or 1, but UNDECIDED below grade LEX and under unequal weights
    conversions: np.ndarray  # likewise; the matched channels that leave their wavelengths, or 0 if they have none


class LastMatching(NamedTuple):
    """The last valid matching. The next is checked only where it differs."""

    output_of: PerChannel
    holder: PerOutput  # Its last entry takes the blocked channels.
    granted: PerSession
    changed: PerChannel


class Survey(NamedTuple):
    seen_from: PerOutput  # the channel from which the survey came to the output
    next_blocked: PerChannel
    pending: Annotated[np.ndarray, Size(channels=1, outputs=1)]  # channels, and NONE for each free output
    first_blocked: PerSession
    entered_by: PerSession  # the output by which the survey came to the session, or _START
    level: PerSession
    demand: PerSession
    order: PerSession
    unordered: PerSession
    histogram: Annotated[np.ndarray, Size(channels=1, sessions=1)]  # per value of a count, for sorting and comparing
    # at index g, an output that shows that the matching is no better than grade g; at WLEX, one that shows a tie
    evidence: Annotated[np.ndarray, Size(extra=WLEX + 1)]


class GradingScratch(NamedTuple):
    entered: LastMatching
    survey: Survey


def judge(batch: Batch, matchings: np.ndarray) -> Judgement:
    """Grade each row of `matchings` on every instance. It is fastest with a W-LEX matching first."""
    xp = library(batch)
    judged = _judgement(batch, matchings, xp.empty((0, 2), Index))
    if batch.budget is None:
        return judged
    grade = judged.grade * (judged.conversions <= batch.budget)
    # A matching that fits, and is maximum even without the budget, settles that the others are not.
    most = most_served(batch, (grade.max(axis=0) == VALID).astype(Index))
    grade += (grade == VALID) & (judged.allocations.sum(axis=2, dtype=Index) == most)
    return judged._replace(grade=grade, maxmin_exists=xp.where(grade >= LEX, judged.maxmin_exists, Index(UNDECIDED)))


def examine(instance: Batch, match: np.ndarray) -> tuple[int, int, list[tuple[int, int]]]:
    """For a batch of one: the grade, `maxmin_exists`, and moves (channel, its new output or -1) that improve it.

    A budget is left out of account.
    """
    moves = np.full((len(match) + 1, 2), NONE, Index)
    judged = _judgement(instance, match[None], moves)
    witness = moves[moves[:, 0] != NONE][::-1].view(np.int32).tolist()
    return int(judged.grade[0, 0]), int(judged.maxmin_exists[0, 0]), list(map(tuple, witness))


def _judgement(batch: Batch, matchings: np.ndarray, moves: Any) -> Judgement:
    xp, shape = library(batch), (len(matchings), len(batch), batch.sessions)
    judged = Judgement(*(xp.empty(axes, Index) for axes in (shape[1:], shape, shape[:2], shape[:2], shape[:2])))
    wavelength = xp.empty(0, Index) if batch.wavelength is None else batch.wavelength
    _judge(batch, batch.complete, wavelength, *weight_table(batch), head_starts_of(batch), matchings, *judged, moves)
    return judged


@step
def reaches(rows: Rows, channel: int, output: int) -> bool:
    edge, last, found = Signed(rows.start[channel]), Signed(rows.stop[channel]) - 1, False
    while edge <= last and not found:
        # Four at a time, since where in its row an output lies cannot be predicted.
        for ahead in range(4):
            found |= rows.reach[Index(min(edge + ahead, last))] == output
        edge += 4
    return found


@step
def _withdraw(session: np.ndarray, match: np.ndarray, outputs: int, entered: LastMatching) -> int:
    """Take out of `entered` the channels that `match` treats differently, and list them. Returns their number."""
    changes = 0
    for channel in range(len(match)):
        # Writing first and counting after spares a branch that could not be predicted.
        entered.changed[Index(changes)] = channel
        changes += match[channel] != entered.output_of[channel]
    for change in range(changes):
        channel = entered.changed[change]
        entered.holder[min(entered.output_of[channel], Index(outputs))] = NONE
        entered.granted[session[channel]] -= entered.output_of[channel] != NONE
    return changes


@step
def _withdraw_all(channels: int, outputs: int, sessions: int, entered: LastMatching) -> int:
    for channel in range(channels):
        entered.changed[channel] = channel
    for output in range(outputs):
        entered.holder[output] = NONE
    for session in range(sessions):
        entered.granted[session] = 0
    return channels


@step
def _enter(
    rows: Rows,
    session: np.ndarray,
    match: np.ndarray,
    outputs: int,
    complete: bool,
    changes: int,
    entered: LastMatching,
) -> bool:
    """Enter the listed channels in `entered`. Returns whether `match` is valid; if not, `entered` is unusable."""
    faults, doubts = False, 0
    for change in range(changes):
        channel = entered.changed[change]
        output = entered.output_of[channel] = match[channel]
        matched, slot = output != NONE, min(output, Index(outputs))
        faults |= matched & (entered.holder[slot] != NONE)
        entered.holder[slot] = channel
        entered.granted[session[channel]] += matched
        start, stop = rows.start[channel], rows.stop[channel]
        if complete or start == stop:
            faults |= matched & (start == stop or output >= outputs)
            continue
        # Look first where the output would lie in a row of neighbouring outputs.
        guess = min(Index(Signed(start) + output - rows.reach[start]), Index(stop - 1))
        entered.changed[Index(doubts)] = channel
        doubts += matched & (rows.reach[max(guess, start)] != output)
    for doubt in range(doubts):
        faults |= not reaches(rows, entered.changed[doubt], match[entered.changed[doubt]])
    return not faults


@step
def _count_conversions(match: np.ndarray, wavelength: np.ndarray) -> int:
    converted = 0
    for channel in range(len(wavelength)):
        converted += (match[channel] != NONE) & (match[channel] != wavelength[channel])
    return converted


@step
def _add_blocked(work: Survey, session: int, count: int) -> int:
    channel = work.first_blocked[session]
    while channel != NONE:
        work.pending[Index(count)] = channel
        count += 1
        channel = work.next_blocked[channel]
    return count


@step
def _add_holders(rows: Rows, entered: LastMatching, work: Survey, channel: int, count: int) -> int:
    """Queue the holders of the channel's outputs that have not been seen yet."""
    edge, last, nowhere = Signed(rows.start[channel]), Signed(rows.stop[channel]) - 1, Index(len(work.seen_from) - 1)
    while edge <= last:
        for ahead in range(4):
            output = rows.reach[Index(min(edge + ahead, last))]
            is_new = work.seen_from[output] == NONE
            work.seen_from[output if is_new else nowhere] = channel
            work.pending[Index(count)] = entered.holder[output]
            count += is_new
        edge += 4
    return count


@step
def _free_output_seen(entered: LastMatching, work: Survey) -> int:
    output = 0
    while work.seen_from[output] == NONE or entered.holder[output] != NONE:
        output += 1
    return output


@step
def _list_short_sessions(session: np.ndarray, match: np.ndarray, sessions: int, work: Survey) -> int:
    """List each session's blocked channels, and in `order` the sessions that have any. Returns their number."""
    for owner in range(sessions):
        work.first_blocked[owner] = work.entered_by[owner] = NONE
    blocked = short = 0
    for channel in range(len(match)):
        work.pending[Index(blocked)] = channel
        blocked += match[channel] == NONE
    for index in range(blocked):
        channel = work.pending[index]
        owner = session[channel]
        work.order[Index(short)] = owner
        short += work.first_blocked[owner] == NONE
        work.next_blocked[channel], work.first_blocked[owner] = work.first_blocked[owner], channel
    return short


@step
def _survey(
    rows: Rows,
    session: np.ndarray,
    requests: np.ndarray,
    head_start: np.ndarray,
    complete: bool,
    weights: WeightTable,
    entered: LastMatching,
    work: Survey,
) -> int:
    """The grade of the matching that was entered last."""
    for output in range(len(work.seen_from)):
        work.seen_from[output] = NONE
    for grade in range(WLEX + 1):
        work.evidence[grade] = NONE
    level, demand = work.level, work.demand
    for owner in range(len(requests)):
        start = head_start[owner] if len(head_start) else Index(0)
        level[owner], demand[owner] = entered.granted[owner] + start, requests[owner] + start
    short = _list_short_sessions(session, entered.output_of[: len(session)], len(requests), work)
    order_by_priority(weights, level, demand, len(head_start) == 0, short, work.order, work.unordered, work.histogram)
    done = count = 0
    for position in range(short):
        origin = work.order[position]
        if work.entered_by[origin] != NONE:
            continue
        work.entered_by[origin] = _START
        count = _add_blocked(work, origin, count)
        while done < count:
            channel = work.pending[Index(done)]
            done += 1
            if channel == NONE:
                work.evidence[VALID] = _free_output_seen(entered, work)
                return VALID
            rival = session[channel]
            if work.entered_by[rival] == NONE:
                output = work.entered_by[rival] = entered.output_of[channel]
                count = _add_blocked(work, rival, count)
                lead = compare_priorities(weights, Signed(level[rival]) - 1, rival, Signed(level[origin]), origin)
                if lead >= 0:
                    work.evidence[MAXIMUM if lead > 0 else WLEX - (demand[origin] > demand[rival])] = output
            if done == 1 or not complete:  # In a complete graph, the first channel shows all that any other could.
                count = _add_holders(rows, entered, work, channel, count)
    if work.evidence[MAXIMUM] != NONE:
        return MAXIMUM
    return LEX if work.evidence[LEX] != NONE else WLEX


@step
def _trace(session: np.ndarray, output: int, entered: LastMatching, work: Survey, moves: np.ndarray) -> None:
    """Write the moves that lead to an output of the survey's evidence, last move first."""
    count = 0
    while output != _START:
        channel = entered.holder[output]
        if channel != NONE:
            moves[count, 0], moves[count, 1] = channel, NONE
            count += 1
        while output != NONE:
            channel = work.seen_from[output]
            moves[count, 0], moves[count, 1] = channel, output
            count += 1
            output = entered.output_of[channel]
        output = work.entered_by[session[channel]]


@step
def _same_when_sorted(first: np.ndarray, second: np.ndarray, count: int, histogram: np.ndarray) -> bool:
    for index in range(count):
        histogram[first[index]] = histogram[second[index]] = 0
    for index in range(count):
        histogram[first[index]] += 1
    for index in range(count):
        if histogram[second[index]] == 0:
            return False
        histogram[second[index]] -= 1
    return True


@step
def _compare(
    given: np.ndarray, best: np.ndarray, requests: np.ndarray, has_head_start: bool, weights: WeightTable, work: Survey
) -> int:
    """The grade of a valid matching, given the allocations of a W-LEX one, or INVALID if it takes a survey to tell."""
    mine, theirs = work.order, work.unordered
    differing = shortfall = 0
    for session in range(len(requests)):
        mine[Index(differing)], theirs[Index(differing)] = given[session], best[session]
        differing += given[session] != best[session]
        shortfall += Signed(best[session]) - Signed(given[session])
    if differing == 0 or shortfall > 0:
        return WLEX if differing == 0 else VALID
    if has_head_start:
        return INVALID
    if not _same_when_sorted(mine, theirs, differing, work.histogram):  # Only sessions of one weight can change places.
        return MAXIMUM
    if len(weights.rank) > 0:
        return INVALID
    differing = 0
    for session in range(len(requests)):
        mine[Index(differing)] = requests[session] - given[session]
        theirs[Index(differing)] = requests[session] - best[session]
        differing += given[session] != best[session]
    return WLEX if _same_when_sorted(mine, theirs, differing, work.histogram) else LEX


@Routine
def _judge(
    number: int,
    batch: Arrays,
    work: GradingScratch,
    complete: bool,
    wavelength: np.ndarray,
    rank: np.ndarray,
    digits: np.ndarray,
    head_starts: np.ndarray,
    matchings: np.ndarray,
    requests: np.ndarray,
    allocations: np.ndarray,
    grades: np.ndarray,
    maxmin_exists: np.ndarray,
    conversions: np.ndarray,
    moves: np.ndarray,
) -> None:
    """`moves` has rows only for `examine`."""
    first, stop, rows = instance_of(batch, number)
    session, asked, weights = batch.session[first:stop], requests[number], WeightTable(rank, digits)
    entered, survey, head_start = work.entered, work.survey, head_starts[number]
    for owner in range(batch.sessions):
        asked[owner] = 0
    for channel in range(len(session)):
        asked[session[channel]] += 1
    valid, best = False, -1
    for which in range(len(matchings)):
        match, given = matchings[which][first:stop], allocations[which, number]
        if valid:
            changes = _withdraw(session, match, batch.outputs, entered)
        else:
            changes = _withdraw_all(len(match), batch.outputs, batch.sessions, entered)
        valid = _enter(rows, session, match, batch.outputs, complete, changes, entered)
        for owner in range(batch.sessions):
            given[owner] = entered.granted[owner] if valid else 0
        conversions[which, number] = _count_conversions(match, wavelength[first:stop])
        grade, unique = INVALID, 0
        if valid and best >= 0:
            grade = _compare(given, allocations[best, number], asked, len(head_start) > 0, weights, survey)
            unique = maxmin_exists[best, number]
        if valid and grade == INVALID:
            grade = _survey(rows, session, asked, head_start, complete, weights, entered, survey)
            if grade == WLEX:
                best, unique = which, survey.evidence[WLEX] == NONE
            elif len(moves) > 0:
                _trace(session, survey.evidence[grade], entered, survey, moves)
        grades[which, number] = grade
        maxmin_exists[which, number] = unique if grade >= LEX and len(rank) == 0 else UNDECIDED
