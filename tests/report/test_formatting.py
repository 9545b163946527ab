"""Numbers as the terminal and the page write them."""

import re
from fractions import Fraction
from random import Random

import pytest

from lexbatch.report import formatting


@pytest.mark.parametrize(
    ("ends", "signed", "text"),
    [
        ((0.0712, 0.069, 0.0731), False, "7.1% (6.9-7.3%)"),
        ((1.3e-16, 1.1e-16, 1.5e-16), False, "1.3e-16 (1.1e-16 to 1.5e-16)"),
        ((2.49e-4, 2.45e-4, 2.53e-4), False, "2.49e-4 (2.45e-4 to 2.53e-4)"),
        ((0, 0, 2e-4), False, "0 (0 to 2.0e-4)"),
        ((0, 0, 0.04), False, "0% (0-4%)"),
        ((0.002, 2e-7, 0.01), False, "0.2% (2.0e-5% to 1.0%)"),
        ((-0.043, -0.045, -0.041), True, "-4.3% (-4.5% to -4.1%)"),
        ((2e-5, -1e-5, 5e-5), True, "+2.0e-5 (-1.0e-5 to +5.0e-5)"),
    ],
)
def test_a_share_is_in_per_cent_with_its_sign_or_else_a_plain_fraction(ends, signed, text):
    assert formatting.percent(dict(zip(("x", "x_low", "x_high"), ends, strict=True)), "x", signed) == text


def test_an_exact_share_has_the_same_units():
    assert [formatting.exact_share({"x": x}, "x") for x in (0.2034206, 4.12129e-8)] == ["20.34%", "4.121e-8"]


def estimate(value, low=None, high=None):
    return {"x": value, "x_low": low, "x_high": high}


@pytest.mark.parametrize(
    ("show", "row", "signed", "text"),
    [
        (formatting.percent, estimate(0.25), False, "25%"),
        (formatting.percent, estimate(0.25), True, "+25%"),
        (formatting.percent, estimate(-2e-5), True, "-2.000e-5"),
        (formatting.percent, estimate(0.25, 0.0), False, "25%"),
        (formatting.percent, estimate(None, 0.0, 1.0), False, "-"),
        (formatting.mean, estimate(1.5), True, "+1.5"),
        (formatting.mean, estimate(None, 0.0, 1.0), False, "-"),
    ],
)
def test_an_estimate_may_lack_its_interval(show, row, signed, text):
    assert show(row, "x", signed) == text


def test_249_of_250_is_not_shown_as_all():
    assert formatting.rounded(0.996, 0.9779, 0.9999) == ["0.996", "0.98", "0.9999"]


def shares_in(text):
    """The numbers of a text, as exact fractions of 1."""
    numbers = re.findall(r"\d[\d.]*(?:e[-+]\d+)?", text.partition("±")[0])
    return [Fraction(number) / (100 if "%" in text else 1) for number in numbers]


def test_no_share_or_end_of_its_interval_is_rounded_to_none_or_all():
    random = Random(0)
    for _ in range(2000):
        near_zero = [10 ** random.uniform(-random.choice([3, 15]), 0) / 2 for _ in range(3)]
        low, value, high = sorted(random.choice([share, 1 - share]) for share in near_zero)
        texts = [*formatting.rounded(value, low, high), formatting.with_digits(value, 6, "g")]
        for row in (estimate(value, low, high), estimate(value)):
            texts += [formatting.percent(row, "x"), formatting.mean(row, "x"), formatting.proportion(row, "x")]
        for text in texts:
            assert all(0 < share < 1 for share in shares_in(text)), text
