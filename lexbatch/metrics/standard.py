"""The built-in metrics. Only the sessions that asked for something count."""

from typing import Any

import numpy as np

from lexbatch.backend import Array
from lexbatch.checker.grading import LEX, MAXIMUM, WLEX
from lexbatch.metrics.interface import Facts, Histogram, Mean, Ratio, Shown, Tail, Topic
from lexbatch.metrics.judged import Judged

_LOSS_AXES = "load", "k", "wavelengths"
COST_OF_FAIRNESS = (
    "Only the solvers named min_conversions try to save converters, so a gap to any other says nothing about fairness. "
    "What fairness costs is the gap from matching_min_conversions up to wlex_min_conversions."
)
DISCREPANCY = (
    "A session's discrepancy is its requests less its allocation. lex and wlex can have a larger largest discrepancy "
    "than matching: they block as many channels, but take them from the largest sessions, to spare the small ones."
)


def _if_smallest_is_idle(facts: Facts, effect: Any) -> np.ndarray:
    """`effect`, which a session's first channel has, times the chance that the smallest session is idle."""
    return effect * np.exp(-facts.least_requests)


def _resolution_of_lowest(facts: Facts) -> np.ndarray:
    return np.maximum(_if_smallest_is_idle(facts, facts.requests / facts.sessions), 1)


def _resolution_of_evenness(facts: Facts) -> np.ndarray:
    return np.maximum(_if_smallest_is_idle(facts, 1 / facts.sessions), 1 / facts.requests)


def _up_to_all_served(facts: Facts) -> tuple[Any, Any]:
    return 0, facts.most_served


def _up_to_one(facts: Facts) -> tuple[Any, Any]:
    return 0, 1


@Ratio.declared(
    Shown(
        "Blocked / requested channels",
        "blocking",
        "blocking",
        "Blocking",
        "Summed over all instances.",
        form="percent",
        topic=Topic.LOSS,
        axes=_LOSS_AXES,
        from_zero=True,
        may_be_log=True,
    ),
    paired=True,
    same_if_maximum=True,
    limits=_up_to_one,
    is_loss=True,
)
def blocking(judged: Judged) -> tuple[Array, Array]:
    return judged.blocked, judged.asked


@Mean.declared(Shown("Requested channels", adds_up=True), int, resolution=lambda facts: facts.requests_vary)
def requests(judged: Judged) -> Array:
    return judged.count(judged.asked)


@Mean.declared(
    Shown("Matched channels", "matched", "matched", topic=Topic.ALLOCATION, adds_up=True),
    int,
    paired=True,
    same_if_maximum=True,
    limits=_up_to_all_served,
)
def matched(judged: Judged) -> Array:
    return judged.matched


@Mean.declared(Shown("Sessions served"), int, paired=True, limits=lambda facts: (0, facts.sessions))
def served_sessions(judged: Judged) -> Array:
    return judged.count(judged.given > 0)


@Mean.declared(
    Shown(
        "Lowest allocation (channels)",
        "lowest allocation",
        "lowest",
        "Lowest allocation",
        "Among the sessions that asked, mean per instance.",
        topic=Topic.ALLOCATION,
        adds_up=True,
    ),
    int,
    paired=True,
    resolution=_resolution_of_lowest,
    limits=_up_to_all_served,
)
def min_allocation(judged: Judged) -> Array:
    return judged.if_asked((judged.given | judged.idle * np.int32(1 << 30)).min(axis=0))


@Mean.declared(
    Shown(
        "Largest discrepancy (channels)", "largest discrepancy", note=DISCREPANCY, topic=Topic.EVENNESS, adds_up=True
    ),
    int,
    paired=True,
)
def max_discrepancy(judged: Judged) -> Array:
    return judged.if_asked(judged.blocked.max(axis=0))


@Mean.declared(
    Shown("Lowest allocation / requests"),
    float,
    paired=True,
    resolution=lambda facts: 1 / np.maximum(facts.least_requests, 1),
    limits=_up_to_one,
)
def min_satisfaction(judged: Judged) -> Array:
    # An idle session counts as having got 1 of 1.
    satisfaction = (judged.given | judged.idle.astype(judged.xp.int32)).astype(judged.xp.float64)
    satisfaction /= judged.xp.maximum(judged.asked, 1).astype(judged.xp.float64)
    return judged.if_asked(satisfaction.min(axis=0))


@Mean.declared(
    Shown(
        "Jain index",
        "Jain index",
        "Jain index",
        "Evenness",
        "1 means that all sessions that asked got the same.",
        topic=Topic.EVENNESS,
    ),
    float,
    paired=True,
    resolution=_resolution_of_evenness,
    limits=lambda facts: (1 / facts.sessions, 1),
)
def jain(judged: Judged) -> Array:
    total, squares = judged.ranked_total, judged.add_up(judged.ranked * judged.ranked)
    return judged.ratio_if_served(total * total, squares * judged.active)


@Mean.declared(Shown("Gini coefficient"), float, paired=True, resolution=_resolution_of_evenness, limits=_up_to_one)
def gini(judged: Judged) -> Array:
    sessions, total = len(judged.ranked), judged.ranked_total
    by_rank = judged.add_up(judged.ranked * judged.xp.arange(sessions, dtype=judged.ranked.dtype)[:, None, None])
    differences = judged.xp.maximum(2 * by_rank - total * (2 * sessions - judged.active - 1), 0.0)
    return judged.ratio_if_served(differences, judged.active * total)


