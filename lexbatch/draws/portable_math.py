"""Binomial probabilities with the same bits on every machine, for tables that decide what is drawn.

The last digit of a library's `log` or `exp` varies with the processor and the version. These series use only the
correctly rounded operations of IEEE 754. Stored runs replay from their values, which must never change.
"""

from math import factorial

import numpy as np

_LOG_2, _HALF_LOG_2_PI = 0.6931471805599453, 0.9189385332046728
_ATANH_SERIES = [2 / (2 * power + 1) for power in reversed(range(18))]
_EXP_SERIES = [1 / factorial(power) for power in reversed(range(18))]
_STIRLING_SERIES = [-1 / 1680, 1 / 1260, -1 / 360, 1 / 12]
_SHIFT = 16  # From here on, Stirling's series is right to 1e-14.


def binomial_mass(successes: np.ndarray, trials: np.ndarray, chance: float) -> np.ndarray:
    """The relative error is about 1e-14 times the trials, however small the result, until it underflows."""
    failures = trials - successes
    of_trials, of_successes, of_failures = _log_factorial(np.array([trials, successes, failures], np.float64))
    log_chance, log_rest = _log(np.array([chance, max(1 - chance, 1e-300)]))
    return _exp(of_trials - of_successes - of_failures + successes * log_chance + failures * log_rest)


def _log_factorial(count: np.ndarray) -> np.ndarray:
    shifted, product = count + _SHIFT, np.ones_like(count)
    for factor in range(1, _SHIFT + 1):
        product *= count + factor
    correction = np.polyval(_STIRLING_SERIES, 1 / (shifted * shifted)) / shifted
    return (shifted + 0.5) * _log(shifted) - shifted + _HALF_LOG_2_PI + correction - _log(product)


def _log(value: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(value)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * _LOG_2 + ratio * np.polyval(_ATANH_SERIES, ratio * ratio)


def _exp(value: np.ndarray) -> np.ndarray:
    value = np.maximum(value, -800)
    exponent = np.rint(value / _LOG_2)
    return np.ldexp(np.polyval(_EXP_SERIES, value - exponent * _LOG_2), exponent.astype(np.int32))
