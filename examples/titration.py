"""The pKa values of a diprotic acid from a simulated titration. Each pH needs a root solve."""

import numpy as np

import srrfit

ACID, BASE, START = 0.02, 0.1, 50.0  # mol/L, mol/L and mL
truth = {"pKa1": 2.85, "pKa2": 5.70}


def ph(volume: np.ndarray, pKa1: float, pKa2: float) -> np.ndarray:
    """Bisect the balance of charges."""
    k1, k2 = 10**-pKa1, 10**-pKa2
    acid, sodium = ACID * START / (START + volume), BASE * volume / (START + volume)
    low, high = np.zeros_like(volume), np.full_like(volume, 14.0)
    for _ in range(50):
        middle = (low + high) / 2
        h = 10**-middle
        anions = 1e-14 / h + acid * (k1 * h + 2 * k1 * k2) / (h * h + k1 * h + k1 * k2)
        too_acid = h + sodium > anions
        low, high = np.where(too_acid, middle, low), np.where(too_acid, high, middle)
    return (low + high) / 2


volume = np.linspace(0, 19, 39)
measured = ph(volume, **truth) + np.random.default_rng(1).normal(0, 0.01, len(volume))
fit = srrfit.fit(ph, volume, measured, [3.5, 5], sigma=0.01)
print(fit.round())
