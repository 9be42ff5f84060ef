"""Simulated problems that several test files use."""

import numpy as np

DECAY = "a + b*exp(-c*x)"
START = [0.5, 1.5, 1.0]


def decay(x, a, b, c):
    return a + b * np.exp(-c * x)


def decay_jacobian(x, a, b, c):
    return np.column_stack([np.ones_like(x), np.exp(-c * x), -b * x * np.exp(-c * x)])


def decay_data(rng, n=40, noise=0.01):
    x = np.linspace(0, 6, n)
    return x, decay(x, 0.35, 2.1, 0.84) + rng.normal(0, noise, n)


def linear_data(rng, n=60, m=4):
    design, sigma = rng.normal(size=(n, m)), rng.uniform(0.5, 2, n)
    return design, design @ np.arange(1.0, m + 1) + rng.normal(0, sigma), sigma


def assert_same_fit(found, expected, tolerance=1e-9):
    """Values within this many standard errors, and the rest to this relative error."""
    assert (abs(found.values - expected.values) <= tolerance * expected.stderr).all()
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=max(tolerance, 1e-12))
    np.testing.assert_allclose(found.dse, expected.dse, rtol=max(tolerance, 1e-12))
    assert (found.n_data, found.dof) == (expected.n_data, expected.dof)
