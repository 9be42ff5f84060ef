"""A bond length from simulated EXAFS, with the amplitude and phase interpolated from a table."""

import numpy as np

import srrfit

MODEL = """
    damping = exp(-2*disorder^2*k^2)
    chi = n*interp(k, grid, amplitude)/(k*r^2)*damping*sin(2*k*r + interp(k, grid, phase))
"""
table = {
    "grid": [2, 4, 6, 8, 10, 12, 14, 16],  # 1/angstrom; these three columns are simulated too
    "amplitude": [0.85, 0.62, 0.41, 0.27, 0.18, 0.13, 0.09, 0.07],
    "phase": [1.9, 0.1, -1.5, -2.9, -4.1, -5.1, -6.0, -6.8],
}
truth = {"n": 6.0, "r": 2.07, "disorder": 0.07}

k, (n, r, disorder) = np.linspace(2.5, 15, 200), truth.values()
amplitude, phase = (np.interp(k, table["grid"], table[name]) for name in ("amplitude", "phase"))
chi = n * amplitude / (k * r**2) * np.exp(-2 * disorder**2 * k**2) * np.sin(2 * k * r + phase)

table |= {"k": k, "chi": np.random.default_rng(1).normal(chi, 0.002)}
fit = srrfit.fit(MODEL, table, sigma=0.002, bounds={"disorder": (0, None)})
print(fit.round())
