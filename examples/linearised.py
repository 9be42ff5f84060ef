"""A simulated exponential fitted directly, and as a line through log y with and without weights."""

import numpy as np

import srrfit

truth, sigma = {"a": 2.3, "k": 2.5}, 0.02
x = np.linspace(0, 1.4, 30)
y = truth["a"] * np.exp(-truth["k"] * x) + np.random.default_rng(1).normal(0, sigma, len(x))

fit = srrfit.fit("a*exp(-k*x)", x, y, sigma=sigma)
weighted = srrfit.fit("log_a - k*x", x, np.log(y), sigma=sigma / y)  # d(log y) = dy / y
unweighted = srrfit.fit("log_a - k*x", x, np.log(y))

for label, result in [
    ("direct", fit),
    ("log, weighted", weighted),
    ("log, unweighted", unweighted),
]:
    print(f"{label:16} k = {result['k'].value:.3f} +- {result['k'].uncertainty:.3f}")
