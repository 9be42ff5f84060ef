"""An exponential decay from a file of simulated data, as a formula and as a function."""

from pathlib import Path

import numpy as np

import srrfit

table = srrfit.read_table(Path(__file__).with_name("decay.csv"))
fit = srrfit.fit("a + b*exp(-c*t)", table, table["signal"], sigma=table["error"])
print(fit.round())

half_life = fit.propagate("log(2)/c")
print(f"\nHalf-life: {half_life.value:.3f} +- {half_life.uncertainty:.3f} s")


def decay(t: np.ndarray, a: float, b: float, c: float) -> np.ndarray:
    return a + b * np.exp(-c * t)


same = srrfit.fit(decay, table["t"], table["signal"], sigma=table["error"])
print(f"As a function: {', '.join(same.round().text)}")
