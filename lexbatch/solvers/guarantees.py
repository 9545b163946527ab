"""Which guarantees one slot's matching does not meet, and why.

A guarantee is met if its ISP has that many outputs, or all that it asks for. In a LEX matching, an ISP that is short of
its guarantee reaches only outputs that are held under guarantees. So its bottleneck shows that they cannot all be met.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lexbatch.checker.grading import LEX, judge
from lexbatch.compiled import Index, without_waiting
from lexbatch.graph import Batch
from lexbatch.solvers.bottleneck import Bottlenecks
from lexbatch.solvers.problem import Problem, exact
from lexbatch.solvers.shortage import find_shortage
from lexbatch.text import counted, listed, plural


class MissedGuarantee(NamedTuple):
    sessions: np.ndarray  # one, or those of one ISP
    owed: int  # the guarantee, or the requests if they are fewer
    allocation: int
    cause: str  # "outputs", "converters" or "solver"
    # For the first cause: the only outputs that it can compete for, and the sessions whose guarantees take them.
    outputs: np.ndarray
    holders: np.ndarray

    def text(self, name_sessions: Callable[[Any], str] = listed, name_outputs: Callable[[Any], str] = listed) -> str:
        if self.cause != "outputs":
            why = "a W-LEX matching meets it, but " + (
                "does not fit in the budget of converters" if self.cause == "converters" else "this one is not LEX"
            )
        elif len(self.outputs) == 0:
            why = "its blocked channels reach no output"
        else:
            why = (
                f"its blocked channels compete only for {plural(len(self.outputs), 'output')} "
                f"{name_outputs(self.outputs)}, where the guarantees of {name_sessions(self.holders)} leave no room"
            )
        whose = ("the ISP of " if len(self.sessions) > 1 else "") + name_sessions(self.sessions)
        share = f"{self.allocation:,} of {counted(self.owed, 'output')}"
        return f"The guarantee of {whose} is not met, with {share}: {why}."


@without_waiting
def missed_guarantees(instance: Batch, match: np.ndarray, labels: np.ndarray) -> list[MissedGuarantee]:
    """For a batch of one, and a valid matching."""
    between = instance.between_isps or instance
    if between.guaranteed is None:
        return []
    unlimited, isp = replace(between, budget=None), np.arange(len(labels)) if instance.isp is None else instance.isp
    judged = judge(unlimited, match.astype(Index)[None])
    owed, given = np.minimum(between.guaranteed[0], judged.requests[0]), judged.allocations[0, 0]
    if (given >= owed).all():
        return []
    fair = match if judged.grade[0, 0] >= LEX else exact(Problem(unlimited), by_requests=True).view(np.int32)
    fair_share = np.bincount(between.session[fair >= 0], minlength=between.sessions)
    bottlenecks, missed = Bottlenecks(unlimited, fair, np.arange(between.sessions)), []
    other_cause, nothing = "converters" if find_shortage(between) else "solver", np.empty(0, np.int64)
    for short in np.flatnonzero(given < owed).tolist():
        facts = labels[isp[: len(labels)] == short], int(owed[short]), int(given[short])
        if fair_share[short] >= owed[short]:
            missed.append(MissedGuarantee(*facts, other_cause, nothing, labels[nothing]))
            continue
        bottleneck = bottlenecks[short]
        holders = np.unique(instance.session[bottleneck.channels[fair[bottleneck.channels] >= 0]])
        missed.append(MissedGuarantee(*facts, "outputs", bottleneck.outputs, labels[holders]))
    return missed
