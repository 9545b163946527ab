"""A caller's head starts, priorities, guarantees and ISPs, each a mapping from some of the session labels."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from lexbatch.compiled import Index
from lexbatch.contracts import TERMS, contracts_for, range_of
from lexbatch.errors import InputError
from lexbatch.graph import Batch
from lexbatch.limits import check_limit
from lexbatch.solvers.terms import under_terms
from lexbatch.weights import Weights


def with_given_terms(instance: Batch, labels: list[Any], given: dict[str, Any]) -> Batch:
    """A session that has no channel now may be listed, as in a loop over slots. It still counts towards its ISP."""
    for name, mapping in given.items():
        _check(name, mapping, labels)
    terms, contracts = {name: given[name] for name in TERMS if name in given}, None
    if isp := given.get("isp", {}):
        present = {isp[label]: number for number, label in enumerate(labels) if label in isp}
        known = set(labels)
        idle = [label for label in isp if label not in known and isp[label] in present]
        weights = instance.weights
        if weights and idle:
            weights = Weights([*weights, *(weights[present[isp[label]]] for label in idle)])
        labels, instance = labels + idle, replace(instance, sessions=len(labels) + len(idle), weights=weights)
    if isp or terms:
        contracts = contracts_for(labels, isp, **terms)
        contracts.check_weights(dict(enumerate(instance.weights or ())), labels)
    if "head_start" not in given:
        return under_terms(instance, None, contracts)
    starts = [given["head_start"].get(label, 0) for label in labels]
    return under_terms(instance, np.array([starts], np.int64 if min(starts, default=0) < 0 else Index), contracts)


def _check(name: str, given: Any, labels: list[Any]) -> None:
    values, noun = "the names of ISPs" if name == "isp" else "integers", name.replace("_", " ")
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must map session labels to {values}, not be a {type(given).__name__}.")
    for label, value in given.items():
        if labels and isinstance(label, str) != isinstance(labels[0], str):
            raise InputError(f"{name} has the label {label!r}, but the sessions have labels such as {labels[0]!r}.")
        if isinstance(value, bool) or not isinstance(value, Integral | str if name == "isp" else Integral):
            kind = "a string or an integer" if name == "isp" else "an integer"
            raise TypeError(f"The {noun} of session {label!r} must be {kind}, not {value!r}.")
        if name == "head_start":
            check_limit("outputs of head start", abs(int(value)), f"Session {label!r}")
        elif name in TERMS and int(value) not in TERMS[name]:
            raise InputError(f"The {noun} of session {label!r} must be {range_of(name)}, not {value}.")
