"""Hold solvers to what they promise, on the host or on a GPU."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lexbatch.checker.conversions import IMPROVABLE, SOUND, UNFAIR, WASTEFUL, audit
from lexbatch.checker.grading import INVALID, LEX, MAXIMUM, VALID, WLEX, Judgement, judge
from lexbatch.compiled import NONE, Index
from lexbatch.graph import Batch
from lexbatch.launch.routine import library
from lexbatch.solvers.contract import InvalidMatchingError, Later, Solver
from lexbatch.solvers.problem import Problem
from lexbatch.text import counted

ToHost = Callable[[Any], np.ndarray]
_SHORTFALL = {
    INVALID: "it is not a valid matching",
    VALID: "it is not maximum",
    MAXIMUM: "it is not LEX",
    LEX: "it is not W-LEX",
}
_FAULTS = {
    WASTEFUL: "an equally fair matching converts fewer",
    IMPROVABLE: "an exchange that makes it fairer fits in the converters that are left",
}


def check(
    batch: Batch, solvers: Sequence[Solver], matchings: Any, to_host: ToHost = np.asarray, later: Later | None = None
) -> Judgement:
    """Judge a matching from each solver. Raises InvalidMatchingError for the first that breaks a promise.

    Given `later`, it may leave the raising to that.
    """
    if later and batch.budget is None and not any(solver.confirm for solver in solvers):  # Audits need valid matchings.
        judged = judge(batch, matchings)
        later(judged.grade.min(axis=1), partial(_confirm_grades, _promises(batch, solvers), judged.grade, to_host))
        return judged
    judged, findings = _examine(batch, solvers, matchings, to_host)
    for row, found in findings.items():
        if (found == UNFAIR).any():
            _confirm_none_fits(batch, solvers[row], row, found == UNFAIR, to_host)
    return judged


def over_budget(conversions: int, budget: int) -> str:
    return f"it converts {counted(conversions, 'channel')}, which is over the budget of {budget:,}"


def _promises(batch: Batch, solvers: Sequence[Solver]) -> np.ndarray:
    return np.array([[solver.grade_on(batch)] for solver in solvers])


def _confirm_grades(promises: np.ndarray, grades: Any, to_host: ToHost, lowest: np.ndarray) -> None:
    if (lowest[:, None] < promises).any():
        grades = to_host(grades)
        row, position = np.argwhere(grades < promises)[0]
        raise InvalidMatchingError(_SHORTFALL[grades[row, position]], position, row)


def _examine(
    batch: Batch, solvers: Sequence[Solver], matchings: Any, to_host: ToHost
) -> tuple[Judgement, dict[int, np.ndarray]]:
    """The judgement, and by row the findings of the audits. A device is waited for once for each of the two."""
    judged = judge(batch, matchings)
    try:
        _confirm_grades(_promises(batch, solvers), judged.grade, to_host, to_host(judged.grade.min(axis=1)))
    except InvalidMatchingError as error:
        conversions = int(to_host(judged.conversions)[error.row, error.position])
        if batch.budget is not None and conversions > (budget := int(to_host(batch.budget)[error.position])):
            error.args = (over_budget(conversions, budget),)
        raise
    xp, audits = library(batch), {}
    for row, solver in enumerate(solvers):
        if batch.budget is not None and solver.promise >= LEX:
            audits[row] = audit(batch, matchings[row], solver.promise == WLEX)
        elif solver.confirm:
            audits[row] = xp.where(solver.confirm(batch, matchings[row]), SOUND, WASTEFUL)
    findings = dict(zip(audits, to_host(xp.stack(list(audits.values()), axis=0)), strict=True)) if audits else {}
    for row, found in findings.items():
        if found.max(initial=SOUND) in _FAULTS:
            raise InvalidMatchingError(_FAULTS[found.max()], int(found.argmax()), row)
    return judged, findings


def _confirm_none_fits(batch: Batch, solver: Solver, row: int, unfair: np.ndarray, to_host: ToHost) -> None:
    """Where the budget is said to have cost fairness alone, the solver must show that fairness takes more converters.

    It solves those instances again with no limit, and the checker confirms that this is fair at the fewest conversions.
    """
    unlimited = replace(batch, budget=library(batch).asarray(np.where(unfair, NONE, 0).astype(Index)))
    try:
        judged, _ = _examine(unlimited, [solver], solver.run(Problem(unlimited))[None], to_host)
    except InvalidMatchingError as error:
        raise InvalidMatchingError(f"with another budget, {error}", error.position, row) from None
    if (fits := unfair & to_host(judged.conversions[0] <= batch.budget)).any():
        cause = _SHORTFALL[solver.promise - 1]
        raise InvalidMatchingError(f"{cause}, although such a matching fits the budget", int(fits.argmax()), row)
