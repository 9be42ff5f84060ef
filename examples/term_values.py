"""Term values from simulated lines: one family of parameters, indexed by two columns."""

import numpy as np

import srrfit

energy = {f"X{j}": 5.74 * j * (j + 1) for j in range(12)}
energy |= {f"A{j}": 19273.3 + 6.08 * j * (j + 1) for j in range(12)}
pairs = [(f"A{j + step}", f"X{j}") for j in range(12) for step in (-1, 0, 1) if 0 <= j + step < 12]
upper, lower = zip(*pairs, strict=True)
wavenumber = np.random.default_rng(3).normal([energy[u] - energy[v] for u, v in pairs], 0.005)

lines = {"upper": upper, "lower": lower}
fit = srrfit.fit("T[upper] - T[lower]", lines, wavenumber, sigma=0.005, fixed={"T[X0]": 0})
print(fit.round())
truth = {"T[A5]": energy["A5"], "T[X11]": energy["X11"]}
