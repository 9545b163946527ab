"""The searches by which the checker finds what each session reaches. grading.py says what they prove."""

from typing import Annotated, NamedTuple

import numpy as np

from lexbatch.checker.ranking import Ranking, compare_claims, count_sort, order_by_claim
from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Rows
from lexbatch.launch.routine import PerChannel, PerOutput, PerSession, Size

# Each grade includes the ones below it.
INVALID, VALID, MAXIMUM, LEX, WLEX = range(5)
_START = NONE - Index(1)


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
def _begin(
    session: np.ndarray, requests: np.ndarray, head_start: np.ndarray, entered: LastMatching, work: Survey
) -> int:
    """List each session's blocked channels, and in `order` the sessions that have any. Returns their number."""
    for output in range(len(work.seen_from)):
        work.seen_from[output] = NONE
    for owner in range(len(requests)):
        start = head_start[owner] if len(head_start) else Index(0)
        work.level[owner], work.demand[owner] = entered.granted[owner] + start, requests[owner] + start
        work.first_blocked[owner] = work.entered_by[owner] = NONE
    blocked = short = 0
    for channel in range(len(session)):
        work.pending[Index(blocked)] = channel
        blocked += entered.output_of[channel] == NONE
    for index in range(blocked):
        channel = work.pending[index]
        owner = session[channel]
        work.order[Index(short)] = owner
        short += work.first_blocked[owner] == NONE
        work.next_blocked[channel], work.first_blocked[owner] = work.first_blocked[owner], channel
    return short


@step
def survey_all(
    rows: Rows,
    session: np.ndarray,
    requests: np.ndarray,
    complete: bool,
    ranking: Ranking,
    entered: LastMatching,
    work: Survey,
) -> int:
    """The grade of the matching that was entered last."""
    for grade in range(WLEX + 1):
        work.evidence[grade] = NONE
    level, demand, short = work.level, work.demand, _begin(session, requests, ranking.head_start, entered, work)
    order_by_claim(ranking, level, demand, short, work.order, work.unordered, work.histogram)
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
                lead = compare_claims(ranking, Signed(level[rival]) - 1, rival, Signed(level[origin]), origin)
                if lead >= 0:
                    work.evidence[MAXIMUM if lead > 0 else WLEX - (demand[origin] > demand[rival])] = output
            if done == 1 or not complete:  # In a complete graph, the first channel shows all that any other could.
                count = _add_holders(rows, entered, work, channel, count)
    if work.evidence[MAXIMUM] != NONE:
        return MAXIMUM
    return LEX if work.evidence[LEX] != NONE else WLEX


@step
def trace(session: np.ndarray, output: int, entered: LastMatching, work: Survey, moves: np.ndarray) -> None:
    """Write the moves that lead to an output of the survey's evidence, last move first, and then NONE."""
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
    moves[count, 0] = NONE


@step
def _claim(work: Survey, session: int, offset: int, by_requests: bool) -> int:
    """A number that ranks the session's next claim within its ISP, or with the offset -1 its last one."""
    return ((Signed(work.level[session]) + offset + 1) << 31) - Signed(work.demand[session]) * by_requests


@step
def survey_within_isps(
    rows: Rows,
    session: np.ndarray,
    requests: np.ndarray,
    complete: bool,
    ranking: Ranking,
    isp: np.ndarray,
    by_requests: bool,
    entered: LastMatching,
    work: Survey,
    latest: np.ndarray,
) -> int:
    """An output of a maximum matching that a session could take from a later claim of its own ISP, or NONE.

    Each ISP takes one pass over the edges, unless no claim that it has met is later than one that it has not.
    """
    short, suspects = _begin(session, requests, ranking.head_start, entered, work), 0
    for owner in range(len(isp)):
        latest[owner] = -1
    for owner in range(len(isp)):
        latest[isp[owner]] = max(
            latest[isp[owner]], _claim(work, owner, -1, by_requests) * (entered.granted[owner] > 0)
        )
    for position in range(short):
        owner = work.order[Index(suspects)] = work.order[position]
        suspects += _claim(work, owner, 0, by_requests) < latest[isp[owner]]
    order_by_claim(ranking, work.level, work.demand, suspects, work.order, work.unordered, work.histogram)
    count_sort(isp, False, suspects, work.order, work.unordered, work.histogram)
    done = count = 0
    for position in range(suspects):
        origin = work.unordered[position]
        if position > 0 and isp[origin] != isp[work.unordered[position - 1]]:  # Forget what the last ISP has seen.
            for entry in range(count):
                channel = work.pending[entry]
                work.seen_from[min(entered.output_of[channel], Index(len(work.seen_from) - 1))] = NONE
                work.entered_by[session[channel]] = NONE
            done = count = 0
        if work.entered_by[origin] != NONE:
            continue
        work.entered_by[origin], wanted = _START, _claim(work, origin, 0, by_requests)
        count = _add_blocked(work, origin, count)
        while done < count:
            channel = work.pending[Index(done)]
            done += 1
            rival = session[channel]
            if work.entered_by[rival] == NONE:
                work.entered_by[rival] = entered.output_of[channel]
                if isp[rival] == isp[origin] and _claim(work, rival, -1, by_requests) > wanted:
                    return entered.output_of[channel]
                count = _add_blocked(work, rival, count)
            if done == 1 or not complete:
                count = _add_holders(rows, entered, work, channel, count)
    return NONE
