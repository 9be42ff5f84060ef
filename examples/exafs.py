"""A bond length from simulated EXAFS, with the amplitude and phase interpolated from a table."""

import numpy as np

import srrfit

TABLE_K = [2, 4, 6, 8, 10, 12, 14, 16]  # 1/angstrom; the table is simulated too
AMPLITUDE = [0.85, 0.62, 0.41, 0.27, 0.18, 0.13, 0.09, 0.07]
PHASE = [1.9, 0.1, -1.5, -2.9, -4.1, -5.1, -6.0, -6.8]
truth = {"n": 6.0, "r": 2.07, "disorder": 0.07}


def chi(k: np.ndarray, n: float, r: float, disorder: float) -> np.ndarray:
    amplitude, phase = np.interp(k, TABLE_K, AMPLITUDE), np.interp(k, TABLE_K, PHASE)
    damping = np.exp(-2 * disorder**2 * k**2)
    return n * amplitude / (k * r**2) * damping * np.sin(2 * k * r + phase)


k = np.linspace(2.5, 15, 200)
measured = chi(k, **truth) + np.random.default_rng(1).normal(0, 0.002, len(k))
fit = srrfit.fit(chi, k, measured, [4, 2.0, 0.05], sigma=0.002, bounds={"disorder": (0, None)})
print(fit.round())
