"""Notes at the end of a run, on what could make its numbers misleading."""

from collections.abc import Iterable, Iterator

import numpy as np

from lexbatch.checker.grading import MAXIMUM
from lexbatch.parts.policies.own import OwnPolicy
from lexbatch.parts.traffic.recording import Trace
from lexbatch.parts.traffic.replayed import Replayed
from lexbatch.report.charts.frame import Frame
from lexbatch.report.formatting import UNEQUAL_SLOTS
from lexbatch.statistics import intervals
from lexbatch.statistics.ratios import rare_losses, ratio_of
from lexbatch.statistics.summary import Summaries
from lexbatch.store.stored_results import StoredPoint, StoredResults
from lexbatch.sweep.config.sampling import why_not_rare_at
from lexbatch.sweep.config.study import Study
from lexbatch.text import listed
from lexbatch.workload.model import Model
from lexbatch.workload.point import Point

_FEW_LOSSES = 10  # The effective number of instances with a loss: the square of their sum over their sum of squares.
_FEW_INSTANCES = 100  # Whoever asks for fewer expects no precision.
_MOST_CLASSES_COMPARED = 64  # Only so many, those of the greatest weights, are compared with all the others.


def advice(study: Study, stored_results: StoredResults, summaries: Summaries) -> Iterator[str]:
    caveats, short, few_losses, outweighed, is_banded = dict[str, None](), [], [], [], False
    banded_traces = {name for name, content in study.inputs.items() if isinstance(content, Trace) and content.is_banded}
    has_maximum = any(solver.promise >= MAXIMUM for solver in study.solvers.values())
    for point in stored_results.having("blocking", study.points):
        model, stored = point.model(study.inputs), stored_results.points[point.id]
        traffic, rule = model.traffic, model.switch.conversion
        caveats |= dict.fromkeys(model.caveats())
        if rule.converts and rule.has_wavelengths:
            is_banded |= point.digests["trace"] in banded_traces if traffic.is_recorded else traffic.is_banded
        if _has_short_warmup(model):
            short.append(point.id)
        elif not traffic.is_recorded and (model.can_block or not has_maximum) and _saw_few_losses(stored):
            few_losses.append(point)
        if model.weights and _heavier_class_loses_more(study, point, model, stored):
            outweighed.append(point.id)
    yield from caveats
    if is_banded and study.sweep.settings.baseline == "matching" and study.solvers.keys() > {"matching"}:
        yield (
            "Sessions here keep to their own wavelengths, and matching favours some wavelengths, so part of what "
            "other solvers gain over it is an accident of order. For a neutral comparison, add random_matching to "
            "the solvers and set baseline=random_matching."
        )
    if outweighed:
        yield (
            f"At {_which(outweighed)}, a class loses more than one that has less weight and asks for more, for its "
            "weight. A weight is not a priority: every session that asks gets one output before any gets a second, "
            "and a session can only use the outputs that its channels reach."
        )
    if study.sweep.settings.sweep["slots"] == (None,) and len({each.values.get("slots") for each in study.points}) > 1:
        yield f"{UNEQUAL_SLOTS} Set sweep.slots to compare the rest."
    if short:
        yield (
            f"The warm-up is far shorter than the default at {_which(short)}. A switch that has not yet forgotten that "
            "it began empty gives biased results. Leave sweep.warmup null, in a new run."
        )
    yield from _drift(study, stored_results)
    yield from _missed_exact(Frame.of(summaries.points))
    yield from _more_losses(study, few_losses)


def _which(points: list[str]) -> str:
    return listed(points, most=1) + (" points" if points[1:] else "")


def _has_short_warmup(model: Model) -> bool:
    """A single slot cannot show a drift, so it needs all of the default. Nothing comes before a trace's start."""
    if isinstance(model.traffic, Replayed) and model.warmup >= model.traffic.past:
        return False
    if model.slots > 1 and model.warmup and any(isinstance(policy, OwnPolicy) for policy in model.policies):
        return False  # The default is only a guess, so the test for a drift decides.
    return model.has_state and model.warmup < model.usual_lengths()["warmup"] / (2 if model.slots > 1 else 1)


def _saw_few_losses(stored: StoredPoint) -> bool:
    if stored.instances < _FEW_INSTANCES or (sums := stored.point_sums).is_rare:
        return False
    _, lost, _, squares, *_ = sums.sums["blocking"]
    return bool((lost**2 <= _FEW_LOSSES * squares).any())


def _heavier_class_loses_more(study: Study, point: Point, model: Model, stored: StoredPoint) -> bool:
    """Whether a fair solver clearly gives a class the larger loss where sharing by weight would give it the smaller."""
    fair = [place for place, name in enumerate(sorted(study.solvers)) if study.solvers[name].promise > MAXIMUM]
    if not fair or "class_blocking" not in stored.names:
        return False
    sums, sizes = stored.point_sums, point.class_sizes(model.sessions)
    weight = np.array(model.weights, float)[np.cumsum(sizes) - 1]
    lost = ratio_of("class_blocking", [sums], solvers := range(len(study.solvers)))
    estimate = intervals.blocking(lost, np.repeat(rare_losses([sums], solvers), len(sizes)))
    _, low, high = np.reshape(estimate, (3, len(solvers), -1))[:, fair[0]]
    demand, heavy = lost.r[: len(sizes)] / sizes / weight, np.argsort(-weight)[:_MOST_CLASSES_COMPARED, None]
    return bool(((weight[heavy] > weight) & (demand[heavy] < demand) & (low[heavy] > high)).any())


def _drift(study: Study, stored_results: StoredResults) -> Iterable[str]:
    with_drift = stored_results.having("drift", study.points)
    drifts = {point.id: stored_results.points[point.id].point_sums.sums["drift"].copy() for point in with_drift}
    tests = sum(drift[0].size for drift in drifts.values())
    if drifting := [name for name, drift in drifts.items() if intervals.has_drifted(drift, tests)]:
        yield (
            f"The two halves of the measured slots clearly differ at {_which(drifting)}. The switch has not yet "
            "forgotten that it began empty, so the results are biased. Raise sweep.warmup, in a new run."
        )


def _missed_exact(summary: Frame) -> Iterable[str]:
    known = summary[~np.isnan(summary.numbers("blocking_exact"))]
    missed = intervals.clearly_misses(intervals.Estimate(*known.estimates("blocking")), known.numbers("blocking_exact"))
    if missed.any():
        yield (
            f"The sampled blocking clearly misses its exact value at {_which(known[missed].choices('point'))}. In a "
            "sequence, the usual cause is too short a sweep.warmup. Trust blocking_exact, and not the other columns."
        )


def _more_losses(study: Study, imprecise: list[Point]) -> Iterable[str]:
    if not imprecise:
        return
    models = [point.model(study.inputs) for point in imprecise[:20]]
    if any(why_not_rare_at(model, study.solvers) is None for model in models):
        remedy = "blocking_exact has the total, and a new run with sweep.sampling=auto would measure it."
    elif any(why_not_rare_at(model, {}) is None for model in models):
        remedy = "Raise instances, or start a new run with sweep.sampling=auto and only solvers that are maximum."
    else:
        remedy = "Raise instances, and set a precision so that the other points stop early."
    yield f"Too few losses were seen to measure blocking well at {_which([point.id for point in imprecise])}. {remedy}"
