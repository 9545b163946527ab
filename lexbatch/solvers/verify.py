"""`lexbatch.verify`: the checker, for one matching."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from lexbatch.checker import grading
from lexbatch.compiled import Index, without_waiting
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.solvers.promises import over_budget
from lexbatch.solvers.shares import short_list
from lexbatch.solvers.validation.labels import labelled_instance


@dataclass(frozen=True, repr=False)
class Verdict:
    """What `verify` found. It is neither true nor false: test one of its attributes.

    Attributes
    ----------
    valid, maximum, lex, wlex : bool
        Whether it is a matching, has the most channels, is LEX, and is W-LEX. Each implies the ones before it.
        Under a budget, a valid matching keeps to it, and a maximum one has the most channels that it allows.
    maxmin_exists : bool or None
        Whether the instance has a max-min fair allocation. None unless `lex`, and under unequal weights,
        priorities, guarantees or ISPs.
    reason : str or None
        Why the first test that failed did so.
    witness : list of (int, int) or None
        For a valid matching that is not W-LEX: moves (channel, its new output or -1) that together improve it.
        None if those moves would go over the budget.

    Examples
    --------
    >>> verdict = verify(np.ones((3, 2)), ["a", "a", "b"], [0, 1, -1])
    >>> verdict.maximum, verdict.lex
    (True, False)
    """

    valid: bool
    maximum: bool = False
    lex: bool = False
    wlex: bool = False
    maxmin_exists: bool | None = None
    reason: str | None = None
    witness: list[tuple[int, int]] | None = None

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        shown = (
            f"{name}={short_list(value) if name == 'witness' else repr(value)}"
            for name, value in values
            if value is not None
        )
        return f"Verdict({', '.join(shown)})"

    def __bool__(self) -> bool:
        raise TypeError("A verdict is neither true nor false. Test its .valid, .maximum, .lex or .wlex.")


@without_waiting
def verify(
    graph: Any,
    sessions: Any,
    match: Any,
    weights: Mapping[Any, Any] | None = None,
    head_start: Mapping[Any, int] | None = None,
    channel_wavelengths: Any = None,
    budget: int | None = None,
    priority: Mapping[Any, int] | None = None,
    guarantee: Mapping[Any, int] | None = None,
    isp: Mapping[Any, Any] | None = None,
) -> Verdict:
    """Check whether a matching is valid, maximum, LEX and W-LEX, by searches that no solver uses.

    Parameters
    ----------
    graph : sparse matrix or 2-D ndarray
        Channels by outputs. A non-zero entry means that the channel reaches the output.
    sessions : sequence of int or of str
        The label of each channel's session.
    match : sequence of int
        The output of each channel, or -1 if it is blocked.
    weights : mapping, optional
        A positive number for each label. Fairness is then judged on allocation / weight.
    head_start : mapping, optional
        For some labels, a number of outputs that the session counts as having already, such as those of earlier
        slots. Fairness is then judged on (head start + allocation) / weight. It may be negative.
    channel_wavelengths : sequence of int, optional
        For each channel, the output that needs no conversion.
    budget : int, optional
        The most channels that may leave their `channel_wavelengths`. LEX and W-LEX are judged as if there were no
        limit, so they say whether it cost any fairness.
    priority, guarantee, isp : mapping, optional
        As for `solve`. LEX and W-LEX are then judged by them: with `isp`, both between ISPs and within each.

    Returns
    -------
    Verdict
        Which tests it passes, and how it could be improved. An invalid matching gets a verdict, not an error.

    Raises
    ------
    InputError
        If the arguments do not fit together, or are too large.
    TypeError
        If an argument has the wrong type.

    Examples
    --------
    >>> verify(np.ones((3, 2)), ["a", "a", "b"], [0, 1, -1]).witness
    [(2, 0), (0, -1)]
    """
    contracts = {"priority": priority, "guarantee": guarantee, "isp": isp}
    instance, labels, _ = labelled_instance(
        graph, sessions, weights, channel_wavelengths, head_start, budget, **contracts
    )
    match = np.asarray(match)
    if match.shape != instance.session.shape:
        raise InputError(
            f"match needs an entry for each of the {len(instance.session)} channels, but has shape {match.shape}."
        )
    if len(match) and match.dtype.kind not in "iu":
        raise TypeError(f"match must hold integers, with -1 for a blocked channel, not {match.dtype}.")
    if cause := why_invalid(instance, match):
        return Verdict(valid=False, reason=f"The matching is invalid: {cause}.")
    grade, unique, witness = grading.examine(instance, match.astype(Index))
    maxmin_exists = None if unique == grading.UNDECIDED else bool(unique)
    if grade == grading.WLEX:
        return Verdict(True, True, True, True, maxmin_exists)
    taker, giver = labels[instance.session[[witness[0][0], witness[-1][0]]]].tolist()
    reason = {
        grading.VALID: f"Session {taker} could have one more output at no cost to any other.",
        grading.MAXIMUM: f"Session {taker} could take an output from session {giver}, which is better off.",
        grading.LEX: f"Session {taker} could change places with session {giver}, which asks for less.",
    }[grade]
    if grade > grading.VALID and (instance.seniority is not None or instance.isp is not None):
        reason = f"Session {taker} could take an output from session {giver}, whose claim to it ranks later."
    verdict = Verdict(True, grade >= grading.MAXIMUM, grade == grading.LEX, False, maxmin_exists, reason, witness)
    if budget is None:
        return verdict
    improved = match.astype(np.int64)
    for channel, output in witness:
        improved[channel] = output
    if why_invalid(instance, improved) is None:
        return verdict
    if grading.judge(instance, match.astype(Index)[None]).grade[0, 0] < grading.MAXIMUM:
        return Verdict(valid=True, reason="More channels could be served within the budget.")
    return replace(verdict, maximum=True, reason=f"{reason[:-1]}, if converters were not limited.", witness=None)


def why_invalid(instance: Batch, match: np.ndarray) -> str | None:
    """Why `match` is not a matching of `instance`, a batch of one, or None if it is one."""
    outside = np.flatnonzero((match < -1) | (match >= instance.outputs))
    if len(outside):
        return f"channel {outside[0]} has output {match[outside[0]]}, outside -1 to {instance.outputs - 1}"
    rows, matched = instance.rows, np.flatnonzero(match >= 0)
    owner = np.repeat(np.arange(len(match)), rows.stop - rows.start)
    on_edge = np.zeros(len(match), bool)
    on_edge[owner[rows.reach == match[owner]]] = True
    if len(stray := matched[~on_edge[matched]]):
        return f"channel {stray[0]} does not reach output {match[stray[0]]}"
    if len(shared := np.flatnonzero(np.bincount(match[matched].astype(np.int64)) > 1)):
        first, second = np.flatnonzero(match == shared[0])[:2]
        return f"channels {first} and {second} both have output {shared[0]}"
    if instance.budget is not None:
        conversions = int(np.count_nonzero((match >= 0) & (match != instance.wavelength)))
        if conversions > instance.budget[0]:
            return over_budget(conversions, int(instance.budget[0]))
    return None