@Mean.declared(Shown("Share of instances maximum", form="proportion"), bool)
def is_maximum(judged: Judged) -> Array:
    return judged.grade >= MAXIMUM


@Mean.declared(Shown("Share of instances LEX", "is LEX", "is LEX", form="proportion", topic=Topic.VERDICT), bool)
def is_lex(judged: Judged) -> Array:
    return judged.grade >= LEX


@Mean.declared(Shown("Share of instances W-LEX", "is W-LEX", form="proportion", topic=Topic.VERDICT), bool)
def is_wlex(judged: Judged) -> Array:
    return judged.grade >= WLEX


@Mean.declared(Shown("Share of instances with a max-min allocation", form="proportion"), bool)
def maxmin_exists(judged: Judged) -> Array | None:
    if judged.inverse_weights is not None:
        return None
    return judged.xp.where(judged.grade >= LEX, judged.maxmin_exists, np.nan)


@Mean.declared(
    Shown(
        "Lowest allocation / weight",
        "lowest allocation / weight",
        "lowest",
        "Lowest allocation for its weight",
        "Among the sessions that asked.",
        topic=Topic.ALLOCATION,
        adds_up=True,
    ),
    float,
    paired=True,
    resolution=lambda facts: _resolution_of_lowest(facts) / facts.least_weight,
    limits=lambda facts: (0, facts.most_served / facts.least_weight),
)
def min_weighted_allocation(judged: Judged) -> Array | None:
    if judged.weights is None:
        return None
    weights = judged.xp.asarray(judged.weights.table(np.array, float))[:, None, None]
    return judged.if_asked(judged.xp.where(judged.idle, np.inf, judged.given / weights).min(axis=0))


@Mean.declared(
    Shown(
        "Conversions per slot",
        "conversions per slot",
        "converted",
        "Converters in use on average",
        f"A channel needs a converter for a slot if its output is not its own wavelength. {COST_OF_FAIRNESS}",
        "A channel is converted if its output is not its own wavelength.",
        topic=Topic.CONVERTERS,
        axes=("k", "load"),
        from_zero=True,
        adds_up=True,
    ),
    int,
    resolution=lambda facts: facts.converts,
    limits=_up_to_all_served,
)
def conversions(judged: Judged) -> Array | None:
    return judged.conversions


@Histogram.declared(
    Shown(
        "Converters for 99.9% of slots",
        "converters, 99.9% of slots",
        "converters",
        "Converters that a fibre needs",
        "Enough for all but 0.1% of slots. An interval needs thousands of independent instances.",
        "The converters that are enough for 99.9% of slots are given from 1,000 instances on.",
        form="count",
        topic=Topic.CONVERTERS,
        axes=("k", "load"),
        from_zero=True,
    ),
    level=0.999,
)
def converters(judged: Judged) -> Array | None:
    return None if judged.is_sequence else judged.conversions


@Ratio.declared(
    Shown(
        "Mean delay (slots)",
        "delay",
        "delay",
        "Delay",
        "The mean wait of a served channel.",
        topic=Topic.LOSS,
        axes=("delays", *_LOSS_AXES),
        from_zero=True,
    ),
    float,
    limits=lambda facts: (0, facts.delays),
    otherwise=0,
)
def delay(judged: Judged) -> tuple[Array, Array] | None:
    return None if judged.waits is None else (judged.waits.transpose(2, 0, 1), judged.given)


@Tail.declared(
    Shown(
        "Delay, 99th percentile (slots)",
        "delay, 99% of channels",
        "p99",
        form="count",
        topic=Topic.LOSS,
        axes=("delays", *_LOSS_AXES),
        from_zero=True,
    ),
    level=0.99,
    mean="delay",
)
def delay_p99(judged: Judged) -> Array | None:
    return judged.wait_counts


@Ratio.declared(
    Shown(
        "Share of slots with the guarantee missed",
        "guarantee missed",
        "unmet",
        note="A guarantee is missed in a slot if an ISP has fewer outputs than it is guaranteed, and asks for more.",
        form="percent",
    ),
    limits=_up_to_one,
)
def guarantee_missed(judged: Judged) -> tuple[Array, Array] | None:
    if judged.guarantees is None or judged.guarantees_missed is None:
        return None
    return judged.guarantees_missed.transpose(2, 0, 1), judged.guarantees.transpose(2, 0, 1)


@Mean.declared(None, float)
def likelihood(judged: Judged) -> Array | None:
    return None if judged.likelihood is None else judged.likelihood[None]


@Mean.declared(
    Shown(
        "Misplaced channels per instance",
        title="By how much the optimum is missed",
        caption="How far the sorted allocations fall short of LEX's, mean over all instances.",
        topic=Topic.VERDICT,
    ),
    resolution=lambda facts: facts.may_miss_lex,
    limits=_up_to_all_served,
)
def misplaced(judged: Judged) -> Array | None:
    """The channels by which the sorted allocations fall short of an exact solver's."""
    if judged.exact_solver is None or judged.is_sequence or judged.inverse_weights is not None:
        return None
    shortfall = judged.ranked[:, judged.exact_solver, None] - judged.ranked
    return judged.add_up(judged.xp.maximum(shortfall, 0, out=shortfall))
