"""What would help a run that has seen too few losses to say much about them."""

from collections.abc import Iterable

from lexbatch.checker.grading import MAXIMUM
from lexbatch.store.stored_results import StoredResults
from lexbatch.store.sums import PointSums
from lexbatch.sweep.config.sampling import why_not_rare_at
from lexbatch.sweep.config.study import Study
from lexbatch.text import listed

_FEW_LOSSES = 10  # The effective number of instances with a loss: the square of their sum over their sum of squares.
_FEW_INSTANCES = 100  # Whoever asks for fewer expects no precision.


def _saw_few_losses(sums: PointSums) -> bool:
    _, lost, _, squares, *_ = sums.sums["blocking"]
    return sums.instances >= _FEW_INSTANCES and not sums.is_rare and bool((lost**2 <= _FEW_LOSSES * squares).any())


def advice(study: Study, stored_results: StoredResults) -> Iterable[str]:
    stored = [point for point in study.points if point.id in stored_results.points and "trace" not in point.values]
    imprecise = [point for point in stored if _saw_few_losses(stored_results.points[point.id].point_sums)]
    if any(solver.promise >= MAXIMUM for solver in study.solvers.values()):
        imprecise = [point for point in imprecise if point.model(study.inputs).can_block]
    if not imprecise:
        return
    which = listed([point.id for point in imprecise], most=1) + (" points" if imprecise[1:] else "")
    models = [point.model(study.inputs) for point in imprecise[:20]]
    if any(why_not_rare_at(model, study.solvers) is None for model in models):
        remedy = "blocking_exact has the total, and a new run with sweep.sampling=auto would measure it."
    elif any(why_not_rare_at(model, {}) is None for model in models):
        remedy = "Raise instances, or start a new run with sweep.sampling=auto and only solvers that are maximum."
    else:
        remedy = "Raise instances, and set a precision so that the other points stop early."
    yield f"Too few losses were seen to measure blocking well at {which}. {remedy}"
