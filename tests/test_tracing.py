"""A trace never changes an answer, and leaves only numbers behind."""

import contextlib
import functools
import json
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srrfit

X = np.linspace(0.25, 7.5, 30)
Y = 3 * np.exp(-0.6 * X) + 0.1 * X + 0.3 + 0.02 * np.cos(5.0 * np.arange(30) ** 2)


def decay(x, a, k):
    return a * np.exp(-k * x)


def through_an_alias(x, a, k, c):
    total = alias = decay(x, a, k)
    alias += c * x
    return total


def through_out(x, a, k, c):
    term = np.zeros_like(x)
    np.multiply(c, x, out=term)
    return decay(x, a, k) + term


def hides_any_exception(x, a, k, c):
    term = 0
    with contextlib.suppress(BaseException):
        term = c if c > 0.01 else 2 * c - 0.01
    return decay(x, a, k) + term


@functools.cache
def cached_shape(k):
    return np.exp(-k * X)


HABITS = [
    through_an_alias,
    through_out,
    hides_any_exception,
    lambda x, a, k, c: decay(x, a, k) + c + math.sin(c) * x,
    lambda x, a, k, c: decay(x, a, k) + np.array([c, 0.0])[0] * x,
    lambda x, a, k, c: decay(x, a, k) + (c if np.isscalar(c) else 0),
    lambda x, a, k, c: decay(x, a, k) + (c * x if isinstance(c * x, np.ndarray) else 0),
    lambda x, a, k, c: decay(x, a, k) + c + (c % 5) * x,
    lambda x, a, k, c: a * cached_shape(k) + c,
]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize("habit", HABITS)
def test_the_answer_is_the_functions(habit, unit):
    def model(x, a, k, c):
        return unit * habit(x, a / unit, k, c / unit)

    traced, called = (
        srrfit.fit(model, X, unit * Y, [2 * unit, 1, 0], trace=trace) for trace in (True, False)
    )
    assert traced.values[2] != 0
    assert_allclose(traced.values, called.values, rtol=1e-6)
    assert_allclose(traced.predict(X).stderr, called.predict(X).stderr, rtol=1e-4)


def test_a_derived_quantity_that_takes_a_parameters_value():
    fit = srrfit.fit(decay, X, Y, [2, 1])
    found = fit.propagate(lambda a, k: a * math.exp(k))
    assert_allclose(found.stderr, fit.propagate("a*exp(k)").stderr, rtol=1e-5)


def test_logs_and_prints_hold_numbers(capsys):
    log = []

    def model(x, a, k):
        print(a, f"{1 / k:.2f}")
        log.append((a, 1 / k, decay(x, a, k)))
        return log[-1][2]

    assert srrfit.fit(model, X, Y, [2, 0.5]).derivatives == "exact"
    assert capsys.readouterr().out.startswith("2.0 2.00\n")
    a, time, curve = log[0]
    assert (json.dumps(a), a + 1, time * 2, max(time, 1)) == ("2.0", 3, 4, 2)
    assert isinstance(time, float)
    assert isinstance(curve, np.ndarray)
    assert_allclose(np.array([call[2] for call in log])[0], decay(X, 2, 0.5))
    assert_allclose([curve[3], curve.sum()], [decay(X[3], 2, 0.5), decay(X, 2, 0.5).sum()])
    assert [type(v) for v in pickle.loads(pickle.dumps(log[0]))] == [np.float64] * 2 + [np.ndarray]


@pytest.mark.parametrize("fixed", [None, ["k"]])
def test_a_model_that_remembers(fixed):
    class Model:
        rate = shape = None

        def __call__(self, x, a, k):
            if self.rate is None or k != self.rate:
                self.rate, self.shape = k, np.exp(-k * x)
            return a * self.shape

    model, expected = Model(), srrfit.fit(decay, X, Y, [2, 0.5], fixed=fixed).values
    for _ in range(2):
        assert_allclose(srrfit.fit(model, X, Y, [2, 0.5], fixed=fixed).values, expected, rtol=1e-7)


def test_a_start_at_the_edge_of_the_domain_is_still_traced():
    fit = srrfit.fit(lambda x, a, k: decay(x, a, np.sqrt(k - 0.9999)), X, Y, [2, 1])
    assert fit.derivatives == "exact"


GRID = np.mgrid[:6, :7].astype(float)


@pytest.mark.parametrize(
    ("function", "x", "derivatives"),
    [
        (lambda g, a, c: (a * np.exp(-((g[0] - c) ** 2) - g[1] / 9)).ravel(), GRID, "exact"),
        (lambda g, a, c: np.reshape(a * g[0] + np.sin(c) * g[1], -1), GRID, "exact"),
        (lambda g, a, c: (a * g[0] + np.sin(c) * g[1]).ravel("F"), GRID, "differences"),
        (lambda x, a, c: np.select([x < c, x < 4], [a * (x - c), 0], 1), GRID[1, 0], "exact"),
        (
            lambda x, a, c: np.piecewise(x, [x < c, x < 1], [lambda x: a * (x - c), 3, 0]),
            GRID[1, 0],
            "exact",
        ),
    ],
)
def test_pieces_and_changes_of_shape(function, x, derivatives):
    fit = srrfit.fit(function, x, function(x, 2.0, 3.3), [1.8, 3.4])
    assert fit.derivatives == derivatives
    np.testing.assert_allclose(fit.values, [2, 3.3], 1e-7)
    np.testing.assert_allclose(fit.predict(x + 0.1).value, function(x + 0.1, 2.0, 3.3), 1e-6, 1e-7)
