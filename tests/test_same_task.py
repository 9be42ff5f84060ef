"""Python and `use srrfit` give the same bits, the same text and the same refusals."""

import numpy as np
import pytest

import srrfit
from dropin import run
from reference import ROOT
from srrfit._native import decimal_of

NAMES, START, FAR = ["p1", "p2", "p3"], [0.5, 1.5, 1.0], 1e30


def first_between(low, high):
    return {"bounds": ([low, -FAR, -FAR], [high, FAR, FAR])}


WAYS = [
    {},
    {"fixed": {"p1": 0.5}},
    {"tied": {"p3": "p2"}},
    first_between(0.45, FAR),
    {"priors": {"p2": (1.5, 0.1)}},
    {"robust": "bisquare"},
    first_between(0.25, 0.25),
    {"fixed": {"p1": 0.5}, **first_between(1, FAR)},
    first_between(2, 1),
    {"fixed": {"p2": 1.5}, "priors": {"p2": (1.5, 0.1)}},
    {"max_cycles": 1},
]


def model(x, p1, p2, p3):
    return p1 + p2 / (p3 + x)


def slopes(x, p1, p2, p3):
    return np.column_stack([x**0, 1 / (p3 + x), -p2 / (p3 + x) / (p3 + x)])


@pytest.mark.parametrize("n", [12, 3000])
def test_fits_in_both_languages(installed, rng, n):
    x = np.linspace(0, 6, n)
    y = model(x, 0.35, 2.1, 0.84) + rng.normal(0, 0.02, n)
    program = installed.program(ROOT / "tests/fortran/same_task.f90", "srrfit", "-ffp-contract=off")
    printed = iter(run(program, input=f"{n}\n{' '.join(map(str, [*x, *y]))}\n").splitlines())
    fitters = [
        lambda **way: srrfit.fit_linear(np.array([x**0, x, x * x]).T, y, names=NAMES, **way),
        lambda **way: srrfit.fit(model, x, y, START, trace=False, **way),
        lambda **way: srrfit.fit(model, x, y, START, jac=slopes, **way),
    ]
    for way in WAYS:
        for fitter in fitters:
            line = next(printed)
            try:
                fit = fitter(**way)
            except (ValueError, srrfit.ConvergenceError) as error:
                assert line == str(error)
                continue
            numbers, texts = np.array(line.split()[:8], float), tuple(line.split()[8:])
            np.testing.assert_equal(numbers, [*fit.values, *fit.stderr, fit.chi2, fit.cycles])
            assert texts == fit.round().text


def test_the_text_of_a_value_is_pythons_repr(rng):
    powers = 2.0 ** np.arange(-1074, 1024)
    anything = rng.integers(0, 0x7FF0 << 48, 3000).view(float)
    for value in [*powers, *anything, *-anything[:9], 1e15, 1e16, 1e-4, 1e-5, 1e22, 1e23, 1500.0]:
        assert decimal_of(value)[0] == repr(float(value)).removesuffix(".0")
