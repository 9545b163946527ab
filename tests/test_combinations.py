"""The manual's table of the features that go together is true: each pair runs, or is refused."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from runs import ROOT

import lexbatch


def steady(point, rng):
    while True:
        yield rng.integers(point.sessions, size=5), rng.integers(point.wavelengths, size=5)


def favour_the_busy(requests):
    return -requests


def idle(requests):
    return (requests == 0).sum(axis=1)


def block_all(graph, sessions):
    return np.full(len(sessions), -1)


# Keywords of `lexbatch.run`. Those under "terms" go to a class, or with a trace to its tables.
FEATURES = {
    "weights": {"terms": {"weight": 2}},
    "priorities": {"terms": {"priority": 1}},
    "guarantees": {"terms": {"guarantee": 1}},
    "ceilings": {"terms": {"ceiling": 2}},
    "ISPs": {"terms": {"isps": 1}},
    "equal loss": {"fairness": "loss"},
    "memory": {"memory": 2},
    "holding": {"holding": 2},
    "delay lines": {"delays": 1},
    "ports": {"ports": 2},
    "a budget": {"budget": 2},
    "a pool": {"conversion": "pool"},
    "random edges": {"conversion": "fanout"},
    "bursts": {"traffic": "bursty", "burst": 2},
    "traces": {"traffic": "trace", "trace": "trace.csv"},
    "rare sampling": {"sampling": "rare"},
    "your traffic": {"traffic": steady},
    "your policy": {"policy": favour_the_busy},
    "your metric": {"metrics": [idle]},
    "your scheduler": {"solvers": [block_all]},
}
# Two values of one key cannot be set at once.
PAIRS = [pair for pair in combinations(FEATURES, 2) if FEATURES[pair[0]].keys() & FEATURES[pair[1]].keys() <= {"terms"}]


def table():
    """For each feature, those that it does not go with."""
    page = (ROOT / "docs/combinations.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| \[(.*?)\].*\|(.*)\|$", page, re.MULTILINE)
    return {feature: set(others.strip().split(", ")) - {""} for feature, others in rows}


def run(*features):
    keywords = {key: value for feature in features for key, value in FEATURES[feature].items()}
    terms = {field: value for feature in features for field, value in FEATURES[feature].get("terms", {}).items()}
    keywords.pop("terms", None)
    if "traces" in features:
        channels = "".join(f"{n // 6},{n % 3},{n % 4}\n" for n in range(24))
        Path("trace.csv").write_text("slot,session,wavelength\n" + channels)
        for field in terms:
            key = "weights" if field == "weight" else "contracts"
            keywords[key] = f"{key}.csv"
        contract = {field.removesuffix("s"): value for field, value in terms.items() if field != "weight"}
        values = ",".join(map(str, contract.values()))
        Path("weights.csv").write_text("session,weight\n0,2\n1,2\n2,1\n")
        Path("contracts.csv").write_text(f"session,{','.join(contract)}\n0,{values}\n1,{values}\n")
    else:
        keywords["classes"] = {"a": {"sessions": 2, "load": 0.4, **terms}, "b": {"load": 0.3}}
    usual = {"wavelengths": 4, "solvers": ["wlex"], "instances": 1, "executor": "inline", "report": False}
    return lexbatch.run(**usual | keywords)


def test_the_table_has_a_row_for_each_feature():
    assert list(table()) == list(FEATURES)


def test_the_table_lists_each_refusal_in_both_rows():
    listed = {(feature, other) for feature, others in table().items() for other in others}
    assert listed == {(other, feature) for feature, other in listed}


@pytest.mark.slow
@pytest.mark.usefixtures("in_tmp")
@pytest.mark.parametrize(("one", "other"), PAIRS)
def test_a_pair_runs_unless_the_table_lists_it(one, other):
    if other in table()[one]:
        with pytest.raises(lexbatch.InputError):
            run(one, other)
    else:
        assert lexbatch.load_summary(run(one, other))["complete"].to_pylist() == [True]
