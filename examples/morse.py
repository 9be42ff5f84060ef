"""A Morse curve through simulated energies of an H2-like molecule, and its harmonic wavenumber."""

import numpy as np

import srrfit

r = np.linspace(0.5, 2.2, 35)  # angstrom
truth = {"De": 0.167, "a": 2.19, "re": 0.75, "E0": -1.161}  # hartree and angstrom


def morse(r: np.ndarray, De: float, a: float, re: float, E0: float) -> np.ndarray:
    return De * (1 - np.exp(-a * (r - re))) ** 2 + E0


energy = morse(r, **truth) + np.random.default_rng(1).normal(0, 0.002, len(r))
fit = srrfit.fit(morse, r, energy, {"a": 2, "re": 0.7})  # De and E0 start from a linear solve
print(fit.round())

omega = fit.propagate("2*a*sqrt(De*219474.63*16.857629/0.503913)")
print(f"\nHarmonic wavenumber: {omega.value:.0f} +- {omega.uncertainty:.0f} cm-1")
