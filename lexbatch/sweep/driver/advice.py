"""Notes at the end of a run, on what could make its numbers misleading."""

from collections.abc import Iterable

from lexbatch.checker.grading import MAXIMUM
from lexbatch.report.formatting import UNEQUAL_SLOTS
from lexbatch.sequences.settings import usual_lengths
from lexbatch.settings.keys import STATE_KEYS
from lexbatch.statistics.intervals import has_drifted
from lexbatch.store.stored_results import StoredPoint, StoredResults
from lexbatch.sweep.config.sampling import why_not_rare_at
from lexbatch.sweep.config.study import Study
from lexbatch.text import listed
from lexbatch.workload.point import Point
from lexbatch.workload.recording import Trace

_FEW_LOSSES = 10  # The effective number of instances with a loss: the square of their sum over their sum of squares.
_FEW_INSTANCES = 100  # Whoever asks for fewer expects no precision.


def _saw_few_losses(stored: StoredPoint) -> bool:
    if stored.instances < _FEW_INSTANCES or (sums := stored.point_sums).is_rare:
        return False
    _, lost, _, squares, *_ = sums.sums["blocking"]
    return bool((lost**2 <= _FEW_LOSSES * squares).any())


def advice(study: Study, stored_results: StoredResults) -> Iterable[str]:
    yield from _biased_baseline(study)
    if study.sweep.settings.sweep["slots"] == (None,) and len({each.values.get("slots") for each in study.points}) > 1:
        yield f"{UNEQUAL_SLOTS} Set sweep.slots to compare the rest."
    yield from _short_warmup(study, stored_results)
    yield from _few_losses(study, stored_results)


def _biased_baseline(study: Study) -> Iterable[str]:
    if study.sweep.settings.baseline != "matching" or "matching" not in study.solvers or len(study.solvers) == 1:
        return
    traces = {name for name, content in study.inputs.items() if isinstance(content, Trace) and content.is_banded}
    if any(
        (point.values["traffic"] == "waveband" or point.digests.get("trace") in traces)
        and point.values["conversion"] not in ("none", "fanin", "fanout")
        for point in study.points
    ):
        yield (
            "Sessions here keep to their own wavelengths, and matching favours some wavelengths, so part of what "
            "other solvers gain over it is an accident of order. For a neutral comparison, add random_matching to "
            "the solvers and set baseline=random_matching."
        )


def _short_warmup(study: Study, stored_results: StoredResults) -> Iterable[str]:
    with_drift = stored_results.having("drift", study.points)
    drifts = {point.id: stored_results.points[point.id].point_sums.sums["drift"].copy() for point in with_drift}
    tests = sum(drift[0].size for drift in drifts.values())
    drifting = [name for name, drift in drifts.items() if has_drifted(drift, tests)]
    if drifting:
        yield (
            f"The two halves of the measured slots clearly differ at {_which(drifting)}. The switch has not yet "
            "forgotten that it began empty, so the results are biased. Raise sweep.warmup, in a new run."
        )
    single = ((point.id, point.model(study.inputs)) for point in study.points if _has_one_slot_with_state(point))
    if untested := [name for name, model in single if model.warmup < usual_lengths(model)["warmup"]]:
        yield f"The warm-up is short at {_which(untested)}, and one slot cannot show whether that matters."


def _has_one_slot_with_state(point: Point) -> bool:
    return "slots" not in point.values and any(key in point.values for key in STATE_KEYS)


def _which(points: list[str]) -> str:
    return listed(points, most=1) + (" points" if points[1:] else "")


def _few_losses(study: Study, stored_results: StoredResults) -> Iterable[str]:
    stored = [point for point in study.points if point.id in stored_results.points and "trace" not in point.values]
    imprecise = [point for point in stored if _saw_few_losses(stored_results.points[point.id])]
    if any(solver.promise >= MAXIMUM for solver in study.solvers.values()):
        imprecise = [point for point in imprecise if point.model(study.inputs).can_block]
    if not imprecise:
        return
    which = _which([point.id for point in imprecise])
    models = [point.model(study.inputs) for point in imprecise[:20]]
    if any(why_not_rare_at(model, study.solvers) is None for model in models):
        remedy = "blocking_exact has the total, and a new run with sweep.sampling=auto would measure it."
    elif any(why_not_rare_at(model, {}) is None for model in models):
        remedy = "Raise instances, or start a new run with sweep.sampling=auto and only solvers that are maximum."
    else:
        remedy = "Raise instances, and set a precision so that the other points stop early."
    yield f"Too few losses were seen to measure blocking well at {which}. {remedy}"
