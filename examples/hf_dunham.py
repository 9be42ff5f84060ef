"""Fit a Dunham expansion to 326 simulated lines of HF, and round it for publication."""

from pathlib import Path

import numpy as np

from srrfit.diatomic import fit_dunham

lines = np.loadtxt(Path(__file__).with_name("hf_lines.csv"), delimiter=",", skiprows=3)
fit = fit_dunham(*lines.T, orders=[5, 5, 4, 3, 2, 1, 0])

print("Dunham constants of HF, in cm-1, from simulated lines\n")
print(fit.round())

line = fit.predict_lines(v_upper=6, j_upper=1, v_lower=5, j_lower=0)
print(f"\nPredicted R(0) of the 6-5 band: {line.value:.4f} +- {line.uncertainty:.4f}")
