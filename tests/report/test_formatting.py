"""Numbers as the terminal and the page write them."""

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
