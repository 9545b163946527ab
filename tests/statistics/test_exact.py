"""Exact blocking, against enumeration with SciPy's matching and against exact fractions."""

import inspect
import itertools
from fractions import Fraction
from functools import cache
from math import comb, prod

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from lexbatch.errors import InputError
from lexbatch.settings.defaults import defaults
from lexbatch.statistics import exact
from lexbatch.statistics.exact import bounds_where_quick, exact_blocking, exact_of
from lexbatch.workload.model import model_of


def close_to(expected, rel=1e-11):
    return pytest.approx(float(expected), rel=rel, abs=0)


def mass(trials, chance, count):
    return comb(trials, count) * chance**count * (1 - chance) ** (trials - count)


@cache
def losses(wavelengths, conversion, k, fibers):
    """Every pattern of arrivals, with the number that a maximum matching blocks."""
    shift = np.arange(wavelengths) - np.arange(wavelengths)[:, None] + (k - 1) // 2
    reaches = {"circular": shift % wavelengths < k, "interval": (shift >= 0) & (shift < k)}[conversion]
    patterns = filter(any, itertools.product(range(fibers + 1), repeat=wavelengths))
    return [(each, sum(each) - int(structural_rank(csr_array(np.repeat(reaches, each, axis=0))))) for each in patterns]


@pytest.fixture(params=["squaring", "stepping"])
def _either_method(request, monkeypatch):
    costs = (0, 1) if request.param == "squaring" else (1, 0)
    monkeypatch.setattr(exact._Chains, "_work_by_method", lambda self: tuple(self.k * cost for cost in costs))


@pytest.mark.usefixtures("_either_method")
@pytest.mark.parametrize("conversion", ["interval", "circular"])
@pytest.mark.parametrize(("wavelengths", "fibers"), [(1, 3), (2, 5), (3, 3), (4, 1), (4, 2), (5, 2)])
def test_small_switches_equal_enumeration(wavelengths, fibers, conversion):
    for k in range(1, wavelengths + 1):
        patterns = losses(wavelengths, conversion, k, fibers)
        for load in (1e-8, 0.6, 1.0, float(fibers)):
            chances = [mass(fibers, load / fibers, count) for count in range(fibers + 1)]
            lost = sum(loss * prod(chances[count] for count in counts) for counts, loss in patterns)
            assert exact_blocking(wavelengths, conversion, k, load, fibers) == close_to(lost / load / wavelengths)


@pytest.mark.parametrize(
    ("conversion", "k", "load", "expected"),
    [
        ("circular", 9, 0.5, 4.5088e-06),
        ("circular", 11, 0.5, 3.2301e-07),
        ("circular", 17, 0.3, 1.3067e-16),
        ("interval", 9, 0.5, 7.9265e-05),
        ("interval", 11, 0.5, 2.0579e-05),
        ("interval", 17, 0.3, 2.1509e-10),
        ("full", None, 0.5, 6.6643e-09),
    ],
)
def test_values_from_a_scan_that_also_tracks_the_slots_total(conversion, k, load, expected):
    assert exact_blocking(conversion=conversion, k=k, load=load) == close_to(expected, rel=5e-5)


@pytest.mark.parametrize("load", [Fraction(1, 16), Fraction(1, 4), Fraction(1), Fraction(7, 2), Fraction(4)])
def test_no_and_full_conversion_equal_exact_fractions_far_below_1e_30(load):
    for conversion, k, outputs in (("none", 1, 1), ("full", 96, 96)):
        trials = 4 * outputs
        lost = sum((count - outputs) * mass(trials, load / 4, count) for count in range(outputs, trials + 1))
        for rule in (conversion, "circular"):
            assert exact_blocking(96, rule, k, float(load), 4) == close_to(lost / load / outputs)


def test_huge_switches_reach_their_limits():
    assert exact_blocking(1, "none", load=0.5, fibers=4 * 10**8) == close_to(1 - 2 * (1 - np.exp(-0.5)), rel=1e-8)
    assert exact_blocking(10**7, "full", load=2.0) == close_to(0.5)
    assert exact_blocking(8, "interval", 3, 10**6, 10**7) == close_to(1 - 1e-6)
    endless = exact_blocking(1000, "circular", 5, 0.7)
    for conversion in ("circular", "interval"):
        assert exact_blocking(2 * 10**7, conversion, 5, 0.7) == close_to(endless, rel=1e-5)


def test_the_defaults_are_the_sweeps_and_numpy_scalars_are_numbers():
    parameters = inspect.signature(exact_blocking).parameters
    assert {name: value.default for name, value in parameters.items() if name != "pool"}.items() <= defaults()[
        "sweep"
    ].items()
    assert exact_blocking(np.int32(64), k=np.int64(3), load=np.float32(1)) == exact_blocking()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"conversion": "fanin"}, "no exact blocking"),
        ({"k": 65}, "more than the 64"),
        ({"k": 0}, "k=0"),
        ({"k": None}, "k=null"),
        ({"load": 17}, "more than fibers=16"),
        ({"load": float("nan")}, "load=nan"),
        ({"load": 0}, "load=0"),
        ({"wavelengths": 2.5}, "wavelengths=2.5"),
        ({"fibers": 10**8}, "over the limit"),
        ({"wavelengths": 10**6, "k": 10**5}, "too long"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        exact_blocking(**settings)


def exact_where_quick(switches, **limits):
    names = "wavelengths", "conversion", "k", "load", "fibers"
    models = [model_of(traffic="bernoulli", **dict(zip(names, switch, strict=True))) for switch in switches]
    return exact_of(bounds_where_quick(models, **limits))


def test_many_switches_at_once_equal_each_alone():
    switches = list(
        itertools.product((40, 77), ("none", "full", "interval", "circular"), (1, 2, 9, 40), (0.2, 1.5), (2, 900))
    )
    alone = [exact_blocking(*switch) for switch in switches]
    np.testing.assert_allclose(exact_where_quick(switches * 2), alone * 2, rtol=1e-12)


def test_what_has_no_formula_or_is_slow_gets_nan_and_the_cheapest_go_first():
    odd = [(64, "fanin", 3, 1.0, 16), (10**6, "circular", 10**4, 1.0, 16), (64, "full", None, 1.0, 16)]
    assert np.isnan(exact_where_quick(odd)).tolist() == [True, True, False]
    assert np.isnan(exact_where_quick(odd[:2])).all()
    assert exact_where_quick([]).shape == (0,)
    switches = [(64, "circular", k, 1.0, 16) for k in range(64, 1, -1)]
    missing = np.isnan(exact_where_quick(switches, total_work=1e5)).tolist()
    assert missing == sorted(missing, reverse=True)
    assert set(missing) == {True, False}


@pytest.mark.parametrize("arguments", [("64",), (64, 3), (64, "circular", "3"), (64, "full", None, [1]), (True,)])
def test_an_argument_of_the_wrong_type(arguments):
    with pytest.raises(TypeError):
        exact_blocking(*arguments)
