"""Simulated R lines of a rotor, with D = 4 B^3 / w^2, through a DYIDPJ-style callback."""

import numpy as np

import srrfit

truth = {"B": 1.922529, "w": 2155.0}  # cm-1


def line(j: int, p: np.ndarray) -> tuple[float, list[float]]:
    """The position of R(j), and its derivatives: the Practical Guide, eqs. 5 to 7."""
    b, w = p
    position = 2 * b * (j + 1) - 16 * b**3 / w**2 * (j + 1) ** 3
    by_b = 2 * (j + 1) - 48 * (b / w) ** 2 * (j + 1) ** 3
    return position, [by_b, 32 * (b / w) ** 3 * (j + 1) ** 3]


exact = [line(j, np.array([truth["B"], truth["w"]]))[0] for j in range(25)]
observed = exact + np.random.default_rng(1).normal(0, 2e-6, 25)
fit = srrfit.fit_rows(line, observed, {"B": 1.9, "w": 2000}, sigma=2e-6)
print(fit.round())
