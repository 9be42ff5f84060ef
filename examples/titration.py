"""The pKa values of a diprotic acid from a simulated titration. Each pH is a root."""

import numpy as np

import srrfit

MODEL = """
    acid = 0.02*50/(50 + volume)      # mol/L: 50 mL of the acid, diluted by the base
    sodium = 0.1*volume/(50 + volume)
    K1 = 10^-pKa1
    K2 = 10^-pKa2
    anions(h) = 1e-14/h + acid*(K1*h + 2*K1*K2)/(h^2 + K1*h + K1*K2)
    pH = root(10^-u + sodium - anions(10^-u), u, 0, 14)
"""
truth = {"pKa1": 2.85, "pKa2": 5.70}

# The data are simulated the other way round: the volume of base that gives each pH.
pH = np.linspace(2.4, 6.6, 39)
h, k1, k2 = 10**-pH, 10 ** -truth["pKa1"], 10 ** -truth["pKa2"]
charge, excess = (k1 * h + 2 * k1 * k2) / (h * h + k1 * h + k1 * k2), h - 1e-14 / h
volume = 50 * (0.02 * charge - excess) / (0.1 + excess)

table = {"volume": volume, "pH": np.random.default_rng(1).normal(pH, 0.01)}
fit = srrfit.fit(MODEL, table, sigma=0.01)
print(fit.round())
