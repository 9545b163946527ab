"""Grade matchings as valid, maximum, LEX or W-LEX.

A session *reaches* what alternating paths from its blocked channels come to. Where such a path meets a matched
channel of session t, it may also go on from any blocked channel of t. With x for allocations and R for
requests, a valid matching is

- maximum exactly when no session reaches a free output;
- LEX exactly when, besides, no s reaches a t with x[t] >= x[s] + 2;
- W-LEX exactly when, besides, no s reaches a t with x[t] = x[s] + 1 and R[s] > R[t].

These compare the last claim of t, x[t] - 1, with the next one of s, x[s]. ranking.py does that under weights,
priorities and guarantees.

A head start h counts as h more channels that each have an output to themselves: x is then the session's *level*,
allocation plus h, and R its *demand*, requests plus h.

With equal weights, a max-min fair allocation exists exactly when the LEX allocation is unique: when no s reaches
any t with x[t] = x[s] + 1. Sessions are surveyed in order of (next claim, -R), and whatever one of them has seen is no
fault for a later one, so the survey is a single pass over the edges.

The sorted allocations and discrepancies of a W-LEX matching are unique. Once one matching of an instance has
passed the survey, the others, after their own test of validity, are judged by comparing those.

Under a budget of converters, a matching that converts more is invalid, and one that has the most channels that the
budget allows is maximum. LEX and W-LEX are judged as if there were no budget.

Where ISPs own several sessions, the matching is graded with the ISPs as its sessions. It keeps LEX or W-LEX only if the
tests above also hold for every s and t of one ISP.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from lexbatch.checker.budget import most_served
from lexbatch.checker.ranking import Ranking, rankings_of
from lexbatch.checker.survey import (
    INVALID,
    LEX,
    MAXIMUM,
    VALID,
    WLEX,
    LastMatching,
    Survey,
    survey_all,
    survey_within_isps,
    trace,
)
from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch, Rows
from lexbatch.launch.routine import (
    Arrays,
    Routine,
    Size,
    instance_of,
    library,
)

UNDECIDED = 2


class Judgement(NamedTuple):
    requests: np.ndarray  # instances by sessions
    allocations: np.ndarray  # matchings by instances by sessions
    grade: np.ndarray  # matchings by instances
    maxmin_exists: np.ndarray  # likewise; 0 or 1, but UNDECIDED below grade LEX, and under weights or contracts
    conversions: np.ndarray  # likewise; the matched channels that leave their wavelengths, or 0 if they have none


class GradingScratch(NamedTuple):
    entered: LastMatching
    survey: Survey


class WithinScratch(NamedTuple):
    entered: LastMatching
    survey: Survey
    latest: Annotated[np.ndarray, Size(sessions=1, dtype=np.int64)]  # per ISP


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
    witness = moves[: np.argmax(moves[:, 0] == NONE)][::-1].view(np.int32).tolist()
    return int(judged.grade[0, 0]), int(judged.maxmin_exists[0, 0]), list(map(tuple, witness))


def _judgement(batch: Batch, matchings: np.ndarray, moves: Any) -> Judgement:
    xp, shape = library(batch), (len(matchings), len(batch), batch.sessions)
    if batch.between_isps is not None:
        judged, counts = (
            _judgement(batch.between_isps, matchings, moves),
            (xp.empty(shape[1:], Index), xp.empty(shape, Index)),
        )
        judged = Judgement(*counts, judged.grade, xp.full(shape[:2], UNDECIDED, dtype=Index), judged.conversions)
        _judge_within(batch, batch.complete, *rankings_of(batch)[:3], batch.isp, matchings, *judged[:3], moves)
        return judged
    judged = Judgement(*(xp.empty(axes, Index) for axes in (shape[1:], shape, shape[:2], shape[:2], shape[:2])))
    wavelength = xp.empty(0, Index) if batch.wavelength is None else batch.wavelength
    _judge(batch, batch.complete, wavelength, *rankings_of(batch), matchings, *judged, moves)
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
def _count_requests(session: np.ndarray, requests: np.ndarray) -> None:
    for owner in range(len(requests)):
        requests[owner] = 0
    for channel in range(len(session)):
        requests[session[channel]] += 1


@step
def _count_conversions(match: np.ndarray, wavelength: np.ndarray) -> int:
    converted = 0
    for channel in range(len(wavelength)):
        converted += (match[channel] != NONE) & (match[channel] != wavelength[channel])
    return converted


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
def _compare(given: np.ndarray, best: np.ndarray, requests: np.ndarray, ranking: Ranking, work: Survey) -> int:
    """The grade of a valid matching, given the allocations of a W-LEX one, or INVALID if it takes a survey to tell."""
    mine, theirs = work.order, work.unordered
    differing = shortfall = 0
    for session in range(len(requests)):
        mine[Index(differing)], theirs[Index(differing)] = given[session], best[session]
        differing += given[session] != best[session]
        shortfall += Signed(best[session]) - Signed(given[session])
    if differing == 0 or shortfall > 0:
        return WLEX if differing == 0 else VALID
    if len(ranking.head_start) + len(ranking.seniority) > 0:
        return INVALID
    if not _same_when_sorted(mine, theirs, differing, work.histogram):  # Only sessions of one weight can change places.
        return MAXIMUM
    if len(ranking.rank) > 0:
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
    seniority: np.ndarray,
    guaranteed: np.ndarray,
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
    session, asked, entered, survey = batch.session[first:stop], requests[number], work.entered, work.survey
    ranking = Ranking(rank, digits, head_starts[number], seniority, guaranteed[number])
    _count_requests(session, asked)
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
            grade = _compare(given, allocations[best, number], asked, ranking, survey)
            unique = maxmin_exists[best, number]
        if valid and grade == INVALID:
            grade = survey_all(rows, session, asked, complete, ranking, entered, survey)
            if grade == WLEX:
                best, unique = which, survey.evidence[WLEX] == NONE
            elif len(moves) > 0:
                trace(session, survey.evidence[grade], entered, survey, moves)
        grades[which, number] = grade
        maxmin_exists[which, number] = unique if grade >= LEX and len(rank) + len(seniority) == 0 else UNDECIDED


@Routine
def _judge_within(
    number: int,
    batch: Arrays,
    work: WithinScratch,
    complete: bool,
    rank: np.ndarray,
    digits: np.ndarray,
    head_starts: np.ndarray,
    isp: np.ndarray,
    matchings: np.ndarray,
    requests: np.ndarray,
    allocations: np.ndarray,
    grades: np.ndarray,
    moves: np.ndarray,
) -> None:
    """Count by session, and lower the `grades` that were given between ISPs where an ISP is unfair within."""
    first, stop, rows = instance_of(batch, number)
    session, asked, entered, survey = batch.session[first:stop], requests[number], work.entered, work.survey
    ranking = Ranking(rank[:0], digits, head_starts[number], isp[:0], isp[:0])  # An ISP's sessions have equal terms.
    _count_requests(session, asked)
    for which in range(len(matchings)):
        match, grade = matchings[which][first:stop], Signed(grades[which, number])
        _withdraw_all(0, batch.outputs, batch.sessions, entered)
        for channel in range(len(match) if grade >= VALID else 0):
            output = entered.output_of[channel] = match[channel]
            entered.holder[min(output, Index(batch.outputs))] = channel
            entered.granted[session[channel]] += output != NONE
        for owner in range(batch.sessions):
            allocations[which, number, owner] = entered.granted[owner]
        # The test of W-LEX includes that of LEX, so a matching that passes it needs no other.
        while grade >= LEX:
            output = survey_within_isps(
                rows, session, asked, complete, ranking, isp, grade == WLEX, entered, survey, work.latest
            )
            if output == NONE:
                break
            grade = grades[which, number] = grade - 1
            if len(moves) > 0:
                trace(session, output, entered, survey, moves)
