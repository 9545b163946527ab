"""Blocking under `bernoulli` traffic, exactly, for no conversion and for full conversion."""

import numpy as np
from scipy import special


def no_conversion(load: np.ndarray, fibers: int) -> np.ndarray:
    """An output is used whenever any fibre offers its wavelength."""
    return 1 - (1 - (1 - load / fibers) ** fibers) / load


def full_conversion(load: np.ndarray, fibers: int, wavelengths: int) -> np.ndarray:
    """E[max(X - W, 0)] / E[X] for X ~ Binomial(n, q), by E[X; X > W] = n q P(Binomial(n - 1, q) >= W)."""
    inputs, chance = fibers * wavelengths, load / fibers
    return special.bdtrc(wavelengths - 1, inputs - 1, chance) - special.bdtrc(wavelengths, inputs, chance) / load
